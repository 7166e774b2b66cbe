"""Read numbers as people write them, and refuse to guess what 1,234 means."""

import re
import string
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etdid.errors import EtdidError, show

# A dash is not among them, because accounts use it for zero. ".a" to ".z" are Stata's.
MISSING_MARKS = frozenset(
    {"", ".", "..", "na", "n/a", "n.a.", "nan", "<na>", "#n/a", "null"}
    | {f".{letter}" for letter in string.ascii_lowercase}
)
_SPACES = "[ '’\u00a0\u202f\u2009]"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    groups = f"(?:{thousands}|{_SPACES})"
    indian = "[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal != "," else "0"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{groups}[0-9]{{3}})+|{indian})"
    return re.compile(f"[-+]?(?:{whole}(?:{decimal}[0-9]*)?|{decimal}[0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_PADDED = re.compile(r"0[0-9]+")
_GUARDED = re.compile(r'="(.*)"')  # How exports stop a spreadsheet from dropping leading zeros.
_CODE = re.compile(r"[A-Z]{2}")


def _clean(cell: str) -> str:
    cell = cell.strip().replace("\u2212", "-")
    return guarded[1] if cell[:1] == "=" and (guarded := _GUARDED.fullmatch(cell)) else cell


def is_numeral(cell: str) -> bool:
    """Whether the text is a number in either convention."""
    return any(pattern.fullmatch(_clean(cell)) for pattern in _PATTERNS.values())


@dataclass(frozen=True)
class _Column:
    """A column's distinct cells, and the decimal marks under which all its text is numbers."""

    name: str
    codes: Any
    cells: list[Any]
    texts: list[str]
    marks: list[str]


def type_columns(
    columns: list[pd.Series], decimal: str | None, delimiter: str | None
) -> tuple[list[pd.Series], dict[str, str]]:
    """Turn columns of cells into numbers or text.

    A column that could be read with either decimal mark follows the file's other columns. If
    they do not settle it, it stays text, and the second result says why.
    """
    surveyed = [_survey(column, decimal) for column in columns]
    certain = {column.marks[0] for column in surveyed if len(column.marks) == 1}
    usual = decimal or (certain.pop() if len(certain) == 1 else None)
    typed, doubts = [], {}
    for column in surveyed:
        try:
            typed.append(_typed(column, usual, delimiter))
        except EtdidError as error:
            typed.append(pd.Series(_labels(column)[column.codes], name=column.name))
            doubts[column.name] = str(error)
    return typed, doubts


def _survey(column: pd.Series, decimal: str | None) -> _Column:
    codes, distinct = pd.factorize(column)
    cells = [_clean(cell) if isinstance(cell, str) else cell for cell in distinct]
    texts = [cell for cell in cells if isinstance(cell, str) and cell.lower() not in MISSING_MARKS]
    others = all(isinstance(cell, str | int | float) for cell in cells)
    marks = [m for m in decimal or ".," if others and all(map(_PATTERNS[m].fullmatch, texts))]
    if len(marks) == 2:
        marks = [mark for mark in marks if not _only_groups(texts, cells, mark)] or marks
    return _Column(str(column.name), codes, cells, texts, marks)


def _only_groups(texts: list[str], cells: list[Any], mark: str) -> bool:
    """Whether a mark must separate thousands: decimals would not give both 2,600 and a bare 950."""
    bare = any(re.fullmatch("[1-9][0-9]{2}", show(cell)) for cell in cells)
    return bare and any(mark in text and text.endswith("0") for text in texts)


def _typed(column: _Column, usual: str | None, delimiter: str | None) -> pd.Series:
    is_id = any(
        _PADDED.fullmatch(text) or (len(text) > 15 and text.isdecimal()) for text in column.texts
    )
    if not column.marks or (is_id and all(map(str.isdecimal, column.texts))):
        values: Any = _labels(column)
    else:
        mark = _mark(column, usual, delimiter)
        values = np.array([_number(cell, mark) for cell in column.cells], dtype=float)
        if (values == np.round(values)).all() and (np.abs(values) < 2**53).all():
            values = values.astype(np.int64)
    return pd.Series(values[column.codes], name=column.name).infer_objects()


def _mark(column: _Column, usual: str | None, delimiter: str | None) -> str:
    doubtful = next((text for text in column.texts if "," in text or "." in text), None)
    if len(column.marks) == 1 or doubtful is None:
        return column.marks[0]
    if usual is None and delimiter == "," and "." in doubtful:
        return "."
    if usual is None:
        raise EtdidError(
            f"{doubtful!r} in the column {column.name!r} is ambiguous: the mark could be a decimal "
            'or a thousands separator. Give read_panel the decimal mark, as decimal="." or ","'
            " (on the command line, --decimal)."
        )
    return usual


def _number(cell: Any, mark: str) -> float:
    if not isinstance(cell, str):
        return float(cell)
    if cell.lower() in MISSING_MARKS:
        return np.nan
    digits = cell.replace("," if mark == "." else ".", "").replace(",", ".")
    try:
        return float(digits)
    except ValueError:
        return float(re.sub(_SPACES, "", digits))


def _labels(column: _Column) -> Any:
    """Text, with missing marks as None. Among two-letter codes, NA is Namibia."""
    kept = {"NA"} if column.texts and all(map(_CODE.fullmatch, column.texts)) else set()

    def label(cell: Any) -> Any:
        if not isinstance(cell, str):
            return show(cell) if column.texts else cell
        return None if cell.lower() in MISSING_MARKS and cell not in kept else cell

    return np.fromiter(map(label, column.cells), dtype=object, count=len(column.cells))

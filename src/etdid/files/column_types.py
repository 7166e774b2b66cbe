"""Turn columns of cells into numbers or text. The work is done once for each distinct cell.

Doubts about text: whether NA is a value, and whether two spellings are one.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, Guess, show
from etdid.files import numerals
from etdid.files.header import LocatedTable, is_filled
from etdid.files.reader import FileTable, ReadOptions, Wanted, side_by_side

Quoting = Callable[[str], bool]  # Whether the file ever has this text in quotes.

_CODE = re.compile(r"[A-Z]{2,5}")
_WORLD_REGIONS = {"EMEA", "APAC", "LATAM", "MENA"}
_NEAR_NAMIBIA = {"AO", "BW", "ZA", "ZM", "ZW"}
_CONTINENTS = {"europe", "asia", "africa", "oceania"}
_STATES_ONLY = "AK CT DC FL HI IA KS MI ND NH NJ NM NV NY OH OK OR RI TX UT VT WA WI WV WY"
_STATES_OR_COUNTRIES = (
    "AL AR AZ CA CO DE GA ID IL IN KY LA MA MD ME MN MO MS MT NC NE PA PR SC SD TN VA"
)
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def read_na(
    name: str, others: list[str], is_commonest: bool, quoting: Quoting | None
) -> tuple[bool, Guess | None]:
    """Whether NA is a value among this other text, as Namibia is, and any doubt of that."""
    codes = all(map(_CODE.fullmatch, others))
    if not codes and _CONTINENTS.isdisjoint(map(str.lower, others)):
        return False, None
    if quoting and quoting(others[0]) and not quoting("NA"):
        return False, None  # R quotes all text, and leaves a missing value bare.
    states = {*_STATES_ONLY.split(), *_STATES_OR_COUNTRIES.split()}
    are_states = states.issuperset(others) and not set(_STATES_ONLY.split()).isdisjoint(others)
    two_letters = codes and all(len(code) == 2 for code in others)
    if two_letters and not is_commonest and not _NEAR_NAMIBIA.isdisjoint(others):
        return True, None
    if (two_letters and not are_states) or not _WORLD_REGIONS.isdisjoint(others):
        return True, Guess(
            f"In {name}, NA is read as a value, like {others[0]}, and not as missing.",
            f"If it is missing, give read_panel na_values={{{name!r}: 'NA'}} (or use --na-values). "
            f"To confirm it, pass categorical={name!r} (--categorical).",
        )
    return False, Guess(
        f"In {name}, NA is read as missing, and not as a value like {others[0]}.",
        f"If it is a value, give read_panel categorical={name!r} (or use --categorical). "
        f"To confirm it, pass na_values={{{name!r}: 'NA'}} (--na-values).",
    )


def as_seen(text: str) -> str:
    """Text without the differences that a reader cannot see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def lookalikes(texts: Iterable[str]) -> list[list[str]]:
    """Groups of different texts that look the same, each with its plainest spelling first."""
    texts = list(texts)
    joined = f"|{'|'.join(texts)}|"
    if joined.isascii() and not any(odd in joined for odd in ("  ", " |", "| ", "\t", "\n")):
        return []
    groups = defaultdict(set)
    for text in texts:
        groups[as_seen(text)].add(text)
    return [
        sorted(group, key=lambda text: (text != seen, text))
        for seen, group in groups.items()
        if len(group) > 1
    ]


def one_spelling(texts: Iterable[str]) -> dict[str, str]:
    """For each text that only looks like another, that other."""
    return {variant: plainest for plainest, *variants in lookalikes(texts) for variant in variants}


_DECIMAL_OPTION = 'Give read_panel the decimal mark, as decimal="." or "," (or use --decimal).'


class AmbiguousNumbers(EtdidError):
    """Neither a column nor the others say whether 1.234 is near one or near a thousand."""


@dataclass(frozen=True)
class RawColumn:
    """A column as its distinct cells, and each row's position among them."""

    name: str
    codes: Array
    distinct: list[Any]
    options: ReadOptions

    @classmethod
    def of(cls, name: str, column: Iterable[object], options: ReadOptions) -> "RawColumn":
        """Survey a column. The user's missing marks become blanks."""
        is_series = isinstance(column, pd.Series)
        codes, found = pd.factorize(
            np.asarray(column) if is_series else np.fromiter(column, object)
        )
        distinct = [numerals.clean(c) if isinstance(c, str) else c for c in found.tolist()]
        if marks := options.marks(name):
            distinct = ["" if show(cell) in marks else cell for cell in distinct]
        return cls(name, codes, distinct, options)

    @cached_property
    def texts(self) -> list[str]:
        """The distinct text, other than missing marks."""
        missing = numerals.MISSING_MARKS
        return [c for c in self.distinct if isinstance(c, str) and c.lower() not in missing]

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which the whole column is numbers."""
        marks = numerals.decimal_marks(self.texts, self.options.decimal or ".,")
        if marks and all(isinstance(cell, str | int | float) for cell in self.distinct):
            return marks
        return []

    @cached_property
    def doubtful(self) -> str | None:
        """A numeral whose value depends on the decimal mark, if the column does not settle it."""
        if len(self.marks) < 2:
            return None
        return next((text for text in self.texts if "," in text or "." in text), None)

    @cached_property
    def grouping(self) -> numerals.DigitGrouping | None:
        """Any sign that the doubtful mark separates thousands."""
        stored = [str(cell) for cell in self.distinct if type(cell) is int]
        return numerals.find_grouping([*self.texts, *stored]) if self.doubtful else None


def settled_mark(columns: Iterable[RawColumn]) -> str | None:
    """The decimal mark of the columns that leave no doubt, if they agree."""
    columns = list(columns)
    certain = {
        column.marks[0]
        for column in columns
        if len(column.marks) == 1 and not numerals.are_months(column.texts)
    }
    if not certain:
        groupings = filter(None, (column.grouping for column in columns))
        certain = {grouping.decimal for grouping in groupings if grouping.is_certain}
    return certain.pop() if len(certain) == 1 else None


@dataclass(frozen=True)
class Context:
    """What the rest of the file says. The functions are called only when a column needs them."""

    delimiter: str | None
    decimal: Callable[[], str | None]
    quoting: Quoting | None = None


@dataclass(frozen=True)
class Typed:
    """A column of numbers or text, and what was assumed to make it."""

    column: pd.Series
    note: str | None = None
    guess: Guess | None = None


def type_cells(cells: RawColumn, context: Context) -> Typed:
    """Numbers if every cell is one, unless they are codes or months."""
    as_written = cells.options.is_categorical(cells.name)
    texts = cells.texts
    if as_written or not cells.marks or numerals.are_codes(texts) or numerals.are_months(texts):
        return _as_text(cells, context, as_written)
    if pair := _confusable_codes(cells):
        note = f"In {cells.name}, {pair[0]} and {pair[1]} are two codes, unless used as numbers."
        return replace(_as_text(cells, context, as_written), note=note)
    mark, guess = _decimal_mark(cells, context)
    values = whole_if_possible(np.array([_number(cell, mark) for cell in cells.distinct], float))
    column = pd.Series(values[cells.codes], name=cells.name, copy=False)
    return Typed(cells.options.blanked(column), guess=guess)


def whole_if_possible(values: Array) -> Array:
    """Integers, if that loses nothing."""
    for part in (values[:100], values):
        if not ((part == np.round(part)).all() and (np.abs(part) < 2**53).all()):
            return values
    return values.astype(np.int64)


def as_table(typed: list[Typed], notes: Iterable[str]) -> FileTable:
    """Join the columns, and gather what was said of them."""
    return FileTable(
        side_by_side([item.column for item in typed]),
        (*notes, *(item.note for item in typed if item.note)),
        tuple(item.guess for item in typed if item.guess),
    )


def read_grid(
    grid: LocatedTable,
    wanted: Wanted,
    options: ReadOptions,
    delimiter: str | None = None,
    quoting: Quoting | None = None,
) -> FileTable:
    """The wanted columns of a grid. A column with neither a header nor a value is left out."""
    names = grid.names

    @cache
    def survey(position: int) -> RawColumn:
        return RawColumn.of(names[position], (row[position] for row in grid.body), options)

    def is_used(position: int) -> bool:
        if wanted is not None:
            return names[position] in wanted
        return is_filled(grid.header[position]) or any(map(is_filled, survey(position).distinct))

    positions = range(len(names))
    context = Context(delimiter, lambda: settled_mark(map(survey, positions)), quoting)
    return as_table([type_cells(survey(i), context) for i in positions if is_used(i)], grid.notes)


def _confusable_codes(cells: RawColumn) -> tuple[str, str] | None:
    """Codes repeat in a panel. Values that hardly do are amounts, however they were typed."""
    if not cells.texts or len(cells.distinct) > 0.75 * len(cells.codes):
        return None
    stored = [show(cell) for cell in cells.distinct if not isinstance(cell, str)]
    return numerals.confusable_codes([*cells.texts, *stored])


def _decimal_mark(cells: RawColumn, context: Context) -> tuple[str, Guess | None]:
    if cells.doubtful is None:
        return cells.marks[0], None
    usual, example, grouping = context.decimal(), cells.doubtful, cells.grouping
    mark = usual or (grouping.decimal if grouping else None)
    if mark is None:
        if context.delimiter == "," and "." in example:
            return ".", None
        raise AmbiguousNumbers(
            f"{example!r} in the column {cells.name!r} is ambiguous: the mark could be a decimal "
            f"or a thousands separator. {_DECIMAL_OPTION}"
        )
    if grouping is None or grouping.decimal == usual:
        return mark, None
    value = show(numerals.to_number(example, mark))
    return mark, Guess(f"In {cells.name}, {example} is read as {value}.", _DECIMAL_OPTION)


def _number(cell: str | float, mark: str) -> float:
    if not isinstance(cell, str):
        return float(cell)
    return np.nan if cell.lower() in numerals.MISSING_MARKS else numerals.to_number(cell, mark)


def _as_text(cells: RawColumn, context: Context, as_written: bool) -> Typed:
    blank: set[object] = {""}
    guess = None
    if not as_written and len(cells.texts) < len(cells.distinct):
        blank = set(cells.distinct).difference(cells.texts)
    if "NA" in blank and cells.texts:
        rows = np.bincount(cells.codes)
        is_na = np.array([cell == "NA" for cell in cells.distinct])
        is_commonest = rows[is_na].sum() > rows[~is_na].max()
        is_value, guess = read_na(cells.name, cells.texts, is_commonest, context.quoting)
        if is_value:
            blank.remove("NA")
    respelled = {} if as_written else one_spelling(cells.texts)

    def label(cell: object) -> object:
        if not isinstance(cell, str):
            return show(cell) if cells.texts else cell
        return None if cell in blank else respelled.get(cell, cell)

    is_plain = len(cells.texts) == len(cells.distinct) and not respelled
    shown = cells.texts if is_plain else map(label, cells.distinct)
    labels = np.fromiter(shown, dtype=object, count=len(cells.distinct))
    values = pd.Series(labels).infer_objects()
    column = pd.Series(values.array.take(cells.codes), dtype=values.dtype, name=cells.name)
    note = None
    if respelled:
        variant, spelling = next(iter(respelled.items()))
        note = f"In {cells.name}, {ascii(variant)} is read as {spelling!r}, which looks the same."
    return Typed(column, note, guess)

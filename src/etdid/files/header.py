"""Find the table in rows of cells, as people lay them out."""

from collections import Counter
from typing import Any

import pandas as pd

from etdid.errors import EtdidError, listing, plural
from etdid.files.numerals import is_numeral, type_columns

AMBIGUOUS = "ambiguous"  # The key in DataFrame.attrs of the columns that could not be read.

_SEARCHED = 100


def to_frame(
    rows: list[list[Any]], decimal: str | None, delimiter: str | None, notes: list[str]
) -> pd.DataFrame:
    """Skip titles, blank rows and footnotes, and type the columns. `notes` records the skips."""
    numbered = [(line, row) for line, row in enumerate(rows, 1) if any(map(_filled, row))]
    if not numbered:
        raise EtdidError("The file is empty. It needs a header and one row a unit and period.")
    top = _header_position([row for _, row in numbered[:_SEARCHED]])
    header, body = numbered[top][1], numbered[top + 1 :]
    if top:
        notes.append(f"Skipped {plural(top, 'line')} above the file's header.")
    footnotes = []
    while body and _is_footnote(body[-1][1], header):
        footnotes.append(next(filter(_filled, body.pop()[1])))
    if footnotes:
        notes.append(f"Skipped below the file's table: {listing(map(repr, footnotes[::-1]), 2)}.")
    kept = [(line, row) for line, row in body if row != header]
    if len(kept) < len(body):
        notes.append(f"Skipped {plural(len(body) - len(kept), 'repeat')} of the file's header.")
    header = _fit_rows(header, kept, delimiter)
    cells = pd.DataFrame([row for _, row in kept], columns=range(len(header)), dtype=object)
    names = {
        i: _name(cell, i)
        for i, cell in enumerate(header)
        if _filled(cell) or any(map(_filled, cells[i]))
    }
    columns, doubts = type_columns(
        [cells[i].rename(name) for i, name in names.items()], decimal, delimiter
    )
    frame = pd.concat(columns, axis=1)
    frame.attrs[AMBIGUOUS] = doubts
    return frame


def _filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _name(cell: Any, position: int) -> str:
    return " ".join(str(cell).replace("\u200b", "").split()) or f"column_{position + 1}"


def _words(row: list[Any]) -> int:
    return sum(isinstance(cell, str) and _filled(cell) and not is_numeral(cell) for cell in row)


def _header_position(rows: list[list[Any]]) -> int:
    """The first of the rows with the most words, among those as wide as the table."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    top = max(range(len(rows)), key=lambda i: _words(rows[i][:width]))
    filled = sum(map(_filled, rows[top]))
    if filled < 2 or _words(rows[top]) <= filled / 2:
        raise EtdidError(
            "No header row was found. The table needs a row of column names, with commas, "
            "semicolons or tabs between them."
        )
    return top


def _is_footnote(row: list[Any], header: list[Any]) -> bool:
    """Text on its own, such as 'Source: ...'. A row that holds a number is never one."""
    filled = sum(map(_filled, row))
    return _words(row) == filled and (filled == 1 or len(row) < len(header) / 2) and len(header) > 2


def _fit_rows(
    header: list[Any], body: list[tuple[int, list[Any]]], delimiter: str | None
) -> list[Any]:
    """Trim trailing delimiters, and refuse rows whose cells might be in the wrong columns."""
    if body and all(len(row) == len(header) + 1 and _filled(row[-1]) for _, row in body):
        if delimiter == ",":
            raise EtdidError(
                "Every row has one more cell than the header. Name that column, or put numbers "
                "with commas in quotes."
            )
        header = ["", *header]  # R's write.table leaves its row names without a header.
    while not _filled(header[-1]) and any(len(row) < len(header) for _, row in body):
        header = header[:-1]
    for line, row in body:
        if len(row) != len(header):
            if len(row) < len(header) or any(map(_filled, row[len(header) :])):
                raise EtdidError(
                    f"Row {line} has {plural(len(row), 'cell')} and the header has {len(header)}. "
                    f"Complete or remove it, and put values that hold {delimiter!r} in quotes."
                )
            del row[len(header) :]
    return header

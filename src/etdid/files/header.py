"""Find the table in rows of cells, as people lay them out."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from etdid.errors import EtdidError, listing, plural, show
from etdid.files.numerals import MISSING_MARKS, is_numeral

Row = list[Any]  # Text, or whatever a spreadsheet's cells hold.

_SEARCHED = 100
_YEAR = re.compile(r"(1[5-9]|2[01])[0-9]{2}([-/.]?[0-9]{2})?")


@dataclass(frozen=True)
class LocatedTable:
    """A header, rows of the same width, and notes on what was skipped."""

    header: Row
    header_line: int  # among all the rows, from 1
    body: list[Row]
    notes: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """The header's cells without their padding. A blank one is named for its position."""
        cleaned = (" ".join(show(cell).replace("\u200b", "").split()) for cell in self.header)
        return [name or f"column_{position}" for position, name in enumerate(cleaned, 1)]


def find_grid(
    rows: list[Row], delimiter: str | None, quotes_first_cell: bool = False
) -> LocatedTable:
    """Skip titles, blank rows and footnotes."""
    numbered = [(line, row) for line, row in enumerate(rows, 1) if any(map(is_filled, row))]
    if not numbered:
        raise EtdidError("The file is empty. It needs a header and one row a unit and period.")
    top = _header_position([row for _, row in numbered[:_SEARCHED]])
    (header_line, header), body = numbered[top], numbered[top + 1 :]
    notes, footnotes = [], []
    if top:
        notes.append(f"Skipped {plural(top, 'line')} above the file's header.")
    while body and is_footnote(body[-1][1], header):
        footnotes.append(next(filter(is_filled, body.pop()[1])))
    if footnotes:
        notes.append(f"Skipped below the file's table: {listing(map(repr, footnotes[::-1]), 2)}.")
    kept = [(line, row) for line, row in body if row != header]
    if len(kept) < len(body):
        notes.append(f"Skipped {plural(len(body) - len(kept), 'repeat')} of the file's header.")
    body_rows = [row for _, row in kept]
    if _has_row_names(header, body_rows, delimiter, quotes_first_cell):
        header = ["", *header]
    return LocatedTable(_fit_rows(header, kept, delimiter), header_line, body_rows, tuple(notes))


def is_filled(cell: object) -> bool:
    """Whether a cell holds more than spaces."""
    return not isinstance(cell, str) or bool(cell.strip())


def is_footnote(row: Row, header: Row) -> bool:
    """Text on its own, such as 'Source: ...'. A row that holds a number is never one."""
    filled = [cell for cell in row if is_filled(cell)]
    alone = len(filled) == 1 or len(row) < len(header) / 2
    return alone and len(header) > 2 and all(map(_is_word, filled))


def numbered_names(row: Sequence[object]) -> list[int]:
    """The positions of numbers that could name columns: years in order, or 1, 2, 3 and so on."""
    texts = [show(cell).strip() for cell in row]
    dated = [
        isinstance(cell, dt.date) or bool(_YEAR.fullmatch(text))
        for cell, text in zip(row, texts, strict=True)
    ]
    found = []
    for is_dated, group in groupby(range(len(row)), dated.__getitem__):
        run = list(group)
        years = [texts[position] for position in run]
        if is_dated and len(run) > 1 and sorted(set(years)) in (years, years[::-1]):
            found += run
    first = texts.index("1") if "1" in texts else len(texts)
    counted = texts[first:]
    if len(counted) > 2 and counted == [str(count + 1) for count in range(len(counted))]:
        found += range(first, len(texts))
    return found


def _is_word(cell: object) -> bool:
    return isinstance(cell, str) and is_filled(cell) and not is_numeral(cell)


def _words(row: Row) -> set[int]:
    """The positions of text other than missing marks, which the rows of data hold too."""
    return {
        position
        for position, cell in enumerate(row)
        if _is_word(cell) and cell.strip().lower() not in MISSING_MARKS
    }


def _names(row: Row) -> set[int]:
    """The positions of words, and of numbered names that follow a word or a blank corner."""
    words = _words(row)
    return words.union(numbered_names(row)) if words or not is_filled(row[0]) else words


def _header_position(rows: list[Row]) -> int:
    """The first row that names the most of the table's columns. Cells beside it count last."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if len(_words(rows[0][:width])) == width > 1:
        return 0
    uses = Counter(i for row in rows for i, cell in enumerate(row[:width]) if is_filled(cell))
    usual = {position for position, count in uses.items() if count > len(rows) / 2}
    names = [_names(row[:width]) for row in rows]
    top = max(range(len(rows)), key=lambda i: (len(names[i] & usual), len(names[i])))
    filled = sum(map(is_filled, rows[top]))
    # Numbers are names only if the next row does not look the same.
    named = sum(map(_is_word, rows[top]))
    if names[top] not in names[top + 1 : top + 2]:
        named = max(named, len(names[top]))
    if filled < 2 or named <= filled / 2:
        raise EtdidError(
            "No header row was found. The table needs a row of column names, with commas, "
            "semicolons or tabs between them."
        )
    return top


def _has_row_names(header: Row, body: list[Row], delimiter: str | None, quoted: bool) -> bool:
    """R's write.table leaves its row names without a header. A decimal comma adds a cell too."""
    if not body or not all(len(row) == len(header) + 1 for row in body):
        return False
    if not all(is_filled(row[-1]) for row in body):
        return False
    if delimiter == "," and not (quoted and len({row[0] for row in body}) == len(body)):
        raise EtdidError(
            "Every row has one more cell than the header. Name that column, or put numbers "
            "with commas in quotes."
        )
    return True


def _fit_rows(header: Row, body: list[tuple[int, Row]], delimiter: str | None) -> Row:
    """Trim trailing delimiters, and refuse rows whose cells might be in the wrong columns."""
    while not is_filled(header[-1]) and any(len(row) < len(header) for _, row in body):
        header = header[:-1]
    for line, row in body:
        if len(row) != len(header):
            if len(row) < len(header) or any(map(is_filled, row[len(header) :])):
                raise EtdidError(
                    f"Row {line} has {plural(len(row), 'cell')} and the header has {len(header)}. "
                    f"Complete or remove it, and put values that hold {delimiter!r} in quotes."
                )
            del row[len(header) :]
    return header

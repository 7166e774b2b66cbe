"""Find the table among the rows of a text file or a spreadsheet.

People put titles above a table, notes below it and blank rows within it. They wrap its headings
over several rows, or describe each column under its name. `locate_table` finds the names, keeps the
rows of data, and checks that each of them is as wide as the header.
"""

import datetime as dt
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, takewhile
from typing import Any

from etdid.errors import EtdidError, listing, plural, show
from etdid.files.numerals import MISSING_MARKS, is_numeral

# A row's cells: text, or whatever a spreadsheet holds, such as numbers and dates. A blank is "".
CellRow = list[Any]

# The header is sought among this many rows that are not blank.
_HEADER_SEARCH_ROWS = 100
# At most this many rows may continue a header, above it or below it.
_MOST_HEADING_ROWS = 4
# Those below are told from data by the rows that follow, of which so many are looked at.
_FEWEST_ROWS_COMPARED = 3
_MOST_ROWS_COMPARED = 12
# A period that could name a column of a wide panel, such as 1990, 199001 or 1990-01.
_PERIOD_NAME = re.compile(r"(1[5-9]|2[01])[0-9]{2}([-/.]?[0-9]{2})?")


@dataclass(frozen=True)
class LocatedTable:
    """A table's header and rows, without what surrounded them in the file.

    Attributes
    ----------
    header
        The cells of the header, as they are written. Of several rows, it is the fullest.
    names
        The column names: the header's cells as text, without padding, and joined with those of
        any other rows of headings. A blank one is named for its position from 1, as in "column_3".
    header_line, last_heading_line
        The header's number among all the file's rows, from 1, and that of the last row above the
        data, which differs if descriptions or more headings follow the header.
    body
        The rows of data, each as wide as the header. They are the very lists that
        `locate_table` was given, and not copies.
    notes
        Sentences for the user on what was skipped.
    """

    header: CellRow
    names: list[str]
    header_line: int
    last_heading_line: int
    body: list[CellRow]
    notes: tuple[str, ...]


def locate_table(
    rows: list[CellRow], delimiter: str | None, quotes_first_cell: bool = False
) -> LocatedTable:
    """Return the table in these rows, without titles, blank rows, footnotes or repeated headers.

    A row that runs past the header with blank cells is shortened in place. `delimiter` is None
    for a spreadsheet. `quotes_first_cell` says whether most lines of a text file open with a
    quote, as they do when R writes row names.
    """
    numbered_rows = [(line, row) for line, row in enumerate(rows, 1) if any(map(is_filled, row))]
    if not numbered_rows:
        raise EtdidError("The file is empty. It needs a header and one row a unit and period.")

    n_above = _find_header([row for _, row in numbered_rows[:_HEADER_SEARCH_ROWS]])
    header_line, header = numbered_rows[n_above]
    below_header = numbered_rows[n_above + 1 :]
    end = find_footnotes([row for _, row in below_header], header)
    footnotes = [next(filter(is_filled, row)) for _, row in below_header[end:]]
    start = _count_rows_of_words([row for _, row in below_header[:end]], len(header))
    lower = [row for _, row in below_header[:start]]
    upper = _headings_above(rows, header_line)

    headings = [header, *lower]
    numbered_body = [(line, row) for line, row in below_header[start:end] if row not in headings]
    body = [row for _, row in numbered_body]
    if _has_row_names(header, body, delimiter, quotes_first_cell):
        header, upper = ["", *header], []
    # A delimiter at the end of the header's line gives it a blank cell that the rows may lack.
    while not is_filled(header[-1]) and any(len(row) < len(header) for row in body):
        header = header[:-1]
    _trim_rows_in_place(numbered_body, len(header), delimiter)

    notes = []
    joined = _join_headings(upper, header, lower, body)
    if n_titles := n_above - (len(upper) if joined else 0):
        notes.append(f"Skipped {plural(n_titles, 'line')} above the file's header.")
    if joined:
        notes.append(f"Joined the headings in {len(upper) + 1 + len(lower)} rows of the file.")
    elif lower:
        examples = listing((repr(cell) for cell in lower[0] if is_filled(cell)), 2)
        notes.append(
            f"Skipped {plural(len(lower), 'row')} of descriptions below the file's header: "
            f"{examples}."
        )
    if footnotes:
        notes.append(f"Skipped below the file's table: {listing(map(repr, footnotes), 2)}.")
    if n_repeats := end - start - len(body):
        notes.append(f"Skipped {plural(n_repeats, 'repeat')} of the file's header.")
    return LocatedTable(
        header=header,
        names=_column_names(joined or header),
        header_line=header_line,
        last_heading_line=below_header[start - 1][0] if start else header_line,
        body=body,
        notes=tuple(notes),
    )


def is_filled(cell: object) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def is_like_data(row: CellRow) -> bool:
    """Return whether a row has two values or more, and a number or a date among them."""
    filled = list(filter(is_filled, row))
    return len(filled) > 1 and not all(map(_is_word, filled))


def _could_be_note(row: CellRow, header: CellRow) -> bool:
    """Return whether a row is too short or too empty to be surely a row of data.

    A table of one or two columns has no notes, as they could not be told from data.
    """
    most_filled = 2 if len(header) > 4 else 1
    is_sparse = len(row) < len(header) or sum(map(is_filled, row)) <= most_filled
    return is_sparse and len(header) > 2


def find_footnotes(rows: list[CellRow], header: CellRow) -> int:
    """Return the position at which the notes below a table begin, or the number of rows.

    The first note holds no number, and has one filled cell or fewer than half the header's cells,
    as "Source: ..." does. Later lines need only be sparse, since a note may wrap anywhere.
    """
    start = len(rows)
    for position in reversed(range(len(rows))):
        row = rows[position]
        if not _could_be_note(row, header):
            break
        filled = list(filter(is_filled, row))
        if (len(filled) == 1 or len(row) < len(header) / 2) and all(map(_is_word, filled)):
            start = position
    return start


def _count_rows_of_words(rows: list[CellRow], width: int) -> int:
    """Return how many of the first rows below a header are more headings, descriptions or units.

    Such a row has no number, and words where the rows below have numbers. It repeats nothing from
    its columns, as a row of data would repeat its unit or its period.
    """
    wordy = takewhile(
        lambda row: all(map(_is_word, filter(is_filled, row))), rows[:_MOST_HEADING_ROWS]
    )
    candidates = list(wordy)
    below = rows[len(candidates) :][:_MOST_ROWS_COMPARED]
    if len(below) < _FEWEST_ROWS_COMPARED or any(len(row) != width for row in below):
        return 0
    columns = list(zip(*below, strict=True))
    is_numeric = [
        sum(is_filled(cell) and not _is_word(cell) for cell in column) > len(column) / 2
        for column in columns
    ]

    def is_heading(row: CellRow) -> bool:
        words = _word_positions(row[:width])
        n_over_numbers = sum(is_numeric[position] for position in words)
        has_gap = len(words) < width
        is_new = not any(row[position] in columns[position] for position in words)
        return is_new and n_over_numbers >= (1 if has_gap else 2)

    return len(list(takewhile(is_heading, candidates)))


def _headings_above(rows: list[CellRow], header_line: int) -> list[CellRow]:
    """Return the rows that could be the upper part of a header, from the top.

    They touch it and are as wide, and unlike a title they have something beyond their first cell.
    """
    *above, header = rows[:header_line]

    def is_heading(row: CellRow) -> bool:
        return len(row) == len(header) and any(map(is_filled, row[1:]))

    return list(takewhile(is_heading, reversed(above[-_MOST_HEADING_ROWS:])))[::-1]


def _join_headings(
    upper: list[CellRow], header: CellRow, lower: list[CellRow], body: list[CellRow]
) -> CellRow | None:
    """Return each column's headings joined from the top down, or None if the header is enough.

    It is enough unless the other rows give more of the `body`'s columns a name of their own. A
    heading over several columns is written above the first, so it is carried to the right if names
    still repeat.
    """
    width = len(header)
    grid = [
        [show(cell).strip() for cell in row[:width]] + [""] * (width - len(row))
        for row in (*upper, header, *lower)
    ]
    own = grid[len(upper)]
    used = [i for i in range(width) if any(is_filled(row[i]) for row in body[:_MOST_ROWS_COMPARED])]

    def join() -> list[str]:
        return [" ".join(filter(None, column)) for column in zip(*grid, strict=True)]

    def count_distinct(names: list[str]) -> int:
        return len({names[position] for position in used} - {""})

    if count_distinct(join()) < len(used):
        times_used = Counter(own)
        for row in grid[: len(upper)]:
            for position in range(1, width):
                if not row[position] and own[position] and times_used[own[position]] > 1:
                    row[position] = row[position - 1]
    # A first column that alone lacks a name is an index, or the stub of a printed table.
    is_index = not own[0] and count_distinct(own) == len(used) - 1
    return join() if count_distinct(join()) > count_distinct(own) and not is_index else None


def numeric_name_positions(row: Sequence[object]) -> list[int]:
    """Return the positions of the numbers or dates in a row that could be names of columns.

    A wide panel has such names. They are two or more adjacent periods in rising or falling order,
    or a count 1, 2, 3, ... that runs to the end of the row. For ["id", 1990, 1991] the result is
    [1, 2].
    """
    texts = [show(cell).strip() for cell in row]
    is_period = [
        isinstance(cell, dt.date) or bool(_PERIOD_NAME.fullmatch(text))
        for cell, text in zip(row, texts, strict=True)
    ]
    positions = []
    for are_periods, group in groupby(range(len(row)), key=is_period.__getitem__):
        run = list(group)
        periods = [texts[position] for position in run]
        if are_periods and len(run) > 1 and sorted(set(periods)) in (periods, periods[::-1]):
            positions += run

    count_start = texts.index("1") if "1" in texts else len(texts)
    tail = texts[count_start:]
    if len(tail) > 2 and tail == [str(number) for number in range(1, len(tail) + 1)]:
        positions += range(count_start, len(texts))
    return positions


def _find_header(rows: list[CellRow]) -> int:
    """Return the position of the header among a file's first rows, none of which is blank.

    It is the first row that names the most of the table's columns, which are those that most rows
    of data fill. Names in other columns, such as those of a side table, only break ties.
    """
    data = list(filter(is_like_data, rows))  # Titles and notes may outnumber them.
    if len(data) < _FEWEST_ROWS_COMPARED:
        data = rows
    width, _ = Counter(map(len, data)).most_common(1)[0]
    if len(_word_positions(rows[0][:width])) == width > 1:
        return 0

    times_filled = Counter(
        position for row in data for position, cell in enumerate(row[:width]) if is_filled(cell)
    )
    table_columns = {position for position, count in times_filled.items() if count > len(data) / 2}
    name_positions = [_name_positions(row[:width]) for row in rows]
    scores = [(len(positions & table_columns), len(positions)) for positions in name_positions]
    best = scores.index(max(scores))

    n_filled = sum(map(is_filled, rows[best]))
    n_names = sum(map(_is_word, rows[best]))
    # Numbers count as names only if the next row does not look the same.
    next_row_is_alike = best + 1 < len(rows) and name_positions[best + 1] == name_positions[best]
    if not next_row_is_alike:
        n_names = max(n_names, len(name_positions[best]))
    if n_filled < 2 or n_names <= n_filled / 2:
        raise EtdidError(
            "No header row was found. The table needs a row of column names, with commas, "
            "semicolons or tabs between them."
        )
    return best


def _name_positions(row: CellRow) -> set[int]:
    """Return the positions of the cells in a row that could be names of columns.

    Words always could. Numbers such as 1990, 1991 could if the row also has a word, or starts with
    a blank.
    """
    words = _word_positions(row)
    if words or not is_filled(row[0]):
        return words.union(numeric_name_positions(row))
    return words


def _word_positions(row: CellRow) -> set[int]:
    """Return the positions of a row's text, other than numerals and marks such as NA."""
    return {
        position
        for position, cell in enumerate(row)
        if _is_word(cell) and cell.strip().lower() not in MISSING_MARKS
    }


def _is_word(cell: object) -> bool:
    return isinstance(cell, str) and is_filled(cell) and not is_numeral(cell)


def _has_row_names(
    header: CellRow, body: list[CellRow], delimiter: str | None, quotes_first_cell: bool
) -> bool:
    """Return whether each row opens with a name that has no header, as R's write.table has it.

    Every row then has one cell more than the header. In a comma-separated file an unquoted
    decimal comma has the same effect, so that is an error unless the first cells are quoted and
    all differ.
    """
    if not body or not all(len(row) == len(header) + 1 for row in body):
        return False
    if not all(is_filled(row[-1]) for row in body):
        return False
    if delimiter == "," and not (quotes_first_cell and len({row[0] for row in body}) == len(body)):
        raise EtdidError(
            "Every row has one more cell than the header. Name that column, or put numbers "
            "with commas in quotes."
        )
    return True


def _trim_rows_in_place(
    numbered_rows: list[tuple[int, CellRow]], width: int, delimiter: str | None
) -> None:
    """Delete each row's blank cells beyond `width`. Each row comes after its line number.

    A row that is too short, or has a value beyond `width`, is refused, because its cells might be
    in the wrong columns.
    """
    for line, row in numbered_rows:
        if len(row) != width:
            if len(row) < width or any(map(is_filled, row[width:])):
                raise EtdidError(
                    f"Row {line} has {plural(len(row), 'cell')} and the header has {width}. "
                    f"Complete or remove it, and put values that hold {delimiter!r} in quotes."
                )
            del row[width:]


def _column_names(header: CellRow) -> list[str]:
    """Return the header's cells as text with single spaces, and "column_3" for a blank third."""
    names = []
    for number, cell in enumerate(header, 1):
        words = show(cell).replace("\u200b", "").split()  # A zero-width space is not split on.
        names.append(" ".join(words) or f"column_{number}")
    return names

"""Find a text file's delimiter, and cut its text into rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

from etdid.errors import EtdidError
from etdid.files.content import Content
from etdid.files.header import numbered_names

_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 1_000_000
_LONGEST_CELL = 2**31 - 1
_PREAMBLE = re.compile(r'\ufeff*(?:"?sep=(.)"?[ \t,;]*(?=[\r\n]))?')


@dataclass(frozen=True)
class Sample:
    """A file's first rows. `ends` gives the byte at which each of them ends."""

    delimiter: str
    rows: list[list[str]]
    ends: list[int]
    quotes_first_cell: bool  # as R does with its row names


def read_sample(content: Content) -> Sample:
    """Detect the delimiter from the first lines of a UTF-8 file."""
    lines, size = [], 0
    with io.TextIOWrapper(content.open(), "utf-8", newline="") as stream:
        for line in islice(stream, _SAMPLE_LINES):
            lines.append(line)
            size += len(line)
            if size > _SAMPLE_CHARACTERS and len(lines) >= 20:
                break
    skipped, declared = _preamble(lines[0] if lines else "")
    lines = [line[len(skipped) :] for line in lines[:1]] + lines[1:]
    rows, ends, position, done = [], [], len(skipped.encode()), 0
    with _long_cells():
        delimiter = declared or max(_DELIMITERS, key=lambda mark: _fit(lines, mark))
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            position += len("".join(lines[done : reader.line_num]).encode())
            done = reader.line_num
            rows.append(row)
            ends.append(position)
    quoted = sum(line.startswith('"') for line in lines) > len(lines) / 2
    return Sample(delimiter, rows, ends, quoted)


def read_rows(content: Content, delimiter: str) -> list[list[str]]:
    """Every row of a UTF-8 file."""
    text = content.whole().decode().rstrip("\x1a")
    text = text[len(_preamble(text)[0]) :]
    with _long_cells():
        lines = io.StringIO(text, newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = list(reader)
        if len(rows) < reader.line_num and _swallows_rows(rows, text, delimiter):
            raise EtdidError(
                'A quote (") is never closed, so rows run together. Close or remove it.'
            )
    return rows


def _preamble(text: str) -> tuple[str, str | None]:
    """Any byte-order mark and Excel's sep= line, and the delimiter that this declares."""
    found = _PREAMBLE.match(text)
    return (found[0], found[1]) if found else ("", None)


@contextmanager
def _long_cells() -> Iterator[None]:
    before = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _swallows_rows(rows: list[list[str]], text: str, delimiter: str) -> bool:
    """Whether a cell of several lines is really rows behind a stray quote, and not a note."""
    gaps = Counter(map(len, rows)).most_common(1)[0][0] - 1
    suspects = [
        (position, [line.count(delimiter) for line in cell.splitlines()])
        for row in rows
        for position, cell in enumerate(row)
        if ("\n" in cell or "\r" in cell) and cell.count(delimiter) >= gaps
    ]
    for position, counts in suspects:
        ends_its_row = counts[0] == gaps - position and sum(counts) % max(gaps, 1) == 0
        if ends_its_row or counts[1:].count(gaps) >= max(2, len(counts) - 2):
            return True
    return bool(suspects) and not _quotes_pair_up(text, delimiter)


def _quotes_pair_up(text: str, delimiter: str) -> bool:
    lines = io.StringIO(text, newline="")
    try:
        for _ in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
            pass
    except csv.Error:
        return False
    return True


def _fit(lines: list[str], delimiter: str) -> tuple[bool, bool, bool, float]:
    """How well a delimiter explains the first lines: most rows, and a header, of one width."""
    if not any(delimiter in line for line in lines):
        return False, False, delimiter != " ", 1
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [row for row in reader if any(map(str.strip, row))]
    if not rows:
        return False, False, False, 0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    plausible = width > 1 and any(_names(row) > width / 2 for row in rows)
    # Eurostat puts commas inside the first cell of every row, between its tabs.
    even_tabs = plausible and delimiter == "\t" and width > 2 and count == len(rows)
    return plausible, even_tabs, delimiter != " ", width * (count / len(rows)) ** 2


def _names(row: list[str]) -> int:
    words = sum(any(map(str.isalpha, cell)) for cell in row)
    return words if words == len(row) else words + len(numbered_names(row))

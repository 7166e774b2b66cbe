"""Read CSV and its kin: with pandas' parser where the rows are regular, or else cell by cell.

Check in a text file's bytes what pandas would pass over in silence.

pandas pads a short row, ignores a long row's excess when it reads only some columns, and drops
the zeros of 01001 and 1.10. The scan finds every cell, so it can also cut a few columns out of
many.

Find a text file's delimiter, and cut its text into rows of cells.
"""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, pairwise
from operator import or_
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from etdid.engine import Array, Record, each, merged_by, total
from etdid.errors import EtdidError
from etdid.files import numerals
from etdid.files.column_types import (
    AmbiguousNumbers,
    Context,
    RawColumn,
    Typed,
    as_table,
    read_grid,
    settled_mark,
    type_cells,
    whole_if_possible,
)
from etdid.files.content import Content, as_utf8
from etdid.files.header import LocatedTable, find_grid, is_filled, is_footnote, numbered_names
from etdid.files.numerals import MOST_CODE_DECIMALS
from etdid.files.reader import FileTable, Reader, ReadOptions, Wanted

_BLOCK = 2**19  # It stays in the processor's cache.
_TASK = 2**23
_NEWLINE, _QUOTE, _SPACE, _ZERO, _DOT = b'\n" 0.'
_WRAPS = np.isin(np.arange(256), list(b'" \r'))  # by byte, whether it may follow a cell's value


@dataclass(frozen=True)
class Scan(Record):
    """What is known of lines that are each one row of the header's width."""

    rows: int
    last_lines: list[bytes]  # of each block
    excerpts: list[bytes]  # the lines with only the columns that were to be cut out
    padded: frozenset[int] = merged_by(or_)  # the columns in which some cell starts as 01 does
    spaced: bool = merged_by(or_)  # Whether some cell starts with a space.
    # Of some cells: the column, the number of decimals, and whether the last is 0.
    endings: frozenset[tuple[int, int, bool]] = merged_by(or_)

    @property
    def confusable(self) -> set[int]:
        """The columns that have cells such as 1.10, and others with fewer decimals."""
        fewest: dict[int, int] = {}
        for column, decimals, _ in sorted(self.endings):
            fewest.setdefault(column, decimals)
        return {column for column, count, zero in self.endings if zero and count > fewest[column]}


@dataclass(frozen=True)
class Scanner:
    """Scans the columns `chosen`, out of `width`. Those in `dotted` may hold codes like 1.10."""

    content: Content
    delimiter: int
    width: int
    chosen: list[int]
    dotted: list[int]

    @property
    def cuts(self) -> bool:
        """Whether so few columns are chosen that it pays to cut them out."""
        return 1 < len(self.chosen) <= self.width / 10

    def scan(self, start: int) -> Scan | None:
        """Scan from this byte to the end. None if any line is not one whole row."""
        with self.content.open() as stream:
            bounds = list(_line_starts(stream, start))
        parts = [part for task in each(self._scan_range, list(pairwise(bounds))) for part in task]
        scans = [part for part in parts if part is not None]
        return total(scans) if scans and len(scans) == len(parts) else None

    def _scan_range(self, bounds: tuple[int, int]) -> list[Scan | None]:
        scans = []
        with self.content.open() as stream:
            stream.seek(bounds[0])
            while (left := bounds[1] - stream.tell()) > 0 and (
                head := stream.read(min(left, _BLOCK))
            ):
                rest = b"" if head.endswith(b"\n") else stream.readline()
                # With a newline in front, every cell follows a separator.
                block = b"".join([b"\n", head, rest, b"\n\n\n"])
                end = len(block) - 3
                while end and block[end - 1] in b"\r\n":
                    end -= 1
                if end:
                    scans.append(self._scan_block(block, end))
        return scans

    def _scan_block(self, block: bytes, end: int) -> Scan | None:
        data = np.frombuffer(block, dtype=np.uint8)
        has_quotes, has_spaces = b'"' in block, b" " in block
        separators = self._separators(data[:end], has_quotes)
        if separators is None:
            return None
        starts = separators.reshape(-1, self.width)
        spaced = has_spaces and bool((data[1:].take(separators) == _SPACE).any())
        if len(self.chosen) < self.width:
            starts = starts.take(self.chosen, axis=1)
        padded = _padded_columns(data, starts, has_quotes or spaced)
        is_wrapped = has_quotes or has_spaces or b"\r" in block
        return Scan(
            rows=len(starts),
            last_lines=[block[block.rfind(b"\n", 0, end) + 1 : end]],
            excerpts=[self._cut(data, separators, end)] if self.cuts else [],
            padded=frozenset(self.chosen[column] for column in padded),
            spaced=spaced,
            endings=frozenset(self._endings(data, separators, end, is_wrapped)),
        )

    def _endings(
        self, data: Array, separators: Array, end: int, may_be_wrapped: bool
    ) -> Iterator[tuple[int, int, bool]]:
        """Each dotted column's fewest decimals, and any greater number that ends in a zero."""
        for column in self.dotted:
            starts = separators[column :: self.width]
            last = np.append(separators[column + 1 :: self.width], end)[: len(starts)] - 1
            final = data.take(last)
            while may_be_wrapped and (wraps := _WRAPS.take(final) & (last > starts)).any():
                last -= wraps
                final = data.take(last)
            for count in range(1, MOST_CODE_DECIMALS + 1):
                found = np.flatnonzero(data.take(last - count, mode="clip") == _DOT)
                found = found[last[found] - count > starts[found]]
                if len(found):
                    zeros = np.flatnonzero(final == _ZERO)
                    yield column, count, bool((final[found] == _ZERO).any())
                    starts, last, final = starts[zeros], last[zeros], final[zeros]

    def _separators(self, data: Array, has_quotes: bool) -> Array | None:
        """The position of the newline or delimiter before each cell."""
        found = data == _NEWLINE
        lines = np.count_nonzero(found)
        found |= data == self.delimiter
        if has_quotes:
            quoted = np.logical_xor.accumulate(data == _QUOTE)
            if quoted[-1]:
                return None
            found &= ~quoted
        positions = np.flatnonzero(found)
        if len(positions) != lines * self.width:
            return None
        return positions if (data[positions[:: self.width]] == _NEWLINE).all() else None

    def _cut(self, data: Array, separators: Array, end: int) -> bytes:
        """The chosen cells, each after its separator."""
        cells = (np.arange(0, len(separators), self.width)[:, None] + self.chosen).ravel()
        starts, is_last = separators[cells], cells == len(separators) - 1
        lengths = np.where(is_last, end, separators.take(cells + 1, mode="clip")) - starts
        offsets = np.cumsum(lengths) - lengths
        cut = data[np.repeat(starts - offsets, lengths) + np.arange(lengths.sum())]
        cut[offsets[:: len(self.chosen)]] = _NEWLINE
        return bytes(cut)


def _line_starts(stream: BinaryIO, start: int) -> Iterator[int]:
    """Starts of lines about one task apart, and then the end."""
    end = stream.seek(0, 2)
    while start < end:
        yield start
        stream.seek(start + _TASK)
        stream.readline()
        start = stream.tell()
    yield end


def _padded_columns(data: Array, starts: Array, may_be_wrapped: bool) -> list[int]:
    """The columns in which a cell opens with a zero and a digit, after any quote or spaces."""
    first = data[1:].take(starts)
    while may_be_wrapped and (opens := (first == _QUOTE) | (first == _SPACE)).any():
        starts = starts + opens
        first = data[1:].take(starts)
    padded = (first == _ZERO) & (data[2:].take(starts) - np.uint8(_ZERO) < 10)
    return np.flatnonzero(padded.any(axis=0)).tolist() if padded.any() else []


_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 1_000_000
_LONGEST_CELL = 2**31 - 1
_PREAMBLE = re.compile(r'\ufeff*(?:"?sep=(.)"?[ \t,;]*(?=[\r\n]))?')


@dataclass(frozen=True)
class TextSample:
    """A file's first rows. `ends` gives the byte at which each of them ends."""

    delimiter: str
    rows: list[list[str]]
    ends: list[int]
    quotes_first_cell: bool  # as R does with its row names


def read_sample(content: Content) -> TextSample:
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
    return TextSample(delimiter, rows, ends, quoted)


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


_MISSING = {
    spelling
    for mark in numerals.MISSING_MARKS
    for spelling in (mark, mark.upper(), mark.title(), "NaN")
}
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")
    for mark in ".,"
}
_LONG_ID = 1e15
# Before 3.1, pandas' default parser drops the last digits of a long number.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class TextFile(Reader):
    """The header and the dialect come from the first rows."""

    def __init__(self, content: Content, options: ReadOptions) -> None:
        self.content, self.options = as_utf8(content, options.encoding), options
        self.sample = read_sample(self.content)
        self.delimiter = self.sample.delimiter
        try:
            self.head = find_grid(self.sample.rows, self.delimiter, self.sample.quotes_first_cell)
        except EtdidError:  # The sample may end inside a cell. The whole file gives the true cause.
            self.head = self._whole_grid()
        self.names = tuple(self.head.names)

    def read(self, wanted: Wanted) -> FileTable:
        table = self._read_regular(wanted)
        if table is None:
            table = read_grid(
                self._whole_grid(), wanted, self.options, self.delimiter, self._quotes
            )
        return replace(table, notes=(*self.content.notes, *table.notes))

    def _whole_grid(self) -> LocatedTable:
        rows = read_rows(self.content, self.delimiter)
        return find_grid(rows, self.delimiter, self.sample.quotes_first_cell)

    def _quotes(self, text: str) -> bool:
        with self.content.open() as stream:
            blocks = iter(lambda: stream.read(2**20) + stream.readline(), b"")
            return any(f'"{text}"'.encode() in block for block in blocks)

    def _read_regular(self, wanted: Wanted) -> FileTable | None:
        """The columns through pandas, or None if the file needs more care than that takes."""
        names = self.head.names
        chosen = [i for i, name in enumerate(names) if wanted is None or name in wanted]

        @cache
        def sampled(position: int) -> RawColumn:
            return RawColumn.of(
                names[position], (row[position] for row in self.head.body), self.options
            )

        mark = self.options.decimal or settled_mark(map(sampled, chosen))
        plain = [position for position in chosen if _is_plain(sampled(position), mark)]
        coded = [i for i in plain if all(map(numerals.DOTTED.fullmatch, sampled(i).texts))]
        dotted = [i for i in coded if any("." in text for text in sampled(i).texts)]
        scan = self._scan(chosen, dotted)
        if scan is None:
            return None
        try:
            columns = self._parse(scan, chosen, set(plain) - scan.padded - scan.confusable, mark)
            # A column that opens with whole numbers may come to its dotted codes later.
            late = [i for i in coded if i not in dotted and _has_fractions(columns[i])]
            if late and (again := self._scan(chosen, late)) and again.confusable:
                present = chosen if scan.excerpts else list(range(len(names)))
                columns |= self._run_pandas(scan, present, sorted(again.confusable), (), mark)
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            return None
        if any(len(column) != scan.rows for column in columns.values()):
            return None
        cells = {
            position: RawColumn.of(names[position], column, self.options)
            for position, column in columns.items()
            if column.dtype.kind not in "if"
        }
        if self._has_stray_rows(columns, cells):
            return None

        def usual_mark() -> str | None:
            return settled_mark([*cells.values(), *map(sampled, range(len(names)))])

        context, typed = Context(self.delimiter, cache(usual_mark), self._quotes), []
        for position, column in columns.items():
            if position not in cells:
                typed.append(self._numbers(column, names[position]))
            elif wanted is not None or self._is_used(position, cells[position]):
                try:
                    typed.append(type_cells(cells[position], context))
                except AmbiguousNumbers:  # A later row of another column may settle it.
                    return None
        return as_table(typed, self.head.notes)

    @property
    def _body_start(self) -> int:
        return self.sample.ends[self.head.header_line - 1]

    def _scan(self, chosen: list[int], dotted: list[int]) -> Scan | None:
        """None if the body has ragged rows, cells of several lines, or notes below it."""
        if self.delimiter == " " or not self.delimiter.isascii():
            return None
        if self.head.header_line >= len(self.sample.ends):
            return None
        scanner = Scanner(self.content, ord(self.delimiter), len(self.names), chosen, dotted)
        scan = scanner.scan(self._body_start)
        if scan is None or b"\x1a" in scan.last_lines[-1]:
            return None
        try:
            last = next(csv.reader([scan.last_lines[-1].decode()], delimiter=self.delimiter))
        except csv.Error:
            return None
        is_data = any(map(is_filled, last)) and not is_footnote(last, self.head.header)
        return scan if is_data else None

    def _parse(
        self, scan: Scan, chosen: list[int], plain: Collection[int], mark: str | None
    ) -> dict[int, pd.Series]:
        """Plain columns as numbers and the rest as text, which some prove to need too."""
        present = chosen if scan.excerpts else list(range(len(self.names)))
        columns = self._run_pandas(scan, present, chosen, plain, mark)
        if again := [position for position in plain if not _is_sound(columns[position], mark)]:
            columns |= self._run_pandas(scan, present, sorted(again), (), mark)
        return columns

    def _run_pandas(
        self,
        scan: Scan,
        present: list[int],
        chosen: list[int],
        plain: Collection[int],
        mark: str | None,
    ) -> dict[int, pd.Series]:
        marks = {str(i): _MISSING | self.options.marks(self.names[i]) for i in plain}
        with self._body(scan) as (body, skipped), warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                body,
                skiprows=skipped,
                sep=self.delimiter,
                header=None,
                names=list(map(str, present)),
                usecols=list(map(str, chosen)) if chosen != present else None,
                dtype={str(position): object for position in chosen if position not in plain},
                na_values=marks,
                keep_default_na=False,
                decimal=mark or ".",
                skipinitialspace=scan.spaced,
                **_EXACT,
            )
        return {position: frame[str(position)] for position in chosen}

    @contextmanager
    def _body(self, scan: Scan) -> Iterator[tuple[Path | BinaryIO, int]]:
        """The rows, and how many lines precede them. Given a path, pandas uses several cores."""
        with self.content.open() as stream:
            first = stream.readline()
            simple = len(first) == self._body_start and not first.startswith(codecs.BOM_UTF8)
            if scan.excerpts:
                yield io.BytesIO(b"".join(scan.excerpts)), 0
            elif simple and isinstance(self.content.place, Path):
                yield self.content.place, 1
            else:
                stream.seek(self._body_start)
                yield stream, 0

    def _has_stray_rows(self, columns: dict[int, pd.Series], cells: dict[int, RawColumn]) -> bool:
        """Whether some row may be blank, or the header again."""
        for position, found in cells.items():
            header = numerals.clean(self.head.header[position])
            if header and header in found.distinct:
                return True
        blank = np.True_
        for position, column in columns.items():
            if position not in cells:
                blank = blank & column.isna().to_numpy()
            else:
                found = cells[position]
                blank = blank & np.array([cell == "" for cell in found.distinct])[found.codes]
            if not blank.any():
                return False
        return True

    def _is_used(self, position: int, cells: RawColumn) -> bool:
        return is_filled(self.head.header[position]) or any(cells.distinct)

    def _numbers(self, column: pd.Series, name: str) -> Typed:
        if column.dtype.kind == "f":
            column = pd.Series(whole_if_possible(column.to_numpy()), copy=False)
        column.name = name
        return Typed(self.options.blanked(column))


def _is_plain(sampled: RawColumn, mark: str | None) -> bool:
    """Whether a column's first cells are numbers that pandas reads as we would."""
    texts = sampled.texts
    if sampled.options.is_categorical(sampled.name):
        return False
    if not texts:  # A blank column without a header is left out, which takes its text to know.
        return not sampled.name.startswith("column_")
    if sampled.doubtful and (mark is None or sampled.grouping):
        return False
    if numerals.could_be_months(texts):
        return False
    return all(map(_PLAIN[mark or "."].fullmatch, texts))


def _has_fractions(column: pd.Series) -> bool:
    if column.dtype.kind != "f":
        return False
    values = column.to_numpy()
    return bool((values > np.floor(values)).any())


def _is_sound(column: pd.Series, mark: str | None) -> bool:
    """Whether the later rows of a plain column held no text, long id or unsettled decimal."""
    if column.dtype.kind not in "if" or (column.dtype.kind == "f" and mark is None):
        return False
    values = column.to_numpy()
    return not (np.fmax.reduce(values) >= _LONG_ID or np.fmin.reduce(values) <= -_LONG_ID)

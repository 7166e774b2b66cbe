"""Read CSV and other delimited text.

`TextFile` takes the delimiter and the header from the file's first lines. It then reads the body,
which is all that lies below the header, by one of two routes that are meant to agree.

The careful route cuts the whole file into cells with the `csv` module. It copes with blank rows,
footnotes and cells of several lines, and gives every error about the file's layout.

The fast route uses `pandas.read_csv`, and is tens of times faster. But pandas passes over some
things in silence: it pads a short row, ignores a long row's excess when it reads only some
columns, and drops the zeros of 01001 and 1.10. So `_BodyScanner` first checks the bytes for
these. A column with such zeros is read as text, and an irregular file takes the careful route.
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
from functools import cache, partial
from itertools import islice, pairwise
from operator import or_
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from etdid.engine import Array, Record, each, merged_by, total
from etdid.errors import EtdidError
from etdid.files import numerals
from etdid.files.column_types import (
    AmbiguousNumbers,
    ConvertedColumn,
    FileConventions,
    RawColumn,
    agreed_decimal_mark,
    convert_column,
    convert_table,
    join_columns,
    whole_if_possible,
)
from etdid.files.content import FileContent, as_utf8
from etdid.files.header import (
    LocatedTable,
    find_footnotes,
    is_filled,
    is_like_data,
    locate_table,
    numeric_name_positions,
)
from etdid.files.reader import FileTable, Reader, ReadOptions, WantedColumns

# The delimiters that are tried. Of two that fit equally well, the earlier is taken.
_DELIMITERS = "\t;|, "
# The sample is the file's first 300 lines. If they are very long, it stops after a million
# characters, though not before 20 lines.
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 1_000_000
_FEWEST_SAMPLE_LINES = 20
# The rows of two units in two periods.
_FEWEST_DATA_ROWS = 4
# What may precede the first row: a byte-order mark, and a line such as sep=; that is for Excel.
_PREAMBLE = re.compile(r'\ufeff*(?:"?sep=(.)"?[ \t,;]*(?=[\r\n]))?')
# Ctrl-Z, with which some old programs end a file.
_END_OF_FILE = "\x1a"
# The highest limit on a cell's length that the csv module accepts on every platform.
_LONGEST_CELL = 2**31 - 1

# The marks for a missing value in their usual cases, since pandas matches them exactly.
_MISSING_SPELLINGS = {
    spelling
    for mark in numerals.MISSING_MARKS
    for spelling in (mark, mark.upper(), mark.title(), "NaN")
}
# By decimal mark, a numeral that pandas can parse: one without a thousands separator.
_PLAIN_NUMERAL = {
    mark: re.compile(rf"[-+]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")
    for mark in ".,"
}
# A number of this size may be an id, with more digits than a float keeps.
_SMALLEST_LONG_ID = 10.0**numerals.MOST_EXACT_DIGITS
# Before 3.1, pandas' default parser drops the last digits of a long number.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_FULL_PRECISION = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}

# Each of the scan's threads takes 8 MB at a time, in blocks that fit the processor's cache.
_TASK_BYTES = 2**23
_BLOCK_BYTES = 2**19
# So much of a file's end is searched for notes.
_TAIL_BYTES = 2**18
# The byte values that the scan looks for.
_NEWLINE, _QUOTE, _SPACE, _ZERO, _DOT = b'\n" 0.'
# For each of the 256 bytes, whether it may lie between a cell's value and the next separator.
_MAY_TRAIL_VALUE = np.isin(np.arange(256), list(b'" \r'))


class TextFile(Reader):
    """A delimited text file. Its methods refer to columns by their positions, from 0.

    Attributes
    ----------
    sample_table
        The header, and the rows of data that the sample holds.
    """

    def __init__(self, content: FileContent, options: ReadOptions) -> None:
        self.content = as_utf8(content, options.encoding)
        self.options = options
        self.sample = _read_sample(self.content)
        self.delimiter = self.sample.delimiter
        try:
            self.sample_table = self._locate_table(self.sample.rows)
        except EtdidError:  # The sample may end inside a cell. The whole file gives the true cause.
            self.sample_table = self._locate_table(_read_rows(self.content, self.delimiter))
        self.names = tuple(self.sample_table.names)

    def read(self, wanted: WantedColumns) -> FileTable:
        table = self._read_fast(wanted)
        if table is None:
            table = self._read_carefully(wanted)
        return replace(table, notes=(*self.content.notes, *table.notes))

    def _read_carefully(self, wanted: WantedColumns) -> FileTable:
        """Return the wanted columns, after cutting the whole file into cells."""
        table = self._locate_table(_read_rows(self.content, self.delimiter))
        return convert_table(table, wanted, self.options, self.delimiter, self._is_ever_quoted)

    def _read_fast(self, wanted: WantedColumns) -> FileTable | None:
        """Return the wanted columns through pandas, or None if the file needs the careful route."""
        try:
            parsed = self._parse_columns(self.wanted_positions(wanted))
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            return None
        if parsed is None:
            return None
        text_columns = {
            position: RawColumn(self.sample_table.names[position], column, self.options)
            for position, column in parsed.items()
            if column.dtype.kind not in "if"
        }
        if self._may_repeat_header(text_columns) or _may_have_blank_row(parsed, text_columns):
            return None

        @cache
        def find_decimal_mark() -> str | None:
            samples = map(self._sample_column, range(len(self.names)))
            return agreed_decimal_mark([*text_columns.values(), *samples])

        conventions = FileConventions(self.delimiter, find_decimal_mark, self._is_ever_quoted)
        columns = []
        for position, column in parsed.items():
            if position not in text_columns:
                columns.append(self._finish_numbers(column, position))
                continue
            raw = text_columns[position]
            is_empty = not is_filled(self.sample_table.header[position]) and not any(raw.distinct)
            if is_empty and wanted is None:
                continue
            try:
                columns.append(convert_column(raw, conventions))
            except AmbiguousNumbers:  # A later row of another column may settle it.
                return None
        return join_columns(columns, self.sample_table.notes)

    def _parse_columns(self, positions: list[int]) -> dict[int, pd.Series] | None:
        """Return these columns by position, or None if the body's lines are not regular rows.

        A column is numeric if pandas can be trusted with all its values, and is otherwise its
        cells' text. The sample says which columns to try as numbers. If later rows prove one
        wrong, it is parsed again as text.
        """
        samples = {position: self._sample_column(position) for position in positions}
        decimal = self.options.decimal or agreed_decimal_mark(samples.values())
        plain = [i for i in positions if _has_plain_numbers(samples[i], decimal)]
        # These could be codes such as 1.1 and 1.10. To look for those slows the scan, so it is
        # first done only where the sample shows a dot.
        code_like = [i for i in plain if all(map(numerals.DOTTED_CODE.fullmatch, samples[i].texts))]
        dotted = [i for i in code_like if any("." in text for text in samples[i].texts)]

        scan = self._scan_body(positions, dotted)
        if scan is None:
            return None
        present = positions if scan.excerpts else list(range(len(self.names)))
        parse = partial(self._run_pandas, scan=scan, present=present, decimal=decimal)
        numeric = set(plain) - scan.zero_padded - scan.confusable_columns()
        columns = parse(positions, numeric=numeric)

        if misread := [i for i in numeric if not _parsed_safely(columns[i], decimal)]:
            columns |= parse(sorted(misread), numeric=())
        # A column that opens with whole numbers may come to its dotted codes later.
        dotted_later = [i for i in code_like if i not in dotted and _has_fractions(columns[i])]
        second_scan = self._scan_body(positions, dotted_later) if dotted_later else None
        if second_scan and (confusable := second_scan.confusable_columns()):
            columns |= parse(sorted(confusable), numeric=())

        if any(len(column) != scan.n_rows for column in columns.values()):
            return None
        return columns

    def _scan_body(self, positions: list[int], dotted: list[int]) -> "_BodyScan | None":
        """Return a scan of the columns at `positions`, or None if the fast route cannot serve.

        It cannot if the body has ragged rows, cells of several lines or notes below it, or if the
        delimiter is a space or is not ASCII. The `dotted` columns are checked for codes like 1.10.
        """
        if self.delimiter == " " or not self.delimiter.isascii():
            return None
        if self.sample_table.last_heading_line >= len(self.sample.rows):
            return None
        scanner = _BodyScanner(
            content=self.content,
            delimiter=ord(self.delimiter),
            width=len(self.names),
            columns=positions,
            dotted_columns=dotted,
        )
        scan = scanner.scan(self._body_start)
        return scan if scan and self._ends_in_data() else None

    def _ends_in_data(self) -> bool:
        """Return whether the file, whose lines are each one row, ends in no blank row or note."""
        with self.content.open() as stream:
            start = max(stream.seek(0, io.SEEK_END) - _TAIL_BYTES, self._body_start)
            stream.seek(start - 1)
            _, *lines = stream.read().rstrip(b"\r\n").split(b"\n")  # The first is cut short.
        if not lines or _END_OF_FILE.encode() in lines[-1]:
            return False
        try:
            rows = list(csv.reader(map(bytes.decode, lines), delimiter=self.delimiter))
        except csv.Error:
            return False
        has_notes = find_footnotes(rows, self.sample_table.header) < len(rows)
        return any(map(is_filled, rows[-1])) and not has_notes

    def _run_pandas(
        self,
        positions: list[int],
        *,
        numeric: Collection[int],
        scan: "_BodyScan",
        present: list[int],
        decimal: str | None,
    ) -> dict[int, pd.Series]:
        """Return the columns at `positions`, from one call of `pandas.read_csv`.

        pandas infers the types of the `numeric` ones, and leaves the rest as text. `present` lists
        the columns in what it is given: all the file's, or only those in the scan's excerpts.
        """
        missing_marks = {
            str(position): _MISSING_SPELLINGS | self.options.missing_marks(self.names[position])
            for position in numeric
        }
        with self._open_body(scan) as (body, lines_to_skip), warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                body,
                skiprows=lines_to_skip,
                sep=self.delimiter,
                header=None,
                names=list(map(str, present)),
                usecols=list(map(str, positions)) if positions != present else None,
                dtype={str(position): object for position in positions if position not in numeric},
                na_values=missing_marks,
                keep_default_na=False,
                decimal=decimal or ".",
                skipinitialspace=scan.has_leading_spaces,
                **_FULL_PRECISION,
            )
        return {position: frame[str(position)] for position in positions}

    @contextmanager
    def _open_body(self, scan: "_BodyScan") -> Iterator[tuple[Path | BinaryIO, int]]:
        """Yield a path or a stream from which pandas can read the body, and the lines to skip.

        The path is given where the header is simply the first line, because pandas can then use
        several cores.
        """
        with self.content.open() as stream:
            first_line = stream.readline()
            header_is_first_line = len(first_line) == self._body_start
            has_byte_order_mark = first_line.startswith(codecs.BOM_UTF8)
            source = self.content.source
            if scan.excerpts:
                yield io.BytesIO(b"".join(scan.excerpts)), 0
            elif isinstance(source, Path) and header_is_first_line and not has_byte_order_mark:
                yield source, 1
            else:
                stream.seek(self._body_start)
                yield stream, 0

    @property
    def _body_start(self) -> int:
        """The offset in bytes of the line below the header and any descriptions."""
        return self.sample.row_ends[self.sample_table.last_heading_line - 1]

    def _locate_table(self, rows: list[list[str]]) -> LocatedTable:
        return locate_table(rows, self.delimiter, self.sample.quotes_first_cell)

    def _sample_column(self, position: int) -> RawColumn:
        cells = (row[position] for row in self.sample_table.body)
        return RawColumn(self.sample_table.names[position], cells, self.options)

    def _is_ever_quoted(self, text: str) -> bool:
        quoted = f'"{text}"'.encode()
        with self.content.open() as stream:
            while whole_lines := stream.read(2**20) + stream.readline():
                if quoted in whole_lines:
                    return True
        return False

    def _may_repeat_header(self, text_columns: dict[int, RawColumn]) -> bool:
        """Return whether some column holds its own header, as when two files were joined."""
        for position, raw in text_columns.items():
            header = numerals.clean(self.sample_table.header[position])
            if header and header in raw.distinct:
                return True
        return False

    def _finish_numbers(self, column: pd.Series, position: int) -> ConvertedColumn:
        """Name a column that pandas parsed, make it whole if it can be, and apply `na_values`."""
        if column.dtype.kind == "f":
            column = pd.Series(whole_if_possible(column.to_numpy()), copy=False)
        column.name = self.names[position]
        return ConvertedColumn(self.options.mask_missing(column))


def _has_plain_numbers(sample: RawColumn, decimal: str | None) -> bool:
    """Return whether a column's sample is numbers that pandas would read as `convert_column` does.

    `decimal` is the file's decimal mark, or None if that is not settled.
    """
    if sample.options.is_categorical(sample.name):
        return False
    if not sample.texts:
        # A blank column without a header is left out, and only its text shows that it is blank.
        return not sample.name.startswith("column_")
    evidence = sample.decimal_evidence()
    if evidence.ambiguous_numeral and (decimal is None or evidence.grouping):
        return False
    if numerals.could_be_months(sample.texts):
        return False
    return all(map(_PLAIN_NUMERAL[decimal or "."].fullmatch, sample.texts))


def _parsed_safely(column: pd.Series, decimal: str | None) -> bool:
    """Return whether a column that pandas was to read as numbers can be kept as it came.

    It cannot if it holds text or a long id, or if it came as floats while the decimal mark is not
    settled, which `decimal` shows by being None.
    """
    if column.dtype.kind not in "if" or (column.dtype.kind == "f" and decimal is None):
        return False
    values = column.to_numpy()
    least, greatest = np.fmin.reduce(values), np.fmax.reduce(values)  # These pass over NaN.
    return not (greatest >= _SMALLEST_LONG_ID or least <= -_SMALLEST_LONG_ID)


def _has_fractions(column: pd.Series) -> bool:
    if column.dtype.kind != "f":
        return False
    values = column.to_numpy()
    return bool((values > np.floor(values)).any())


def _may_have_blank_row(parsed: dict[int, pd.Series], text_columns: dict[int, RawColumn]) -> bool:
    """Return whether some row is blank in all the `parsed` columns, and so perhaps in all columns.

    `text_columns` has the cells of those among them that are not numeric.
    """
    is_blank_row = np.True_
    for position, column in parsed.items():
        if position in text_columns:
            raw = text_columns[position]
            is_blank = np.array([cell == "" for cell in raw.distinct])[raw.codes]
        else:
            is_blank = column.isna().to_numpy()
        is_blank_row = is_blank_row & is_blank
        if not is_blank_row.any():
            return False
    return True


# Finding the delimiter


@dataclass(frozen=True)
class _TextSample:
    """A text file's first rows.

    Attributes
    ----------
    delimiter
        The character between cells.
    rows
        The rows, each a list of cells. Titles and blank rows are among them.
    row_ends
        For each row, the offset in bytes just past its end.
    quotes_first_cell
        Whether most lines open with a quote, as they do when R writes row names.
    """

    delimiter: str
    rows: list[list[str]]
    row_ends: list[int]
    quotes_first_cell: bool


class _DelimiterFit(NamedTuple):
    """How well a delimiter explains a file's first lines. Fits compare field by field, in order.

    Attributes
    ----------
    gives_header
        Whether most rows have several cells, and some row could name over half of the columns.
    gives_even_tabs
        Whether, besides, it is the tab and gives every row the same three or more cells. That
        beats any number of commas, which Eurostat puts inside the first cell of every row.
    is_not_space
        Whether it is other than the space, which also occurs inside cells.
    score
        The commonest number of cells in a row, times the squared share of the rows that have it.
    """

    gives_header: bool = False
    gives_even_tabs: bool = False
    is_not_space: bool = False
    score: float = 0


def _read_sample(content: FileContent) -> _TextSample:
    """Return the first rows of a UTF-8 file, cut at the delimiter that it declares or best fits."""
    lines = []
    n_characters = 0
    with io.TextIOWrapper(content.open(), "utf-8", newline="") as stream:
        for line in islice(stream, _SAMPLE_LINES):
            lines.append(line)
            n_characters += len(line)
            if n_characters > _SAMPLE_CHARACTERS and len(lines) >= _FEWEST_SAMPLE_LINES:
                break
    preamble, declared_delimiter = _find_preamble(lines[0] if lines else "")
    if lines:
        lines[0] = lines[0].removeprefix(preamble)

    rows = []
    row_ends = []
    offset = len(preamble.encode())
    lines_read = 0
    with _allowing_long_cells():
        delimiter = declared_delimiter or max(_DELIMITERS, key=partial(_delimiter_fit, lines))
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            row_text = "".join(lines[lines_read : reader.line_num])  # It may span several lines.
            lines_read = reader.line_num
            offset += len(row_text.encode())
            rows.append(row)
            row_ends.append(offset)
    quotes_first_cell = sum(line.startswith('"') for line in lines) > len(lines) / 2
    return _TextSample(delimiter, rows, row_ends, quotes_first_cell)


def _delimiter_fit(lines: list[str], delimiter: str) -> _DelimiterFit:
    """Return how well a delimiter cuts these lines into a header and rows of one width."""
    is_not_space = delimiter != " "
    if not any(delimiter in line for line in lines):
        return _DelimiterFit(is_not_space=is_not_space, score=1)  # Each row is one cell.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [row for row in reader if any(map(str.strip, row))]
    if not rows:
        return _DelimiterFit()
    width, n_of_that_width = Counter(map(len, rows)).most_common(1)[0]
    possible_headers = rows
    if n_of_that_width < len(rows):
        rows = _without_titles_and_notes(rows)
        width, n_of_that_width = Counter(map(len, rows)).most_common(1)[0]
    gives_header = width > 1 and any(
        _count_possible_names(row) > width / 2 for row in possible_headers
    )
    is_even = n_of_that_width == len(rows)
    return _DelimiterFit(
        gives_header=gives_header,
        gives_even_tabs=gives_header and delimiter == "\t" and width > 2 and is_even,
        is_not_space=is_not_space,
        score=width * (n_of_that_width / len(rows)) ** 2,
    )


def _without_titles_and_notes(rows: list[list[str]]) -> list[list[str]]:
    """Return the rows from the first that is like data to the last, or all if too few are.

    An export may have more lines of notes than of data, and their commas must not decide.
    """
    widths = {i: len(row) for i, row in enumerate(rows) if is_like_data(row)}
    usual = Counter(widths.values()).most_common(1)
    positions = [i for i, width in widths.items() if width == usual[0][0]]
    return rows[positions[0] : positions[-1] + 1] if len(positions) >= _FEWEST_DATA_ROWS else rows


def _count_possible_names(row: list[str]) -> int:
    """Return how many cells could name a column: those with a letter, and runs such as years."""
    n_with_letters = sum(any(map(str.isalpha, cell)) for cell in row)
    if n_with_letters == len(row):
        return n_with_letters
    return n_with_letters + len(numeric_name_positions(row))


def _find_preamble(text: str) -> tuple[str, str | None]:
    """Return any opening byte-order mark and sep= line, and the delimiter that this declares."""
    match = _PREAMBLE.match(text)
    return (match[0], match[1]) if match else ("", None)


@contextmanager
def _allowing_long_cells() -> Iterator[None]:
    """Lift the csv module's limit on a cell's length inside the block, and then restore it."""
    previous_limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(previous_limit)


# Cutting the whole file into cells, for the careful route


def _read_rows(content: FileContent, delimiter: str) -> list[list[str]]:
    """Return every row of a UTF-8 file as a list of cells. A quote left open is an error."""
    text = content.read_bytes().decode().rstrip(_END_OF_FILE)
    preamble, _ = _find_preamble(text)
    text = text.removeprefix(preamble)
    with _allowing_long_cells():
        lines = io.StringIO(text, newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = list(reader)
        has_multiline_cell = len(rows) < reader.line_num
        if has_multiline_cell and _has_stray_quote(rows, text, delimiter):
            raise EtdidError(
                'A quote (") is never closed, so rows run together. Close or remove it.'
            )
    return rows


def _has_stray_quote(rows: list[list[str]], text: str, delimiter: str) -> bool:
    """Return whether some cell of several lines is really rows that a stray quote ran together.

    A true note of several lines seldom holds a whole row's delimiters. A cell that does is taken
    for rows if its delimiters fall as those of rows would, or if the quotes in the file's `text`
    do not pair up.
    """
    width, _ = Counter(map(len, rows)).most_common(1)[0]
    per_row = width - 1  # delimiters
    suspects = [
        (position, cell)
        for row in rows
        for position, cell in enumerate(row)
        if ("\n" in cell or "\r" in cell) and cell.count(delimiter) >= per_row
    ]
    for position, cell in suspects:
        per_line = [line.count(delimiter) for line in cell.splitlines()]
        first_line_completes_row = per_line[0] == per_row - position
        if first_line_completes_row and sum(per_line) % max(per_row, 1) == 0:
            return True
        n_lines_like_rows = per_line[1:].count(per_row)
        if n_lines_like_rows >= max(2, len(per_line) - 2):
            return True
    return bool(suspects) and not _quotes_pair_up(text, delimiter)


def _quotes_pair_up(text: str, delimiter: str) -> bool:
    """Return whether every quoted cell is closed, and closed just before a separator."""
    lines = io.StringIO(text, newline="")
    try:
        for _ in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
            pass
    except csv.Error:
        return False
    return True


# Checking the body's bytes, for the fast route


class _DecimalEnding(NamedTuple):
    """A way in which some cells of a column end.

    Attributes
    ----------
    column
        The column's position.
    decimals
        The number of characters after the dot: 2 for 1.10.
    has_final_zero
        Whether any of those cells ends in 0.
    """

    column: int
    decimals: int
    has_final_zero: bool


@dataclass(frozen=True)
class _BodyScan(Record):
    """What a scan found in lines that are each one row of the header's width.

    The scans of successive blocks add up to that of the whole body.

    Attributes
    ----------
    excerpts
        For each block, its lines with only the scanned columns. The list is empty unless those
        are a small share of the file's.
    zero_padded
        The scanned columns in which some cell starts with a zero and a digit, as 01001 does.
    endings
        How cells end in the columns that may hold codes such as 1.10.
    """

    n_rows: int
    excerpts: list[bytes]
    zero_padded: frozenset[int] = merged_by(or_)
    has_leading_spaces: bool = merged_by(or_)
    endings: frozenset[_DecimalEnding] = merged_by(or_)

    def confusable_columns(self) -> set[int]:
        """Return the columns with a cell such as 1.10, and another with fewer decimals."""
        fewest_decimals: dict[int, int] = {}
        for ending in sorted(self.endings):
            fewest_decimals.setdefault(ending.column, ending.decimals)
        return {
            ending.column
            for ending in self.endings
            if ending.has_final_zero and ending.decimals > fewest_decimals[ending.column]
        }


@dataclass(frozen=True)
class _BodyScanner:
    """Finds every cell in a file's bytes with NumPy, a block of whole lines at a time.

    A block is given a newline in front, so that every cell follows one separator: a newline or a
    delimiter. The methods share three arguments. `data` is the block as an array of uint8.
    `separators` has shape (lines * width,), and gives the offset in `data` of the separator before
    each cell, line by line. `end` is the offset just past the last cell.

    Attributes
    ----------
    delimiter
        The delimiter's byte value.
    columns
        The positions of the columns to scan, in ascending order.
    dotted_columns
        The positions of those among them that may hold codes such as 1.10.
    """

    content: FileContent
    delimiter: int
    width: int
    columns: list[int]
    dotted_columns: list[int]

    @property
    def makes_excerpts(self) -> bool:
        """Whether so few columns are wanted that it pays to cut them out for pandas.

        pandas would otherwise split every line into all its cells, only to drop most of them.
        """
        return 1 < len(self.columns) <= self.width / 10

    def scan(self, start: int) -> _BodyScan | None:
        """Return the scan from this byte on, or None if there is no line or one is not a row."""
        with self.content.open() as stream:
            tasks = list(pairwise(_task_boundaries(stream, start)))
        block_scans = [scan for task_scans in each(self._scan_task, tasks) for scan in task_scans]
        regular = [scan for scan in block_scans if scan is not None]
        return total(regular) if regular and len(regular) == len(block_scans) else None

    def _scan_task(self, byte_range: tuple[int, int]) -> list[_BodyScan | None]:
        start, stop = byte_range
        scans = []
        with self.content.open() as stream:
            stream.seek(start)
            while (remaining := stop - stream.tell()) > 0:
                chunk = stream.read(min(remaining, _BLOCK_BYTES))
                if not chunk:
                    break
                rest_of_line = b"" if chunk.endswith(b"\n") else stream.readline()
                # The padding at the end lets the scan look past the start of an empty last cell.
                padding = b"\n\n\n"
                block = b"".join([b"\n", chunk, rest_of_line, padding])
                end = len(block) - len(padding)
                while end and block[end - 1] in b"\r\n":
                    end -= 1
                if end:
                    scans.append(self._scan_block(block, end))
        return scans

    def _scan_block(self, block: bytes, end: int) -> _BodyScan | None:
        """Return the scan of one block, or None if some line is not one whole row."""
        data = np.frombuffer(block, dtype=np.uint8)
        # These searches are quick, and spare most files the steps that quotes and spaces need.
        has_quotes = b'"' in block
        has_spaces = b" " in block
        separators = self._find_separators(data[:end], has_quotes)
        if separators is None:
            return None
        has_leading_spaces = has_spaces and bool((data[1:].take(separators) == _SPACE).any())

        by_line = separators.reshape(-1, self.width)
        if len(self.columns) < self.width:
            by_line = by_line.take(self.columns, axis=1)
        zero_padded = _zero_padded_columns(
            data, by_line, may_have_prefix=has_quotes or has_leading_spaces
        )
        endings = self._decimal_endings(
            data, separators, end, may_have_suffix=has_quotes or has_spaces or b"\r" in block
        )
        return _BodyScan(
            n_rows=len(by_line),
            excerpts=[self._excerpt(data, separators, end)] if self.makes_excerpts else [],
            zero_padded=frozenset(self.columns[i] for i in zero_padded),
            has_leading_spaces=has_leading_spaces,
            endings=frozenset(endings),
        )

    def _find_separators(self, data: Array, has_quotes: bool) -> Array | None:
        """Return the offset of the separator before each cell, with shape (lines * width,).

        A delimiter inside quotes is none. Return None if some line has another number of cells
        than `width`, or ends inside quotes.
        """
        is_separator = data == _NEWLINE
        n_lines = np.count_nonzero(is_separator)
        is_separator |= data == self.delimiter
        if has_quotes:
            is_inside_quotes = np.logical_xor.accumulate(data == _QUOTE)
            if is_inside_quotes[-1]:
                return None
            is_separator &= ~is_inside_quotes
        separators = np.flatnonzero(is_separator)
        if len(separators) != n_lines * self.width:
            return None
        # A long line and a short one could make up the total, so check where each line starts.
        return separators if (data[separators[:: self.width]] == _NEWLINE).all() else None

    def _decimal_endings(
        self, data: Array, separators: Array, end: int, may_have_suffix: bool
    ) -> Iterator[_DecimalEnding]:
        """Yield each dotted column's fewest decimals, and any more with which a cell ends in 0.

        `may_have_suffix` says whether a quote, a space or a carriage return may follow a value.
        """
        for column in self.dotted_columns:
            before = separators[column :: self.width]
            after = np.append(separators[column + 1 :: self.width], end)[: len(before)]
            last_offsets = after - 1
            last_bytes = data.take(last_offsets)
            while may_have_suffix:  # Step back to the last character of each value.
                is_suffix = _MAY_TRAIL_VALUE.take(last_bytes) & (last_offsets > before)
                if not is_suffix.any():
                    break
                last_offsets -= is_suffix
                last_bytes = data.take(last_offsets)

            for decimals in range(1, numerals.MOST_CODE_DECIMALS + 1):
                cells = np.flatnonzero(data.take(last_offsets - decimals, mode="clip") == _DOT)
                cells = cells[last_offsets[cells] - decimals > before[cells]]  # The dot is its own.
                if len(cells):
                    has_final_zero = bool((last_bytes[cells] == _ZERO).any())
                    yield _DecimalEnding(column, decimals, has_final_zero)
                    # With more decimals than the fewest, only the cells that end in 0 matter.
                    ending_in_zero = np.flatnonzero(last_bytes == _ZERO)
                    before = before[ending_in_zero]
                    last_offsets = last_offsets[ending_in_zero]
                    last_bytes = last_bytes[ending_in_zero]

    def _excerpt(self, data: Array, separators: Array, end: int) -> bytes:
        """Return the block's lines with only the scanned columns, each line after a newline."""
        first_cell_of_line = np.arange(0, len(separators), self.width)
        cells = (first_cell_of_line[:, None] + self.columns).ravel()
        # Each cell is copied with the separator before it.
        starts = separators[cells]
        is_last_cell = cells == len(separators) - 1
        stops = np.where(is_last_cell, end, separators.take(cells + 1, mode="clip"))
        lengths = stops - starts
        new_starts = np.cumsum(lengths) - lengths
        excerpt = data[np.repeat(starts - new_starts, lengths) + np.arange(lengths.sum())]
        excerpt[new_starts[:: len(self.columns)]] = _NEWLINE
        return bytes(excerpt)


def _task_boundaries(stream: BinaryIO, start: int) -> Iterator[int]:
    """Yield `start`, the starts of later lines about `_TASK_BYTES` apart, and the file's size."""
    size = stream.seek(0, io.SEEK_END)
    while start < size:
        yield start
        stream.seek(start + _TASK_BYTES)
        stream.readline()
        start = stream.tell()
    yield size


def _zero_padded_columns(data: Array, separators: Array, may_have_prefix: bool) -> list[int]:
    """Return the columns of `separators` in which some cell opens with a zero and a digit.

    `separators` has shape (lines, columns), and gives the offset in the bytes `data` of the
    separator before each cell. `may_have_prefix` says whether quotes or spaces may precede a value.
    """
    before_value = separators
    first_bytes = data[1:].take(before_value)
    while may_have_prefix:  # Step forward to the first character of each value.
        is_prefix = (first_bytes == _QUOTE) | (first_bytes == _SPACE)
        if not is_prefix.any():
            break
        before_value = before_value + is_prefix
        first_bytes = data[1:].take(before_value)
    # Unsigned bytes wrap round, so one that is below "0" gives a large difference too.
    second_is_digit = data[2:].take(before_value) - np.uint8(_ZERO) < 10
    is_padded = (first_bytes == _ZERO) & second_is_digit
    return np.flatnonzero(is_padded.any(axis=0)).tolist() if is_padded.any() else []

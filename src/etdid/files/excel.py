"""Read the table on a sheet of an Excel workbook.

Open an Excel workbook, old or new, and give the cells of its sheets.
"""

import datetime as dt
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, BinaryIO
from xml.etree import ElementTree

from etdid.errors import EtdidError, listing, plain, plural, require
from etdid.files.column_types import read_grid
from etdid.files.content import Content
from etdid.files.header import LocatedTable, Row, find_grid, is_filled
from etdid.files.reader import FileTable, Reader, ReadOptions, Wanted

if TYPE_CHECKING:
    import xlrd.sheet
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_STRICT = re.compile(rb'(?<=["\'])http://purl\.oclc\.org/ooxml/(\w+)/')
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=.([A-Z]+[0-9]+:[A-Z]+[0-9]+)")
_FORMULA = re.compile(rb"[<:]f[\s>/]")
_TO_BE_CALCULATED = re.compile(rb"fullCalcOnLoad=.(1|true)")
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")


@dataclass(frozen=True)
class Sheet:
    """Rows of one width. A blank is "", and #DIV/0! stays text. Positions count from 0."""

    rows: list[Row]
    merged: list[tuple[range, range]]  # the rows and the columns of each merged cell
    # The row, column and address of each formula whose value the file does not store.
    uncomputed: list[tuple[int, int, str]] = field(default_factory=list)


def open_sheets(content: Content, stack: ExitStack) -> dict[str, Callable[[], Sheet]]:
    """By name, a function that reads each sheet while `stack` is open."""
    stream = stack.enter_context(content.open())
    signature = stream.read(2)
    if signature == b"PK":
        openpyxl = require("openpyxl", "io", "Reading Excel")
        with zipfile.ZipFile(stream) as parts:
            names = [name for name in parts.namelist() if name.endswith("workbook.xml")]
            about = b"".join(map(parts.read, names))
            usual = _from_strict(parts) if _STRICT.search(about) else stream
        book = openpyxl.load_workbook(usual, read_only=True, data_only=True, keep_links=False)
        stack.enter_context(closing(book))
        is_stale = bool(_TO_BE_CALCULATED.search(about))
        return {sheet.title: partial(_xlsx_sheet, sheet, is_stale) for sheet in book.worksheets}
    if signature == b"\xd0\xcf":
        whole = content.whole()
        if _ENCRYPTED in whole:
            raise EtdidError("The workbook has a password. Save a copy without one.")
        book = require("xlrd", "io", "Reading Excel").open_workbook(
            file_contents=whole,
            formatting_info=True,  # Merged cells count as formatting.
            logfile=io.StringIO(),  # Its remarks would be printed among the results.
        )
        return {sheet.name: partial(_xls_sheet, sheet) for sheet in book.sheets()}
    if content.name.startswith("~$"):
        raise EtdidError(
            "This is the lock file that Excel keeps beside an open workbook. "
            f"Name the workbook, {content.name[2:]}."
        )
    raise EtdidError("This is not an Excel workbook. If it is text, rename it to end in .csv.")


def _from_strict(parts: zipfile.ZipFile) -> BinaryIO:
    """A Strict Open XML workbook with the usual namespaces, which are all that openpyxl knows."""
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as usual:
        for name in parts.namelist():
            usual.writestr(name, _STRICT.sub(_USUAL, parts.read(name)))
    return copy


def _xlsx_sheet(sheet: "ReadOnlyWorksheet", is_stale: bool) -> Sheet:
    from openpyxl.utils import range_boundaries

    sheet.reset_dimensions()  # Some programs record the wrong ones.
    rows = [["" if cell is None else cell for cell in row] for row in sheet.values]
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    with sheet._get_source() as source:  # Values alone show neither merged cells nor formulas.
        xml = source.read()
    corners = map(
        range_boundaries, map(bytes.decode, _MERGED.findall(xml) if b"mergeCell" in xml else [])
    )
    merged = [(range(top - 1, end), range(left - 1, right)) for left, top, right, end in corners]
    uncomputed = _uncomputed(xml, is_stale) if _FORMULA.search(xml) else []
    for i, j, _ in uncomputed:
        rows[i][j] = ""
    return Sheet(rows, merged, uncomputed)


def _uncomputed(xml: bytes, is_stale: bool) -> list[tuple[int, int, str]]:
    """Programs other than spreadsheets save a formula without its value, or with 0 for them all.

    `is_stale` says that the workbook asks to be calculated when it is opened.
    """
    from openpyxl.utils import coordinate_to_tuple, get_column_letter

    stored, i = {}, 0
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if not row.tag.endswith("}row"):
            continue
        space, i, j = row.tag.removesuffix("row"), int(float(row.get("r", i + 1))), 0
        for cell in row:
            j = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else j + 1
            if cell.find(f"{space}f") is not None and cell.find(f"{space}is") is None:
                value = cell.findtext(f"{space}v")
                stored[i, j] = value if value or cell.get("t") == "str" else None
        row.clear()
    all_zero = is_stale and set(stored.values()) <= {"0", None}
    return [
        (i - 1, j - 1, f"{get_column_letter(j)}{i}")
        for (i, j), value in stored.items()
        if value is None or all_zero
    ]


def _xls_sheet(sheet: "xlrd.sheet.Sheet") -> Sheet:
    import xlrd

    def value(cell: "xlrd.sheet.Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment: dt.datetime = xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
            return moment.time() if cell.value < 1 else moment
        return plain(cell.value)

    merged = [(range(top, end), range(left, right)) for top, end, left, right in sheet.merged_cells]
    return Sheet([[value(cell) for cell in row] for row in sheet.get_rows()], merged)


_FEWEST_COLUMNS = 4  # a unit, a period, an outcome and a treatment


class ExcelFile(Reader):
    """The sheet that the user names, or the only one that holds a table."""

    def __init__(self, content: Content, options: ReadOptions) -> None:
        self.options, self.notes = options, content.notes
        with ExitStack() as stack:
            sheets = open_sheets(content, stack)
            chosen = {name: sheets[name]() for name in _candidates(list(sheets), options.sheet)}
        tables = [name for name, sheet in chosen.items() if _is_table(sheet)] or list(chosen)[:1]
        if len(tables) > 1:
            raise EtdidError(f"Several sheets hold a table: {listing(tables)}. Choose with sheet=.")
        if len(chosen) > 1:
            self.notes += (f"The data are from the sheet {tables[0]!r}.",)
        sheet = chosen[tables[0]]
        try:
            self.grid = find_grid(sheet.rows, None)
        except EtdidError:
            _refuse_uncomputed([address for _, _, address in sheet.uncomputed])
            raise
        self.names = tuple(self.grid.names)
        header = self.grid.header_line - 1
        _refuse_uncomputed([address for i, _, address in sheet.uncomputed if i == header])
        self.uncomputed = _uncomputed_in_body(sheet, self.grid)
        self.merged = _spread_merged(sheet, self.grid)

    def read(self, wanted: Wanted) -> FileTable:
        used = {j for j, name in enumerate(self.names) if wanted is None or name in wanted}
        _refuse_uncomputed([address for j, address in self.uncomputed if j in used])
        table = read_grid(self.grid, wanted, self.options)
        merged = [
            f"In {self.names[j]}, a merged cell's value is read in each cell that it covers."
            for j in sorted(self.merged & used)
        ]
        return replace(table, notes=(*self.notes, *merged, *table.notes))


def _candidates(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    if sheet not in (*names, *range(len(names))):
        raise EtdidError(f"There is no sheet {sheet!r}. Use one of {listing(names, 10)}.")
    return [sheet if isinstance(sheet, str) else names[sheet]]


def _is_table(sheet: Sheet) -> bool:
    """Whether it has a header and some rows that are wide enough for a panel."""
    formulas = Counter(i for i, _, _ in sheet.uncomputed)
    widths = (len(row) - row.count("") + formulas[i] for i, row in enumerate(sheet.rows))
    return sum(width >= _FEWEST_COLUMNS for width in widths) >= 5


def _uncomputed_in_body(sheet: Sheet, grid: LocatedTable) -> list[tuple[int, str]]:
    """Their columns and addresses. A whole row of them looks blank, and counts too."""
    body, formulas = set(map(id, grid.body)), Counter(i for i, _, _ in sheet.uncomputed)
    return [
        (j, address)
        for i, j, address in sheet.uncomputed
        if id(sheet.rows[i]) in body or (i >= grid.header_line and formulas[i] >= _FEWEST_COLUMNS)
    ]


def _refuse_uncomputed(addresses: Sequence[str]) -> None:
    if addresses:
        raise EtdidError(
            f"The file stores no value for {plural(len(addresses), 'formula')}, in "
            f"{listing(addresses, 3)}. Open it in Excel or LibreOffice, recalculate it and save "
            "it, or write values in place of the formulas."
        )


def _spread_merged(sheet: Sheet, grid: LocatedTable) -> set[int]:
    """Copy each merged value below the header into its blanks. Returns the columns changed."""
    body, changed = set(map(id, grid.body)), set()
    for rows, columns in sheet.merged:
        covered = sheet.rows[rows.start : rows.stop]
        if not covered or id(covered[0]) not in body or columns.start >= len(covered[0]):
            continue
        value = covered[0][columns.start]
        for row in covered if is_filled(value) else ():
            for j in columns:
                if j < len(row) and not is_filled(row[j]):
                    row[j] = value
                    changed.add(j)
    return changed

"""Read a sheet of an Excel workbook, old or new."""

import datetime as dt
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from etdid.errors import EtdidError, listing, plain, require
from etdid.files.cells import read_grid
from etdid.files.content import Content
from etdid.files.header import Row, find_grid
from etdid.files.options import ReadOptions
from etdid.files.table import Reader, Table, Wanted

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from xlrd.sheet import Cell, Sheet

# By name, a function that gives a sheet's rows. A blank is "", and #DIV/0! stays text.
Sheets = dict[str, Callable[[], list[Row]]]


class ExcelFile(Reader):
    """The sheet that the user names, or the only one that holds a table."""

    def __init__(self, content: Content, options: ReadOptions) -> None:
        self.options, self.notes = options, content.notes
        with ExitStack() as stack:
            sheets = _open_sheets(content, stack)
            chosen = {name: sheets[name]() for name in _candidates(list(sheets), options.sheet)}
        tables = [name for name, rows in chosen.items() if _is_table(rows)] or list(chosen)[:1]
        if len(tables) > 1:
            raise EtdidError(f"Several sheets hold a table: {listing(tables)}. Choose with sheet=.")
        if len(chosen) > 1:
            self.notes += (f"The data are from the sheet {tables[0]!r}.",)
        self.grid = find_grid(chosen[tables[0]], None)
        self.names = tuple(self.grid.names)

    def read(self, wanted: Wanted) -> Table:
        table = read_grid(self.grid, wanted, self.options)
        return replace(table, notes=(*self.notes, *table.notes))


def _candidates(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    if sheet not in (*names, *range(len(names))):
        raise EtdidError(f"There is no sheet {sheet!r}. Use one of {listing(names, 10)}.")
    return [sheet if isinstance(sheet, str) else names[sheet]]


def _is_table(rows: list[Row]) -> bool:
    """A panel needs a unit, a period, an outcome and a treatment, in a header and some rows."""
    return sum(len(row) - row.count("") >= 4 for row in rows) >= 5


def _open_sheets(content: Content, stack: ExitStack) -> Sheets:
    stream = stack.enter_context(content.open())
    signature = stream.read(2)
    if signature == b"PK":
        openpyxl = require("openpyxl", "io", "Reading Excel")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        stack.enter_context(closing(book))
        return {sheet.title: partial(_xlsx_rows, sheet) for sheet in book.worksheets}
    if signature == b"\xd0\xcf":
        book = require("xlrd", "io", "Reading Excel").open_workbook(file_contents=content.whole())
        return {sheet.name: partial(_xls_rows, sheet) for sheet in book.sheets()}
    raise EtdidError("This is not an Excel workbook. If it is text, rename it to end in .csv.")


def _xlsx_rows(sheet: "ReadOnlyWorksheet") -> list[Row]:
    sheet.reset_dimensions()  # Some programs record the wrong ones.
    rows = [["" if cell is None else cell for cell in row] for row in sheet.values]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _xls_rows(sheet: "Sheet") -> list[Row]:
    import xlrd

    def value(cell: "Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment: dt.datetime = xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
            return moment.time() if cell.value < 1 else moment
        return plain(cell.value)

    return [[value(cell) for cell in row] for row in sheet.get_rows()]

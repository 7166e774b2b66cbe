"""Read the table on one sheet of an Excel workbook.

openpyxl opens .xlsx and .xlsm files, and xlrd opens the older .xls. Either gives a sheet as rows
of cells, in which the table is found and its columns converted as they are in a text file.

Two kinds of cell would pass for blanks, and so for missing values. A merged cell stores its value
only in its first corner, so the value is copied to the rest. A formula may have been saved with
no value, which is an error if its column is read.
"""

import datetime as dt
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, BinaryIO, NamedTuple
from xml.etree import ElementTree

from etdid.errors import EtdidError, listing, plain, plural, require
from etdid.files.column_types import convert_table
from etdid.files.content import FileContent
from etdid.files.header import CellRow, LocatedTable, is_filled, locate_table
from etdid.files.reader import FileTable, Reader, ReadOptions, WantedColumns

if TYPE_CHECKING:
    import xlrd.sheet
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# The least that a sheet needs to count as a panel. The columns are a unit, a period, an outcome
# and a treatment. The rows are a header, and two units in two periods.
_FEWEST_COLUMNS = 4
_FEWEST_ROWS = 5

# In a cell's number format: quoted text and settings such as [Red], and then a count of hours,
# minutes or seconds that does not start again each day.
_FORMAT_DECORATION = re.compile(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]', re.IGNORECASE)
_ELAPSED_TIME = re.compile(r"\[[hms]+\]")
# Excel counts days from 1900 or 1904, so a duration that is read as a date is before this year.
_YEAR_PAST_DURATIONS = 1910

# A workbook's first two bytes. An .xlsx file is a zip archive of XML files.
_XLSX_SIGNATURE = b"PK"
_XLS_SIGNATURE = b"\xd0\xcf"
# An .xlsx file with a password has the signature of .xls, and holds a part of this name.
_ENCRYPTED_PART = "EncryptedPackage".encode("utf-16-le")

# The start of a namespace in Strict Open XML, and what replaces it to give the usual one.
_STRICT_NAMESPACE = re.compile(rb'(?<=["\'])http://purl\.oclc\.org/ooxml/(\w+)/')
_USUAL_NAMESPACE = rb"http://schemas.openxmlformats.org/\1/2006/"
# In a sheet's XML, a merged cell with its range, such as A2:A5, and the tag of a formula.
_MERGED_RANGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=.([A-Z]+[0-9]+:[A-Z]+[0-9]+)")
_FORMULA_TAG = re.compile(rb"[<:]f[\s>/]")
# In a workbook's XML, the request that all formulas be calculated when it is opened.
_RECALCULATION_REQUEST = re.compile(rb"fullCalcOnLoad=.(1|true)")


class _UncomputedFormula(NamedTuple):
    row: int  # from 0
    column: int  # from 0
    address: str  # as Excel shows it, such as "C7"


@dataclass(frozen=True)
class _SheetCells:
    """The cells of one sheet.

    Attributes
    ----------
    rows
        The values, in rows of one width. A blank is "", and an error such as #DIV/0! is its text.
    merged
        For each merged cell, the rows and the columns that it covers, counted from 0.
    uncomputed
        The formulas that have no stored value. They are blank in `rows`.
    """

    rows: list[CellRow]
    merged: list[tuple[range, range]]
    uncomputed: list[_UncomputedFormula] = field(default_factory=list)


class ExcelFile(Reader):
    """The sheet of a workbook that the user names, or else the only one that holds a table.

    Attributes
    ----------
    uncomputed
        The formulas in those rows that have no stored value.
    merged_columns
        The positions of the columns in which a merged cell's value was copied into blanks.
    """

    def __init__(self, content: FileContent, options: ReadOptions) -> None:
        self.options = options
        sheet, sheet_notes = _read_chosen_sheet(content, options.sheet)
        self.notes = (*content.notes, *sheet_notes)
        try:
            self.table = locate_table(sheet.rows, delimiter=None)
        except EtdidError:
            _refuse_uncomputed(sheet.uncomputed)  # If there are any, they are the likelier cause.
            raise
        self.names = tuple(self.table.names)
        header_row = self.table.header_line - 1
        _refuse_uncomputed([formula for formula in sheet.uncomputed if formula.row == header_row])
        self.uncomputed = _uncomputed_in_body(sheet, self.table)
        self.merged_columns = _fill_merged_cells(sheet, self.table)

    def read(self, wanted: WantedColumns) -> FileTable:
        positions = set(self.wanted_positions(wanted))
        _refuse_uncomputed([formula for formula in self.uncomputed if formula.column in positions])
        table = convert_table(self.table, wanted, self.options)
        merge_notes = [
            f"In {self.names[column]}, a merged cell's value is read in each cell that it covers."
            for column in sorted(self.merged_columns & positions)
        ]
        return replace(table, notes=(*self.notes, *merge_notes, *table.notes))


def _read_chosen_sheet(
    content: FileContent, choice: str | int | None
) -> tuple[_SheetCells, list[str]]:
    """Return the sheet with the data, and a note of its name if it was picked from several.

    `choice` is the user's, by name or position. Without one, it is the only sheet that is large
    enough for a panel, or the first if none is.
    """
    with _open_workbook(content) as sheet_readers:
        names = list(sheet_readers)
        if choice is not None:
            if choice not in (*names, *range(len(names))):
                raise EtdidError(f"There is no sheet {choice!r}. Use one of {listing(names, 10)}.")
            names = [choice if isinstance(choice, str) else names[choice]]
        sheets = {name: sheet_readers[name]() for name in names}
    tables = [name for name in names if _could_hold_panel(sheets[name])]
    if len(tables) > 1:
        raise EtdidError(f"Several sheets hold a table: {listing(tables)}. Choose with sheet=.")
    name = (tables or names)[0]
    notes = [f"The data are from the sheet {name!r}."] if len(names) > 1 else []
    return sheets[name], notes


def _could_hold_panel(sheet: _SheetCells) -> bool:
    """Return whether enough of a sheet's rows have enough values or formulas for a panel."""
    formulas_by_row = Counter(formula.row for formula in sheet.uncomputed)
    n_filled = (len(row) - row.count("") + formulas_by_row[i] for i, row in enumerate(sheet.rows))
    return sum(count >= _FEWEST_COLUMNS for count in n_filled) >= _FEWEST_ROWS


def _uncomputed_in_body(sheet: _SheetCells, table: LocatedTable) -> list[_UncomputedFormula]:
    """Return the formulas without values that lie in the table's rows of data.

    A row below the header that is all such formulas looks blank, and so is not in the table's
    body. Its formulas count too.
    """
    body_ids = set(map(id, table.body))  # The body's rows are the same objects as the sheet's.
    formulas_by_row = Counter(formula.row for formula in sheet.uncomputed)

    def is_data(row: int) -> bool:
        is_below_header = row >= table.header_line
        is_row_of_formulas = is_below_header and formulas_by_row[row] >= _FEWEST_COLUMNS
        return id(sheet.rows[row]) in body_ids or is_row_of_formulas

    return [formula for formula in sheet.uncomputed if is_data(formula.row)]


def _refuse_uncomputed(formulas: Sequence[_UncomputedFormula]) -> None:
    if formulas:
        addresses = [formula.address for formula in formulas]
        raise EtdidError(
            f"The file stores no value for {plural(len(addresses), 'formula')}, in "
            f"{listing(addresses, 3)}. Open it in Excel or LibreOffice, recalculate it and save "
            "it, or write values in place of the formulas."
        )


def _fill_merged_cells(sheet: _SheetCells, table: LocatedTable) -> set[int]:
    """Copy the value of each merged cell that starts in the table's body into its blanks.

    This changes the rows that `sheet` and `table` share. Return the positions of the columns
    that changed.
    """
    body_ids = set(map(id, table.body))
    changed_columns = set()
    for rows, columns in sheet.merged:
        covered_rows = sheet.rows[rows.start : rows.stop]
        if not covered_rows:
            continue
        top_row = covered_rows[0]
        if id(top_row) not in body_ids or columns.start >= len(top_row):
            continue
        value = top_row[columns.start]
        if not is_filled(value):
            continue
        for row in covered_rows:
            for column in columns:
                if column < len(row) and not is_filled(row[column]):
                    row[column] = value
                    changed_columns.add(column)
    return changed_columns


@contextmanager
def _open_workbook(content: FileContent) -> Iterator[dict[str, Callable[[], _SheetCells]]]:
    """Yield, by sheet name, a function that reads that sheet while the workbook is open.

    The first bytes tell the old format from the new, whatever the extension says.
    """
    with content.open() as stream:
        signature = stream.read(2)
        if signature == _XLSX_SIGNATURE:
            openpyxl = require("openpyxl", "io", "Reading Excel")
            with zipfile.ZipFile(stream) as archive:
                parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
                workbook_xml = b"".join(map(archive.read, parts))
                is_strict = _STRICT_NAMESPACE.search(workbook_xml)
                source = _with_usual_namespaces(archive) if is_strict else stream
            asks_to_recalculate = bool(_RECALCULATION_REQUEST.search(workbook_xml))
            book = openpyxl.load_workbook(source, read_only=True, data_only=True, keep_links=False)
            with closing(book):
                yield {
                    sheet.title: partial(_read_xlsx_sheet, sheet, asks_to_recalculate)
                    for sheet in book.worksheets
                }
        elif signature == _XLS_SIGNATURE:
            data = content.read_bytes()
            if _ENCRYPTED_PART in data:
                raise EtdidError("The workbook has a password. Save a copy without one.")
            book = require("xlrd", "io", "Reading Excel").open_workbook(
                file_contents=data,
                formatting_info=True,  # Merged cells count as formatting.
                logfile=io.StringIO(),  # Its remarks would be printed among the results.
            )
            yield {sheet.name: partial(_read_xls_sheet, sheet) for sheet in book.sheets()}
        elif content.name.startswith("~$"):
            raise EtdidError(
                "This is the lock file that Excel keeps beside an open workbook. "
                f"Name the workbook, {content.name[2:]}."
            )
        else:
            raise EtdidError(
                "This is not an Excel workbook. If it is text, rename it to end in .csv."
            )


def _with_usual_namespaces(strict: zipfile.ZipFile) -> BinaryIO:
    """Return a copy of a Strict Open XML workbook with the namespaces that openpyxl knows."""
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as archive:
        for name in strict.namelist():
            archive.writestr(name, _STRICT_NAMESPACE.sub(_USUAL_NAMESPACE, strict.read(name)))
    return copy


def _read_xlsx_sheet(sheet: "ReadOnlyWorksheet", asks_to_recalculate: bool) -> _SheetCells:
    from openpyxl.utils import range_boundaries

    sheet.reset_dimensions()  # Some programs record the wrong ones.
    rows = [["" if cell is None else cell for cell in row] for row in sheet.values]
    _restore_xlsx_durations(sheet, rows)
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]

    with sheet._get_source() as source:  # Values alone show neither merged cells nor formulas.
        xml = source.read()
    # The two quick searches spare most sheets a slow pass over their XML.
    merged = []
    if b"mergeCell" in xml:
        for address in _MERGED_RANGE.findall(xml):
            left, top, right, bottom = range_boundaries(address.decode())  # from 1, inclusive
            merged.append((range(top - 1, bottom), range(left - 1, right)))
    uncomputed = _find_uncomputed(xml, asks_to_recalculate) if _FORMULA_TAG.search(xml) else []
    for formula in uncomputed:
        rows[formula.row][formula.column] = ""
    return _SheetCells(rows, merged, uncomputed)


def _restore_xlsx_durations(sheet: "ReadOnlyWorksheet", rows: list[CellRow]) -> None:
    """Put durations in place of the times and early dates that openpyxl may have made of them."""
    from openpyxl.utils.datetime import to_excel

    def is_suspect(value: object) -> bool:
        is_early = type(value) is dt.datetime and value.year < _YEAR_PAST_DURATIONS
        return is_early or type(value) is dt.time

    if not any(is_suspect(value) for row in rows for value in row):
        return
    for row, cells in zip(rows, sheet.iter_rows(), strict=True):  # Only these have the formats.
        for column, cell in enumerate(cells):
            if is_suspect(cell.value):
                days = to_excel(cell.value, sheet.parent.epoch)
                if _is_duration(days, cell.number_format):
                    row[column] = _duration(days)
    _extend_durations_to_columns(rows)


def _is_duration(days: float, number_format: str) -> bool:
    """Return whether a cell counts elapsed time: as [h]:mm does, or as h:mm does past one day."""
    codes = _FORMAT_DECORATION.sub("", number_format).lower()
    shows_only_time = bool(re.search("[hs]", codes)) and not re.search("[dy]", codes)
    is_no_real_date = 1 <= days < (_YEAR_PAST_DURATIONS - 1904) * 365
    return bool(_ELAPSED_TIME.search(codes)) or (shows_only_time and is_no_real_date)


def _duration(days: float) -> dt.timedelta:
    """Return a number of days to the millisecond, which is as fine as Excel shows time."""
    return dt.timedelta(milliseconds=round(days * 24 * 60 * 60 * 1000))


def _extend_durations_to_columns(rows: list[CellRow]) -> None:
    """Make durations of the times of day in each column that holds a duration, in place."""
    columns = {i for row in rows for i, value in enumerate(row) if type(value) is dt.timedelta}
    for row in rows:
        for i in columns:
            if i < len(row) and type(row[i]) is dt.time:
                row[i] = dt.datetime.combine(dt.date.min, row[i]) - dt.datetime.min


def _find_uncomputed(xml: bytes, asks_to_recalculate: bool) -> list[_UncomputedFormula]:
    """Return the formulas in a sheet's XML for which it stores no true value.

    Programs other than spreadsheets do not calculate. They save a formula with no value, or they
    save 0 for them all and set `asks_to_recalculate`.
    """
    from openpyxl.utils import coordinate_to_tuple, get_column_letter

    # In the XML, "r" is an optional address, "f" a formula, "v" a value and "is" inline text.
    # Rows and columns count from 1.
    formula_values = {}
    row_number = 0
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if not row.tag.endswith("}row"):
            continue
        namespace = row.tag.removesuffix("row")
        row_number = int(float(row.get("r", row_number + 1)))
        column_number = 0
        for cell in row:
            address = cell.get("r")
            column_number = coordinate_to_tuple(address)[1] if address else column_number + 1
            if cell.find(f"{namespace}f") is not None and cell.find(f"{namespace}is") is None:
                value = cell.findtext(f"{namespace}v")
                gives_text = cell.get("t") == "str"  # Then "" is a true result.
                formula_values[row_number, column_number] = value if value or gives_text else None
        row.clear()

    zeros_are_placeholders = asks_to_recalculate and set(formula_values.values()) <= {"0", None}
    return [
        _UncomputedFormula(row=i - 1, column=j - 1, address=f"{get_column_letter(j)}{i}")
        for (i, j), value in formula_values.items()
        if value is None or zeros_are_placeholders
    ]


def _read_xls_sheet(sheet: "xlrd.sheet.Sheet") -> _SheetCells:
    """Return the cells of a sheet of an .xls file, in the types that an .xlsx file would give."""
    import xlrd

    def cell_value(cell: "xlrd.sheet.Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:  # It counts days, so under 1 it is a time of day.
            style = sheet.book.xf_list[cell.xf_index]
            if _is_duration(cell.value, sheet.book.format_map[style.format_key].format_str):
                return _duration(cell.value)
            moment: dt.datetime = xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
            return moment.time() if cell.value < 1 else moment
        return plain(cell.value)

    rows = [[cell_value(cell) for cell in row] for row in sheet.get_rows()]
    _extend_durations_to_columns(rows)
    merged = [
        (range(row_start, row_stop), range(column_start, column_stop))
        for row_start, row_stop, column_start, column_stop in sheet.merged_cells
    ]
    return _SheetCells(rows, merged)

"""Read a panel from a file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from etdid.errors import EtdidError, check_choice, listing, require
from etdid.files.delimited import read_rows
from etdid.files.header import AMBIGUOUS, to_frame

# Keys of DataFrame.attrs.
FILE_NOTES, VALUE_CODES, VARIABLE_LABELS = "file_notes", "value_codes", "variable_labels"

_KINDS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "text"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), "Excel"),
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    ".dta": "Stata",
}
_APPLIES = {"encoding": ("text",), "decimal": ("text", "Excel"), "sheet": ("Excel",)}
_STATA_PERIODS = {"%ty": "Y", "%tq": "Q", "%tm": "M"}
_EXCEL_ENGINES = {b"PK": "openpyxl", b"\xd0\xcf": "xlrd"}


def read_panel(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, Parquet or Excel file into a DataFrame.

    The encoding, delimiter, header row, number format and missing-value marks are detected.
    Where the file leaves one of them in doubt, the error names the option that settles it.

    Parameters
    ----------
    path : str or path
        A local file. Its extension gives the format.
    sheet : str or int, optional
        The Excel sheet, by name or from 0, where several hold a table.
    encoding : str, optional
        A text file's encoding, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text.

    Returns
    -------
    DataFrame
        Stata's variable labels are in `attrs["variable_labels"]`, where tables find them.
    """
    frame = read_file(path, sheet, encoding, decimal)
    for reason in frame.attrs.pop(AMBIGUOUS, {}).values():
        raise EtdidError(f"{Path(path).name}: {reason}")
    return frame


def read_file(
    path: Any,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """As `read_panel`, but an ambiguous column is an error only once a fit asks for it."""
    if not isinstance(path, str | os.PathLike):
        raise EtdidError(f"read_panel takes a file's path, not a {type(path).__name__}.")
    check_choice("decimal", decimal, (None, ".", ","))
    file = Path(path).expanduser()
    kind = _kind(file)
    for name, value in {"encoding": encoding, "decimal": decimal, "sheet": sheet}.items():
        if value is not None and kind not in _APPLIES[name]:
            raise EtdidError(f"{name} cannot apply to {kind} files such as {file.name}. Remove it.")
    notes: list[str] = []
    try:
        frame = _read(file, kind, sheet, encoding, decimal, notes)
    except EtdidError as error:
        raise EtdidError(f"{file.name}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # Each reader has its own types for a damaged file.
        raise EtdidError(
            f"Cannot read {file} as a {kind} file ({error}). Check that it is complete, that you "
            "may read it, and that its extension is right."
        ) from error
    frame.attrs[FILE_NOTES] = notes
    return frame


def _kind(file: Path) -> str:
    if not os.path.exists(file):
        raise EtdidError(f"There is no file {str(file)[:200]!r}. Check the path.")
    if file.suffix.lower() not in _KINDS:
        raise EtdidError(
            f"Cannot tell the format of {file}. Use a file that ends in {listing(_KINDS, 10)}."
        )
    return _KINDS[file.suffix.lower()]


def _read(
    file: Path, kind: str, sheet: Any, encoding: str | None, decimal: str | None, notes: list[str]
) -> pd.DataFrame:
    if kind == "Stata":
        return _read_stata(file)
    if kind == "Parquet":
        require("pyarrow", "io", "Reading Parquet")
        return pd.read_parquet(file)
    if kind == "Excel":
        return to_frame(_excel_rows(file, sheet, notes), decimal, None, notes)
    rows, delimiter = read_rows(file.read_bytes(), encoding, notes)
    return to_frame(rows, decimal, delimiter, notes)


def _read_stata(file: Path) -> pd.DataFrame:
    """Columns whose every value has a label become categories; their numbers are kept in attrs."""
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        labels, tables = reader.variable_labels(), reader.value_labels()
        # pandas has no public way to ask for a column's set of value labels, or its format.
        table_names = getattr(reader, "_lbllist", frame.columns)
        formats = getattr(reader, "_fmtlist", ())
    for name, form in zip(list(frame.columns), formats, strict=False):
        if form[:3] in _STATA_PERIODS and frame[name].dtype.kind == "M":
            dates, frequency = frame[name].dt, _STATA_PERIODS[form[:3]]
            frame[name] = dates.year if frequency == "Y" else dates.to_period(frequency)
    codes = {}
    for name, table_name in zip(list(frame.columns), table_names, strict=True):
        table = tables.get(table_name, {})
        found = sorted(frame[name].dropna().unique()) if table else []
        words = [table.get(code) for code in found]
        if words and None not in words and len(set(words)) == len(words):
            frame[name] = pd.Categorical(frame[name].map(table), words)
            codes[name] = dict(zip(words, map(float, found), strict=True))
    frame.attrs[VARIABLE_LABELS] = {name: label for name, label in labels.items() if label}
    frame.attrs[VALUE_CODES] = codes
    return frame


def _excel_rows(file: Path, sheet: Any, notes: list[str]) -> list[list[Any]]:
    with file.open("rb") as handle:
        engine = _EXCEL_ENGINES.get(handle.read(2))
    if engine is None:
        raise EtdidError("This is not an Excel workbook. If it is text, rename it to end in .csv.")
    require(engine, "io", "Reading Excel")
    with pd.ExcelFile(file, engine=engine) as book:
        names = book.sheet_names
        if sheet is not None and sheet not in (*names, *range(len(names))):
            raise EtdidError(f"There is no sheet {sheet!r}. Use one of {listing(names, 10)}.")
        chosen = names if sheet is None else [sheet if sheet in names else names[sheet]]
        sheets = {name: _sheet_rows(book, name) for name in chosen}
    tables = [name for name, rows in sheets.items() if _is_table(rows)] or chosen[:1]
    if len(tables) > 1:
        raise EtdidError(f"Several sheets hold a table: {listing(tables)}. Choose with sheet=.")
    if len(chosen) > 1:
        notes.append(f"The data are from the sheet {tables[0]!r}.")
    return sheets[tables[0]]


def _sheet_rows(book: pd.ExcelFile, name: str) -> list[list[Any]]:
    """Rows of equal length, with "" for a blank. Errors such as #DIV/0! stay text."""
    if book.engine == "xlrd":
        cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
        return list(cells.fillna("#error").to_numpy().tolist())
    book.book[name].reset_dimensions()  # Some programs record the wrong ones.
    rows = [["" if cell is None else cell for cell in row] for row in book.book[name].values]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _is_table(rows: list[list[Any]]) -> bool:
    """A panel needs a unit, a period, an outcome and a treatment, in a header and some rows."""
    return sum(len(row) - row.count("") >= 4 for row in rows) >= 5

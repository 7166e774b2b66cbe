"""Read a panel from a file of any format."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from etdid.engine import working
from etdid.errors import EtdidError, listing, suggestion, warn
from etdid.files.columnar import FeatherFile, ParquetFile, ParquetFolder
from etdid.files.content import Content, is_archive, unpack
from etdid.files.csv_text import TextFile
from etdid.files.excel import ExcelFile
from etdid.files.r_data import RFile
from etdid.files.reader import (
    FILE_NOTES,
    VARIABLE_LABELS,
    FileTable,
    Reader,
    ReadOptions,
    Wanted,
    as_items,
    as_marks,
    fold,
)
from etdid.files.spss_sas import ReadstatFile
from etdid.files.stata import StataFile

Marks = str | float | Iterable[str | float]


class FileTooLarge(MemoryError):
    """Memory ran out while a file was read. The message names the file and the remedy."""


@dataclass(frozen=True)
class Format:
    """A kind of file, with the options that only some kinds take."""

    name: str
    reader: Callable[[Content, ReadOptions], Reader]
    extensions: tuple[str, ...]
    takes: tuple[str, ...] = ()


_FORMATS = (
    Format("text", TextFile, (".csv", ".tsv", ".tab", ".txt"), ("encoding", "decimal")),
    Format("Excel", ExcelFile, (".xlsx", ".xlsm", ".xls"), ("sheet", "decimal")),
    Format("Stata", StataFile, (".dta",)),
    Format("Parquet", ParquetFile, (".parquet", ".pq")),
    Format("Feather", FeatherFile, (".feather", ".arrow")),
    Format("SPSS", ReadstatFile, (".sav", ".zsav"), ("encoding",)),
    Format("SAS", ReadstatFile, (".sas7bdat", ".xpt"), ("encoding",)),
    Format("R", RFile, (".rds", ".rdata", ".rda"), ("encoding", "member")),
)
_FOLDER = Format("Parquet", ParquetFolder, ())
_BY_EXTENSION = {extension: form for form in _FORMATS for extension in form.extensions}


def read_panel(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: Marks | Mapping[str, Marks] | None = None,
    categorical: str | Iterable[str] | None = None,
    member: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, Excel, Stata, Parquet, Feather, SPSS, SAS or R file, compressed or not.

    The encoding, delimiter, header row, number format and missing-value marks are detected.
    Where the file leaves one in doubt, a warning or an error names the option that settles it.

    Parameters
    ----------
    path : str or path
        A local file, or a folder of Parquet files. A file's extension gives the format.
    sheet : str or int, optional
        The Excel sheet, by name or from 0, where several hold a table.
    encoding : str, optional
        The encoding of a text, SPSS, SAS or R file, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text.
    na_values : str, number, list or dict, optional
        More values that mean missing, such as ["-", -99]. A dict gives them by column.
    categorical : str or list of str, optional
        Columns to read as categories, each as it is written. Only a blank is then missing.
    member : str, optional
        The file in an archive, or the data frame in an .RData file, where there are several.

    Returns
    -------
    DataFrame
        Variable labels are in `attrs["variable_labels"]`, where tables find them.
    """
    marks, categories = as_marks(na_values), as_items("categorical", categorical)
    options = ReadOptions(sheet, encoding, decimal, member, marks, categories)
    with working(None, False):
        table = DataFile(path, options).read(None)
    if table.guesses:
        warn(listing(table.guesses, 5, " "))
    table.frame.attrs[FILE_NOTES] = list(table.notes)
    if table.descriptions or Path(path).suffix.lower() == ".dta":
        table.frame.attrs[VARIABLE_LABELS] = dict(table.descriptions)
    return table.frame


class DataFile(Reader):
    """A file whose header has been read, so that a fit can ask for only the columns it needs."""

    def __init__(self, path: object, options: ReadOptions) -> None:
        if not isinstance(path, str | os.PathLike):
            raise EtdidError(f"read_panel takes a file's path, not a {type(path).__name__}.")
        self.file, self.options = Path(os.path.expanduser(path)), options
        if not os.path.exists(self.file):
            raise EtdidError(f"There is no file {str(self.file)[:200]!r}. Check the path.")
        if self.file.is_dir():
            content, self.form = Content(self.file.name, self.file), _FOLDER
        else:
            with self._reading("compressed"):
                content = unpack(self.file, options.member, _BY_EXTENSION)
            self.form = _format(content, self.file)
        if is_archive(self.file):
            options = replace(options, member=None)
        self._check_applies(options)
        with self._reading(self.form.name):
            self.reader = self.form.reader(content, options)
        self.names, self.index = self.reader.names, self.reader.index
        for name in options.columns:
            if fold(name) not in map(fold, self.names):
                raise EtdidError(
                    f"{self.file.name} has no column {name!r} (named in na_values or categorical)."
                    f"{suggestion(name, self.names)} The columns are {listing(self.names, 20)}."
                )

    def read(self, wanted: Wanted) -> FileTable:
        with self._reading(self.form.name):
            table = self.reader.read(wanted)
            for name in filter(self.options.is_categorical, table.frame.columns):
                table.frame[name] = table.frame[name].astype("category")
        return table

    def _check_applies(self, options: ReadOptions) -> None:
        for name in ("encoding", "decimal", "sheet", "member"):
            if getattr(options, name) is not None and name not in self.form.takes:
                raise EtdidError(
                    f"{name} cannot apply to {self.form.name} files such as {self.file.name}. "
                    "Remove it."
                )

    @contextmanager
    def _reading(self, kind: str) -> Iterator[None]:
        try:
            yield
        except EtdidError as error:
            raise EtdidError(f"{self.file.name}: {error}") from None
        except MemoryError as error:
            remedy = "Save only the columns that the fit needs, or read it with Dask."
            if kind == "compressed":
                remedy = "Unpack it first, so that only the columns that the fit needs are read."
            raise FileTooLarge(f"{self.file.name} does not fit in memory. {remedy}") from error
        except Warning:
            raise
        except Exception as error:  # Each library has its own types for a damaged file.
            raise EtdidError(
                f"Cannot read {self.file} as a {kind} file ({error}). Check that it is complete, "
                "that you may read it, and that its extension is right."
            ) from error


def _format(content: Content, file: Path) -> Format:
    if content.extension not in _BY_EXTENSION:
        raise EtdidError(
            f"Cannot tell the format of {file}. Use a file that ends in "
            f"{listing(_BY_EXTENSION, 20)}. It may be compressed."
        )
    return _BY_EXTENSION[content.extension]

"""Send a command's table and figure to the console or to files."""

import io
import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from etdid.errors import EtdidError, check_choice, listing, require
from etdid.files.write import check_writable, workbook, write_files
from etdid.report.tables.summary import printable
from etdid.results.comparison import Comparison
from etdid.results.leave_one_out import LeaveOneOut
from etdid.results.path_description import PathDescription
from etdid.results.permutation_test import PermutationTest
from etdid.results.result import Result

Shown = Result | Comparison | PathDescription | LeaveOneOut | PermutationTest

PATH_FORMATS, _TABLES = ("text", "csv"), ("latex", "markdown", "html")
FORMATS = (*PATH_FORMATS, *_TABLES)
_IMAGES = ("png", "pdf", "svg")
_WORKBOOK = "workbook"
_APPLIES = {
    "full": ("text", _WORKBOOK),
    **dict.fromkeys(("caption", "digits", "stars", "beside", "footer", "notes"), _TABLES),
    **dict.fromkeys(("medium", "standalone"), ("latex",)),
}
_EXTENSIONS = {
    **dict.fromkeys((".txt", ".text", ".log", ".out"), "text"),
    **dict.fromkeys((".tex", ".latex"), "latex"),
    **dict.fromkeys((".md", ".markdown"), "markdown"),
    **dict.fromkeys((".html", ".htm"), "html"),
    ".csv": "csv",
    ".xlsx": _WORKBOOK,
}
# Text under one of these names would be a damaged file, whatever --format says.
_NOT_TEXT = re.compile(
    r"\.(xls[bm]?|od[st]|docx?|pptx?|rtf|pdf|png|svg|jpe?g|dta|z?sav|sas7bdat|xpt|rds|rdata|rda|"
    r"parquet|pq|feather|arrow|json|pkl|zip|gz|bz2|xz|zst)"
)
_SPREADSHEET_FORMULA = re.compile(r"\s*[=+\-@]")


def _frame(shown: Shown) -> pd.DataFrame:
    return shown.paths if isinstance(shown, PathDescription) else shown.tidy()


def _csv(frame: pd.DataFrame) -> str:
    """With a quote before any text that a spreadsheet would run."""

    def guard(value: object) -> object:
        return (
            f"'{value}" if isinstance(value, str) and _SPREADSHEET_FORMULA.match(value) else value
        )

    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = frame[name].map(guard)
        elif name == "r":
            frame[name] = frame[name].convert_dtypes()
    return str(frame.to_csv(index=False, lineterminator="\n"))


@dataclass(frozen=True)
class Output:
    """Where results go, and in what format. `style` holds the options of a paper's table."""

    form: str
    out: str | None
    plot: str | None
    full: bool
    style: Mapping[str, Any]

    def send(self, shown: Shown) -> None:
        """Everything is made before anything is written, so that a failure replaces no file."""
        table, files = self._table(shown), []
        if self.plot:
            image = io.BytesIO()
            shown.plot().savefig(image, format=Path(self.plot).suffix[1:].lower(), dpi=200)
            files.append((self.plot, image.getvalue()))
        if self.out:
            files.append((self.out, table))
        write_files(files)
        if not self.out:
            try:
                _print(table, for_reading=self.form == "text")
            except OSError as error:
                # Python would try the unwritten text again as it exits.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                if isinstance(error, BrokenPipeError):
                    raise
                raise EtdidError(
                    f"Cannot write the results: {error.strerror}. Send them to another place, as "
                    "--out does."
                ) from None

    def _table(self, shown: Shown) -> bytes:
        if self.form == "text":
            return shown.summary(self.full).encode() + b"\n"
        if self.form == "csv":
            return _csv(_frame(shown)).encode()
        if self.form == _WORKBOOK:
            frame, summary = _frame(shown), shown.summary(self.full)
            rows = [list(frame.columns), *frame.itertuples(index=False)]
            name = "Paths" if isinstance(shown, PathDescription) else "Estimates"
            return workbook({name: rows, "Summary": [[line] for line in summary.splitlines()]})
        return str(getattr(shown, f"to_{self.form}")(**self.style)).encode()


def plan_output(given: Mapping[str, Any], formats: Sequence[str] = FORMATS) -> Output:
    """Check the output flags, so that no fit is run for a file that cannot be written."""
    source, out, plot = given["file"], given.get("out"), given.get("plot")
    files = [check_writable(path) for path in (out, plot) if path is not None]
    if len({*files, Path(os.path.realpath(os.path.expanduser(source)))}) <= len(files):
        raise EtdidError("The data file, --out and --plot must all differ. Choose another name.")
    if plot is not None:
        check_choice("--plot's extension", Path(plot).suffix[1:].lower(), _IMAGES)
        require("matplotlib", "plot", "--plot")
    form = _format(given.get("format"), Path(out or "").suffix.lower())
    if form == _WORKBOOK:
        require("openpyxl", "io", "Writing Excel")
    elif form not in formats:
        raise EtdidError(f"This command cannot write {form}. Use a .txt, .csv or .xlsx file.")
    for name, forms in _APPLIES.items():
        if name in given and form not in forms:
            flag = "no-notes" if name == "notes" else name
            raise EtdidError(f"--{flag} does not apply to {form}. Add --format {forms[0]}.")
    style = {name: given[name] for name in _APPLIES if name in given and name != "full"}
    return Output(form, out, plot, "full" in given, style)


def _format(asked: str | None, extension: str) -> str:
    usual = _EXTENSIONS.get(extension) if extension else "text"
    if asked and usual == _WORKBOOK:
        raise EtdidError(f"--format {asked} cannot go into a .xlsx file. Remove --format.")
    form = asked or usual
    if form is None or _NOT_TEXT.fullmatch(extension):
        raise EtdidError(
            f"--out cannot write a {extension} file. Use one of {listing(_EXTENSIONS, 20)}."
        )
    return form


def _print(table: bytes, for_reading: bool) -> None:
    """The summary suits the console's encoding. Other formats are UTF-8, as they are in files."""
    if not for_reading and hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(table)
        sys.stdout.buffer.flush()
        return
    print(printable(table.decode()), end="", flush=True)

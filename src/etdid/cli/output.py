"""Send a command's table and figure to the console or to files."""

import io
import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from etdid.errors import EtdidError, check_choice, listing, require
from etdid.files.workbook import workbook
from etdid.files.write import check_writable, write_files
from etdid.results.result import Result

_IMAGES = ("png", "pdf", "svg")
_WORKBOOK = "workbook"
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


def _csv(result: Result) -> str:
    """The tidy table, with a quote before any text that a spreadsheet would run."""

    def guard(value: object) -> object:
        return (
            f"'{value}" if isinstance(value, str) and _SPREADSHEET_FORMULA.match(value) else value
        )

    frame = result.tidy()
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = frame[name].map(guard)
        elif name == "r":
            frame[name] = frame[name].convert_dtypes()
    return str(frame.to_csv(index=False, lineterminator="\n"))


FORMATS: dict[str, Callable[[Result], str]] = {
    "text": lambda result: f"{result.summary()}\n",
    "csv": _csv,
    "latex": Result.to_latex,
    "markdown": Result.to_markdown,
    "html": Result.to_html,
}


def _workbook(result: Result) -> bytes:
    frame = result.tidy()
    rows = [list(frame.columns), *frame.itertuples(index=False)]
    lines = [[line] for line in result.summary().splitlines()]
    return workbook({"Estimates": rows, "Summary": lines})


@dataclass(frozen=True)
class Output:
    """Where results go, and in what format."""

    form: str
    out: str | None
    plot: str | None

    def send(self, result: Result) -> None:
        """Everything is made before anything is written, so that a failure replaces no file."""
        table = _workbook(result) if self.form == _WORKBOOK else FORMATS[self.form](result).encode()
        files = []
        if self.plot:
            image = io.BytesIO()
            result.plot().savefig(image, format=Path(self.plot).suffix[1:].lower(), dpi=200)
            files.append((self.plot, image.getvalue()))
        if self.out:
            files.append((self.out, table))
        write_files(files)
        if not self.out:
            _print(table, for_reading=self.form == "text")


def plan_output(source: str, form: str | None, out: str | None, plot: str | None) -> Output:
    """Check the output flags, so that no fit is run for a file that cannot be written."""
    files = [check_writable(path) for path in (out, plot) if path is not None]
    if len({*files, Path(os.path.realpath(Path(source).expanduser()))}) <= len(files):
        raise EtdidError("The data file, --out and --plot must all differ. Choose another name.")
    if plot is not None:
        check_choice("--plot's extension", Path(plot).suffix[1:].lower(), _IMAGES)
        require("matplotlib", "plot", "--plot")
    form = _format(form, Path(out or "").suffix.lower())
    if form == _WORKBOOK:
        require("openpyxl", "io", "Writing Excel")
    return Output(form, out, plot)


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
    encoding = sys.stdout.encoding or "utf-8"
    print(table.decode().encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)

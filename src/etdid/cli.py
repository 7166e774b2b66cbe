"""The `etdid fit` command."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from etdid import __version__
from etdid.api import atem, parse_formula
from etdid.errors import EtdidError, EtdidWarning, check_choice, require
from etdid.files.read import read_file
from etdid.files.write import check_writable, write_file
from etdid.inference.aggregates import AGGREGATES
from etdid.model.options import CHOICES
from etdid.results.result import Result

_IMAGES = ("png", "pdf", "svg")
_EXTENSIONS = {".csv": "csv", ".tex": "latex", ".md": "markdown", ".html": "html"}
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


_FORMATS: dict[str, Callable[[Result], str]] = {
    "text": lambda result: f"{result.summary()}\n",
    "csv": _csv,
    "latex": Result.to_latex,
    "markdown": Result.to_markdown,
    "html": Result.to_html,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)
        self._negative_number_matcher = re.compile(r"-\d")  # So that "-3,5" is a value.

    def error(self, message: str) -> NoReturn:
        raise EtdidError(f"{message}. See `{self.prog} --help`.")


def _whole_or_none(text: str) -> int | None:
    if text.strip().lower() in ("", "none"):
        return None
    if not re.fullmatch(r"[-+]?[0-9]+", text.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def _split(text: str) -> list[str]:
    """Split at commas, except the one inside a bin such as (0, 1]."""
    return [part.strip() for part in re.split(r",(?![^(]*\])", text)]


def _parser() -> _Parser:
    parser = _Parser(
        prog="etdid", description="Difference-in-differences with effective treatments."
    )
    parser.add_argument("--version", action="version", version=f"etdid {__version__}")
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="estimate average treatment effects for movers",
        description="Estimate average treatment effects for movers. Formulas run as Python code.",
        epilog="""Example: etdid fit 'y ~ et(d, "event") | x' panel.csv --unit id --time year""",
    )
    fit.add_argument("formula", help="outcome ~ et(treatment, rule) | covariates")
    fit.add_argument("file", help="a long panel: CSV, TSV, Stata, Parquet or Excel")
    _add_model_options(fit.add_argument_group("model"))
    reading = fit.add_argument_group("reading the file (detected unless given)")
    reading.add_argument("--sheet", help="the Excel sheet's name")
    reading.add_argument("--encoding", help="a text file's encoding, such as cp1250")
    reading.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    output = fit.add_argument_group("output")
    output.add_argument("--aggregate", choices=AGGREGATES, help="report an average of the cells")
    output.add_argument(
        "--balanced", type=int, metavar="K", help="keep cohorts seen to event time K"
    )
    output.add_argument("--calendar", action="store_true", help="event time in the periods' units")
    output.add_argument(
        "--per-dose", "--per_dose", action="store_true", help="effects per unit of treatment"
    )
    output.add_argument(
        "--format", choices=_FORMATS, help="default: by --out's extension, else text"
    )
    output.add_argument("--out", metavar="FILE", help="write the table here instead of printing it")
    output.add_argument("--plot", metavar="FILE", help="write a figure: .png, .pdf or .svg")
    return parser


def _add_model_options(group: argparse._ArgumentGroup) -> None:
    def add(name: str, text: str, **options: Any) -> None:
        default = (atem.__kwdefaults__ or {})[name]
        if name in CHOICES and "action" not in options:
            options["choices"] = [choice or "none" for choice in CHOICES[name]]
        flags = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        if default is not None:
            text += f" (default: {default})"
        group.add_argument(*flags, help=text, **options)

    add("unit", "the column of unit ids", metavar="COLUMN")
    add("time", "the column of periods", metavar="COLUMN")
    add("method", "outcome regression, weighting, or doubly robust")
    add("link", "the propensity model")
    add("weights", "the column of sampling weights", metavar="COLUMN")
    add("cluster", "the column of clusters", metavar="COLUMN")
    add("inference", "bootstrap is the paper's procedure")
    add("multiplier", "the bootstrap's weights")
    add("n_boot", "the number of draws", type=int, metavar="N")
    add("level", "the confidence level", type=float)
    add("seed", "a whole number, or none to draw afresh", type=_whole_or_none)
    add("base", "the period to compare with, or previous", metavar="PERIOD")
    add("cells", "estimate just these", type=_split, nargs="+", action="extend", metavar="T,S,E")
    add("window", "the first and last event time, as in -3,5", nargs="+", metavar="FIRST,LAST")
    add("pretrends", "how pre-trend cells are formed")
    add("missing", "what to do with a unit that has gaps")
    add("fill_treatment", "how to read a missing treatment")
    add(
        "within",
        "match exactly on these",
        type=_split,
        nargs="+",
        action="extend",
        metavar="COLUMN",
    )
    add("stayers", "who can be a stayer")
    add("covariates_at", "the period in which covariates are read")
    add("repeats", "what to do with several rows of one unit and period")
    add("trim", "leave out stayers above this propensity", type=float, metavar="P")
    add("n_jobs", "the number of threads", type=int, metavar="N")
    add("progress", "show a progress bar", action=argparse.BooleanOptionalAction)


def _run(given: dict[str, Any]) -> None:
    out, plot = given.get("out"), given.get("plot")
    _check_outputs(given["file"], out, plot)
    averaging = {
        name: given[name] for name in ("balanced", "calendar", "per_dose") if name in given
    }
    if averaging and "aggregate" not in given:
        flag = next(iter(averaging)).replace("_", "-")
        raise EtdidError(f"--{flag} applies only with --aggregate event_time. Add that.")
    spec = parse_formula(given["formula"])
    data = read_file(
        given["file"], **{k: given[k] for k in ("sheet", "encoding", "decimal") if k in given}
    )
    result = atem(spec, data, **_model_options(given))
    if "aggregate" in given:
        result = result.aggregate(given["aggregate"], **averaging)
    # Everything is made before anything is written, so that a failure replaces no file.
    form = given.get("format") or _EXTENSIONS.get(Path(out or "").suffix.lower(), "text")
    text, image = _FORMATS[form](result), io.BytesIO()
    if plot:
        result.plot().savefig(image, format=Path(plot).suffix[1:].lower(), dpi=200)
        write_file(plot, image.getvalue())
    if out:
        write_file(out, text.encode())
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)


def _model_options(given: dict[str, Any]) -> dict[str, Any]:
    options = {name: given[name] for name in atem.__kwdefaults__ or {} if name in given}
    options |= {name: None for name in CHOICES if options.get(name) == "none"}
    if "within" in options:
        options["within"] = [name for names in options["within"] for name in names]
    if "window" in options:
        try:
            options["window"] = [
                _whole_or_none(end) for end in ",".join(options["window"]).split(",")
            ]
        except argparse.ArgumentTypeError as error:
            raise EtdidError(f"--window: {error}. Write it as --window -3,5.") from None
    return options


def _check_outputs(source: str, out: str | None, plot: str | None) -> None:
    files = [check_writable(path) for path in (out, plot) if path is not None]
    if len({*files, Path(os.path.realpath(Path(source).expanduser()))}) <= len(files):
        raise EtdidError("The data file, --out and --plot must all differ. Choose another name.")
    if plot is not None:
        check_choice("--plot's extension", Path(plot).suffix[1:].lower(), _IMAGES)
        require("matplotlib", "plot", "--plot")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, or 2 for bad input, or 130 if interrupted."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EtdidWarning)
            _run(vars(_parser().parse_args(argv)))
    except EtdidError as error:
        print(f"etdid: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("etdid: error: out of memory. Use fewer cells or covariates.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"etdid: warning: {message}", file=sys.stderr)
    return 0

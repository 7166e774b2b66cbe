"""The command line's flags, in groups that commands share, and their values as Python options."""

import argparse
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from etdid.aggregation.groupings import AGGREGATES
from etdid.errors import EtdidError
from etdid.files.read import DataFile
from etdid.files.reader import Mark, ReadOptions
from etdid.model.options import CHOICES

Given = dict[str, Any]  # The flags that were typed, by name.


class Parser(argparse.ArgumentParser):
    """Records only the flags that were typed, and raises EtdidError for bad ones."""

    def __init__(self, **options: Any) -> None:
        super().__init__(
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **options,
        )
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


def _mark(text: str) -> Mark:
    column, _, mark = text.rpartition("=")
    return Mark(mark.strip(), column) if column and mark else Mark(text.strip())


def add_data_flags(command: Parser) -> None:
    """The formula, the file, and how to read it."""
    command.add_argument("formula", help="outcome ~ et(treatment, rule) | covariates")
    command.add_argument(
        "file", help="a long panel: CSV, Excel, Stata, Parquet, Feather, SPSS, SAS or R"
    )
    add = command.add_argument_group("reading the file (detected unless given)").add_argument
    add("--sheet", help="the Excel sheet's name")
    add("--member", help="the file in an archive, or the data frame in an .RData file")
    add("--encoding", help="a text file's encoding, such as cp1250")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--na-values",
        "--na_values",
        type=_mark,
        nargs="+",
        action="extend",
        metavar="MARK",
        help="more values that mean missing, as in -99, or wage=-9 for one column",
    )
    add(
        "--categorical",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="read these as categories, each as it is written",
    )


def data_file(given: Given) -> DataFile:
    """The file that the data flags describe."""
    options = ReadOptions(
        sheet=given.get("sheet"),
        encoding=given.get("encoding"),
        decimal=given.get("decimal"),
        member=given.get("member"),
        na_values=tuple(given.get("na_values", ())),
        categorical=tuple(given.get("categorical", ())),
    )
    return DataFile(given["file"], options)


def add_aggregate_flags(command: Parser) -> None:
    """The options of `Result.aggregate`."""
    add = command.add_argument_group("averaging").add_argument
    add("--aggregate", choices=AGGREGATES, help="report an average of the cells")
    add("--balanced", type=int, metavar="K", help="keep cohorts seen to event time K")
    add("--calendar", action="store_true", help="event time in the periods' units")
    add("--per-dose", "--per_dose", action="store_true", help="effects per unit of treatment")


def aggregate_options(given: Given) -> Given:
    """The keyword arguments of `Result.aggregate`."""
    options: Given = {
        name: given[name] for name in ("balanced", "calendar", "per_dose") if name in given
    }
    if options and "aggregate" not in given:
        flag = next(iter(options)).replace("_", "-")
        raise EtdidError(f"--{flag} applies only with --aggregate event_time. Add that.")
    return options


def add_comparison_flags(command: Parser) -> None:
    """The options of `Result.compare_methods`."""
    add = command.add_argument_group("comparing").add_argument
    add("--compare-methods", "--compare_methods", action="store_true", help="OR, IPW and DR")
    add("--twfe", action="store_true", help="and two-way fixed effects beside them")


def add_check_flags(command: Parser) -> None:
    """`Result.leave_one_out` and `Result.permutation_test`."""
    add = command.add_argument_group("checking, in place of the estimates").add_argument
    add("--leave-one-out", "--leave_one_out", action="store_true", help="without each cluster")
    add(
        "--permutation-test",
        "--permutation_test",
        type=int,
        metavar="DRAWS",
        help="deal treatment out at random so many times, such as 999",
    )


def check_comparison(given: Given, several: bool) -> None:
    """Refuse the flags that cannot go together, before any fit."""
    if "twfe" in given and "compare_methods" not in given:
        raise EtdidError("--twfe applies only with --compare-methods. Add that.")
    names = ("compare_methods", "leave_one_out", "permutation_test")
    asked = [f"--{name.replace('_', '-')}" for name in names if name in given]
    if len(asked) > 1:
        raise EtdidError(f"{' and '.join(asked)} each make their own table. Run them one by one.")
    if several and asked:
        raise EtdidError(f"{asked[0]} takes one fit. Remove it, or --by and c(...).")


def add_output_flags(command: Parser, formats: Sequence[str]) -> None:
    """Where the table and the figure go."""
    add = command.add_argument_group("output").add_argument
    add("--format", choices=formats, help="default: by --out's extension, else text")
    add("--out", metavar="FILE", help="write the table in one of those formats, or as .xlsx")
    add("--plot", metavar="FILE", help="write a figure: .png, .pdf or .svg")
    add("--full", action="store_true", help="list every row in the summary")


def add_table_flags(command: Parser) -> None:
    """The options of `to_latex` that need no Python."""
    add = command.add_argument_group("LaTeX, Markdown and HTML tables").add_argument
    add("--caption", metavar="TEXT")
    add("--digits", type=int, metavar="N", help="decimals")
    add("--stars", type=_stars, metavar="P,P,P", help="thresholds, or uniform, pointwise or none")
    add("--beside", choices=("se", "interval", "band"), help="one line for each estimate")
    add("--footer", type=_footer, metavar="ROW,ROW", help="which footer rows, or none")
    add("--no-notes", dest="notes", action="store_false", help="leave out the notes")
    add("--medium", choices=("paper", "slide"), help="LaTeX only")
    add("--standalone", action="store_true", help="LaTeX only: a whole document")


def _stars(text: str) -> str | tuple[float, ...]:
    try:
        return tuple(map(float, _split(text)))
    except ValueError:
        return text


def _footer(text: str) -> list[str] | bool:
    return False if text.lower() == "none" else _split(text)


def _defaults(function: Callable[..., object]) -> Given:
    parameters = inspect.signature(function).parameters.values()
    return {item.name: item.default for item in parameters if item.kind is item.KEYWORD_ONLY}


def add_model_flags(command: Parser, function: Callable[..., object]) -> None:
    """A flag for each of these options that the function takes."""
    group, defaults = command.add_argument_group("model"), _defaults(function)

    def add(name: str, text: str, **options: Any) -> None:
        if name not in defaults:
            return
        default = defaults[name]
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
    add("by", "fit each value of this column on its own", metavar="COLUMN")
    add("trim", "leave out stayers above this propensity", type=float, metavar="P")
    add("n_jobs", "the number of threads", type=int, metavar="N")
    add("progress", "show a progress bar", action=argparse.BooleanOptionalAction)


def model_options(given: Given, function: Callable[..., object]) -> Given:
    """The function's keyword arguments."""
    options = {name: given[name] for name in _defaults(function) if name in given}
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

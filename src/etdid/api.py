"""The functions that users call."""

import inspect
from collections import ChainMap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from etdid.engine import working
from etdid.errors import EtdidError, warn
from etdid.formula.parse import parse
from etdid.formula.spec import Spec
from etdid.model.estimates import make_table
from etdid.model.fit import fit_each
from etdid.model.options import Options
from etdid.model.read_data import read_data
from etdid.model.study import prepare
from etdid.results.comparison import Comparison, ComparisonColumn, column_of_several
from etdid.results.path_description import PathDescription, describe, reach_of_rules
from etdid.results.result import Result
from etdid.treatment.rules import RULES
from etdid.wording.cautions import failures, refusals
from etdid.wording.pitfalls import fit_pitfalls

Shown = Result | Sequence[Result]


def atem(
    formula: str | Spec,
    data: Any,
    *,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    method: str = "dr",
    link: str = "logit",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    inference: str = "adjusted",
    multiplier: str = "mammen",
    n_boot: int = 5000,
    level: float = 0.95,
    seed: int | None = 0,
    base: object = None,
    cells: Sequence[Sequence[Any]] | None = None,
    window: tuple[int | None, int | None] | None = None,
    pretrends: str | None = "short",
    missing: str = "pairwise",
    fill_treatment: str | None = None,
    trim: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    within: Hashable | list[Hashable] | None = None,
    stayers: str = "not_yet",
    covariates_at: str = "first",
    repeats: str = "raise",
    by: Hashable | None = None,
) -> Result | Any:
    """Estimate average treatment effects for movers (Yanagi 2023).

    Parameters
    ----------
    formula : str or Spec
        `outcome ~ et(treatment, rule) [| covariates [| propensity covariates]]`. A formula runs
        as Python code, so it must come from someone you trust. `c(y1, y2) ~ ...` fits each outcome.
    data : DataFrame, Table or path
        A long panel: pandas, polars, Arrow, Dask, or a file that `read_panel` can read.
    unit, time : str, optional
        Columns or index levels. By default, the two levels of the index.
    method : {"dr", "or", "ipw"}
        Doubly robust, outcome regression or inverse probability weighting.
    link : {"logit", "probit", "calibrated"}
        The propensity model. "calibrated" balances the covariates exactly, and under DR weights
        the outcome regression too.
    weights, cluster : str, optional
        Columns of sampling weights, and of clusters that nest the units.
    inference : {"adjusted", "bootstrap", "analytic", "jackknife"}
        "bootstrap" is the paper's Procedure 4.1, and "analytic" uses the scores' covariance.
        "adjusted" is CR2, moderated toward a model of the noise where clusters are few.
        "jackknife" is CR3, from a refit without each cluster. The estimates are the same.
    multiplier : {"mammen", "rademacher", "normal", "webb"}
        The bootstrap's weights.
    n_boot : int
        The number of draws behind the bootstrap, or behind the uniform band's critical value.
    level : float
        The confidence level.
    seed : int or None
        The same seed gives the same table. None draws afresh.
    base : period or "previous", optional
        The period s to compare with. "previous" is the one before each t.
    cells : list of (t, s, e), optional
        Estimate just these cells. A pre-trend cell is (t, s, r, e).
    window : (earliest, latest), optional
        The event times to estimate, under "event" or "switch". Either end may be None.
    pretrends : {"short", "long", None}
        Compare each period before the base with the one before it, or with the base.
    missing : {"pairwise", "balance", "raise"}
        A unit with a gap sits out the cells that need it, or is dropped, or is an error.
    fill_treatment : {None, "zero", "carry", "between"}
        Leave a missing treatment unknown, read it as 0, repeat the last known value, or fill a
        gap whose two sides agree.
    trim : float, optional
        Give no weight to stayers whose propensity exceeds this. It can bias IPW and DR.
    n_jobs : int, optional
        The number of threads; by default, up to 8 if the work is large. It changes no result.
    progress : bool, optional
        By default, a bar appears when the work is long and a person is watching.
    within : str or list of str, optional
        Compare movers only with stayers who have the same values of these columns. A mover with
        no such stayer sits out that cell.
    stayers : {"not_yet", "never"}
        Units that have not moved by t, or only those that never do.
    covariates_at : {"first", "base"}
        Read covariates in each unit's first row, or in each cell's base period, where lag(x) works.
    repeats : {"raise", "mean"}
        Several rows for one unit and period are an error, or are averaged.
    by : str, optional
        Fit the rows with each value of this column on their own.

    Returns
    -------
    Result
        Or, with `by` or several outcomes, a Comparison.

    Raises
    ------
    EtdidError
        For any input that cannot be used.

    Examples
    --------
    >>> import etdid
    >>> fit = etdid.atem('y ~ et(d, "event") | x', etdid.simulate(), unit="id", time="period")
    >>> fit.aggregate("event_time").tidy()["event_time"].tolist()
    [-2, -1, 0, 1, 2]
    """
    options, caller = _options(locals()), _caller()
    spec = _spec(formula, caller)
    with working(n_jobs, progress):
        titles, fits = zip(*fit_each(spec, data, options, by, caller), strict=True)
        tables = [make_table(fit) for fit in fits]
        for title, fit, table in zip(titles, fits, tables, strict=True):
            failed = f"{failures(fit)} {refusals(table)}".strip()
            for message in filter(None, [failed, *map(str, fit_pitfalls(fit))]):
                warn(f"For {title}: {message}" if title else message)
        if not titles[0]:
            return Result(tables[0])
    columns = (column_of_several(table, bool(spec.outcomes)) for table in tables)
    return Comparison(tuple(columns), Result)


def describe_paths(
    formula: str | Spec,
    data: Any,
    *,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    base: object = None,
    window: tuple[int | None, int | None] | None = None,
    missing: str = "pairwise",
    fill_treatment: str | None = None,
    within: Hashable | list[Hashable] | None = None,
    stayers: str = "not_yet",
    covariates_at: str = "first",
    repeats: str = "raise",
) -> PathDescription:
    """List the treatment paths, what the rule makes of them, and each cell's movers and stayers.

    Nothing is estimated. The arguments are those of `atem`.
    """
    options, caller = _options(locals()), _caller()
    spec = _spec(formula, caller)
    if spec.outcomes:
        raise EtdidError("describe_paths takes one outcome, whose gaps it counts. Remove c(...).")
    with working(None, None):
        read = read_data(spec, data, options, caller)
        for guess in read.loaded.guesses:
            warn(str(guess))
        return describe(prepare(read, options), reach_of_rules(read, options))


def compare(results: Sequence[Shown] | Mapping[str, Shown]) -> Comparison:
    """Put fits or aggregates side by side, with rows aligned by term.

    Parameters
    ----------
    results : list or dict of Result
        A dict's keys are the columns' titles. A list's columns are numbered. Results in a list of
        their own share a column, as in {"DR": [study, study.average()]}.
    """
    named: list[tuple[object, Shown]] = []
    if isinstance(results, Mapping):
        named = list(results.items())
    elif isinstance(results, Iterable):
        named = [(f"({i})", result) for i, result in enumerate(results, 1)]
    columns = [_column(name, shown) for name, shown in named or [("", ())]]
    if len({table.options.level for c in columns for table in (c.main, *c.averages)}) > 1:
        raise EtdidError("These results have different confidence levels. Refit with one level=.")
    return Comparison(tuple(columns), Result)


def _column(name: object, shown: Shown) -> ComparisonColumn:
    results = shown if isinstance(shown, list | tuple) else [shown]
    tables = [result._estimates for result in results if isinstance(result, Result)]
    if not tables or len(tables) < len(results):
        raise EtdidError(
            "compare takes a list or a dict of fits or aggregates, as in compare([fit1, fit2])."
        )
    terms = [term for table in tables for term in table.terms]
    if len(set(terms)) < len(terms):
        raise EtdidError(
            f"Two results in the column {name!r} have a row of the same name. Give them a column "
            "each, or name the rows with combine()."
        )
    return ComparisonColumn(
        name if isinstance(name, str) else str(name), tables[0], tuple(tables[1:])
    )


def parse_formula(text: str) -> Spec:
    """Parse `outcome ~ et(...) [| covariates [| propensity covariates]]`.

    Parameters
    ----------
    text : str
        The formula. Parsing needs no data and runs none of the formula's code.

    Returns
    -------
    Spec
        An immutable description, which `atem` accepts in place of the text.

    Raises
    ------
    EtdidError
        With a caret under the place that could not be read.
    """
    return parse(text, RULES)


def _spec(formula: str | Spec, caller: Mapping[str, Any]) -> Spec:
    """If the caller has a function named c, then c(...) calls it."""
    spec = formula if isinstance(formula, Spec) else parse_formula(formula)
    return replace(spec, outcomes=()) if callable(caller.get("c")) else spec


def _options(given: Mapping[str, Any]) -> Options:
    """Options from a function's arguments, with `atem`'s defaults for the rest."""
    values = ChainMap(dict(given), atem.__kwdefaults__ or {})
    return Options(**{field.name: values[field.name] for field in fields(Options)})


def _caller() -> Mapping[str, Any]:
    """The names visible where the user called the function that calls this one."""
    frame = inspect.currentframe()
    frame = frame and frame.f_back and frame.f_back.f_back
    if frame is None or frame.f_globals.get("__name__") == "etdid.cli":
        return {}
    names = dict(frame.f_locals)
    while frame.f_back and frame.f_code.co_name.endswith(("comp>", "<genexpr>")):
        frame = frame.f_back  # A comprehension has its own frame, without its function's names.
        names = {**frame.f_locals, **names}
    return {**frame.f_globals, **names}

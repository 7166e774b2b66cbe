"""Estimate OR, IPW and DR on one sample, and test their differences."""

import itertools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etdid.aggregation.groupings import AVERAGE
from etdid.errors import EtdidError, check_choice, warn
from etdid.estimation.models import METHODS
from etdid.estimation.twfe import two_way_fixed_effects
from etdid.inference.bands import pointwise_columns
from etdid.inference.hypothesis_tests import p_in_words
from etdid.model import estimates as combinations
from etdid.model.estimates import Estimates, make_table
from etdid.model.fit import Fit
from etdid.report.exhibit import Exhibit, Line, TableColumn
from etdid.report.style import Patterns, as_list
from etdid.results.comparison import Comparison, ComparisonColumn, Methods
from etdid.results.differences import difference
from etdid.wording.cautions import failures
from etdid.wording.labels import make_exhibit
from etdid.wording.pitfalls import fit_pitfalls, table_pitfalls

if TYPE_CHECKING:
    from etdid.results.result import Result


def compare_methods(
    estimates: Estimates, twfe: bool, average: Patterns, wrap: "type[Result]"
) -> Comparison:
    """The same table under each method, with average effects beneath."""
    names, fits = _names(estimates, average), _fits(estimates.fit)
    # Averages are comparable only over the same cells.
    everywhere = np.all([fit.effects.ok for fit in fits], axis=0)
    # The averages beneath a balanced event study use every cohort.
    selection = estimates.selection
    if estimates.by == "event_time":
        selection = replace(selection, balanced=None)
    columns, overall = [], []
    for fit in fits:
        shared = fit.restricted(everywhere, "failed under another method")
        main = combinations.for_other_fit(estimates, fit if estimates.by is None else shared)
        found = {main.by: main}
        for name in dict.fromkeys([*names, "overall"]):
            if name not in found:
                is_mean = name == AVERAGE
                found[name] = (
                    combinations.average(main, None)
                    if is_mean
                    else make_table(shared, name, selection)
                )
        columns.append(
            ComparisonColumn(fit.method.name, main, tuple(found[name] for name in names))
        )
        overall.append(found["overall"])
    for pitfall in table_pitfalls(overall[0]):
        warn(str(pitfall))
    differences = _differences(overall)
    notes = [_differences_in_words(differences)] if "overall" in (*names, estimates.by) else []
    if selection != estimates.selection and set(names) - {AVERAGE}:
        notes.append("The overall and pooled effects use every cohort.")
    if twfe:
        notes.append("TWFE is a different estimand, on all units.")
    fixed_effects = _twfe(estimates.fit, make_exhibit(overall[0])) if twfe else None
    methods = Methods(estimates, tuple(names), differences, tuple(notes), fixed_effects)
    return Comparison(tuple(columns), wrap, methods)


def _names(estimates: Estimates, average: Patterns) -> list[str]:
    if isinstance(average, str) and average == "auto":
        return ["pooled", "overall"] if estimates.study.rule.has_event_time else ["overall"]
    for name in as_list(average):
        check_choice("average", name, ("overall", "pooled", AVERAGE))
    return list(dict.fromkeys(as_list(average)))


def _fits(given: Fit) -> list[Fit]:
    fits = []
    for name, method in METHODS.items():
        try:
            fits.append(given if method == given.method else given.with_method(method))
        except EtdidError as error:
            raise EtdidError(f"With method={name!r}: {error}") from None
    new = [
        f"{fit.method.name}: {failures(fit)}"
        for fit in fits
        if (given.effects.ok & fit.failed).any()
    ]
    if new:
        warn(" ".join(new))
    known = fit_pitfalls(given)
    for pitfall in dict.fromkeys(pitfall for fit in fits for pitfall in fit_pitfalls(fit)):
        if pitfall not in known:
            warn(str(pitfall))
    return fits


def _differences(overall: list[Estimates]) -> pd.DataFrame:
    """Each pair's difference in the overall effect, as `Comparison.differences` would give it."""
    frames, only = [], np.zeros(1, dtype=int)
    for first, second in itertools.combinations(overall, 2):
        if first.ok.all() and second.ok.all():
            numbers = difference(first, second, only, only)
        else:
            gap, unknown = first.estimate - second.estimate, np.full(1, np.nan)
            numbers = pointwise_columns(gap, unknown, unknown, first.options.level)
        term = f"{first.fit.method.name} - {second.fit.method.name}"
        frames.append(pd.DataFrame({"term": term, **numbers}))
    return pd.concat(frames, ignore_index=True)


def _differences_in_words(differences: pd.DataFrame) -> str:
    if not differences["estimate"].any():
        return "The three methods coincide here."
    least = p_in_words(differences["p_value"].min()).removeprefix("p ").lstrip("= ")
    return f"Smallest p-value for equal overall effects: {least}."


def _twfe(fit: Fit, like: Exhibit) -> TableColumn:
    study = fit.study
    if study.on_dask:
        raise EtdidError(
            "twfe=True would collect the whole Dask panel in this process. Leave it out, or fit "
            "on a pandas frame."
        )
    found, names = two_way_fixed_effects(study.sample), study.variables.treatments
    df = np.full(len(names), found.n_clusters - 1.0)
    numbers = pointwise_columns(found.estimate, found.std_error, df, study.options.level)
    frame = pd.DataFrame(numbers).assign(
        term=[f"TWFE({name})" for name in names],
        p_uniform=numbers["p_value"],
        band_low=numbers["conf_low"],
        band_high=numbers["conf_high"],
        status="ok",
    )
    lines = tuple(
        Line(term, name, "Two-way fixed effects", "", "post", name, float(i))
        for i, (term, name) in enumerate(zip(frame["term"], names, strict=True))
    )
    footer = {"Units": f"{found.n_units:,}", "Covariates": "No", "Inference": "Clustered"}
    if study.sample.clustered:
        footer["Clusters"] = f"{found.n_clusters:,}"
    exhibit = replace(
        like,
        frame=frame,
        lines=lines,
        by="twfe",
        heading="Two-way fixed effects",
        treatments=(),
        rule="",
        covariates=(),
        pretrends="",
        footer=footer,
        remarks=(),
    )
    return TableColumn("TWFE", exhibit)

"""Estimate OR, IPW and DR on one sample, and test their differences."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from etdid.errors import EtdidError, warn
from etdid.estimation.models import METHODS
from etdid.estimation.twfe import two_way_fixed_effects
from etdid.inference.bands import pointwise_columns
from etdid.inference.contrasts import Differences
from etdid.inference.joint_tests import p_in_words
from etdid.inference.uncertainty import difference_errors
from etdid.model.estimates import Estimates, tabulate_aggregate, tabulate_cells
from etdid.model.fit import Fit, fit_study
from etdid.report.exhibit import Exhibit, Line, Model
from etdid.results.comparison import Comparison
from etdid.wording.cautions import failures
from etdid.wording.labels import make_exhibit
from etdid.wording.pitfalls import fit_pitfalls, table_pitfalls


def compare_methods(estimates: Estimates, twfe: bool) -> Comparison:
    """The same table under each method, with average effects beneath."""
    fits = _fits(estimates.fit)
    # Averages are comparable only over the same cells.
    everywhere = np.all([fit.effects.ok for fit in fits], axis=0)
    names = ("pooled", "overall") if estimates.study.rule.has_event_time else ("overall",)
    # The averages beneath a balanced event study use every cohort.
    selection = estimates.selection
    if estimates.by == "event_time":
        selection = replace(selection, balanced=None)
    models, overall = [], []
    for fit in fits:
        shared = fit.restricted(everywhere, "failed under another method")
        averages = {by: tabulate_aggregate(shared, by, selection) for by in names}
        exhibits = {by: _exhibit(table) for by, table in averages.items()}
        if estimates.by is None:
            main = _exhibit(estimates if fit is estimates.fit else tabulate_cells(fit))
        elif estimates.by in exhibits:
            main = exhibits[estimates.by]
        else:
            main = _exhibit(tabulate_aggregate(shared, estimates.by, estimates.selection))
        models.append(Model(fit.method.name, main, tuple(exhibits.values())))
        overall.append(averages["overall"])
    for pitfall in table_pitfalls(overall[0]):
        warn(str(pitfall))
    differences = _differences(overall)
    notes = [
        "OR is outcome regression, IPW inverse probability weighting and DR doubly robust.",
        _differences_in_words(differences),
    ]
    if len(models[0].exhibits) > 1:
        notes.append("Each average effect is tested on its own.")
    if selection != estimates.selection:
        notes.append("The average effects use every cohort.")
    if twfe:
        models.append(_twfe(estimates.fit, models[0]))
        notes.append(
            "TWFE is a different estimand: the coefficient on the current treatment in a two-way "
            "fixed effects regression on all units, with clustered, pointwise inference."
        )
    return Comparison(tuple(models), tuple(notes), differences)


def _exhibit(estimates: Estimates) -> Exhibit:
    """Without the footer's method, which heads the column."""
    exhibit = make_exhibit(estimates)
    footer = {name: text for name, text in exhibit.footer.items() if name != "Method"}
    return replace(exhibit, footer=footer)


def _fits(given: Fit) -> list[Fit]:
    fits = []
    for name, method in METHODS.items():
        try:
            fits.append(
                given if method == given.method else fit_study(given.study, method, given.settings)
            )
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
    """Each pair's difference in the overall effect. Its error comes from the joint scores."""
    fit, pairs = overall[0].fit, list(combinations(range(len(overall)), 2))
    rows = pd.concat([table.frame for table in overall], ignore_index=True)
    first, second = (rows.iloc[list(side)].reset_index() for side in zip(*pairs, strict=True))
    contrast = Differences([table.contrast for table in overall], pairs)
    std_error = difference_errors(fit.study.sample, contrast, fit.settings)
    std_error = np.where(
        first["std_error"].notna() & second["std_error"].notna(), std_error, np.nan
    )
    gap = (first["estimate"] - second["estimate"]).to_numpy()
    # Without covariates, or with saturated ones, the methods differ by rounding error alone.
    same = np.maximum(std_error, np.abs(gap)) < 1e-6 * first["std_error"].to_numpy()
    gap, std_error = np.where(same, 0.0, gap), np.where(same, 0.0, std_error)
    df = np.minimum(first["df"], second["df"]).to_numpy()
    names = [table.fit.method.name for table in overall]
    terms = [f"{names[a]} - {names[b]}" for a, b in pairs]
    return pd.DataFrame(
        {"term": terms, **pointwise_columns(gap, std_error, df, fit.study.options.level)}
    )


def _differences_in_words(differences: pd.DataFrame) -> str:
    if not differences["estimate"].any():
        return "The three methods coincide here."
    tests = (
        f"{row.term.replace('-', '=')}, {p_in_words(row.p_value)}"
        for row in differences.itertuples()
    )
    return f"Tests that the overall effects are equal: {'; '.join(tests)}."


def _twfe(fit: Fit, like: Model) -> Model:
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
        like.main,
        frame=frame,
        lines=lines,
        by="twfe",
        heading="Two-way fixed effects",
        rule="",
        covariates=(),
        pretrends="",
        footer=footer,
        remarks=(),
    )
    return Model("TWFE", exhibit)

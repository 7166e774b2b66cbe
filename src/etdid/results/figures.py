"""Gather what each kind of plot needs from a fit. Importing this imports matplotlib."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from etdid.errors import EtdidError
from etdid.model.estimates import Estimates
from etdid.report.exhibit import Model
from etdid.report.plots.canvas import Panels
from etdid.report.plots.diagnostics import plot_balance, plot_overlap
from etdid.report.plots.estimates import plot_estimates
from etdid.report.style import Style
from etdid.results import diagnostics


def draw(
    estimates: Estimates,
    model: Model,
    kind: str,
    ax: Panels,
    intervals: str | None,
    title: str | None,
    style: Style,
) -> Figure:
    """See `Result.plot`."""
    if kind == "estimates":
        return plot_estimates([model], ax, intervals, title, style)
    fit, lines = estimates.fit, model.main.lines
    study = fit.study
    if intervals != "both":
        raise EtdidError('intervals applies only to kind="estimates". Remove it.')
    if not any(design.terms for design in study.sample.designs):
        raise EtdidError(f"A plot of {kind} needs covariates. Add some after a | in the formula.")
    style = replace(style, labels=study.variables.labels, keep=style.keep or "post")
    shown = set(style.shown(lines))
    rows = estimates.shown[[line in shown for line in lines]]
    cells = np.unique(estimates.members.tocsr()[rows].indices)
    if kind == "overlap":
        cells, edges, bins = diagnostics.histograms(fit, cells)
        terms = [style.name(term) for term in study.terms(cells)]
        return plot_overlap(terms, edges, bins, ax, title)
    balance = diagnostics.balance(fit)
    balance = balance[balance["term"].isin(study.terms(cells))]
    return plot_balance(balance.assign(covariate=balance["covariate"].map(style.name)), ax, title)

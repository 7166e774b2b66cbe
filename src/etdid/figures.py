"""Gather what each kind of plot needs from a fit. Importing this imports matplotlib."""

from dataclasses import replace
from typing import Any

import numpy as np

from etdid import diagnostics
from etdid.errors import EtdidError
from etdid.fitting import Estimates
from etdid.report.exhibit import Model
from etdid.report.plot_diagnostics import plot_balance, plot_overlap
from etdid.report.plot_estimates import plot_estimates
from etdid.report.style import Style


def draw(
    estimates: Estimates,
    model: Model,
    kind: str,
    ax: Any,
    intervals: str | None,
    title: str | None,
    style: Style,
) -> Any:
    """See `Result.plot`."""
    if kind == "estimates":
        return plot_estimates([model], ax, intervals, title, style)
    fit, lines = estimates.fit, model.main.lines
    study = fit.study
    if intervals != "both":
        raise EtdidError('intervals applies only to kind="estimates". Remove it.')
    if max(map(len, study.sample.names)) == 1:
        raise EtdidError(f"A plot of {kind} needs covariates. Add some after a | in the formula.")
    style = replace(style, labels=study.variable_labels, keep=style.keep or "post")
    shown = set(style.shown(lines))
    rows = estimates.shown[[line in shown for line in lines]]
    cells = np.flatnonzero(np.isin(estimates.row_of_cell, rows))
    if kind == "overlap":
        cells, edges, bins = diagnostics.histograms(fit, cells)
        terms = [style.name(term) for term in study.terms(cells)]
        return plot_overlap(terms, edges, bins, ax, title)
    balance = diagnostics.balance(fit)
    balance = balance[balance["term"].isin(study.terms(cells))]
    return plot_balance(balance.assign(covariate=balance["covariate"].map(style.name)), ax, title)

"""Gather what each kind of plot needs from a fit. Importing this imports matplotlib."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from etdid.engine import Array, ratio
from etdid.errors import EtdidError, show
from etdid.estimation.diagnostics import Trends, mean_outcomes
from etdid.model.estimates import Estimates, make_table
from etdid.report.exhibit import TableColumn
from etdid.report.plots.canvas import Panels
from etdid.report.plots.checks import Trend, plot_trends
from etdid.report.plots.descriptives import plot_balance, plot_overlap
from etdid.report.plots.effects import plot_estimates
from etdid.report.style import Style, as_list
from etdid.results import diagnostic_frames as diagnostics
from etdid.wording.averages import axis_title
from etdid.wording.labels import make_exhibit

_MOST_COHORTS = 12


def draw(
    estimates: Estimates,
    kind: str,
    ax: Panels,
    intervals: str | None,
    title: str | None,
    style: Style,
) -> Figure:
    """See `Result.plot`."""
    fit, study = estimates.fit, estimates.study
    if kind == "estimates":
        return draw_estimates([("", estimates)], ax, intervals, title, style)
    if kind == "cells":
        cells = estimates if estimates.by is None else make_table(fit)
        return plot_estimates([TableColumn("", make_exhibit(cells))], ax, intervals, title, style)
    if intervals != "both":
        raise EtdidError('intervals applies only to kind="estimates" and "cells". Remove it.')
    style = replace(style, labels=study.variables.labels, keep=style.keep or "post")
    lines = make_exhibit(estimates).lines
    shown = set(style.shown(lines))
    rows = estimates.shown[[line in shown for line in lines]]
    chosen = np.unique(estimates.members.tocsr()[rows].indices)
    if kind == "trends":
        return _trends(estimates, chosen, ax, title, style)
    if not any(design.terms for design in study.sample.designs):
        raise EtdidError(f"A plot of {kind} needs covariates. Add some after a | in the formula.")
    if kind == "overlap":
        chosen, edges, bins = diagnostics.histograms(fit, chosen)
        terms = [style.name(term) for term in study.terms(chosen)]
        return plot_overlap(terms, edges, bins, ax, title)
    balance = diagnostics.balance(fit)
    balance = balance[balance["term"].isin(study.terms(chosen))]
    return plot_balance(balance.assign(covariate=balance["covariate"].map(style.name)), ax, title)


def draw_estimates(
    tables: Sequence[tuple[str, Estimates]],
    ax: Panels,
    intervals: str | None,
    title: str | None,
    style: Style,
) -> Figure:
    """Overlay some tables. Fits with many cohorts give event studies, unless cells are named."""
    fits = [table for _, table in tables if table.by is None and table.study.rule.has_event_time]
    crowded = any(len(np.unique(fit.study.cells.e[fit.shown])) > _MOST_COHORTS for fit in fits)
    patterns = {*as_list(style.keep), *as_list(style.drop)} - {"pre", "post", "anticipation"}
    if (
        crowded
        and len(fits) == len(tables)
        and not patterns
        and not isinstance(ax, Sequence | np.ndarray)
    ):
        tables = [(name, _event_study(table)) for name, table in tables]
    models = [TableColumn(name, make_exhibit(table)) for name, table in tables]
    return plot_estimates(models, ax, intervals, title, style)


def _event_study(estimates: Estimates) -> Estimates:
    with estimates.fit.working():
        return make_table(estimates.fit, "event_time")


def _trends(
    estimates: Estimates, chosen: Array, ax: Panels, title: str | None, style: Style
) -> Figure:
    """A panel for each cohort; or, for an aggregate or many cohorts, their mean by event time."""
    study, effects = estimates.study, diagnostics.weighted(estimates.fit)
    wanted = np.isin(np.arange(len(study.cells)), chosen) & effects.ok & ~study.cells.is_pre
    if not wanted.any():
        raise EtdidError(
            "A plot of trends needs post-treatment cells. Loosen keep, drop or window."
        )
    scheme, rule = study.scheme, study.rule
    trends = mean_outcomes(study.sample, effects, wanted, len(scheme.periods))
    first, periods = study.cells[trends.first], np.arange(len(scheme.periods))
    origin = rule.start(first.e) if rule.has_event_time else first.s + 1
    clock = scheme.periods.times(calendar=False)
    window = estimates.selection.window or estimates.options.window
    if window and window[0] is not None and not estimates.selection.calendar:
        trends.weight[clock - clock[origin, None] < window[0] - 1] = 0
    ylabel = f"Mean {style.name(study.spec.outcome.label)}"
    if len(first) <= _MOST_COHORTS and estimates.by != "event_time":
        ticks, panels = [show(label) for label in scheme.periods.labels], []
        for i, e in enumerate(first.e.tolist()):
            means = np.where(
                trends.weight[i] > 0, trends.level[:, i, None] + trends.change[:, i], np.nan
            )
            name = style.name(rule.heading(scheme.intensities[e], rule.direction_of(e)))
            panels.append(Trend(name, periods, means, first.s[i]))
        return plot_trends(
            panels, dict(enumerate(ticks)), (style.name("Period"), ylabel, title), ax
        )
    words = np.array([rule.direction_of(e) for e in first.e.tolist()])
    panels = [
        _pooled(
            trends,
            words == word,
            clock - clock[origin, None],
            first.s,
            style.name(f"Moves {word}" if word else ""),
        )
        for word in dict.fromkeys(words.tolist())
    ]
    ticks_at = {lag: str(lag) for panel in panels for lag in panel.x.tolist()}
    xlabel = axis_title(study, "event_time")
    return plot_trends(panels, ticks_at, (style.name(xlabel), ylabel, title), ax)


def _pooled(trends: Trends, cohorts: Array, lag: Array, base: Array, name: str) -> Trend:
    """`lag` is the event time of each cohort in each period."""
    cohort, period = np.nonzero(trends.weight * cohorts[:, None])
    lags, at = np.unique(lag[cohort, period], return_inverse=True)
    weight, size = trends.weight[cohort, period], trends.weight.max(axis=1) * cohorts
    changes = [np.bincount(at, weight * change[cohort, period]) for change in trends.change]
    means = (trends.level @ size / size.sum())[:, None] + ratio(changes, np.bincount(at, weight))
    return Trend(name, lags, means, int(np.median(lag[cohorts, base[cohorts]])))

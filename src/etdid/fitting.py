"""Estimate a Study by one method, and make the table of its cells or of an aggregate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etdid.arrays import Array, ratio
from etdid.data.values import show
from etdid.estimation.effects import Effects, estimate_effects
from etdid.estimation.grid import MOVERS, STAYERS
from etdid.estimation.headcount import Headcount, count_heads
from etdid.estimation.screening import OK
from etdid.inestimable import nothing_estimable
from etdid.inference.aggregates import group_cells
from etdid.inference.bands import inference_columns
from etdid.inference.borrowing import borrow
from etdid.inference.contrasts import Contrast
from etdid.inference.freedom import working_model
from etdid.inference.hypotheses import Support
from etdid.inference.targets import Target, average_target, cell_target
from etdid.inference.uncertainty import Settings, Uncertainty, measure
from etdid.study import Study


@dataclass(frozen=True)
class Fit:
    """A Study under one method."""

    study: Study
    method: str
    settings: Settings
    effects: Effects


@dataclass(frozen=True)
class Estimates:
    """One table. `shown` gives its rows' places in the contrast; `ok` marks those with inference.

    `uncertainty` and `support` cover the `ok` rows only. `row_of_cell` is each cell's row
    in the contrast, or negative if it takes no part.
    """

    fit: Fit
    by: str | None
    balanced: Any
    frame: pd.DataFrame
    contrast: Contrast
    shown: Array
    ok: Array
    is_pre: Array
    row_of_cell: Array
    uncertainty: Uncertainty
    support: Support
    heads: Headcount


def fit_study(study: Study, method: str, settings: Settings) -> Fit:
    """Estimate every cell, or explain why none can be."""
    if not study.has_movers.any():
        raise nothing_estimable(study, [])
    options = study.options
    link, trim = ("logit", None) if method == "or" else (options.link, options.trim)
    effects = estimate_effects(study.sample, method, link, trim)
    post = study.has_movers & ~study.is_pre
    judged = post if post.any() else study.has_movers
    if not effects.ok[judged].any():
        raise nothing_estimable(study, effects.status[judged].tolist())
    return Fit(study, method, settings, effects)


def restricted(fit: Fit, allowed: Array, reason: str) -> Fit:
    """The fit with only the allowed cells left standing."""
    effects = fit.effects
    ok = effects.ok & allowed
    status = np.where(effects.ok & ~allowed, reason, effects.status)
    estimate = np.where(ok, effects.estimate, np.nan)
    return replace(fit, effects=replace(effects, ok=ok, status=status, estimate=estimate))


def tabulate_cells(fit: Fit) -> Estimates:
    """A row for each cell that has movers."""
    study = fit.study
    shown = np.flatnonzero(study.has_movers)
    target = cell_target(study.sample, fit.effects)
    rows = _Rows(
        columns=study.cell_columns(shown),
        shown=shown,
        status=fit.effects.status[shown],
        is_pre=study.is_pre[shown],
        row_of_cell=np.where(study.has_movers, np.arange(len(study.cells)), -1),
        family=study.sample.grid.e[shown] * (study.scheme.rule.kind in ("event", "dose")),
    )
    return _estimates(fit, None, None, target, rows)


def tabulate_aggregate(fit: Fit, by: str, balanced: Any = None) -> Estimates:
    """A row for each average of cells."""
    study, effects = fit.study, fit.effects
    grouping = group_cells(study.scheme, study.cells, study.has_movers, effects.ok, by, balanced)
    target = average_target(study.sample, effects, grouping.group, grouping.row)
    keys = grouping.keys
    terms = keys if by in ("overall", "pooled") else [f"{by}({show(key)})" for key in keys]
    rows = _Rows(
        columns={"term": terms, by: keys},
        shown=np.arange(len(keys)),
        status=np.where(np.isnan(target.estimate), "every cell failed", OK).astype(object),
        is_pre=grouping.is_pre,
        row_of_cell=grouping.row_of_cell(),
        family=np.zeros(len(keys), dtype=int),
    )
    return _estimates(fit, by, balanced, target, rows)


@dataclass(frozen=True)
class _Rows:
    columns: dict[str, Any]
    shown: Array
    status: Array
    is_pre: Array
    row_of_cell: Array
    family: Array


def _lost_shares(fit: Fit, rows: _Rows) -> Array:
    """The share of each row's movers, counted by weight in each of its cells, in failed cells."""
    cells = rows.row_of_cell >= 0
    weight, row = fit.effects.weight[MOVERS, cells], rows.row_of_cell[cells]
    shares = ratio(np.bincount(row, weight * ~fit.effects.ok[cells]), np.bincount(row, weight))
    return np.asarray(shares[rows.shown])


def _estimates(fit: Fit, by: str | None, balanced: Any, target: Target, rows: _Rows) -> Estimates:
    sample, effects = fit.study.sample, fit.effects
    contrast = Contrast(effects, target, working_model(sample, effects, target))
    uncertainty = measure(sample, contrast, fit.settings, borrow(sample, effects, target))
    refusals = uncertainty.refusals[rows.shown]
    status = np.where((rows.status == OK) & (refusals != ""), refusals, rows.status)
    ok = status == OK
    estimated = rows.shown[ok]
    uncertainty = uncertainty.take(estimated)
    columns = dict(rows.columns)
    numbers = inference_columns(target.estimate[estimated], uncertainty, fit.study.options.level)
    for name, values in numbers.items():
        columns[name] = np.full(len(ok), np.nan)
        columns[name][ok] = values
    columns["estimate"] = target.estimate[rows.shown]
    columns["n_movers"] = target.counts[MOVERS, rows.shown]
    columns["n_stayers"] = target.counts[STAYERS, rows.shown]
    columns["status"] = status.tolist()
    lost = _lost_shares(fit, rows)
    if by is not None and lost.any():
        columns["lost_share"] = lost
    movers = (
        target.mover_clusters
        if target.mix is None
        else ((target.mix > 0) * target.mover_clusters).max(axis=1)
    )
    support = Support(rows.family[ok], movers[estimated], sample.moments.n_clusters)
    return Estimates(
        fit, by, balanced, pd.DataFrame(columns), contrast, rows.shown, ok, rows.is_pre,
        rows.row_of_cell, uncertainty, support, count_heads(sample, effects.steps, target.used),
    )  # fmt: skip

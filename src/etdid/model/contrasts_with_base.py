"""Make an event study ready for a sensitivity analysis, or say why it cannot be."""

from dataclasses import replace

import numpy as np

from etdid.aggregation.selection import AggregateOptions
from etdid.engine import Array
from etdid.errors import EtdidError, is_whole, listing
from etdid.estimation.blocks import ROLES
from etdid.estimation.sample import with_cells
from etdid.model.estimates import Estimates, make_table, uncertainty_of_sum
from etdid.model.fit import fit_study
from etdid.sensitivity.event_study import EventStudy
from etdid.treatment.cell_options import choose_cells
from etdid.treatment.cells import Cells


def with_base(estimates: Estimates) -> Estimates:
    """Return an event study as contrasts with the base, over every period that its rows read."""
    if estimates.by != "event_time":
        raise EtdidError(
            'sensitivity() works on an event study: fit.aggregate("event_time").sensitivity().'
        )
    if estimates.selection.per_dose:
        raise EtdidError(
            "Effects per dose have a different scale at each event time, so a trend in them has no "
            "meaning. Use per_dose=False."
        )
    fit, study, selection = estimates.fit, estimates.study, estimates.selection
    if study.options.pretrends == "long":
        return estimates
    options = replace(study.options, pretrends="long")
    if study.options.pretrends is None:
        try:
            cells = choose_cells(study.scheme, options.cell_options)
        except EtdidError as error:
            raise EtdidError(f"sensitivity() needs contrasts with the base, and {error}") from None
    else:
        cells = _against_base(study.cells[estimates.cells])
        selection = AggregateOptions(calendar=selection.calendar)  # The rest has chosen the cells.
    sample = with_cells(study.sample, study.scheme, cells, study.tally)
    refit = fit_study(
        replace(study, options=options, sample=sample), fit.method, fit.inference_options
    )
    return make_table(replace(refit, by_period=fit.by_period), "event_time", selection)


def _against_base(cells: Cells) -> Cells:
    """The same cells, with a contrast with the base for each end of each one-period pre-trend."""
    pre = cells[cells.is_pre]
    ends = [np.c_[pre.t, pre.s, end, pre.e, pre.sign] for end in (pre.late, pre.early)]
    long = np.unique(np.vstack(ends), axis=0)
    t, s, r, e, sign = long[long[:, 2] != long[:, 1]].T
    post = cells[~cells.is_pre]
    made = Cells(*map(np.concatenate, zip((t, s, r, e, r, s, sign), post.columns(), strict=True)))
    return made[np.lexsort((made.r, made.s, made.t, ~made.is_pre, made.e))]


def event_study(estimates: Estimates, target: object) -> EventStudy:
    """Return the estimated rows of a table of contrasts with the base, and their places in time."""
    scheme, cells = estimates.study.scheme, estimates.study.cells[estimates.row_weights.used]
    at_base = scheme.base_times(cells, estimates.selection.calendar)
    if np.ptp(at_base) > 0 or estimates.is_forced.any():
        raise EtdidError(
            "sensitivity() needs every cohort's base at one event time, and free pre-trends. "
            "Remove base=, cells= and lagged outcomes, or keep to cohorts whose last period with "
            "outcomes before the move is equally far from it."
        )
    ok, every_lag = estimates.ok, np.array(estimates.keys)
    if len(lacking := every_lag[~ok & ~np.isnan(estimates.estimate)]):
        raise EtdidError(
            f"sensitivity() needs every row's error, and event times {listing(lacking)} "
            "have no interval. Leave them out with window= in aggregate()."
        )
    lags = every_lag[ok]
    n_pre = int(np.sum(lags < at_base[0]))
    if not n_pre or not (lags >= 0).any():
        raise EtdidError(
            f"sensitivity() needs contrasts with the base, at event time {at_base[0]:g}, on both "
            f"sides of the base, and these are at {listing(lags, 12)}. Change window=."
        )
    spacing, weights = _spacing(estimates, n_pre), _target(lags, target)
    error = estimates.estimate_uncertainty()
    own, covariance = uncertainty_of_sum(estimates, weights), error.covariance()
    variance = weights @ covariance @ weights
    if not (variance > 0 and own.std_error.item() > 0):
        raise EtdidError("The target has no sampling error, so sensitivity() cannot apply.")
    # The target keeps the standard error that average() gives it, and the rows their correlations.
    scale = np.where(np.arange(len(lags)) >= n_pre, own.std_error.item() / np.sqrt(variance), 1)
    by_cell = estimates.study.sample.moments.cluster_concentration[list(ROLES)].sum(axis=0)
    return EventStudy(
        beta=estimates.estimate[ok],
        covariance=covariance * scale * scale[:, None],
        df=error.df,
        n_pre=n_pre,
        weights=weights,
        effect_df=own.df.item(),
        spacing=spacing,
        concentration=(estimates.row_weights.loadings.power(2) @ by_cell)[ok],
    )


def _spacing(estimates: Estimates, n_pre: int) -> Array:
    """The time from each row to the next, the base among them, in the panel's shortest step."""
    cells, elapsed = estimates.study.cells, estimates.study.scheme.periods.elapsed()
    entries = estimates.row_weights.loadings.tocoo()
    of_cells = (elapsed[cells.late] - elapsed[cells.s])[entries.col]
    distance = np.zeros(len(estimates.ok))
    distance[entries.row] = of_cells
    spacing = np.diff(np.insert(distance[estimates.ok], n_pre, 0))
    if not np.allclose(of_cells, distance[entries.row], rtol=0.01) or (spacing <= 0).any():
        raise EtdidError(
            "The periods are unevenly spaced, so one event time lies at different distances from "
            "the base for different cohorts, and sensitivity() cannot tell a trend's size there. "
            "Keep to evenly spaced periods, or to one cohort and its stayers."
        )
    return spacing


def _target(lags: Array, target: object) -> Array:
    chosen = lags >= 0
    if not (isinstance(target, str) and target == "average"):
        chosen = chosen & (
            lags == target if is_whole(target) or isinstance(target, float) else False
        )
    if not chosen.any():
        raise EtdidError(
            f'target={target!r} is not an option. Use "average", or one of the event times '
            f"{listing(lags[lags >= 0], 12)}."
        )
    return np.asarray(chosen / chosen.sum())

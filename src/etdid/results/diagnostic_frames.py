"""Diagnostics of a fit, as labelled DataFrames."""

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.estimation import diagnostics
from etdid.estimation.estimator import Effects, estimate_effects
from etdid.estimation.models import METHODS
from etdid.inference.scores import scores_by_id
from etdid.inference.uncertainty import check_rows
from etdid.model.estimates import Estimates
from etdid.model.fit import Fit
from etdid.model.study import Study

_BINS = 20


def cell_frame(study: Study, cells: Array, columns: dict[str, Array]) -> pd.DataFrame:
    """Some cells' labels and counts, beside columns that are indexed by cell."""
    counts = dict(zip(("n_movers", "n_stayers"), study.sample.moments.units, strict=False))
    if study.sample.grid.matched is not None:
        counts["n_unmatched"] = study.sample.sitting_out.units
    chosen = {name: values[cells] for name, values in (counts | columns).items()}
    return pd.DataFrame(study.cell_columns(cells) | chosen)


def shares(fit: Fit) -> pd.DataFrame:
    """See `Result.shares`."""
    study = fit.study
    columns = diagnostics.share_columns(study.sample, study.options.level)
    return cell_frame(study, np.flatnonzero(study.has_movers), columns)


def weighted(fit: Fit) -> Effects:
    """The fit's propensity weights; for OR, which has none, those that IPW would use."""
    if fit.method.reweights:
        return fit.effects
    return estimate_effects(fit.study.sample, METHODS["ipw"], "logit", None)


def balance(fit: Fit) -> pd.DataFrame:
    """See `Result.balance`."""
    names, columns = diagnostics.balance_columns(fit.study.sample, weighted(fit))
    cells = np.flatnonzero(fit.study.has_movers)
    labels = fit.study.cell_columns(np.repeat(cells, len(names))) | {
        "covariate": names * len(cells)
    }
    return pd.DataFrame(labels | {name: values[cells].ravel() for name, values in columns.items()})


def overlap(fit: Fit) -> pd.DataFrame:
    """See `Result.overlap`."""
    effects = weighted(fit)
    columns = diagnostics.overlap_columns(fit.study.sample, effects)
    columns |= {"n_trimmed": effects.stayers.trimmed, "status": effects.status}
    return cell_frame(fit.study, np.flatnonzero(fit.study.has_movers), columns)


def histograms(fit: Fit, cells: Array) -> tuple[Array, Array, Array]:
    """Those of the cells that have a propensity model, their bins' edges, and the histograms."""
    sample, effects = fit.study.sample, weighted(fit)
    cells = cells[effects.ok[cells]]
    if not len(cells):
        raise EtdidError("None of these cells has a propensity model. See overlap() for why.")
    ranges = diagnostics.overlap_columns(sample, effects)
    top = np.maximum(ranges["mover_max"], ranges["stayer_max"])[cells]
    edges = np.linspace(0, np.minimum(1.0, top * 1.02), _BINS + 1, axis=1)
    return cells, edges, diagnostics.propensity_histograms(sample, effects, cells, edges)


def influence(estimates: Estimates) -> pd.DataFrame:
    """See `Result.influence`."""
    check_rows(len(estimates.shown))
    sample, inputs = estimates.study.sample, estimates.fitted_rows.score_inputs
    ids, scores = scores_by_id(sample, inputs, estimates.shown, by_unit=True)
    units = ids[0].append(ids[1:])
    scores[~estimates.ok] = np.nan
    frame = pd.DataFrame(scores.T, units, pd.Index(estimates.terms, name="term"), copy=False)
    return frame.sort_index(
        key=lambda ids: ids.astype(str) if "mixed" in ids.inferred_type else ids
    )

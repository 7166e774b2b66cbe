"""Tables whose rows are linear combinations of another's."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.inference.aggregates import AVERAGE, COMBINATION
from etdid.inference.restrictions import read_restrictions
from etdid.inference.targets import Reweighting
from etdid.model.estimates import Estimates
from etdid.model.fit import Fit
from etdid.model.tables import tabulate
from etdid.treatment.choice import Window, check_window, in_window


def headline(estimates: Estimates) -> Estimates:
    """The average effect that sums up a table."""
    if estimates.by is None:
        by = "pooled" if estimates.study.rule.has_event_time else "overall"
        return tabulate(estimates.fit, by)
    return estimates if len(estimates.shown) == 1 else average(estimates, None)


def average(estimates: Estimates, window: Window | None) -> Estimates:
    """See `Result.average`."""
    if estimates.by is None:
        raise EtdidError(
            "average() takes the mean of an aggregate's rows. Call it on one, as in "
            'fit.aggregate("event_time").average(), or use aggregate("pooled").'
        )
    if window is not None and estimates.by != "event_time":
        if estimates.parent:
            raise EtdidError("These rows have no event times. Give window= to aggregate().")
        selection = replace(estimates.selection, window=check_window(window))
        estimates, window = tabulate(estimates.fit, estimates.by, selection), None
    wanted = ~estimates.is_pre
    if estimates.by == "event_time":
        lags = np.array(estimates.keys)
        wanted = wanted & (lags >= 0) & in_window(lags, check_window(window or (None, None)))
    chosen = wanted & estimates.ok
    if not chosen.any():
        raise EtdidError("There is no post-treatment estimate to average. Widen window=.")
    by_movers = estimates.by == "intensity"
    size = chosen * (estimates.units.mover_weight if by_movers else 1.0)
    result = _combined(estimates, size[None] / size.sum(), wanted[None], AVERAGE, (AVERAGE,))
    if by_movers:  # Those weights are estimated.
        gain = np.where(chosen, estimates.estimate - result.estimate, 0) / size.sum()
        weighting = Reweighting(sparse.csc_array(estimates.target.squares.sign()), gain)
        result = replace(result, target=replace(result.target, reweighting=weighting))
    return result.settled()


def under(estimates: Estimates, fit: Fit) -> Estimates:
    """The same table for another fit of the same study."""
    if estimates.by is None:
        return tabulate(fit)
    if estimates.parent is None or estimates.weights is None:
        return tabulate(fit, estimates.by, estimates.selection)
    parent, weights = under(estimates.parent, fit), estimates.weights
    if estimates.target.reweighting:
        return average(parent, None)
    parent.check_estimated(weights)
    return _combined(parent, weights, weights != 0, estimates.by, estimates.keys).settled()


def combination(estimates: Estimates, rows: object) -> Estimates:
    """See `Result.combine`."""
    if not isinstance(rows, Mapping) or not rows:
        raise EtdidError(
            f'combine takes a dict of names and combinations, as in {{"twice": '
            f'"2 * {estimates.terms[0]}"}}.'
        )
    if estimates.target.reweighting:
        raise EtdidError("This average has estimated weights. Combine the rows that it averages.")
    weights = np.vstack([_weights(estimates, name, form) for name, form in rows.items()])
    estimates.check_estimated(weights)
    return _combined(estimates, weights, weights != 0, COMBINATION, tuple(rows)).settled()


def _weights(estimates: Estimates, name: object, form: object) -> Array:
    matrix, constant = read_restrictions(form, None, estimates.terms)
    if len(matrix) > 1 or constant.any() or not matrix.any() or "=" in _outside(form, estimates):
        raise EtdidError(
            f"{name!r} must be one weighted sum of terms, with no = and no constant, as in "
            f'"{estimates.terms[-1]} - {estimates.terms[0]}".'
        )
    return matrix


def _outside(form: object, estimates: Estimates) -> str:
    """A combination's text, less the terms' own names."""
    text = form if isinstance(form, str) else ""
    for term in estimates.terms:
        text = text.replace(term, "")
    return text


def _combined(
    parent: Estimates, weights: Array, takes_in: Array, by: str, keys: tuple[object, ...]
) -> Estimates:
    place = sparse.eye_array(len(parent.target), format="csr")[parent.shown]
    target = parent.target.combined(sparse.csr_array(weights) @ place)
    members = sparse.csc_array((sparse.csr_array(takes_in * 1.0) @ place @ parent.members).sign())
    shown = np.arange(len(keys))
    return Estimates(
        parent.fit, target, shown, members, by, keys, parent.selection, parent, weights
    )

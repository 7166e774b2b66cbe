"""Which cells go into which row of each aggregate."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from etdid.arrays import Array
from etdid.errors import EtdidError
from etdid.inference.targets import LEFT_OUT
from etdid.treatment.cells import POST, Cell, Scheme

AGGREGATES = ("time", "event_time", "intensity", "overall", "pooled")


@dataclass(frozen=True)
class Grouping:
    """Each cell's group, each group's row, and each row's key and whether it is a pre-trend."""

    group: Array
    row: Array
    keys: list[Any]
    is_pre: Array

    def row_of_cell(self) -> Array:
        """Each cell's row, or LEFT_OUT."""
        return np.where(self.group == LEFT_OUT, LEFT_OUT, self.row[self.group])


def group_cells(
    scheme: Scheme, cells: Sequence[Cell], has_movers: Array, ok: Array, by: str, balanced: Any
) -> Grouping:
    """Lay out one aggregate over the cells that have movers."""
    t, _, r, e = np.array(cells).T
    chosen = has_movers
    if by == "event_time" or balanced is not None:
        lag = _event_times(scheme, cells)
    if balanced is not None:
        chosen = _balanced(lag, e, chosen, ok, balanced)
    if by == "event_time":
        lags, group = _numbered(lag, chosen)
        is_pre = np.bincount(group[chosen], r[chosen] == POST) == 0
        return Grouping(group, np.arange(len(lags)), lags, is_pre)
    post = chosen & (r == POST) & ~np.array([scheme.is_anticipation(cell) for cell in cells])
    if not post.any():
        raise EtdidError(
            "This fit has no cell from the first treatment on. Widen window= or add to cells=."
        )
    if by == "intensity":
        codes, row = _numbered(e, post)
        keys = [scheme.intensity(code) for code in codes]
        group = np.where(post, np.arange(len(cells)), LEFT_OUT)
        return Grouping(group, np.maximum(row, 0), keys, np.zeros(len(keys), dtype=bool))
    times, group = _numbered(t * (by != "pooled"), post)
    if by == "time":
        keys = [scheme.periods.labels[time] for time in times]
        return Grouping(group, np.arange(len(keys)), keys, np.zeros(len(keys), dtype=bool))
    return Grouping(group, np.zeros(len(times), dtype=int), [by], np.array([False]))


def _numbered(values: Array, chosen: Array) -> tuple[list[int], Array]:
    distinct = np.unique(values[chosen])
    return distinct.tolist(), np.where(chosen, np.searchsorted(distinct, values), LEFT_OUT)


def _event_times(scheme: Scheme, cells: Sequence[Cell]) -> Array:
    if scheme.rule.kind != "event":
        raise EtdidError(
            'by="event_time" needs the rule "event", where e is the first treatment period. '
            'Use by="time" or by="intensity", or refit with et(d, "event").'
        )
    return np.array([scheme.event_time(cell) for cell in cells])


def _balanced(lag: Array, cohort: Array, chosen: Array, ok: Array, balanced: Any) -> Array:
    """The cells of the cohorts that have an estimate at every event time of the span."""
    low, high, earliest = _span(balanced, lag[chosen & (lag >= 0)])
    inside = ok & (lag >= low) & (lag <= high)
    whole = [e for e in np.unique(cohort) if len(set(lag[inside & (cohort == e)])) > high - low]
    if not whole:
        raise EtdidError(
            f"No cohort has an estimate at every event time from {low} to {high}. "
            "Give balanced= a shorter span."
        )
    return np.asarray(chosen & np.isin(cohort, whole) & (lag >= earliest) & (lag <= high))


def _span(balanced: Any, post_lags: Array) -> tuple[int, int, float]:
    """The event times that a cohort must cover, and the earliest one to show."""
    if balanced is True and len(post_lags):
        return int(post_lags.min()), int(post_lags.max()), -np.inf
    if isinstance(balanced, Integral) and int(balanced) >= 0:
        return 0, int(balanced), -np.inf
    pair = isinstance(balanced, tuple | list) and len(balanced) == 2
    if pair and all(isinstance(end, Integral) for end in balanced) and balanced[0] <= balanced[1]:
        return balanced[0], balanced[1], balanced[0]
    raise EtdidError(
        f"balanced={balanced!r} is not an option. Use the last event time, as in balanced=2, "
        "a pair (first, last), or True for every post-treatment event time."
    )

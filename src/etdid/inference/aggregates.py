"""Which cells go into which row of each aggregate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from etdid.engine import Array
from etdid.errors import EtdidError, is_whole, show
from etdid.inference.targets import LEFT_OUT
from etdid.treatment.cells import Cells
from etdid.treatment.scheme import Scheme

Balanced = int | tuple[int, int] | None


@dataclass(frozen=True)
class Grouping:
    """Cells pool into groups by mover share, and a row is the plain mean of its groups."""

    group: Array  # by cell, or LEFT_OUT
    row: Array  # by group
    keys: list[object]  # by row

    def row_of_cell(self) -> Array:
        """Each cell's row, or LEFT_OUT."""
        return np.where(self.group == LEFT_OUT, LEFT_OUT, self.row[self.group])


def _numbered(values: Array, chosen: Array) -> tuple[list[int], Array]:
    distinct = np.unique(values[chosen])
    return distinct.tolist(), np.where(chosen, np.searchsorted(distinct, values), LEFT_OUT)


def _treated(scheme: Scheme, cells: Cells, chosen: Array) -> Array:
    """The chosen cells from the real first treatment on."""
    treated = chosen & ~cells.is_pre & ~scheme.is_anticipation(cells)
    if not treated.any():
        raise EtdidError(
            "This fit has no cell from the first treatment on. Widen window= or add to cells=."
        )
    return np.asarray(treated)


def _by_time(scheme: Scheme, cells: Cells, chosen: Array) -> Grouping:
    times, group = _numbered(cells.t, _treated(scheme, cells, chosen))
    return Grouping(group, np.arange(len(times)), [scheme.periods.labels[t] for t in times])


def _by_event_time(scheme: Scheme, cells: Cells, chosen: Array) -> Grouping:
    if not scheme.rule.has_event_time:
        raise EtdidError(
            'by="event_time" needs the rule "event", where e is the first treatment period. '
            'Use by="time" or by="intensity", or refit with et(d, "event").'
        )
    lags, group = _numbered(scheme.event_times(cells), chosen)
    return Grouping(group, np.arange(len(lags)), list(lags))


def _by_intensity(scheme: Scheme, cells: Cells, chosen: Array) -> Grouping:
    treated = _treated(scheme, cells, chosen)
    codes, row = _numbered(cells.e, treated)
    group = np.where(treated, np.arange(len(cells)), LEFT_OUT)
    return Grouping(group, np.maximum(row, 0), [scheme.intensities[code] for code in codes])


def _overall(scheme: Scheme, cells: Cells, chosen: Array) -> Grouping:
    by_time = _by_time(scheme, cells, chosen)
    return Grouping(by_time.group, np.zeros_like(by_time.row), ["overall"])


def _pooled(scheme: Scheme, cells: Cells, chosen: Array) -> Grouping:
    group = np.where(_treated(scheme, cells, chosen), 0, LEFT_OUT)
    return Grouping(group, np.array([0]), ["pooled"])


AGGREGATES: dict[str, Callable[[Scheme, Cells, Array], Grouping]] = {
    "time": _by_time,
    "event_time": _by_event_time,
    "intensity": _by_intensity,
    "overall": _overall,
    "pooled": _pooled,
}


def term(by: str, key: object) -> str:
    """A row's name. An aggregate with a single row has its own name for a key."""
    return by if key == by else f"{by}({show(key)})"


def balance(scheme: Scheme, cells: Cells, chosen: Array, ok: Array, balanced: object) -> Array:
    """The chosen cells of the cohorts that have an estimate at every event time of the span."""
    _by_event_time(scheme, cells, chosen)
    lag, cohort = scheme.event_times(cells), cells.e
    low, high, earliest = _span(balanced, lag[chosen & (lag >= 0)])
    inside = ok & (lag >= low) & (lag <= high)
    whole = [e for e in np.unique(cohort) if len(set(lag[inside & (cohort == e)])) > high - low]
    if not whole:
        raise EtdidError(
            f"No cohort has an estimate at every event time from {low} to {high}. "
            "Give balanced= a shorter span."
        )
    return np.asarray(chosen & np.isin(cohort, whole) & (lag >= earliest) & (lag <= high))


def _span(balanced: object, post_lags: Array) -> tuple[int, int, float]:
    """The event times that a cohort must cover, and the earliest one to show."""
    if balanced is True and len(post_lags):
        return int(post_lags.min()), int(post_lags.max()), -np.inf
    if is_whole(balanced, allow_bool=True) and balanced >= 0:
        return 0, int(balanced), -np.inf
    match balanced:
        case [first, last] if is_whole(first, True) and is_whole(last, True) and first <= last:
            return first, last, first
    raise EtdidError(
        f"balanced={balanced!r} is not an option. Use the last event time, as in balanced=2, "
        "a pair (first, last), or True for every post-treatment event time."
    )

"""Which cells go into which row of each aggregate."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from etdid.aggregation.row_weights import LEFT_OUT
from etdid.aggregation.selection import AggregateOptions, need_event_time
from etdid.engine import Array
from etdid.errors import EtdidError, plain, show
from etdid.treatment.cells import Cells
from etdid.treatment.scheme import Scheme

AVERAGE, COMBINATION = "average", "combination"  # The tables that are made from another's rows.


@dataclass(frozen=True)
class Grouping:
    """Cells pool into groups by mover share, and a row is the plain mean of its groups."""

    group: Array  # by cell, or LEFT_OUT
    row: Array  # by group
    keys: list[Hashable]  # by row

    def row_of_cell(self) -> Array:
        """Each cell's row, or LEFT_OUT."""
        return np.where(self.group == LEFT_OUT, LEFT_OUT, self.row[self.group])

    def members(self) -> sparse.csc_array:
        """The cells of each row, failed or not, as (rows, cells)."""
        cells = np.flatnonzero(self.group != LEFT_OUT)
        place = self.row[self.group[cells]], cells
        return sparse.csc_array((np.ones(len(cells)), place), (len(self.keys), len(self.group)))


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


def _by_time(scheme: Scheme, cells: Cells, chosen: Array, selection: AggregateOptions) -> Grouping:
    times, group = _numbered(cells.t, _treated(scheme, cells, chosen))
    return Grouping(group, np.arange(len(times)), [scheme.periods.labels[t] for t in times])


def _by_event_time(
    scheme: Scheme, cells: Cells, chosen: Array, selection: AggregateOptions
) -> Grouping:
    need_event_time(scheme, 'by="event_time"')
    lags, group = _numbered(scheme.event_times(cells, selection.calendar), chosen)
    return Grouping(group, np.arange(len(lags)), [plain(lag) for lag in lags])


def _by_intensity(
    scheme: Scheme, cells: Cells, chosen: Array, selection: AggregateOptions
) -> Grouping:
    """The two directions of one cohort are pooled in each period."""
    treated, size = _treated(scheme, cells, chosen), len(scheme.periods)
    keys, group = _numbered(
        (scheme.rule.cohort(cells.e) * size + cells.t) * size + cells.s, treated
    )
    codes, row = np.unique(np.array(keys) // size**2, return_inverse=True)
    return Grouping(group, row, [scheme.intensities[code] for code in codes])


def _by_direction(
    scheme: Scheme, cells: Cells, chosen: Array, selection: AggregateOptions
) -> Grouping:
    if not scheme.rule.direction_of(1):
        raise EtdidError(
            'by="direction" needs a rule that tells moves up from moves down. '
            'Refit with et(d, "switch").'
        )
    signs, group = _numbered(-cells.sign, _treated(scheme, cells, chosen))
    return Grouping(group, np.arange(len(signs)), ["up" if sign < 0 else "down" for sign in signs])


def _overall(scheme: Scheme, cells: Cells, chosen: Array, selection: AggregateOptions) -> Grouping:
    by_time = _by_time(scheme, cells, chosen, selection)
    return Grouping(by_time.group, np.zeros_like(by_time.row), ["overall"])


def _pooled(scheme: Scheme, cells: Cells, chosen: Array, selection: AggregateOptions) -> Grouping:
    group = np.where(_treated(scheme, cells, chosen), 0, LEFT_OUT)
    return Grouping(group, np.array([0]), ["pooled"])


AGGREGATES: dict[str, Callable[[Scheme, Cells, Array, AggregateOptions], Grouping]] = {
    "time": _by_time,
    "event_time": _by_event_time,
    "intensity": _by_intensity,
    "overall": _overall,
    "pooled": _pooled,
    "direction": _by_direction,
}


def term(by: str, key: object) -> str:
    """A row's name. An aggregate with a single row has its own name for a key."""
    return str(key) if by in (key, COMBINATION) else f"{by}({show(key)})"

"""The cells as arrays, with the first steps that they share."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from etdid.arrays import Array
from etdid.treatment.cells import POST, Cell, Scheme

MOVERS, STAYERS = 0, 1


@dataclass(frozen=True)
class Grid:
    """Cell c compares Y[late[c]] - Y[early[c]] between its movers and its stayers.

    `stayer_twin[c]` is the first cell with the same stayers and `twin[c]` the first with the
    same movers too. Work that depends only on those units is done once, in the twin.
    """

    t: Array
    s: Array
    e: Array
    late: Array
    early: Array
    twin: Array
    stayer_twin: Array

    def __len__(self) -> int:
        return len(self.t)

    def twins(self, role: int) -> Array:
        """For each cell, the first cell that has the same units in this role."""
        return self.twin if role == MOVERS else self.stayer_twin

    def members(self, role: int, cells: Array, path: Array, seen: Array | None) -> Array:
        """Whether each unit has this role in each cell, as (cells, units)."""
        wanted = self.e[cells, None].astype(path.dtype) if role == MOVERS else 0
        mask = path[self.t[cells]] == wanted
        mask &= path[self.s[cells]] == 0
        if seen is not None:
            mask &= seen[self.late[cells]]
            mask &= seen[self.early[cells]]
        return np.asarray(mask)


def make_grid(
    cells: Sequence[Cell], scheme: Scheme, long: bool, has_gaps: Array, absorbing: bool
) -> Grid:
    """Lay out the cells.

    `has_gaps` marks the periods with a missing outcome. `absorbing` says that a comparison unit
    at t is known to have been one at every s, so that the stayers depend on t alone.
    """
    t, s, r, e = list(np.array(cells, dtype=int).reshape(-1, 4).T)
    late: Array = np.asarray(np.where(r == POST, t, r))
    early = np.where((r == POST) | long, s, scheme.observed_by(r - 1))
    needs = [
        frozenset(period for period in pair if has_gaps[period])
        for pair in zip(late.tolist(), early.tolist(), strict=True)
    ]
    twin = _first_alike(zip(t.tolist(), s.tolist(), e.tolist(), needs, strict=True))
    stayer_twin = _first_alike(zip(t.tolist(), (s * (not absorbing)).tolist(), needs, strict=True))
    return Grid(t, s, e, late, early, twin, stayer_twin)


def _first_alike(keys: Iterable[Hashable]) -> Array:
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(key, i) for i, key in enumerate(keys)], dtype=int)

"""The cells, with the first steps that they can share."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from etdid.engine import Array
from etdid.panel.tally import Tally
from etdid.treatment.cells import Cells
from etdid.treatment.paths import Paths
from etdid.treatment.rule import Rule
from etdid.treatment.scheme import Scheme

MOVERS, STAYERS = ROLES = (0, 1)


@dataclass(frozen=True)
class Grid:
    """`twins[STAYERS, c]` is the first cell with the stayers of cell c.

    `twins[MOVERS, c]` is the first with its movers too. Work that depends only on those units is
    done once, in the twin.
    """

    rule: Rule
    cells: Cells
    twins: Array

    def __len__(self) -> int:
        return len(self.cells)

    def leads(self, role: int) -> Array:
        """The cells that are their own twin."""
        return np.asarray(self.twins[role] == np.arange(len(self)))

    def members(self, role: int, chosen: Array, paths: Paths, seen: Array | None) -> Array:
        """Whether each unit has this role, and both outcomes, in each cell, as (cells, units)."""
        cells = self.cells[chosen]
        mask = self.rule.movers(cells, paths) if role == MOVERS else self.rule.stayers(cells, paths)
        if seen is not None:
            mask &= seen[cells.late]
            mask &= seen[cells.early]
        return mask


def make_grid(cells: Cells, scheme: Scheme, tally: Tally) -> Grid:
    """Find the cells' twins."""
    has_gaps = tally.outcome_gaps > 0
    needs = [
        frozenset(period for period in pair if has_gaps[period])
        for pair in zip(cells.late.tolist(), cells.early.tolist(), strict=True)
    ]
    # Usually a comparison unit at t is known to have been one all along, whatever the base.
    forgets = scheme.rule.recovers_from_gaps and tally.units_with_treatment_gaps
    base = cells.s if scheme.reverts or forgets else np.zeros_like(cells.s)
    stayers = _first_alike(zip(cells.t.tolist(), base.tolist(), needs, strict=True))
    movers = _first_alike(zip(stayers.tolist(), cells.s.tolist(), cells.e.tolist(), strict=True))
    return Grid(scheme.rule, cells, np.array([movers, stayers]))


def _first_alike(keys: Iterable[Hashable]) -> Array:
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(key, i) for i, key in enumerate(keys)], dtype=int)

"""Tiles: units with like paths, few enough to stay in the processor's cache.

A tile's units usually share their cells, so masks give way to plain products.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.estimation.blocks.columns import Columns
from etdid.estimation.blocks.grid import POOL, STAYERS, Grid, Traits
from etdid.estimation.models import Models
from etdid.panel.build import carried


@dataclass(frozen=True)
class Roles:
    """The cells in which some of a tile's units have a role, and whether all do in each."""

    cells: Array
    uniform: bool


def assign_roles(grid: Grid, traits: Traits) -> tuple[Roles, ...]:
    """A tile's part in the grid, by role."""
    examples = traits.examples()
    found = [_roles(grid, role, examples) for role in grid.roles]
    return (*found, found[STAYERS])[:3]


def _roles(grid: Grid, role: int, examples: Traits) -> Roles:
    mask = grid.members(role, np.arange(len(grid)), examples)
    cells = np.flatnonzero(mask.any(axis=1))
    return Roles(cells, bool(mask[cells].all()))


@dataclass(frozen=True)
class Tile:
    """Units' arrays, each with units on its last axis."""

    grid: Grid
    roles: tuple[Roles, ...]
    units: pd.Index
    traits: Traits
    outcome: Array  # less each unit's own level; 0 where missing
    level: Array
    treatment: Array
    designs: tuple[Models[Columns], ...]  # one, or one for each base period
    weight: Array | None
    cluster: Array | None  # sorted positions among the block's clusters

    def __len__(self) -> int:
        return len(self.units)

    def on(self, grid: Grid) -> "Tile":
        """The same units in another grid."""
        return replace(self, grid=grid, roles=assign_roles(grid, self.traits))

    def among_stayers(self, grid: Grid) -> "Tile":
        """In a grid that has no movers, and in which any comparison unit may stay."""
        traits, nobody = replace(self.traits, may_stay=None), Roles(np.empty(0, dtype=int), True)
        pool = _roles(grid, POOL, traits.examples())
        stayers = pool if grid.matched is None else nobody
        return replace(self, grid=grid, traits=traits, roles=(nobody, stayers, pool))

    def unit_weights(self) -> Array:
        """The sampling weights."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def sides(self, role: int, wanted: Array | None = None) -> Iterator["Side"]:
        """The tile's part in the `wanted` cells, in one role: a side for each set of covariates."""
        cells = self.roles[role].cells
        if wanted is not None:
            cells = cells[wanted[cells]]
        if len(self.designs) == 1:
            if len(cells):
                yield Side(self, role, cells, 0)
            return
        bases = self.grid.cells.s[cells]
        for s in np.unique(bases).tolist():
            yield Side(self, role, cells[bases == s], s)


@dataclass(frozen=True)
class Side:
    """Some units as the movers, or as the stayers, of some cells.

    Its arrays are (cells, units), or have a single row if that serves for every cell.
    """

    tile: Tile
    role: int
    cells: Array
    reading: int  # of the covariates

    @property
    def designs(self) -> Models[Columns]:
        """Both models' covariates."""
        return self.tile.designs[self.reading]

    @property
    def x(self) -> Columns:
        """The outcome model's covariates."""
        return self.designs.outcome

    @property
    def z(self) -> Columns:
        """The propensity model's covariates."""
        return self.designs.propensity

    def members(self) -> Array:
        """M or S: whether each unit has the role in each cell."""
        tile = self.tile
        if tile.roles[self.role].uniform:
            return np.ones((1, len(tile)), dtype=bool)
        return tile.grid.members(self.role, self.cells, tile.traits)

    def matched(self) -> Array | None:
        """For the pool: whether each unit's stratum has a mover. None if there are no strata."""
        matched = self.tile.grid.matched
        return None if matched is None else matched[self.cells].take(self.x.stratum, axis=1)

    def weights(self) -> Array:
        """`members` times the sampling weights."""
        return np.asarray(self.members() * self.tile.unit_weights())

    def weigh(self, *arrays: Array) -> None:
        """Multiply each array by `weights`, in place."""
        if not self.tile.roles[self.role].uniform or self.tile.weight is not None:
            weights = self.weights()
            for values in arrays:
                values *= weights

    def changes(self) -> Array:
        """The change in outcome that each cell uses."""
        return self._differences(self.tile.outcome)

    def _differences(self, by_period: Array) -> Array:
        added, taken = self.tile.grid.cells.ends
        change = by_period[added[self.cells]]
        change -= by_period[taken[self.cells]]
        return change

    def change_totals(self, columns: Columns, weights: Array) -> Array:
        """`columns.totals(weights * changes)`, by a shorter way if the cells share their units."""
        if len(weights) > 1:
            return columns.totals(weights * self.changes())
        return self._differences(columns.totals(self.tile.outcome, weights[0]))

    def doses(self, summed: bool) -> tuple[Array, Array]:
        """The distance of the treatment from the base's, in t or summed from the move to t.

        A gap takes the last known treatment, and the second array marks the doses that rest on one.
        """
        grid, treatment = self.tile.grid, self.tile.treatment
        cells, filled = grid.cells[self.cells], carried(treatment)[0].astype(float)
        last = np.maximum(cells.t, grid.rule.start(cells.e))
        doses, guessed = np.zeros((2, len(cells), len(self.tile)))
        for s in np.unique(cells.s):
            here = cells.s == s
            distance, gap = (
                np.nan_to_num(np.abs(filled[s:] - filled[s])),
                np.isnan(treatment[0, s:]),
            )
            if summed:
                distance, gap = distance.cumsum(axis=0), gap.cumsum(axis=0)
            doses[here], guessed[here] = distance[last[here] - s], gap[last[here] - s]
        return doses, guessed > 0

"""Tiles: units with like paths, few enough to stay in the processor's cache.

A tile's units usually share their cells, so masks give way to plain products.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from etdid.engine import Array, checkpoint
from etdid.estimation.blocks.columns import Columns
from etdid.estimation.blocks.grid import MOVERS, POOL, STAYERS, Grid, Traits
from etdid.estimation.models import PerModel
from etdid.panel.build import carried

_SIDE_ENTRIES, _FEWEST_CELLS = 700_000, 24
_MASK_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Roles:
    """The cells in which some of a tile's units have a role, in the order of `Grid.order`."""

    cells: Array
    full: Array  # for each of them, whether all the units do


def batches(cells: Array, n_units: int) -> list[Array]:
    """The cells, as many at a time as keep an array of (cells, units) in the cache."""
    count = -(-len(cells) // max(_SIDE_ENTRIES // n_units, _FEWEST_CELLS))
    return [cells[len(cells) * i // count : len(cells) * (i + 1) // count] for i in range(count)]


def assign_roles(grid: Grid, traits: Traits) -> tuple[Roles, ...]:
    """A tile's part in the grid, by role."""
    examples = traits.examples()
    found = [_roles(grid, role, examples) for role in grid.roles]
    return (*found, found[STAYERS])[:3]


def _roles(grid: Grid, role: int, examples: Traits) -> Roles:
    order, step = grid.order(role), max(_MASK_ENTRIES // examples.paths.codes.shape[1], 1)
    some, full = np.zeros((2, len(order)), dtype=bool)
    for start in range(0, len(order), step):
        part = slice(start, start + step)
        mask = grid.members(role, order[part], examples)
        some[part], full[part] = mask.any(axis=1), mask.all(axis=1)
    return Roles(order[some], full[some])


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
    designs: tuple[PerModel[Columns], ...]  # one, or one for each base period
    weight: Array | None
    within: Array | None  # (units, readings): a hash of the within= columns
    lead: Array | None  # see `Panel`
    cluster: Array | None  # sorted positions among the block's clusters

    def __len__(self) -> int:
        return len(self.units)

    @cached_property
    def runs(self) -> tuple[Array, Array]:
        """The clusters that it holds, and where each starts."""
        return np.unique(np.asarray(self.cluster), return_index=True)

    def on(self, grid: Grid) -> "Tile":
        """The same units in another grid."""
        return replace(self, grid=grid, roles=assign_roles(grid, self.traits))

    def among_stayers(self, grid: Grid) -> "Tile":
        """In a grid that has no movers, and in which any comparison unit may stay."""
        traits = replace(self.traits, may_stay=None)
        nobody = Roles(np.empty(0, dtype=int), np.empty(0, dtype=bool))
        pool = _roles(grid, POOL, traits.examples())
        stayers = pool if grid.matched is None else nobody
        return replace(self, grid=grid, traits=traits, roles=(nobody, stayers, pool))

    def unit_weights(self) -> Array:
        """The sampling weights."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def sides(
        self, role: int, wanted: Array | None = None, whole: bool = False
    ) -> Iterator["Side"]:
        """The tile's part in the `wanted` cells, in one role: a batch of cells at a time.

        With `whole`, cells that share all their units come in one batch, however many they are.
        """
        cells, full = self.roles[role].cells, self.roles[role].full
        chosen = np.arange(len(cells)) if wanted is None else np.flatnonzero(wanted[cells])
        readings = {0: chosen}
        if len(self.designs) > 1:
            bases = self.grid.cells.s[cells[chosen]]
            readings = {s: chosen[bases == s] for s in np.unique(bases).tolist()}
        for reading, alike in readings.items():
            at_once = whole and len(alike) and full[alike].all()
            for part in [alike] if at_once else batches(alike, len(self)):
                checkpoint()
                yield Side(self, role, cells[part], reading, bool(full[part].all()))


@dataclass(frozen=True)
class Side:
    """Some units as the movers, or as the stayers, of some cells.

    Its arrays are (cells, units), or have a single row if that serves for every cell.
    """

    tile: Tile
    role: int
    cells: Array
    reading: int  # of the covariates
    uniform: bool  # whether every unit has the role in every cell

    @cached_property
    def distinct(self) -> tuple["Side", Array | slice]:
        """One cell of each run of twins, and the row of that side which serves each of its own.

        Twins, such as a cohort's pre-trends, have the same units and the same propensity model.
        """
        twins = self.tile.grid.twins[MOVERS, self.cells]
        opens = np.ones(len(twins), dtype=bool)
        opens[1:] = twins[1:] != twins[:-1]
        cells, row = self.cells[opens], slice(None) if opens.all() else opens.cumsum() - 1
        return Side(self.tile, self.role, cells, self.reading, self.uniform), row

    @property
    def designs(self) -> PerModel[Columns]:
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
        return self._members

    @cached_property
    def _members(self) -> Array:
        if self.uniform:
            return np.ones((1, len(self.tile)), dtype=bool)
        return self.tile.grid.members(self.role, self.cells, self.tile.traits)

    def matched(self) -> Array | None:
        """For the pool: whether each unit's stratum has a mover. None if there are no strata."""
        matched = self.tile.grid.matched
        return None if matched is None else matched[self.cells].take(self.x.stratum, axis=1)

    def weights(self) -> Array:
        """`members` times the sampling weights."""
        weight = self.tile.weight
        return self.members().astype(float) if weight is None else self.members() * weight

    def factors(self) -> Array | None:
        """`weights` in their plainest form: None if all are 1, and boolean if all are 0 or 1."""
        if self.tile.weight is not None:
            return self.weights()
        return None if self.uniform else self.members()

    def weigh(self, *arrays: Array) -> None:
        """Multiply each array by `weights`, in place."""
        if (factors := self.factors()) is not None:
            for values in arrays:
                values *= factors

    def changes(self) -> Array:
        """The change in an outcome that each cell uses."""
        return self._differences(self.tile.outcome)

    def residuals(self, coefficients: Array) -> Array:
        """`changes`, less what the outcome model predicts with a row of coefficients for each."""
        change = self.changes()
        change -= self.x.predict(coefficients)
        return change

    def _differences(self, by_period: Array) -> Array:
        added, taken = self.tile.grid.cells.ends
        change = by_period[added[self.cells]]
        change -= by_period[taken[self.cells]]
        return change

    def change_totals(self, weights: Array | None) -> Array:
        """`x.totals(weights * changes)`, by a shorter way if the cells share their units."""
        if weights is not None and len(weights) > 1:
            return self.x.totals(weights * self.changes())
        weight = None if weights is None else weights[0]
        return self._differences(self.x.totals(self.tile.outcome, weight))

    def doses(self, summed: bool) -> tuple[Array, Array]:
        """The treatment less the base's, in t or summed from the move to t.

        It is negated in a cell whose estimate is. A gap takes the last known treatment, and the
        second array marks the doses that rest on one.
        """
        grid, treatment = self.tile.grid, self.tile.treatment
        cells, filled = grid.cells[self.cells], carried(treatment)[0].astype(float)
        last = np.maximum(cells.t, grid.rule.start(cells.e))
        doses, guessed = np.zeros((2, len(cells), len(self.tile)))
        for s in np.unique(cells.s):
            here = cells.s == s
            distance, gap = (
                np.nan_to_num(filled[s:] - filled[s]),
                np.isnan(treatment[0, s:]),
            )
            if summed:
                distance, gap = distance.cumsum(axis=0), gap.cumsum(axis=0)
            doses[here], guessed[here] = distance[last[here] - s], gap[last[here] - s]
        return doses * cells.sign[:, None], guessed > 0

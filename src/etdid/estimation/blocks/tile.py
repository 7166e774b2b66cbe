"""Tiles: units with like paths, few enough to stay in the processor's cache.

A tile's units usually share their cells, so masks give way to plain products.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.estimation.blocks.columns import Columns
from etdid.estimation.blocks.grid import Grid
from etdid.estimation.models import Models
from etdid.treatment.paths import Paths


@dataclass(frozen=True)
class Tile:
    """Units' arrays, each with units on its last axis."""

    grid: Grid
    units: pd.Index
    outcome: Array  # less each unit's own level; 0 where missing
    seen: Array | None  # None if no outcome is missing
    treatment: Array
    paths: Paths
    designs: Models[Columns]
    weight: Array | None
    cluster: Array | None  # sorted positions among the block's clusters
    cells: tuple[Array, Array]  # by role: those in which some unit has it
    uniform: tuple[bool, bool]  # by role: whether every unit has it, in each of those cells

    def __len__(self) -> int:
        return len(self.units)

    def unit_weights(self) -> Array:
        """The sampling weights."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def sides(self, role: int, wanted: Array | None = None) -> Iterator["Side"]:
        """The tile's part in the `wanted` cells, in one role."""
        cells = self.cells[role]
        if wanted is not None:
            cells = cells[wanted[cells]]
        if len(cells):
            yield Side(self, role, cells, self.designs)


@dataclass(frozen=True)
class Side:
    """Some units as the movers, or as the stayers, of some cells.

    Its arrays are (cells, units), or have a single row if that serves for every cell.
    """

    tile: Tile
    role: int
    cells: Array
    designs: Models[Columns]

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
        if tile.uniform[self.role]:
            return np.ones((1, len(tile)), dtype=bool)
        return tile.grid.members(self.role, self.cells, tile.paths, tile.seen)

    def weights(self) -> Array:
        """`members` times the sampling weights."""
        return np.asarray(self.members() * self.tile.unit_weights())

    def weigh(self, *arrays: Array) -> None:
        """Multiply each array by `weights`, in place."""
        if not self.tile.uniform[self.role] or self.tile.weight is not None:
            weights = self.weights()
            for values in arrays:
                values *= weights

    def changes(self) -> Array:
        """The change in outcome that each cell uses."""
        cells, outcome = self.tile.grid.cells, self.tile.outcome
        change = outcome[cells.late[self.cells]]
        change -= outcome[cells.early[self.cells]]
        return change

    def change_totals(self, columns: Columns, weights: Array) -> Array:
        """`columns.totals(weights * changes)`, by a shorter way if the cells share their units."""
        if len(weights) > 1:
            return columns.totals(weights * self.changes())
        cells = self.tile.grid.cells
        by_period = columns.totals(self.tile.outcome, weights[0])
        return np.asarray(by_period[cells.late[self.cells]] - by_period[cells.early[self.cells]])

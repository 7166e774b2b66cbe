"""Blocks, the pieces of work that every pass sums over.

A block holds whole clusters. Inside it, units with like paths form tiles, small enough for the
processor's cache. A tile's units usually share their cells, so masks give way to plain products.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from etdid.arrays import Array
from etdid.estimation.grid import Grid
from etdid.estimation.linalg import Columns


@dataclass(frozen=True)
class Tile:
    """Units' arrays, each with units on its last axis."""

    units: pd.Index
    outcome: Array  # less each unit's own level; 0 where missing
    seen: Array | None  # None if no outcome is missing
    treatment: Array
    path: Array
    designs: tuple[Columns, ...]  # the outcome model's first, the propensity model's last
    weight: Array | None
    cluster: Array | None  # sorted positions among the block's clusters
    cells: tuple[Array, Array]  # in which some unit is a mover, and a stayer
    uniform: tuple[bool, bool]  # whether every unit is, in each of those cells

    def __len__(self) -> int:
        return len(self.units)

    def unit_weights(self) -> Array:
        """The sampling weights as one row."""
        return (np.ones(len(self)) if self.weight is None else self.weight)[None]

    def members(self, grid: Grid, role: int, cells: Array) -> Array:
        """Whether each unit has the role in each cell; a single row if that serves for all."""
        if self.uniform[role]:
            return np.ones((1, len(self)), dtype=bool)
        return grid.members(role, cells, self.path, self.seen)

    def weights(self, grid: Grid, role: int, cells: Array) -> Array:
        """`members` times the sampling weights."""
        return np.asarray(self.members(grid, role, cells) * self.unit_weights())

    def is_plain(self, role: int) -> bool:
        """Whether `weights` would be all ones."""
        return self.uniform[role] and self.weight is None

    def changes(self, grid: Grid, cells: Array) -> Array:
        """The change in outcome that each cell uses."""
        change = self.outcome[grid.late[cells]]
        change -= self.outcome[grid.early[cells]]
        return change


Pieces = dict[str, Array]


@dataclass(frozen=True)
class Sheet:
    """Independent draws side by side: one tile's units, or all the clusters of a block."""

    tiles: tuple[Tile, ...]
    ids: pd.Index
    clustered: bool

    def gather(
        self, role: int, compute: Callable[[Tile, Array], Pieces], wanted: Array | None = None
    ) -> tuple[Array, Pieces]:
        """The cells, and `compute(tile, cells)` summed within clusters. Empty if there are none.

        Each piece has cells, or one row for all, on its first axis and units on its last.
        """
        found = [tile.cells[role] for tile in self.tiles]
        found = found if wanted is None else [cells[wanted[cells]] for cells in found]
        if not self.clustered:
            return found[0], compute(self.tiles[0], found[0]) if len(found[0]) else {}
        union = np.unique(np.concatenate(found))
        sums: Pieces = {}
        for tile, cells in zip(self.tiles, found, strict=True):
            if len(cells) and tile.cluster is not None:
                starts = np.flatnonzero(np.diff(tile.cluster, prepend=-1))
                place = tile.cluster[starts, None], np.searchsorted(union, cells)
                for name, value in compute(tile, cells).items():
                    if name not in sums:
                        sums[name] = np.zeros((len(self.ids), len(union), *value.shape[1:-1]))
                    summed = np.add.reduceat(value, starts, axis=-1, dtype=float)
                    sums[name][place] += np.moveaxis(summed, -1, 0)
        return union, {name: np.moveaxis(value, 0, -1) for name, value in sums.items()}


@dataclass(frozen=True)
class Block:
    """Tiles, and the ids of the clusters that they fill."""

    tiles: tuple[Tile, ...]
    clusters: pd.Index | None

    def sheets(self) -> Iterator[Sheet]:
        """The block's independent draws, a sheet at a time."""
        if self.clusters is None:
            yield from (Sheet((tile,), tile.units, False) for tile in self.tiles)
        else:
            yield Sheet(self.tiles, self.clusters, True)

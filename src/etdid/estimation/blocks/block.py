"""Blocks, the pieces of work that every pass sums over. A block holds whole clusters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.estimation.blocks.grid import Grid
from etdid.estimation.blocks.tiles import Side, Tile, batches

Parts = TypeVar("Parts", bound=NamedTuple)


class _One(NamedTuple):
    values: Array


@dataclass(frozen=True)
class ClusterSet:
    """Whole clusters side by side: all those of a block, or else one tile's units."""

    tiles: tuple[Tile, ...]
    ids: pd.Index
    clustered: bool

    def batches(self, role: int, wanted: Array | None = None) -> Iterator[Array | None]:
        """The `wanted` cells, in parts that are small enough to `gather`."""
        grid, width = self.tiles[0].grid, len(self.ids)
        order = grid.order(role)
        if len(batches(order, width)) == 1:
            yield wanted
            return
        present = np.zeros(len(grid), dtype=bool)
        for tile in self.tiles:
            present[tile.roles[role].cells] = True
        if wanted is not None:
            present &= wanted
        for cells in batches(order[present[order]], width):
            yield grid.mask(cells)

    def sides(self, role: int, wanted: Array | None = None) -> list[Side]:
        """Its part in the `wanted` cells, in one role."""
        return [side for tile in self.tiles for side in tile.sides(role, wanted)]

    def by_cluster(self, tile: Tile, values: Array) -> Array:
        """Rows of values for one tile's units, summed within each of the clusters."""
        if not self.clustered:
            return values
        sums, (present, starts) = np.zeros((len(values), len(self.ids))), tile.runs
        sums[:, present] = np.add.reduceat(values, starts, axis=1)
        return sums

    def sums(
        self, role: int, compute: Callable[[Side], Array], wanted: Array | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """As `sum`, a batch of cells at a time."""
        return filter(None, (self.sum(role, compute, b) for b in self.batches(role, wanted)))

    def gather(
        self, role: int, compute: Callable[[Side], Parts], wanted: Array | None = None
    ) -> tuple[Array, Parts] | None:
        """The cells in which some unit has the role, and `compute(side)` summed within clusters.

        Each part has cells, or one row for all, on its first axis, and units on its last.
        """
        sides = self.sides(role, wanted)
        if not sides:
            return None
        if not self.clustered:
            return _stacked(sides, [compute(side) for side in sides])
        cells = np.unique(np.concatenate([side.cells for side in sides]))
        sums: list[Array] = []
        for side in sides:
            parts, (present, starts) = compute(side), side.tile.runs
            sums = sums or [np.zeros((len(self.ids), len(cells), *p.shape[1:-1])) for p in parts]
            place = present[:, None], np.searchsorted(cells, side.cells)
            for running, part in zip(sums, parts, strict=True):
                summed = np.add.reduceat(part, starts, axis=-1, dtype=float)
                running[place] += np.moveaxis(summed, -1, 0)
        return cells, parts._make(np.moveaxis(running, 0, -1) for running in sums)

    def total(self, compute: Callable[[Tile], Array]) -> Array:
        """A value for each unit, summed within clusters."""
        values = np.concatenate([compute(tile) for tile in self.tiles])
        codes = [tile.cluster for tile in self.tiles if tile.cluster is not None]
        return np.bincount(np.concatenate(codes), values) if self.clustered else values

    def units(self) -> Iterator["ClusterSet"]:
        """Its tiles, with each unit on its own."""
        return (ClusterSet((tile,), tile.units, False) for tile in self.tiles)

    def sum(
        self, role: int, compute: Callable[[Side], Array], wanted: Array | None = None
    ) -> tuple[Array, Array] | None:
        """As `gather`, for one array."""
        found = self.gather(role, lambda side: _One(compute(side)), wanted)
        return None if found is None else (found[0], found[1].values)


def _stacked(sides: list[Side], found: list[Parts]) -> tuple[Array, Parts]:
    """The parts of one tile's sides, in the order of their cells if there are several."""
    if len(sides) == 1:
        return sides[0].cells, found[0]

    def stack(parts: tuple[Array, ...]) -> Array:
        stacked = np.empty((len(cells), *parts[0].shape[1:]))
        for side, part in zip(sides, parts, strict=True):
            stacked[np.searchsorted(cells, side.cells)] = part
        return stacked

    cells = np.sort(np.concatenate([side.cells for side in sides]))
    return cells, found[0]._make(map(stack, zip(*found, strict=True)))


@dataclass(frozen=True)
class Block:
    """Tiles, and the ids of the clusters that they fill."""

    tiles: tuple[Tile, ...]
    clusters: pd.Index | None
    is_light: bool = True  # whether its shard's work is too slight to gain from threads

    def sides(self, role: int, wanted: Array | None = None, whole: bool = False) -> Iterator[Side]:
        """See `Tile.sides`."""
        for tile in self.tiles:
            yield from tile.sides(role, wanted, whole)

    def among_stayers(self, grid: Grid) -> "Block":
        """See `Tile.among_stayers`."""
        return replace(self, tiles=tuple(tile.among_stayers(grid) for tile in self.tiles))

    def cluster_sets(self) -> Iterator[ClusterSet]:
        """The block's clusters, a set at a time. Without cluster=, each unit is one."""
        if self.clusters is None:
            yield from (ClusterSet((tile,), tile.units, False) for tile in self.tiles)
        else:
            yield ClusterSet(self.tiles, self.clusters, True)

"""Cut units into blocks, the pieces of work that every pass sums over.

A block holds whole clusters. Inside it, units with like paths form tiles, small enough for the
processor's cache. A tile's units usually share their cells, so masks give way to plain products.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from etdid.arrays import Array
from etdid.data.panel import Panel
from etdid.estimation.basis import Basis
from etdid.estimation.grid import MOVERS, STAYERS, Grid
from etdid.estimation.linalg import Columns
from etdid.parallel import each

_TILE_ENTRIES = 160_000, 640_000
_BLOCK_ENTRIES = 1_280_000
_SMALLEST_RUN = 400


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
            if len(cells):
                self._add(
                    sums, len(union), np.searchsorted(union, cells), tile, compute(tile, cells)
                )
        return union, {name: np.moveaxis(value, 0, -1) for name, value in sums.items()}

    def _add(self, sums: Pieces, n_cells: int, rows: Array, tile: Tile, pieces: Pieces) -> None:
        assert tile.cluster is not None
        starts = np.flatnonzero(np.diff(tile.cluster, prepend=-1))
        for name, value in pieces.items():
            if name not in sums:
                sums[name] = np.zeros((len(self.ids), n_cells, *value.shape[1:-1]))
            summed = np.moveaxis(np.add.reduceat(value, starts, axis=-1, dtype=float), -1, 0)
            sums[name][tile.cluster[starts, None], rows] += summed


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


@dataclass(frozen=True)
class Units:
    """One shard, ready to be cut: the panel, its effective paths and its raw covariates."""

    panel: Panel
    path: Array
    designs: tuple[Array, ...]


def make_blocks(
    units: Units, grid: Grid, bases: Sequence[Basis], weight_scale: float
) -> list[Block]:
    """Sort and cut one shard. The cuts depend on the data alone, never on the thread count."""
    panel = units.panel
    if not len(panel.units):
        return []
    kind = _kinds(units)
    size, block_size = _sizes(len(kind), len(grid), max(map(len, units.designs)))

    def tiles(chosen: Array, cluster: Array | None) -> tuple[Tile, ...]:
        made = []
        for start, stop in pairwise(_tile_cuts(kind[chosen], size)):
            rows = np.arange(start, stop)
            if cluster is not None:
                rows = rows[np.argsort(cluster[rows], kind="stable")]
            local = None if cluster is None else cluster[rows]
            made.append(_tile(units, chosen[rows], local, grid, bases, weight_scale))
        return tuple(made)

    def block(chosen: Array) -> Block:
        if panel.cluster is None:
            return Block(tiles(chosen, None), None)
        chosen = chosen[np.argsort(kind[chosen], kind="stable")]
        cluster, ids = pd.factorize(panel.cluster[chosen])
        return Block(tiles(chosen, cluster), ids)

    return list(each(block, _block_members(kind, panel.cluster, block_size), "Sorting"))


def _sizes(n_units: int, n_cells: int, n_columns: int) -> tuple[int, int]:
    """The units in a tile and in a block.

    Small tiles suit the cache, and large ones spare threads from queueing for the interpreter.
    With many cells, both stay wide enough to repay adding up their cross-products.
    """
    entries = int(np.clip(2 * n_units, *_TILE_ENTRIES))
    tile = max(entries // max(n_cells, n_columns, 40), min(n_cells // 8, 1_024), 256)
    return tile, max(_BLOCK_ENTRIES // max(n_cells, 80), tile, n_cells)


def _kinds(units: Units) -> Array:
    """A small number that units in the same cells share, and like units nearly share."""
    path, outcome = units.path, units.panel.outcome
    stay = (path == 0).sum(axis=0, dtype=np.int32)
    last = path[-1].astype(np.int32) + 1
    kind = stay.astype(np.int64) * (int(last.max()) + 1) + last
    gaps = np.isnan(outcome)
    if gaps.any():
        kind += gaps.any(axis=1) * (kind.max() + 1)
    return kind.astype(np.min_scalar_type(kind.max()))


def _block_members(kind: Array, cluster: pd.Index | None, size: int) -> list[Array]:
    order = np.argsort(kind, kind="stable")
    count = -(-len(order) // size)
    marks = np.arange(1, count) * len(order) // count
    if cluster is not None:
        codes = pd.factorize(cluster[order])[0]
        order = order[np.argsort(codes, kind="stable")]
        ends = np.cumsum(np.bincount(codes))
        marks = np.unique(ends[np.searchsorted(ends, marks)])
    return [members for members in np.split(order, marks) if len(members)]


def _tile_cuts(kind: Array, size: int) -> list[int]:
    """Cut around long runs of one kind, pool the short runs, and split what is too wide."""
    edges = np.r_[0, np.flatnonzero(kind[1:] != kind[:-1]) + 1, len(kind)]
    long = np.flatnonzero(np.diff(edges) >= _SMALLEST_RUN)
    cuts = [0]
    for start, stop in pairwise(np.unique(np.r_[0, edges[long], edges[long + 1], len(kind)])):
        parts = -(-(stop - start) // size)
        cuts += [start + (stop - start) * i // parts for i in range(1, parts + 1)]
    return cuts


def _tile(
    units: Units,
    rows: Array,
    cluster: Array | None,
    grid: Grid,
    bases: Sequence[Basis],
    weight_scale: float,
) -> Tile:
    panel = units.panel
    outcome = np.ascontiguousarray(panel.outcome.take(rows, axis=0).T)
    seen = ~np.isnan(outcome)
    if seen.all():
        outcome, observed = outcome - outcome[0], None
    else:
        level = outcome[seen.argmax(axis=0), np.arange(len(rows))]
        outcome, observed = np.where(seen, outcome - level, 0.0), seen
    path = units.path.take(rows, axis=1)
    alike = observed is None and (path == path[:, :1]).all()
    masks = [
        grid.members(role, np.arange(len(grid)), path[:, :1] if alike else path, observed)
        for role in (MOVERS, STAYERS)
    ]
    movers, stayers = (np.flatnonzero(mask.any(axis=1)) for mask in masks)
    return Tile(
        units=panel.units[rows],
        outcome=outcome,
        seen=observed,
        treatment=panel.treatment.take(rows, axis=2),
        path=path,
        designs=tuple(
            Columns.of(basis.working(raw.take(rows, axis=1)))
            for basis, raw in zip(bases, units.designs, strict=True)
        ),
        weight=None if panel.weight is None else panel.weight[rows] / weight_scale,
        cluster=cluster,
        cells=(movers, stayers),
        uniform=(bool(masks[MOVERS][movers].all()), bool(masks[STAYERS][stayers].all())),
    )

"""Sort a shard's units by their paths, and cut them into blocks and tiles."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from etdid.engine import Array, each
from etdid.estimation.blocks.basis import Basis
from etdid.estimation.blocks.block import Block
from etdid.estimation.blocks.columns import Columns
from etdid.estimation.blocks.grid import MOVERS, ROLES, STAYERS, Grid
from etdid.estimation.blocks.tile import Tile
from etdid.estimation.models import Models
from etdid.panel.build import Panel
from etdid.treatment.paths import Paths

_TILE_ENTRIES = 160_000, 450_000
_BLOCK_ENTRIES = 1_280_000
_SMALLEST_RUN = 400


@dataclass(frozen=True)
class Units:
    """One shard, ready to be cut: the panel, its effective paths and its raw covariates."""

    panel: Panel
    paths: Paths
    designs: Models[Array]


def make_blocks(units: Units, grid: Grid, bases: Models[Basis], weight_scale: float) -> list[Block]:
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
    path, outcome = units.paths.codes, units.panel.outcome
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
    bases: Models[Basis],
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
    paths = units.paths.take(rows)
    examined = paths.take(np.arange(1)) if observed is None and paths.are_alike() else paths
    masks = [grid.members(role, np.arange(len(grid)), examined, observed) for role in ROLES]
    movers, stayers = (np.flatnonzero(mask.any(axis=1)) for mask in masks)

    def columns(basis: Basis, raw: Array) -> Columns:
        return Columns.of(basis.working(raw.take(rows, axis=1)))

    return Tile(
        grid=grid,
        units=panel.units[rows],
        outcome=outcome,
        seen=observed,
        treatment=panel.treatment.take(rows, axis=2),
        paths=paths,
        designs=bases.map(columns, units.designs),
        weight=None if panel.weight is None else panel.weight[rows] / weight_scale,
        cluster=cluster,
        cells=(movers, stayers),
        uniform=(bool(masks[MOVERS][movers].all()), bool(masks[STAYERS][stayers].all())),
    )

"""Sort a shard's units by their paths, and cut them into blocks and tiles."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from etdid.engine import Array, each
from etdid.estimation.basis import Basis
from etdid.estimation.blocks.block import Block
from etdid.estimation.blocks.columns import Columns
from etdid.estimation.blocks.grid import Grid, Traits
from etdid.estimation.blocks.tiles import Tile, assign_roles
from etdid.estimation.models import PerModel
from etdid.panel.build import Panel
from etdid.treatment.paths import Paths

_TILE_ENTRIES = 160_000, 2_600_000
_BLOCK_ENTRIES = 1_280_000
_THREADED_ENTRIES, _THREADED_PIECE = 5_000_000, 600_000  # units x cells
_NARROW_TILE, _THREADED_TILE = 256, 25_000
_SMALLEST_RUNS = 400, 1_500  # that get tiles of their own: of one kind, and of one stratum in it


@dataclass(frozen=True)
class Units:
    """One shard, ready to be cut. `designs` holds the raw covariates of the panel's readings."""

    panel: Panel
    paths: Paths
    may_stay: Array | None
    designs: PerModel[Array]
    stratum: Array  # see Traits
    n_strata: int


def make_blocks(
    units: Units, grid: Grid, bases: PerModel[Basis], weight_scale: float
) -> list[Block]:
    """Sort and cut one shard. The cuts depend on the data alone, never on the thread count."""
    panel = units.panel
    if not len(panel.units):
        return []
    kind = fine = _kinds(units)
    if units.n_strata > 1:
        fine = kind.astype(np.int64) * (units.n_strata + 1) + units.stratum[0] + 1
    size, block_size = _sizes(len(kind), len(grid), max(map(len, units.designs)))

    def tiles(chosen: Array, cluster: Array | None) -> tuple[Tile, ...]:
        made = []
        for start, stop in pairwise(_tile_cuts([kind[chosen], fine[chosen]], size)):
            rows = np.arange(start, stop)
            if cluster is not None:
                rows = rows[np.argsort(cluster[rows], kind="stable")]
            local = None if cluster is None else cluster[rows]
            made.append(_tile(units, chosen[rows], local, grid, bases, weight_scale))
        return tuple(made)

    def block(chosen: Array) -> Block:
        if panel.cluster is None:
            return Block(tiles(chosen, None), None)
        chosen = chosen[np.argsort(fine[chosen], kind="stable")]
        cluster, ids = pd.factorize(panel.cluster[chosen])
        return Block(tiles(chosen, cluster), ids)

    members = _block_members(kind, fine, panel.cluster, size, block_size)
    blocks = list(each(block, members, "Sorting", light=size < _THREADED_TILE))
    # Threads gain only if the work is long, and each of NumPy's calls in it is too.
    entries = len(kind) * len(grid)
    pieces = sum(len(tile.designs) for made in blocks for tile in made.tiles)
    light = entries < max(_THREADED_ENTRIES, _THREADED_PIECE * pieces)
    return [replace(made, is_light=light) for made in blocks]


def _sizes(n_units: int, n_cells: int, n_columns: int) -> tuple[int, int]:
    """The units in a tile and in a block.

    Small tiles mix fewer paths, and large ones spend less of their time in the interpreter.
    With many cells, both stay wide enough to repay adding up their cross-products. With fewer
    units than cells those are not taken, and a narrow tile mixes fewer cohorts.
    """
    if n_units < n_cells:
        tile = max(_NARROW_TILE, 20 * n_columns)  # Wide enough to repay its Gram matrices.
        return tile, tile * max(n_units // (8 * tile), 2)
    entries = int(np.clip(13 * n_units, *_TILE_ENTRIES))
    tile = max(entries // max(n_cells, 4 * n_columns, 80), min(n_cells // 8, 1_024), 256)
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


def _block_members(
    kind: Array, fine: Array, cluster: pd.Index | None, tile: int, size: int
) -> list[Array]:
    """Blocks end where a cluster does, or else a tile. Those who stay longest come first."""
    order = np.argsort(fine, kind="stable")
    if cluster is None:
        ends = np.array(_tile_cuts([kind[order], fine[order]], tile))
    else:
        codes = pd.factorize(cluster[order])[0]
        order = order[np.argsort(codes, kind="stable")]
        ends = np.cumsum(np.bincount(codes))
    count = -(-len(order) // size)
    marks = np.unique(ends[np.searchsorted(ends, np.arange(1, count) * len(order) // count)])
    return [members for members in reversed(np.split(order, marks)) if len(members)]


def _tile_cuts(kinds: list[Array], size: int) -> list[int]:
    """Cut around long runs of one kind, pool the short runs, and split what is too wide."""
    marks = {0, len(kinds[0])}
    for kind, smallest in zip(kinds, _SMALLEST_RUNS, strict=True):
        edges = np.r_[0, np.flatnonzero(kind[1:] != kind[:-1]) + 1, len(kind)]
        long = np.flatnonzero(np.diff(edges) >= smallest)
        marks.update(edges[long].tolist(), edges[long + 1].tolist())
    cuts = [0]
    for start, stop in pairwise(sorted(marks)):
        parts = -(-(stop - start) // size)
        cuts += [start + (stop - start) * i // parts for i in range(1, parts + 1)]
    return cuts


def _tile(
    units: Units,
    rows: Array,
    cluster: Array | None,
    grid: Grid,
    bases: PerModel[Basis],
    weight_scale: float,
) -> Tile:
    panel = units.panel
    outcome = panel.outcome.take(rows, axis=0).T.copy()
    gaps = np.isnan(outcome)
    observed = ~gaps if gaps.any() else None
    first = 0 if observed is None else (observed.argmax(axis=0), np.arange(len(rows)))
    level = outcome[first].copy()
    outcome -= level
    if observed is not None:
        outcome[gaps] = 0
    may_stay = None if units.may_stay is None else units.may_stay[rows]
    traits = Traits(units.paths.take(rows), observed, units.stratum.take(rows, axis=1), may_stay)
    return Tile(
        grid=grid,
        roles=assign_roles(grid, traits),
        units=panel.units[rows],
        traits=traits,
        outcome=outcome,
        level=level,
        treatment=panel.treatment.take(rows, axis=2),
        designs=_designs(units, rows, traits.stratum, bases),
        weight=None if panel.weight is None else panel.weight[rows] / weight_scale,
        within=None if panel.within is None else panel.within[rows],
        lead=None if panel.lead is None else panel.lead[rows],
        cluster=cluster,
    )


def _designs(
    units: Units, rows: Array, stratum: Array, bases: PerModel[Basis]
) -> tuple[PerModel[Columns], ...]:
    """The covariates with each row of strata: read once, or in each of those periods."""
    readings = units.panel.complete.shape[1]

    def read(reading: int) -> PerModel[Array]:
        at = rows * readings + reading
        return bases.map(lambda basis, raw: basis.working(raw.take(at, axis=1)), units.designs)

    values = [read(reading) for reading in range(readings)]
    return tuple(
        values[s % readings].map(partial(Columns.of, stratum=codes, n_strata=units.n_strata))
        for s, codes in enumerate(stratum)
    )

"""The first pass: counts, Gram matrices and cross-products, the same for every method."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.arrays import Array, Sums, ratio, row_dots
from etdid.data.shards import Shards
from etdid.estimation.blocks import Block, Pieces, Tile
from etdid.estimation.grid import MOVERS, STAYERS, Grid


@dataclass(frozen=True)
class Moments:
    """Weighted sums, each indexed first by role and then by cell."""

    units: Array
    clusters: Array  # the same as `units` without clustering
    cluster_squares: Array  # the sum over clusters of their squared weight
    unit_squares: Array
    grams: tuple[Array, ...]  # one for each design
    cross: Array  # X'(w * change), for the outcome model's X
    n_units: int  # in any cell
    n_by_role: Array  # units that have the role in any cell
    n_clusters: int  # with a unit in any cell

    @property
    def weight(self) -> Array:
        """The total weight."""
        return self.grams[0][:, :, 0, 0]

    @property
    def unit_concentration(self) -> Array:
        """The sum over units of their squared share of the weight."""
        return ratio(self.unit_squares, self.weight**2)

    @property
    def cluster_concentration(self) -> Array:
        """The same over clusters."""
        return ratio(self.cluster_squares, self.weight**2)


def sum_moments(blocks: Shards, grid: Grid, widths: tuple[int, ...]) -> Moments:
    """Sum over the blocks, and copy each twin's sums to the cells that share them."""
    sums = blocks.total("Sums", _kernel, grid, widths)

    def shared(name: str) -> Array:
        return np.stack([sums[name][role][grid.twins(role)] for role in (MOVERS, STAYERS)])

    return Moments(
        units=shared("units").astype(int),
        clusters=shared("clusters").astype(int),
        cluster_squares=shared("cluster_squares"),
        unit_squares=shared("unit_squares"),
        grams=tuple(shared(f"gram{i}") for i in range(len(widths))),
        cross=sums["cross"],
        n_units=int(sums["n_units"]),
        n_by_role=sums["n_by_role"],
        n_clusters=int(sums["n_clusters"]),
    )


def _kernel(block: Block, grid: Grid, widths: tuple[int, ...]) -> Sums:
    shape = (2, len(grid))
    sums: Sums = {
        n: np.zeros(shape) for n in ("units", "clusters", "cluster_squares", "unit_squares")
    }
    sums |= {f"gram{i}": np.zeros((*shape, k, k)) for i, k in enumerate(widths)}
    sums |= {"cross": np.zeros((*shape, widths[0])), "n_by_role": np.zeros(2, dtype=int)}
    sums |= {"n_units": 0, "n_clusters": 0}
    for sheet in block.sheets():
        active = np.zeros(len(sheet.ids), dtype=bool)
        for role in (MOVERS, STAYERS):
            leads = grid.twins(role) == np.arange(len(grid))
            cells, pieces = sheet.gather(role, partial(_add_grams, sums, grid, role), leads)
            if pieces:
                weight = pieces["weight"]
                sums["clusters"][role, cells] += np.count_nonzero(weight, axis=1)
                sums["cluster_squares"][role, cells] += row_dots(weight, weight)
                active |= weight.any(axis=0)
        sums["n_clusters"] += np.count_nonzero(active)
    for tile in block.tiles:
        has_role = np.array([_add_cross(sums, grid, role, tile) for role in (MOVERS, STAYERS)])
        sums["n_by_role"] += has_role.sum(axis=1)
        sums["n_units"] += np.count_nonzero(has_role.any(axis=0))
    return sums


def _add_grams(sums: Sums, grid: Grid, role: int, tile: Tile, cells: Array) -> Pieces:
    weight = tile.weights(grid, role, cells)
    sums["units"][role, cells] += np.count_nonzero(weight, axis=1)
    sums["unit_squares"][role, cells] += row_dots(weight, weight)
    for i, design in enumerate(tile.designs):
        sums[f"gram{i}"][role, cells] += design.grams(weight)
    return {"weight": weight}


def _add_cross(sums: Sums, grid: Grid, role: int, tile: Tile) -> Array:
    """Add X'(w * change), and return which units have the role in some cell."""
    cells, x = tile.cells[role], tile.designs[0].values
    if not len(cells):
        return np.zeros(len(tile), dtype=bool)
    weight = tile.weights(grid, role, cells)
    if tile.uniform[role]:
        by_period = tile.outcome @ (x * weight).T
        sums["cross"][role, cells] += by_period[grid.late[cells]] - by_period[grid.early[cells]]
    else:
        sums["cross"][role, cells] += (tile.changes(grid, cells) * weight) @ x.T
    return np.asarray(weight.any(axis=0))

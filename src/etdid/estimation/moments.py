"""The first pass: counts, Gram matrices and cross-products, the same for every method."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.engine import Array, Record, Shards, ratio, row_dots
from etdid.estimation.blocks import ROLES, Block, Grid, Side
from etdid.estimation.models import Models


@dataclass(frozen=True)
class Moments(Record):
    """Weighted sums, each indexed first by role and then by cell."""

    units: Array
    clusters: Array  # the same as `units` without clustering
    unit_squares: Array  # the sum over units of their squared weight
    cluster_squares: Array
    grams: Models[Array]
    cross: Array  # X'(w * change), for the outcome model's X

    @property
    def weight(self) -> Array:
        """The total weight."""
        return self.grams.outcome[:, :, 0, 0]

    @property
    def unit_concentration(self) -> Array:
        """The sum over units of their squared share of the weight."""
        return ratio(self.unit_squares, self.weight**2)

    @property
    def cluster_concentration(self) -> Array:
        """The same over clusters."""
        return ratio(self.cluster_squares, self.weight**2)


def sum_moments(blocks: Shards[list[Block]], grid: Grid, widths: Models[int]) -> Moments:
    """Sum over the blocks, and copy each twin's sums to the cells that share them."""
    sums = blocks.total("Sums", _kernel, grid, widths)

    def shared(values: Array) -> Array:
        return np.stack([values[role][grid.twins[role]] for role in ROLES])

    return Moments(
        units=shared(sums.units),
        clusters=shared(sums.clusters),
        unit_squares=shared(sums.unit_squares),
        cluster_squares=shared(sums.cluster_squares),
        grams=sums.grams.map(shared),
        cross=sums.cross,
    )


def _kernel(block: Block, grid: Grid, widths: Models[int]) -> Moments:
    shape = (2, len(grid))
    sums = Moments(
        units=np.zeros(shape, dtype=int),
        clusters=np.zeros(shape, dtype=int),
        unit_squares=np.zeros(shape),
        cluster_squares=np.zeros(shape),
        grams=widths.map(lambda width: np.zeros((*shape, width, width))),
        cross=np.zeros((*shape, widths.outcome)),
    )
    for role in ROLES:
        leads = grid.leads(role)
        for clusters in block.cluster_sets():
            if found := clusters.sum(role, partial(_add_grams, sums), leads):
                cells, weight = found
                sums.clusters[role, cells] += np.count_nonzero(weight, axis=1)
                sums.cluster_squares[role, cells] += row_dots(weight, weight)
        for side in block.sides(role):
            sums.cross[role, side.cells] += side.change_totals(side.x, side.weights())
    return sums


def _add_grams(sums: Moments, side: Side) -> Array:
    """Add the sums over units, and return their weights for the sums over clusters."""
    weight, place = side.weights(), (side.role, side.cells)
    sums.units[place] += np.count_nonzero(weight, axis=1)
    sums.unit_squares[place] += row_dots(weight, weight)
    for grams, columns in zip(sums.grams, side.designs, strict=True):
        grams[place] += columns.grams(weight)
    return weight

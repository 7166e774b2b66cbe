"""The first pass: counts, Gram matrices and cross-products, the same for every method."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.engine import Array, Blocks, Record, ratio, row_counts, row_dots
from etdid.estimation.blocks import MOVERS, POOL, STAYERS, Block, Grid, Side
from etdid.estimation.linalg import Grams
from etdid.estimation.models import PerModel


@dataclass(frozen=True)
class Moments(Record):
    """Weighted sums, each indexed first by role and then by cell."""

    units: Array
    clusters: Array  # the same as `units` without clustering
    unit_squares: Array  # the sum over units of their squared weight
    cluster_squares: Array
    grams: PerModel[Grams]
    cross: Array  # X'(w * change), for the outcome model's X; by outcome before all else

    @property
    def weight(self) -> Array:
        """The total weight."""
        return self.grams.outcome.weight

    @property
    def unit_concentration(self) -> Array:
        """The sum over units of their squared share of the weight."""
        return ratio(self.unit_squares, self.weight**2)

    @property
    def cluster_concentration(self) -> Array:
        """The same over clusters."""
        return ratio(self.cluster_squares, self.weight**2)


def sum_moments(blocks: Blocks, grid: Grid, widths: PerModel[int], n_strata: int) -> Moments:
    """Sum over the blocks, and copy each twin's sums to the cells and roles that share them."""
    sums = blocks.total("Sums", _kernel, grid, widths, n_strata, light=True)
    role = np.minimum([MOVERS, STAYERS, POOL], grid.roles[-1])
    twin = role[:, None], grid.twins
    return Moments(
        units=sums.units[twin],
        clusters=sums.clusters[twin],
        unit_squares=sums.unit_squares[twin],
        cluster_squares=sums.cluster_squares[twin],
        grams=sums.grams.map(lambda grams: grams[twin]),
        cross=sums.cross[role],
    )


def _kernel(block: Block, grid: Grid, widths: PerModel[int], n_strata: int) -> Moments:
    shape = (len(grid.roles), len(grid))
    sums = Moments(
        units=np.zeros(shape, dtype=int),
        clusters=np.zeros(shape, dtype=int),
        unit_squares=np.zeros(shape),
        cluster_squares=np.zeros(shape),
        grams=widths.map(partial(Grams.zeros, shape, n_strata)),
        cross=np.zeros((*shape, n_strata + widths.outcome - 1)),
    )
    for role in grid.roles:
        leads = grid.leads(role)
        for clusters in block.cluster_sets():
            for cells, weight in clusters.sums(role, partial(_add_grams, sums), leads):
                sums.clusters[role, cells] += row_counts(weight)
                sums.cluster_squares[role, cells] += row_dots(weight, weight)
        for side in block.sides(role, whole=True):
            sums.cross[role, side.cells] += side.change_totals(side.factors())
    return sums


def _add_grams(sums: Moments, side: Side) -> Array:
    """Add the sums over units, and return their weights for the sums over clusters."""
    weight, place = side.weights(), (side.role, side.cells)
    sums.units[place] += row_counts(weight)
    sums.unit_squares[place] += row_dots(weight, weight)
    is_plain = side.factors() is None
    for grams, columns in zip(sums.grams, side.designs, strict=True):
        grams.add_at(place, columns.plain_grams if is_plain else columns.grams(weight))
    return weight

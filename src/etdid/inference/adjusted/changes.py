"""Step 1: the residual one-period changes of comparison units, averaged within clusters.

They do not depend on the cells that were asked for, or on the method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from etdid.engine import Array, Blocks, Viewed, each, ratio
from etdid.estimation.blocks import POOL, Block, ClusterSet, Grid, Side
from etdid.estimation.blocks.grid import NO_STRATUM
from etdid.estimation.blocks.sums import sum_moments
from etdid.estimation.blocks.tiles import Tile
from etdid.estimation.hat_values import hat_values
from etdid.estimation.linalg import Inverse
from etdid.estimation.sample import Sample
from etdid.inference.adjusted.constants import EXACT_FIT
from etdid.treatment.cells import POST, Cells


class Changes(NamedTuple):
    """Some clusters' changes. Arrays are (changes, clusters), or broadcast to that."""

    mean: Array  # the weighted mean of its comparison units' residuals
    restore: Array  # 1 / (1 - its leverage), or 0 if the change is not shown
    weight: Array  # the total weight of those units
    weight_squares: Array  # the sum of their squared weights
    moves: Array  # by cluster: whether one of its units ever leaves the comparison group
    residual_df: float  # the sum of 1 - leverage over the shown changes

    @property
    def squares(self) -> Array:
        """The squared residuals, each restored to the size of its error; 0 if it is not shown."""
        return np.asarray(np.square(self.mean) * self.restore)

    @property
    def residuals(self) -> Array:
        """The residuals, each restored to the size of its error; 0 if it is not shown."""
        return np.asarray(self.mean * np.sqrt(self.restore))

    @property
    def shown(self) -> Array:
        """Whether the cluster has a comparison unit in the change, and is not fitted exactly."""
        return np.asarray(self.restore > 0)


class _Sums(NamedTuple):
    residual: Array
    weight: Array
    weight_squares: Array


@dataclass(frozen=True)
class ChangeRegression:
    """For each change, its regression on the outcome model's covariates among comparison units.

    `grid` has a cell for each change, in which those units are the pool of stayers.
    """

    grid: Grid
    coefficients: Array
    inverse_gram: Inverse

    def __len__(self) -> int:
        return len(self.grid)

    def over(self, sample: Sample, keep: bool) -> Blocks:
        """Return the sample's blocks as `BlockChanges`, to make passes over.

        With `keep` they are found now, once. Otherwise each pass finds them again, in no memory.
        """
        find = partial(BlockChanges, regression=self)
        return sample.blocks.map(_each_block, find) if keep else Viewed(sample.blocks, find)

    def unit_residuals(self, side: Side) -> Array:
        """Return the residuals as (changes, units)."""
        return side.residuals(self.coefficients[side.cells])

    def changes(self, clusters: ClusterSet) -> Changes:
        """Return the changes of some clusters that have their roles in `grid`."""
        mean, restore = np.zeros((2, len(self), len(clusters.ids)))
        if clusters.clustered:
            weight, squares = np.zeros((2, *mean.shape))
        else:
            weight = clusters.total(Tile.unit_weights)[None]
            squares = weight**2
        residual_df = 0.0
        if found := clusters.gather(POOL, self._sums):
            present, sums = found
            kept = 1 - hat_values(clusters, self.inverse_gram, self.grid.mask(present))[1]
            kept *= (kept > EXACT_FIT) & (sums.weight > 0)
            mean[present], restore[present] = ratio(sums.residual, sums.weight), ratio(1.0, kept)
            residual_df = float(kept.sum())
            if clusters.clustered:
                weight[present], squares[present] = sums.weight, sums.weight_squares
        moves = clusters.total(_ever_moves) > 0
        return Changes(mean, restore, weight, squares, moves, residual_df)

    def _sums(self, side: Side) -> _Sums:
        residual, weight = self.unit_residuals(side), side.weights()
        side.weigh(residual)
        return _Sums(residual, weight, weight**2)


class BlockChanges:
    """A block, and for each of its sets of clusters their roles in the changes, and the changes."""

    def __init__(self, block: Block, regression: ChangeRegression) -> None:
        self.block, self.is_light = block, block.is_light
        self.compared = list(block.among_stayers(regression.grid).cluster_sets())
        self.changes = [regression.changes(clusters) for clusters in self.compared]


def _each_block(blocks: list[Block], find: Callable[[Block], BlockChanges]) -> list[BlockChanges]:
    return list(each(find, blocks, "Noise", light=all(block.is_light for block in blocks)))


def regress_changes(sample: Sample, periods: Array) -> ChangeRegression:
    """Fit the changes between consecutive `periods`, with every covariate that each can support."""
    late, early, ones = periods[1:], periods[:-1], np.ones(len(periods) - 1, dtype=int)
    cells = Cells(late, early, ones * POST, ones, late, early, ones)
    grid = Grid(sample.grid.rule, cells, np.tile(np.arange(len(cells)), (3, 1)))
    if sample.grid.matched is not None:
        matched = np.ones((len(cells), sample.n_strata + 1), dtype=bool)
        matched[:, NO_STRATUM] = False
        grid = grid.with_matches(matched)
    blocks = Viewed(sample.blocks, partial(Block.among_stayers, grid=grid))
    widths = sample.designs.map(lambda design: len(design.names))
    moments = sum_moments(blocks, grid, widths, sample.n_strata)
    grams = moments.grams.outcome[POOL]
    inverse = grams.inverse(grams.independent())
    return ChangeRegression(grid, inverse.solve(moments.cross[POOL]), inverse)


def ever_compared(tile: Tile) -> Array:
    """Whether each unit is in the comparison group in some period. Other units are in no cell."""
    return np.asarray((tile.traits.paths.codes == 0).any(axis=0))


def _ever_moves(tile: Tile) -> Array:
    return np.asarray((tile.traits.paths.codes > 0).any(axis=0) & ever_compared(tile))

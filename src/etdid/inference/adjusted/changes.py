"""Step 1: the residual one-period changes of comparison units, averaged within clusters.

A *change* runs from one period with outcomes to the next. It is regressed on the outcome model's
covariates, among the units that are untreated in both periods. The working model learns the noise
from the residuals, which depend neither on the method nor on the cells that were asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from etdid.engine import Array, Blocks, MappedBlocks, each, ratio
from etdid.estimation.blocks import (
    NO_STRATUM,
    POOL,
    Block,
    ClusterSet,
    Grid,
    Side,
    comparison_units_in,
    make_plain_grid,
    sum_moments,
)
from etdid.estimation.hat_values import hat_values
from etdid.estimation.linalg import InverseGrams
from etdid.estimation.sample import Sample
from etdid.inference.adjusted.constants import EXACT_FIT
from etdid.treatment.cells import POST, Cells


class Changes(NamedTuple):
    """The residual changes of some clusters. Arrays are (changes, clusters), or broadcast to that.

    A change is *shown* by a cluster that has a comparison unit in it, and is not fitted exactly.
    """

    mean: Array  # the weighted mean of the residuals of the cluster's comparison units
    inflation: Array  # 1 / (1 - the cluster's leverage), or 0 if the change is not shown
    weight: Array  # the total weight of those units
    weight_squares: Array  # the sum of their squared weights
    moves: Array  # by cluster: whether one of its units ever leaves the comparison group
    residual_df: float  # the sum of 1 - leverage over the shown changes

    @property
    def residuals(self) -> Array:
        """The mean residuals, each inflated to the size of its error; 0 if it is not shown."""
        return self.mean * np.sqrt(self.inflation)

    @property
    def squares(self) -> Array:
        """The squares of the inflated residuals."""
        return np.square(self.mean) * self.inflation

    @property
    def shown(self) -> Array:
        """Whether each cluster shows each change."""
        return self.inflation > 0


class _ResidualSums(NamedTuple):
    residual: Array
    weight: Array
    weight_squares: Array


@dataclass(frozen=True)
class ChangeRegression:
    """The regression of each one-period change on the covariates, among comparison units."""

    grid: Grid  # with a cell for each change, in which those units are the pool of stayers
    coefficients: Array  # (changes, coefficients)
    inverse_gram: InverseGrams

    def __len__(self) -> int:
        return len(self.grid)

    def residual_blocks(self, sample: Sample, store: bool) -> Blocks:
        """Return the sample's blocks as `BlockChanges`, for passes to sum over.

        With `store`, the residuals are found now and kept. Otherwise each pass finds them again,
        which takes no memory.
        """
        with_changes = partial(BlockChanges, regression=self)
        if store:
            return sample.blocks.map(_for_each_block, with_changes)
        return MappedBlocks(sample.blocks, with_changes)

    def unit_residuals(self, side: Side) -> Array:
        """Return the residuals of a side in `grid`, as (changes, units)."""
        return side.residuals(self.coefficients[side.cells])

    def cluster_residuals(self, clusters: ClusterSet) -> Changes:
        """Return the residual changes of some clusters that have their roles in `grid`."""
        mean, inflation = np.zeros((2, len(self), len(clusters)))
        if clusters.clustered:
            weight, weight_squares = np.zeros((2, *mean.shape))
        else:
            weight = clusters.unit_weights()[None]
            weight_squares = weight**2
        residual_df = 0.0
        for present, sums in clusters.sum_several_by_cell(POOL, self._weighted_residuals):
            unabsorbed = 1 - hat_values(clusters, self.inverse_gram, present)
            unabsorbed *= (unabsorbed > EXACT_FIT) & (sums.weight > 0)
            mean[present] = ratio(sums.residual, sums.weight)
            inflation[present] = ratio(1.0, unabsorbed)
            residual_df += float(unabsorbed.sum())
            if clusters.clustered:
                weight[present], weight_squares[present] = sums.weight, sums.weight_squares
        ever_treated = (clusters.effective_treatments() > 0).any(axis=0)
        moves = clusters.total(ever_treated & is_ever_untreated(clusters)) > 0
        return Changes(mean, inflation, weight, weight_squares, moves, residual_df)

    def _weighted_residuals(self, side: Side) -> _ResidualSums:
        residual, weight = self.unit_residuals(side), side.weights()
        side.apply_weights(residual)
        return _ResidualSums(residual, weight, weight**2)


class BlockChanges:
    """A block with its residual changes. Both lists follow the order of `block.cluster_sets()`."""

    def __init__(self, block: Block, regression: ChangeRegression) -> None:
        self.block = block
        self.is_light = block.is_light
        # The same clusters, with their roles in the regression of changes.
        self.cluster_sets = list(comparison_units_in(regression.grid, block).cluster_sets())
        self.changes = [regression.cluster_residuals(clusters) for clusters in self.cluster_sets]


def regress_changes(sample: Sample, periods: Array) -> ChangeRegression:
    """Make one pass, and fit the changes between consecutive `periods`.

    Each regression has every covariate of the outcome model that is not collinear in it.
    """
    late, early = periods[1:], periods[:-1]
    ones = np.ones(len(late), dtype=int)
    cells = Cells(t=late, s=early, r=ones * POST, e=ones, late=late, early=early, sign=ones)
    grid = make_plain_grid(sample.grid.rule, cells)
    if sample.grid.has_matching:
        every_stratum = np.ones((len(cells), sample.n_strata + 1), dtype=bool)
        every_stratum[:, NO_STRATUM] = False
        grid = grid.with_matches(every_stratum)
    blocks = MappedBlocks(sample.blocks, partial(comparison_units_in, grid))
    moments = sum_moments(blocks, grid, sample.n_columns, sample.n_strata)
    grams = moments.grams.outcome[POOL]
    inverse = grams.inverse(grams.independent())
    return ChangeRegression(grid, inverse.solve(moments.cross[POOL]), inverse)


def is_ever_untreated(clusters: ClusterSet) -> Array:
    """Return whether each unit is ever in the comparison group. Other units are in no cell."""
    return (clusters.effective_treatments() == 0).any(axis=0)


def _for_each_block(
    blocks: list[Block], with_changes: Callable[[Block], BlockChanges]
) -> list[BlockChanges]:
    return list(each(with_changes, blocks, "Noise", light=all(block.is_light for block in blocks)))

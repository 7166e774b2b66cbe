"""How noisy each row's movers were before they moved, relative to the stayers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import MOVERS, Block, ClusterSet
from etdid.estimation.influence import mover_shares
from etdid.inference.contrasts import Contrast
from etdid.inference.noise import Noise
from etdid.inference.rows import RowSum
from etdid.inference.steps import Steps

# Three things tell of the movers' noisiness: their own steps, other movers' steps, and the belief
# that they are like the stayers. The belief gives way quickly, but while it holds it is precise.
_ONE_STEP = 2 / 3  # degrees of freedom, since neighbouring steps are correlated
_OTHERS_WEIGHT, _BELIEF_WEIGHT = 3.0, 2.0
_BELIEF_DF, _MOST_DF = 8.0, 16.0
_HEAVY_TAILS = 8  # Above this kurtosis a step is worth less.


@dataclass(frozen=True)
class _Past(Record):
    """The movers' squared steps and their count, summed by row with each mover's size there."""

    squares: Array
    count: Array
    count_squares: Array  # with the size squared
    size: Array
    size_squares: Array
    whole: Array  # the squares and the count, with no step left out
    everyone: Array  # those two over all the movers, unweighted


def noisiness(noise: Noise, contrast: Contrast, wanted: Array) -> tuple[Array, Array]:
    """The variance of each row's movers relative to the stayers', and its degrees of freedom."""
    steps, cells = noise.steps, noise.sample.grid.cells
    # A pre-trend must not be judged against the very step that it tests.
    last = np.searchsorted(steps.grid.cells.t, np.maximum(cells.late, cells.early))
    tested = np.where(cells.is_pre, last, len(steps.grid))
    past = noise.sample.blocks.total("Borrowing", _past_kernel, steps, contrast, wanted, tested)
    worth = _ONE_STEP * min(1, (_HEAVY_TAILS - 1) / (steps.kurtosis - 1))
    own_df = worth * ratio(past.count**2, past.count_squares)
    own_part = past.whole * ratio(past.size, past.size_squares)
    others, other_count = np.maximum(past.everyone[:, None] - own_part, 0)
    other_df, ones = np.minimum(worth * other_count, _MOST_DF), np.ones(len(own_df))
    estimate = np.array([ratio(past.squares, past.count), ratio(others, other_count), ones])
    weight = np.array([own_df, np.minimum(other_df, _OTHERS_WEIGHT), _BELIEF_WEIGHT * ones])
    parts = estimate * weight / weight.sum(axis=0)
    spread = ratio(parts**2, np.array([own_df, other_df, _BELIEF_DF * ones])).sum(axis=0)
    return parts.sum(axis=0), np.minimum(parts.sum(axis=0) ** 2 / spread, _MOST_DF)


def _past_kernel(
    block: Block, steps: Steps, contrast: Contrast, wanted: Array, tested: Array
) -> _Past:
    squares, count, count_squares, size, size_squares = np.zeros((5, len(contrast)))
    whole, everyone = np.zeros((2, len(contrast))), np.zeros(2)
    views = block.among_stayers(steps.grid).cluster_sets()
    for clusters, view in zip(block.cluster_sets(), views, strict=True):
        error, drift, moves = _scaled_steps(steps, view)
        every_step = np.vstack(_about_drift(error, drift, np.array([len(steps.grid)])))
        everyone += every_step @ moves
        parts = [RowSum(len(contrast), len(clusters.ids)) for _ in range(3)]
        for cells, share in clusters.sums(MOVERS, partial(mover_shares, contrast.effects), wanted):
            factors = 1, *_about_drift(error, drift, tested[cells])
            for part, factor in zip(parts, factors, strict=True):
                part.add(*contrast.target.squared(cells, share**2 * factor))
        (rows, sizes), (_, summed), (_, counted) = (part.total() for part in parts)
        squares[rows] += summed.sum(axis=1)
        count[rows] += counted.sum(axis=1)
        count_squares[rows] += row_dots(counted, sizes)
        size[rows] += sizes.sum(axis=1)
        size_squares[rows] += row_dots(sizes, sizes)
        whole[:, rows] += every_step @ sizes.T
    return _Past(squares, count, count_squares, size, size_squares, whole, everyone)


def _scaled_steps(steps: Steps, clusters: ClusterSet) -> tuple[Array, Array, Array]:
    """Each cluster's steps over their usual size, what a drift of 1 adds, and whether it moves.

    The first two are 0 where there is no step, and in an extra last row.
    """
    error, drift = np.zeros((2, len(steps.grid) + 1, len(clusters.ids)))
    found = steps.residuals.standardised(clusters)
    if not found:
        return error, drift, drift[-1]
    at, residual, df, moves, _ = found
    drift[at] = ratio(df > 0, np.sqrt(steps.variance[at, None]))
    error[at] = residual * drift[at]
    return error, drift, moves


def _about_drift(error: Array, drift: Array, left_out: Array) -> tuple[Array, Array]:
    """Sums of squares about each cluster's own drift, and their df, less one step each."""
    terms = (drift > 0) * 1.0, error**2, error * drift, drift**2
    count, squares, products, norm = (term.sum(axis=0) - term[left_out] for term in terms)
    about = np.where(count > 1, squares - ratio(products**2, norm), 0)
    return np.maximum(about, 0), np.maximum(count - 1, 0)

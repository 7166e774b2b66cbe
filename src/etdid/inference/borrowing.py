"""The variance that a row would have if its clusters were like the stayers.

The movers' is scaled by how noisy they were before they moved. docs/inference.md gives the rule.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import MOVERS, POOL, Block, ClusterSet, Side
from etdid.estimation.estimator import Effects
from etdid.estimation.influence import mover_shares, stayer_weights
from etdid.inference.contrasts import Contrast
from etdid.inference.noise import Noise
from etdid.inference.rows import RowSum
from etdid.inference.steps import Steps
from etdid.treatment.cells import Cells

# Three things tell of the movers' noisiness: their own steps, other movers' steps, and the belief
# that they are like the stayers. The belief gives way quickly, but while it holds it is precise.
_ONE_STEP = 2 / 3  # degrees of freedom, since neighbouring steps are correlated
_OTHERS_WEIGHT, _BELIEF_WEIGHT = 3.0, 2.0
_BELIEF_DF, _MOST_DF = 8.0, 16.0
_HEAVY_TAILS = 8  # Above this kurtosis a step is worth less.
_PATH_ENTRIES = 4_000_000


def borrowed_covariance(
    noise: Noise, contrast: Contrast, role: int, wanted: Array, variances: Array
) -> sparse.coo_array:
    """The rows' covariance from one role's part in the `wanted` cells."""
    steps, cells = noise.steps, noise.sample.grid.cells
    load = partial(mover_shares if role == MOVERS else _stayer_loads, contrast.effects)
    scale = np.sqrt(ratio(np.nan_to_num(variances), steps.variances(cells)))
    loadings = contrast.target.loadings() @ sparse.diags_array(scale)
    paths = None if contrast.target.pool is None else _by_period(loadings, cells, len(steps.levels))
    arguments = (MOVERS if role == MOVERS else POOL), load, wanted, steps, paths, len(contrast)
    sums = noise.sample.blocks.total("Borrowing", _pair_kernel, *arguments)
    pairs = sums.cells.tocoo()
    pairs.data *= steps.covariance(cells, pairs.row, pairs.col)
    return (loadings @ pairs.tocsr() @ loadings.T + sums.rows).tocoo()


def _stayer_loads(effects: Effects, side: Side) -> Array:
    distinct, row = side.distinct
    return stayer_weights(effects, distinct).load[row]


def _by_period(loadings: sparse.csc_array, cells: Cells, n_periods: int) -> sparse.csc_array:
    """Each cell's weight on each period's outcome in each row, as (rows x periods, cells)."""
    entries = loadings.tocoo()
    places = np.concatenate([entries.row * n_periods + end[entries.col] for end in cells.ends])
    shape = loadings.shape[0] * n_periods, len(cells)
    values, columns = np.r_[entries.data, -entries.data], np.tile(entries.col, 2)
    return sparse.csc_array((values, (places, columns)), shape)


@dataclass(frozen=True)
class _Pairs(Record):
    """Two parts of one sum, since each set of clusters takes the cheaper way."""

    cells: sparse.csr_array  # for each pair, the products of the weights that share their noise
    rows: sparse.csr_array  # the same already summed over cells, with the noise's covariance


def _pair_kernel(
    block: Block,
    role: int,
    load: Callable[[Side], Array],
    wanted: Array,
    steps: Steps,
    paths: sparse.csc_array | None,
    n_rows: int,
) -> _Pairs:
    pairs, rows = sparse.csr_array((len(wanted), len(wanted))), sparse.csr_array((n_rows, n_rows))
    shared = steps.residuals.shared
    for clusters in block.cluster_sets():
        parts = [(1 - shared, units) for units in clusters.units()] + [(shared, clusters)]
        for share, part in parts:
            if not share or not (found := part.sum(role, load, wanted)):
                continue
            cells, values = found
            if paths is not None and len(cells) ** 2 > paths.shape[0] * values.shape[1]:
                rows += sparse.csr_array(share * _over_periods(paths[:, cells], values, steps))
                continue
            if np.count_nonzero(values) < values.size / 8:
                values = sparse.csr_array(values)
            products = sparse.coo_array(values @ values.T)
            place = cells[products.row], cells[products.col]
            pairs += sparse.csr_array((share * products.data, place), pairs.shape)
    return _Pairs(pairs, rows)


def _over_periods(paths: sparse.csc_array, weights: Array, steps: Steps) -> Array:
    """The rows' covariance, from the weight of each cluster's outcome in each period."""
    n_rows = paths.shape[0] // len(steps.levels)
    total, step = np.zeros((n_rows, n_rows)), max(_PATH_ENTRIES // paths.shape[0], 1)
    for start in range(0, weights.shape[1], step):
        path = (paths @ weights[:, start : start + step]).reshape(n_rows, len(steps.levels), -1)
        total += path.reshape(n_rows, -1) @ (steps.levels @ path).reshape(n_rows, -1).T
    return total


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

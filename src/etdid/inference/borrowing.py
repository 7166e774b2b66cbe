"""The variance that a row would have if its clusters were like the stayers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from etdid.engine import Array, Record, ratio
from etdid.estimation.blocks import MOVERS, POOL, Block, Side
from etdid.estimation.estimator import Effects
from etdid.estimation.headcount import count_heads
from etdid.estimation.influence import mover_shares, stayer_weights
from etdid.estimation.sample import Sample
from etdid.inference.added import Added, Shocks
from etdid.inference.contrasts import Contrast
from etdid.inference.noise import Noise
from etdid.inference.rows import Rows, as_matrix
from etdid.inference.steps import Steps
from etdid.treatment.cells import Cells

_PATH_ENTRIES = 4_000_000


@dataclass(frozen=True)
class _Plan:
    """How to sum one role's weights. A cluster's noise is its units' own, plus what they share."""

    role: int
    load: Callable[[Side], Array]
    wanted: Array
    steps: Steps
    paths: sparse.csc_array | None  # see `_by_period`; None for a table of cells
    n_rows: int
    keeps_units: bool  # whether their weights are kept whole, in place of their products
    keeps_clusters: bool


def borrowed_covariance(
    noise: Noise,
    contrast: Contrast,
    role: int,
    wanted: Array,
    variances: Array,
    factored: bool = False,
) -> Added:
    """The rows' covariance from one role's part in the `wanted` cells.

    If `factored`, a table of cells keeps as shocks the weights that would make the matrix dense.
    """
    steps, sample, target = noise.steps, noise.sample, contrast.target
    cells = sample.grid.cells
    scale = np.sqrt(ratio(np.nan_to_num(variances), steps.variances(cells)))
    loadings = target.loadings() @ sparse.diags_array(scale)
    factored = factored and target.pool is None and target.mix is None
    plan = _Plan(
        role=MOVERS if role == MOVERS else POOL,
        load=partial(mover_shares if role == MOVERS else _stayer_loads, contrast.effects),
        wanted=wanted,
        steps=steps,
        paths=None if target.pool is None else _by_period(loadings, cells, len(steps.levels)),
        n_rows=len(contrast),
        keeps_units=factored and _few_units_link_cells(sample, role, wanted),
        keeps_clusters=factored,
    )
    sums = sample.blocks.total("Borrowing", _pair_kernel, plan)
    pairs = sums.cells.tocoo()
    pairs.data *= steps.covariance(cells, pairs.row, pairs.col)
    matrix = sparse.csr_array(loadings @ pairs.tocsr() @ loadings.T + sums.rows)
    if not sums.kept:
        return Added(matrix)
    weights = as_matrix(sums.kept, len(cells)) * loadings.diagonal()[:, None]
    return Added(matrix, (Shocks(weights, cells, steps),))


def _few_units_link_cells(sample: Sample, role: int, wanted: Array) -> bool:
    """Whether the role has fewer units than cells, and they do not fall into separate cohorts."""
    heads = count_heads(sample.blocks, wanted)
    if role == MOVERS:
        return heads.movers < wanted.sum() and not sample.grid.rule.moves_once
    return bool(heads.stayers < wanted.sum())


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
    """Three parts of one sum."""

    cells: sparse.csr_array  # for each pair, the products of the weights that share their noise
    rows: sparse.csr_array  # the same already summed over cells, where that is cheaper
    kept: list[Rows]  # weights whose products are not taken


def _pair_kernel(block: Block, plan: _Plan) -> _Pairs:
    steps, paths, shared, size = (
        plan.steps,
        plan.paths,
        plan.steps.residuals.shared,
        len(plan.wanted),
    )
    pairs, rows, kept = sparse.csr_array((size, size)), sparse.csr_array((plan.n_rows,) * 2), []
    for clusters in block.cluster_sets():
        parts = [(1 - shared, plan.keeps_units, units) for units in clusters.units()]
        for share, keeps, part in [*parts, (shared, plan.keeps_clusters, clusters)]:
            if not share or not (found := part.sum(plan.role, plan.load, plan.wanted)):
                continue
            cells, values = found
            if keeps:
                kept.append((cells, values * np.sqrt(share)))
            elif paths is not None and len(cells) ** 2 > paths.shape[0] * values.shape[1]:
                rows += sparse.csr_array(share * _over_periods(paths[:, cells], values, steps))
            else:
                if np.count_nonzero(values) < values.size / 8:
                    values = sparse.csr_array(values)
                products = sparse.coo_array(values @ values.T)
                place = cells[products.row], cells[products.col]
                pairs += sparse.csr_array((share * products.data, place), pairs.shape)
    return _Pairs(pairs, rows, kept)


def _over_periods(paths: sparse.csc_array, weights: Array, steps: Steps) -> Array:
    """The rows' covariance, from the weight of each cluster's outcome in each period."""
    n_rows = paths.shape[0] // len(steps.levels)
    total, step = np.zeros((n_rows, n_rows)), max(_PATH_ENTRIES // paths.shape[0], 1)
    for start in range(0, weights.shape[1], step):
        path = (paths @ weights[:, start : start + step]).reshape(n_rows, len(steps.levels), -1)
        total += path.reshape(n_rows, -1) @ (steps.levels @ path).reshape(n_rows, -1).T
    return total

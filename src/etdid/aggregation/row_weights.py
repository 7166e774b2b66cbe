"""Effects per unit of treatment: divide each row by the same average of its movers' doses.

All that an aggregate needs to know of a fit, or of a refit.

The rows of a table as weighted averages of cells (Appendix C.1 of the paper).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from etdid.engine import Array, Blocks, Record, ratio
from etdid.engine.sparse_rows import Rows, combine
from etdid.estimation.blocks import MOVERS, Block
from etdid.treatment.cells import Cells
from etdid.treatment.scheme import Scheme


@dataclass(frozen=True)
class CellEstimates:
    """The estimated cells. Each array has an entry for each cell.

    `estimate` is NaN where a cell failed, and `mover_weight` is the total weight of its movers.
    `blocks` holds the data, which only doses and counts of distinct movers need.
    """

    scheme: Scheme
    cells: Cells
    has_movers: Array
    estimate: Array
    mover_weight: Array
    blocks: Blocks

    @property
    def ok(self) -> Array:
        """Whether each cell has an estimate."""
        return np.asarray(~np.isnan(self.estimate))


LEFT_OUT = -1


@dataclass(frozen=True)
class Divisor:
    """The movers' mean dose, by which each row is divided."""

    summed: bool  # over the periods from the move to t, or else in t alone
    effect: Array  # by cell: its row's estimate
    guessed: int  # movers with a dose that rests on a gap in their treatment


@dataclass(frozen=True)
class Reweighting:
    """The estimated weights of rows that weigh some other rows by their distinct movers.

    A mover of weight w in other row e raises the weight of e by w / `total_weight`. That moves
    row r by w / `total_weight` times `scale[r]` times `deviation[e]`.
    """

    members: sparse.csc_array  # (other rows, cells): the estimated cells of each
    mix: sparse.csc_array  # (other rows, groups): as `RowWeights.mix`
    weight: Array  # each other row's share of the total weight
    deviation: Array  # each other row's estimate, less the weighted mean of them all
    total_weight: float
    scale: Array  # by row: 1, unless the row is a multiple of that mean


@dataclass(frozen=True)
class RowWeights:
    """Cells are pooled into groups by mover share, and groups are mixed into rows.

    The shares are estimated and add to the scores; the mixing weights are fixed. `pool` is
    (groups, cells), or None if each cell is its own group. `mix` is (rows, groups), or None if
    each group is a row.
    """

    used: Array  # by cell: whether it has a weight in some row
    group: Array  # by cell
    pool: sparse.csc_array | None
    mix: sparse.csc_array | None
    excess: Array  # by cell: what one more mover adds to its group through the shares
    estimate: Array  # by row; NaN where no cell is left
    divisor: Divisor | None = None
    reweighting: Reweighting | None = None

    def __len__(self) -> int:
        return len(self.estimate)

    @property
    def n_groups(self) -> int:
        """How many groups the cells are pooled into."""
        return len(self.used) if self.pool is None else int(self.pool.shape[0])

    @property
    def is_cells(self) -> bool:
        """Whether row k is simply cell k."""
        return self.pool is None and self.mix is None

    def picking(self, rows: Array) -> sparse.csr_array:
        """Return the weights, for `combined`, that pick out these rows."""
        return sparse.eye_array(len(self), format="csr")[rows]

    def combined(self, weights: sparse.csr_array) -> "RowWeights":
        """Return the target whose rows are `weights` times the rows of this one."""
        mix = sparse.csc_array(weights if self.mix is None else weights @ self.mix)
        mix.eliminate_zeros()
        used = self.used & (np.diff(mix.indptr) > 0)[self.group]
        reweighting = self.reweighting and replace(
            self.reweighting, scale=weights @ self.reweighting.scale
        )
        estimate = weights @ np.nan_to_num(self.estimate)
        return replace(self, used=used, mix=mix, estimate=estimate, reweighting=reweighting)

    def pooled(self, cells: Array, values: Array) -> Rows:
        """Turn a row of values for each of the `cells` into a row for each of their groups."""
        return combine(self.pool, cells, values)

    def mixed(self, groups: Array, values: Array) -> Rows:
        """Turn a row of values for each of the `groups` into a row for each of the table's."""
        return combine(self.mix, groups, values)

    @cached_property
    def loadings(self) -> sparse.csc_array:
        """The weight of each cell in each row, as (rows, cells)."""
        pool = sparse.diags_array(self.used * 1.0) if self.pool is None else self.pool
        loadings = sparse.csc_array(pool if self.mix is None else self.mix @ pool)
        loadings.eliminate_zeros()
        return loadings

    @cached_property
    def members(self) -> sparse.csc_array:
        """1 for each cell that has a weight in each row, as (rows, cells)."""
        return sparse.csc_array(abs(self.loadings).sign())


def _weights(owner: Array, weight: Array, n_owners: int) -> sparse.csc_array:
    """A matrix that averages the members of each owner by their weights."""
    members = np.flatnonzero(weight)
    share = weight[members] / np.bincount(owner[members], weight[members])[owner[members]]
    return sparse.csc_array((share, (owner[members], members)), (n_owners, len(weight)))


def cell_target(cells: CellEstimates) -> RowWeights:
    """Return the target in which every cell is its own row."""
    count = len(cells.estimate)
    return RowWeights(cells.ok, np.arange(count), None, None, np.zeros(count), cells.estimate)


def average_target(cells: CellEstimates, group: Array, row: Array) -> RowWeights:
    """Pool the cells of each `group`, then average the groups of each `row` equally.

    `group` is indexed by cell, with LEFT_OUT for cells that take no part, and `row` by group.
    Failed cells, and groups left with none, drop out of their averages.
    """
    used = cells.ok & (group != LEFT_OUT)
    values = np.where(used, cells.estimate, 0.0)
    pool = _weights(group, np.where(used, cells.mover_weight, 0.0), len(row))
    has_cells = np.bincount(group[used], minlength=len(row)).clip(max=1)
    means, is_plain = pool @ values, np.array_equal(row, np.arange(len(row)))
    mix = None if is_plain else _weights(row, has_cells, row.max() + 1)
    estimate = means if mix is None else mix @ means
    return RowWeights(
        used=used,
        group=group,
        pool=pool,
        mix=mix,
        excess=np.where(used, values - means[group], 0.0),
        estimate=np.where(np.bincount(row, has_cells) > 0, estimate, np.nan),
    )


@dataclass(frozen=True)
class _Doses(Record):
    total: Array  # by cell: the movers' doses times their weights
    size: Array  # the same of their absolute values
    guessed: int


def per_dose(
    cells: CellEstimates, target: RowWeights, row_of_cell: Array, summed: bool
) -> RowWeights:
    """The score of a / b is (the score of a, less a / b times the score of b) / b."""
    assert target.pool is not None
    doses = cells.blocks.total("Doses", _kernel, target.used, summed)
    mean_dose = ratio(doses.total, cells.mover_weight)
    divisor = target.loadings @ mean_dose
    divisor[
        np.abs(divisor) <= 1e-12 * (target.loadings @ ratio(doses.size, cells.mover_weight))
    ] = 0
    estimate = np.where(divisor != 0, ratio(target.estimate, divisor), np.nan)
    effect = np.where(target.used, np.nan_to_num(estimate)[row_of_cell], 0.0)
    scale = sparse.diags_array(ratio(1.0, divisor))
    return replace(
        target,
        mix=sparse.csc_array(scale if target.mix is None else scale @ target.mix),
        excess=target.excess + effect * (target.pool @ mean_dose)[target.group],
        estimate=estimate,
        divisor=Divisor(summed, effect, doses.guessed),
    )


def _kernel(block: Block, used: Array, summed: bool) -> _Doses:
    (total, size), count = np.zeros((2, len(used))), 0
    for tile in block.tiles:
        unsure = np.zeros(len(tile), dtype=bool)
        for side in tile.sides(MOVERS, used):
            doses, guessed = side.doses(summed)
            side.weigh(doses)
            total[side.cells] += doses.sum(axis=1)
            size[side.cells] += np.abs(doses).sum(axis=1)
            unsure |= (guessed & side.members()).any(axis=0)
        count += int(unsure.sum())
    return _Doses(total, size, count)

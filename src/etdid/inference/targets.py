"""The rows of a table, as averages of cells (Appendix C.1 of the paper)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from etdid.engine import Array, Record, ratio, row_counts, row_dots
from etdid.estimation.blocks import MOVERS, Block, Side
from etdid.estimation.estimator import Effects
from etdid.estimation.sample import Sample
from etdid.inference.rows import EACH, Rows, RowSum, combine

LEFT_OUT = -1


@dataclass(frozen=True)
class Divisor:
    """The movers' mean dose, by which each row is divided."""

    summed: bool  # over the periods from the move to t, or else in t alone
    effect: Array  # by cell: its row's estimate
    guessed: int  # movers with a dose that rests on a gap in their treatment


@dataclass(frozen=True)
class Reweighting:
    """For one row that weighs other rows by their movers: what one more mover in each adds."""

    members: sparse.csc_array  # (those rows, cells)
    gain: Array


@dataclass(frozen=True)
class Target:
    """Cells are pooled into groups by mover share, and groups are mixed into rows.

    The shares are estimated and add to the scores; the mixing weights are fixed. `pool` is
    (groups, cells), or None if each cell is its own group. `mix` is (rows, groups), or None if
    each group is a row.
    """

    used: Array
    group: Array
    pool: sparse.csc_array | None
    mix: sparse.csc_array | None
    excess: Array  # by cell: what one more mover adds to its group through the shares
    estimate: Array  # by row; NaN where no cell is left
    mover_clusters: Array  # by group
    mover_concentration: Array  # by group: the sum over clusters of their squared share
    divisor: Divisor | None = None
    reweighting: Reweighting | None = None

    def __len__(self) -> int:
        return len(self.estimate)

    @cached_property
    def lone(self) -> Array:
        """The cells whose group has a single mover, or a single mover cluster."""
        return np.asarray(self.used & (self.mover_clusters[self.group] == 1))

    def combined(self, weights: sparse.csr_array) -> "Target":
        """The rows that are these combinations of its rows."""
        mix = sparse.csc_array(weights if self.mix is None else weights @ self.mix)
        mix.eliminate_zeros()
        used = self.used & (np.diff(mix.indptr) > 0)[self.group]
        return replace(self, used=used, mix=mix, estimate=weights @ np.nan_to_num(self.estimate))

    @property
    def n_groups(self) -> int:
        """How many groups the cells are pooled into."""
        return len(self.mover_clusters)

    def pooled(self, cells: Array, values: Array) -> Rows:
        """Rows of cell values as rows of group values, with the groups they stand for."""
        return combine(self.pool, cells, values)

    def mixed(self, groups: Array, values: Array) -> Rows:
        """Rows of group values as rows of the table, with their positions."""
        return combine(self.mix, groups, values)

    def squared(self, cells: Array, values: Array, source: Array | slice = EACH) -> Rows:
        """The cells' `values[source]`, summed with the squares of their `loadings`."""
        is_plain = self.pool is None and self.mix is None
        return combine(None if is_plain else self.squares, cells, values, source)

    @cached_property
    def squares(self) -> sparse.csc_array:
        """The squares of the `loadings`."""
        return self.loadings().power(2)

    def loadings(self) -> sparse.csc_array:
        """The weight of each cell in each row, as (rows, cells)."""
        pool = sparse.diags_array(self.used * 1.0) if self.pool is None else self.pool
        return sparse.csc_array(pool if self.mix is None else self.mix @ pool)


def _weights(owner: Array, weight: Array, n_owners: int) -> sparse.csc_array:
    """A matrix that averages the members of each owner by their weights."""
    members = np.flatnonzero(weight)
    share = weight[members] / np.bincount(owner[members], weight[members])[owner[members]]
    return sparse.csc_array((share, (owner[members], members)), (n_owners, len(weight)))


def cell_target(sample: Sample, effects: Effects) -> Target:
    """Every cell as its own row."""
    moments = sample.moments
    return Target(
        used=effects.ok,
        group=np.arange(len(sample.grid)),
        pool=None,
        mix=None,
        excess=np.zeros(len(sample.grid)),
        estimate=effects.estimate,
        mover_clusters=moments.clusters[MOVERS] * effects.ok,
        mover_concentration=moments.cluster_concentration[MOVERS],
    )


def average_target(sample: Sample, effects: Effects, group: Array, row: Array) -> Target:
    """Pool the cells of each `group`, then average the groups of each `row` equally.

    `group` is indexed by cell, with LEFT_OUT for cells that take no part, and `row` by group.
    Failed cells, and groups left with none, drop out of their averages.
    """
    used = effects.ok & (group != LEFT_OUT)
    values = np.where(used, effects.estimate, 0.0)
    pool = _weights(group, np.where(used, effects.mover_weight, 0.0), len(row))
    mix = _weights(row, np.bincount(group[used], minlength=len(row)).clip(max=1), row.max() + 1)
    means = pool @ values
    per_weight = sparse.csc_array(pool @ sparse.diags_array(ratio(1.0, effects.mover_weight)))
    sums = sample.blocks.total("Shares", _kernel, per_weight, used, light=True)
    return Target(
        used=used,
        group=group,
        pool=pool,
        mix=None if np.array_equal(row, np.arange(len(row))) else mix,
        excess=np.where(used, values - means[group], 0.0),
        estimate=np.where(mix.sum(axis=1) > 0, mix @ means, np.nan),
        mover_clusters=sums.clusters,
        mover_concentration=sums.concentration,
    )


@dataclass(frozen=True)
class _Movers(Record):
    """See the same fields of Target."""

    clusters: Array
    concentration: Array


def _kernel(block: Block, pool: sparse.csc_array, used: Array) -> _Movers:
    """`pool` turns a mover's weight in each cell into its share of each group."""
    sums = _Movers(np.zeros(pool.shape[0], dtype=int), np.zeros(pool.shape[0]))
    for clusters in block.cluster_sets():
        shares = RowSum(pool.shape[0], len(clusters.ids))
        for found in clusters.sums(MOVERS, Side.weights, used):
            shares.add(*combine(pool, *found))
        groups, share = shares.total()
        sums.clusters[groups] += row_counts(share)
        sums.concentration[groups] += row_dots(share, share)
    return sums

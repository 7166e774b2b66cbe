"""Step 5: each cluster's weight in each row, and its leverage there.

A cluster's leverage is the share of its own error that the fitted means and regressions absorb, so
that its score does not show it. A row's clusters fall into three parts, which step 8 treats alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from etdid.aggregation.row_weights import Reweighting
from etdid.engine import Array, ratio
from etdid.engine.sparse_rows import RowSum, as_slice, combine, spread
from etdid.estimation.blocks import MOVERS, POOL, ClusterSet, Side
from etdid.estimation.counts import in_rows
from etdid.estimation.estimator import Effects
from etdid.estimation.hat_values import hat_values
from etdid.estimation.influence import StayerWeights, mover_shares, stayer_loads
from etdid.estimation.sample import Sample
from etdid.inference.adjusted.constants import EXACT_FIT
from etdid.inference.scores import ScoreInputs, Terms

# The parts: clusters that hold a mover of the row, the others, and those of either kind whose
# leverage is 1.
MOVING, STAYING, ALONE = 0, 1, 2


class Leverage(NamedTuple):
    """Some clusters' place in some of a table's rows, as (rows, clusters) arrays."""

    weight: Array  # the sum over cells of its units' absolute weights in the row
    leverage: Array
    moves: Array  # whether it holds a mover of the row
    # If it is a stayer that is fitted exactly: the share of its error that its movers' scores show.
    shown_by_movers: Array | None

    def alone(self) -> Array:
        """Whether each cluster is fitted exactly in each row, so that its score shows nothing."""
        return np.asarray(self.leverage > 1 - EXACT_FIT)


class _StayerSums(NamedTuple):
    load: Array
    share: Array


@dataclass(frozen=True)
class AbsoluteWeights:
    """The absolute weights of one term's groups, and of its cells, in a table's rows.

    Cells with the same units give them the same weights, so `by_lead` sums such cells' columns onto
    the first of them.
    """

    inputs: ScoreInputs
    by_group: sparse.csc_array | None
    by_cell: sparse.csc_array | None
    by_lead: sparse.csc_array


@dataclass(frozen=True)
class TableWeights:
    """What it takes to find the leverage of any set of clusters in one table."""

    terms: list[AbsoluteWeights]
    pools: Array  # by cell: the same number for cells that have the same pool of stayers
    mover_concentration: Array  # by cell: the sum of the mover clusters' squared shares

    @classmethod
    def of(cls, sample: Sample, terms: Terms) -> "TableWeights":
        """Return those of the table whose scores are the sum of the terms'."""
        twins, concentration = sample.grid.twins, sample.moments.cluster_concentration[MOVERS]
        return cls([_absolute(term, twins[MOVERS]) for term in terms], twins[POOL], concentration)


class LeverageSums:
    """Sums over cells for one set of clusters. Their roles as movers are added at once.

    A cluster's leverage as a mover, in a group of cells, is its share of the group's movers. As a
    stayer, in a cell, it is its hat value in the outcome regression, or its share of the stayers'
    odds if that is larger.
    """

    def __init__(self, table: TableWeights, clusters: ClusterSet, for_model: bool = False) -> None:
        self._table, self._clusters = table, clusters
        shape = len(table.terms[0].inputs.row_weights), len(clusters.ids)
        # Each role's weights, and those times the leverages. For the model, see `shown_by_movers`.
        as_movers = [RowSum(*shape) for _ in range(2)]
        self._as_stayers = [RowSum(*shape) for _ in range(3 if for_model else 2)]
        for term in table.terms:
            self._add_movers(term, *as_movers)
        (self.mover_rows, self._mover_weight), (_, self._mover_absorbed) = (
            part.total() for part in as_movers
        )

    def _add_movers(self, term: AbsoluteWeights, weight: RowSum, absorbed: RowSum) -> None:
        target, clusters = term.inputs.row_weights, self._clusters
        shares = RowSum(target.n_groups, len(clusters.ids))
        for found in clusters.sums(MOVERS, partial(mover_shares, term.inputs.effects), target.used):
            shares.add(*target.pooled(*found))
        groups, share = shares.total()
        rows, in_table = combine(term.by_group, groups, share)
        weight.add(rows, in_table)
        absorbed.add(*combine(term.by_group, groups, share**2))
        if target.reweighting and len(rows):
            shown = _shown_between_rows(clusters, target.reweighting, groups, share)
            absorbed.add(rows, -np.outer(abs(target.reweighting.scale[rows]), shown))

    def add_stayers(self, rows: Array) -> None:
        """Add the clusters' roles as stayers, in all the cells of these rows."""
        for term in self._table.terms:
            wanted = term.by_lead.T @ np.isin(np.arange(term.by_lead.shape[0]), rows) > 0
            of_units = partial(_stayer_sums, term.inputs.effects)
            for batch in self._clusters.batches(POOL, wanted):
                if found := self._clusters.gather(POOL, of_units, batch):
                    cells, sums = found
                    for total, part in self._stayer_parts(term, cells, sums):
                        total.add(*combine(term.by_lead, cells, part))

    def add_side(self, position: int, side: Side, weights: StayerWeights) -> None:
        """Do the same for one side of units without clusters. Its weights are overwritten."""
        term, (distinct, row) = self._table.terms[position], side.distinct
        sums = _StayerSums(np.abs(weights.load, out=weights.load), weights.share)
        for total, part in self._stayer_parts(term, distinct.cells, sums):
            total.add(*combine(term.by_cell, side.cells, part, row))

    def _stayer_parts(
        self, term: AbsoluteWeights, cells: Array, sums: _StayerSums
    ) -> Iterator[tuple[RowSum, Array]]:
        """Each running sum, with what these cells add to it."""
        pools, inverse_gram = self._table.pools, term.inputs.effects.inverse_gram
        # Cells with the same pool have the same regressors, and so the same hat values.
        wanted = np.zeros(len(pools), dtype=bool)
        wanted[cells[np.unique(pools[cells], return_index=True)[1]]] = True
        found, hats = hat_values(self._clusters, inverse_gram, wanted)
        hat_of_pool, (load, absorbed) = dict(zip(pools[found], hats, strict=True)), sums
        for pool, share in zip(pools[cells], absorbed, strict=True):
            np.maximum(share, hat_of_pool[pool], out=share)
        absorbed *= load
        yield from zip(self._as_stayers, (load, absorbed), strict=False)
        if len(self._as_stayers) > 2:
            concentration = self._table.mover_concentration[cells, None]
            yield self._as_stayers[2], np.minimum(load, concentration)

    def result(self, rows: Array) -> Leverage:
        """Return the clusters' place in the sorted `rows`, which uses up the sums.

        A cluster that holds a mover of the row has its leverage as a mover.
        """
        weight, absorbed, *shown = (spread(part.total(), rows) for part in self._as_stayers)
        leverage, moves = ratio(absorbed, weight), np.zeros(weight.shape, dtype=bool)
        shown_by_movers = ratio(shown[0], weight) if shown else None
        mover_rows = np.intersect1d(self.mover_rows, rows)
        mover_weight, mover_absorbed = (
            spread((self.mover_rows, part), mover_rows)
            for part in (self._mover_weight, self._mover_absorbed)
        )
        at = as_slice(np.searchsorted(rows, mover_rows))
        moves[at] = is_mover = mover_weight > 0
        as_mover = np.maximum(ratio(mover_absorbed, mover_weight), 0)
        leverage[at] = as_mover if is_mover.all() else np.where(is_mover, as_mover, leverage[at])
        weight[at] += mover_weight
        return Leverage(weight, leverage, moves, shown_by_movers)


def _absolute(inputs: ScoreInputs, twins: Array) -> AbsoluteWeights:
    target, used = inputs.row_weights, np.flatnonzero(inputs.row_weights.used)
    _, first, position = np.unique(twins[used], return_index=True, return_inverse=True)
    lead = np.arange(len(twins))
    lead[used] = used[first][position]
    by_cell = abs(target.loadings)
    column = lead.repeat(np.diff(by_cell.indptr))
    by_lead = sparse.csc_array((by_cell.data, (by_cell.indices, column)), by_cell.shape)
    by_group = None if target.mix is None else abs(target.mix)
    return AbsoluteWeights(inputs, by_group, None if target.is_cells else by_cell, by_lead)


def _stayer_sums(effects: Effects, side: Side) -> _StayerSums:
    share, load = stayer_loads(effects, side)
    return _StayerSums(np.abs(load, out=load), share)


def _shown_between_rows(
    clusters: ClusterSet, weighting: Reweighting, groups: Array, share: Array
) -> Array:
    """How much of its own error each cluster's score shows through the rows' estimated weights."""
    every = np.arange(len(weighting.deviation))
    in_row = spread(combine(weighting.mix, groups, share), every)
    weight = sum(
        clusters.by_cluster(tile, in_rows(tile, MOVERS, weighting.members) * tile.unit_weights())
        for tile in clusters.tiles
    )
    in_mean = weighting.weight @ in_row
    return np.asarray((weight * (in_row - in_mean)).sum(axis=0) / weighting.total_weight)

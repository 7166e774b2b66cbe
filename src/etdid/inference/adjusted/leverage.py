"""Step 5: each cluster's weight in each row, and its leverage there.

A cluster's leverage is the share of its own error that the fitted means and regressions absorb, so
that its score does not show it.

As a mover, in one group of cells, it is the cluster's share of the group's movers. As a stayer, in
one cell, it is its hat value in the outcome regression, or its share of the stayers' odds if that
is larger. In a row of a table it is the mean of these, by the cluster's absolute weights in the
row.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from etdid.aggregation.row_weights import Reweighting
from etdid.engine import Array, ratio
from etdid.engine.sparse_rows import RowSum, as_slice, combine, values_at
from etdid.estimation.blocks import MOVERS, POOL, STAYERS, ClusterSet, Side
from etdid.estimation.estimator import LegEffects
from etdid.estimation.hat_values import hat_values
from etdid.estimation.influence import StayerWeights, mover_shares, stayer_weights
from etdid.estimation.sample import Sample
from etdid.inference.adjusted.constants import EXACT_FIT
from etdid.inference.scores import ScoreInputs, Summands

# The parts into which a row's clusters fall: those that hold a mover of the row, the others, and
# those of either kind whose leverage is 1.
MOVING, STAYING, ALONE = 0, 1, 2


class _AbsoluteWeights(NamedTuple):
    """One term of a table, with the absolute weights of its groups and cells in the rows."""

    term: ScoreInputs
    of_groups: sparse.csc_array | None  # (rows, groups); None if each group is a row
    of_cells: sparse.csc_array  # (rows, cells), for quantities that read no outcome


@dataclass(frozen=True)
class TableWeights:
    """What is needed of a table to find the leverage of any clusters in its rows."""

    n_rows: int
    terms: list[_AbsoluteWeights]
    mover_concentration: Array  # by cell: the sum of the mover clusters' squared shares

    @classmethod
    def of(cls, sample: Sample, terms: Summands) -> "TableWeights":
        """Return the weights of the table whose rows are the sum of these terms."""
        absolute = []
        for term in terms:
            group_weights = term.row_weights.group_weights
            of_groups = None if group_weights is None else abs(group_weights)
            of_cells = sample.grid.merge_repeated_comparisons(abs(term.row_weights.loadings))
            absolute.append(_AbsoluteWeights(term, of_groups, of_cells))
        concentration = sample.moments.cluster_concentration[MOVERS]
        return cls(len(terms[0].row_weights), absolute, concentration)


class MoverLeverage(NamedTuple):
    """Some clusters as movers, in the rows in which they have one. Arrays are (rows, clusters)."""

    rows: Array
    weight: Array  # its absolute weight in the row
    absorbed: Array  # that times its leverage


class Leverage(NamedTuple):
    """Some clusters in some of a table's rows. Arrays are (rows, clusters)."""

    weight: Array  # the sum over cells of its units' absolute weights in the row
    leverage: Array
    moves: Array  # whether it holds a mover of the row
    # If it is a stayer that is fitted exactly: the share of its error that its movers' scores show.
    shown_by_movers: Array | None

    def is_alone(self) -> Array:
        """Return whether each cluster is fitted exactly in each row, so that it has no score."""
        return self.leverage > 1 - EXACT_FIT


def mover_leverage(table: TableWeights, clusters: ClusterSet) -> MoverLeverage:
    """Return the clusters' weights and leverages as movers, in every row in which they have one."""
    weight, absorbed = RowSum(table.n_rows, len(clusters)), RowSum(table.n_rows, len(clusters))
    for term, of_groups, _ in table.terms:
        row_weights = term.row_weights
        by_group = RowSum(row_weights.n_groups, len(clusters))
        shares_of = partial(mover_shares, term.effects)
        wanted, cell_shares = row_weights.used, row_weights.cell_shares
        if row_weights.first_leg_shares is not None:  # A cell's legs all have the same movers.
            wanted, cell_shares = wanted & clusters.grid.legs.is_first, row_weights.first_leg_shares
        for cells, shares in clusters.sum_by_cell(MOVERS, shares_of, wanted):
            by_group.add(*combine(cell_shares, cells, shares))
        groups, group_share = by_group.total()
        rows, row_share = combine(of_groups, groups, group_share)
        weight.add(rows, row_share)
        absorbed.add(*combine(of_groups, groups, group_share**2))
        if row_weights.reweighting and len(rows):
            shown = _shown_between_rows(clusters, row_weights.reweighting, groups, group_share)
            absorbed.add(rows, -np.outer(abs(row_weights.reweighting.scale[rows]), shown))
    rows, total_weight = weight.total()
    return MoverLeverage(rows, total_weight, absorbed.total()[1])


def find_leverage(
    table: TableWeights,
    clusters: ClusterSet,
    movers: MoverLeverage,
    rows: Array,
    for_model: bool = False,
) -> Leverage:
    """Return the clusters' weights and leverages in the sorted `rows`.

    A cluster that holds a mover of a row has its leverage as a mover there, and any other has its
    leverage as a stayer. `shown_by_movers` is found only `for_model`.
    """
    weight, absorbed, shown = _sum_stayers(table, clusters, rows, for_model)
    leverage = ratio(absorbed, weight)
    shown_by_movers = None if shown is None else ratio(shown, weight)

    mover_rows = np.intersect1d(movers.rows, rows)
    mover_weight = values_at((movers.rows, movers.weight), mover_rows)
    mover_absorbed = values_at((movers.rows, movers.absorbed), mover_rows)
    as_mover = np.maximum(ratio(mover_absorbed, mover_weight), 0)
    is_mover = mover_weight > 0
    at = as_slice(np.searchsorted(rows, mover_rows))
    moves = np.zeros(weight.shape, dtype=bool)
    moves[at] = is_mover
    leverage[at] = as_mover if is_mover.all() else np.where(is_mover, as_mover, leverage[at])
    weight[at] += mover_weight
    return Leverage(weight, leverage, moves, shown_by_movers)


def _sum_stayers(
    table: TableWeights, clusters: ClusterSet, rows: Array, for_model: bool
) -> tuple[Array, Array, Array | None]:
    """Return three sums over each row's cells for the clusters as stayers, as (rows, clusters).

    They are the absolute weight, that times the leverage, and `for_model` the part of the weight
    whose error passes into the movers' residuals.
    """
    weight, absorbed, shown = (RowSum(table.n_rows, len(clusters)) for _ in range(3))
    is_asked_for, grid = np.isin(np.arange(table.n_rows), rows), clusters.grid
    for term, _, of_cells in table.terms:
        wanted = of_cells.T @ is_asked_for > 0
        weights_of = partial(_stayer_shares, term.effects, clusters.clustered)
        for cells, (share, implied) in clusters.sum_several_by_cell(POOL, weights_of, wanted):
            leverage = hat_values(clusters, term.effects.inverse_gram, cells)
            if clusters.clustered and grid.groups:
                is_reference = grid.is_reference[cells]
                leverage[is_reference] = 0
                share[is_reference] = share[is_reference].clip(0, 1)
            np.maximum(leverage, share, out=leverage)
            if term.pooled_share is not None:
                # The source's mean is compared with those of like sources, which shows most of it.
                leverage -= (1 - term.pooled_share[cells, None]) * share
            if grid.groups and not clusters.clustered:
                in_group = clusters.sum_in_cells(POOL, _leverage_in_group, cells).values
                np.maximum(leverage, in_group, out=leverage)
            leverage *= implied
            absorbed.add(*combine(of_cells, cells, leverage))
            weight.add(*combine(of_cells, cells, implied))
            if for_model:
                passed_on = np.minimum(implied, table.mover_concentration[cells, None])
                shown.add(*combine(of_cells, cells, passed_on))
    return (
        values_at(weight.total(), rows),
        values_at(absorbed.total(), rows),
        values_at(shown.total(), rows) if for_model else None,
    )


def _stayer_shares(effects: LegEffects, clustered: bool, side: Side) -> StayerWeights:
    """Return the units' shares of their source, and their absolute weights in the estimate.

    A cluster's reference units only set its group's level. So they weigh as much as those whom
    that level is taken from, whatever their own share.
    """
    share, implied = stayer_weights(effects, side)
    if clustered and side.grid.groups:
        share = np.where(side.grid.is_reference[side.cells, None], implied, share)
    return StayerWeights(share, np.abs(implied, out=implied))


class _InGroup(NamedTuple):
    values: Array


def _leverage_in_group(side: Side) -> _InGroup:
    """Return the share of each reference unit's error that its group's level hides.

    The level absorbs the unit's share r of its group's reference. The residuals of the m units that
    it is taken from show 1 / m of that again, which leaves (r - 1 / m) / (1 - 1 / m).
    """
    leverage = np.zeros((len(side.cells), len(side.unit_weights())))
    for groups in side.grid.groups:
        assert groups.inverse_gram is not None and groups.n_compared is not None
        at = groups.regression[STAYERS, side.cells, None], side.x_by_group(groups).stratum
        share, n_compared = (
            side.weights() * groups.inverse_gram.inverse_sizes[at],
            groups.n_compared[at],
        )
        hidden = ratio(share * n_compared - 1, np.maximum(n_compared - 1, 0))
        np.maximum(leverage, hidden * groups.is_reference[side.cells, None], out=leverage)
    return _InGroup(leverage)


def _shown_between_rows(
    clusters: ClusterSet, reweighting: Reweighting, groups: Array, group_share: Array
) -> Array:
    """Return how much of its own error each cluster's score shows through estimated row weights.

    `group_share` is the clusters' share of the movers in each of the `groups`.
    """
    every_row = np.arange(len(reweighting.deviation))
    share_in_row = values_at(combine(reweighting.group_weights, groups, group_share), every_row)
    share_in_mean = reweighting.weight @ share_in_row
    weight_in_row = np.zeros_like(share_in_row)
    for units, _ in clusters.unit_sets():
        is_mover = units.has_role_in_rows(MOVERS, reweighting.cells_of_row)
        weight_in_row += clusters.sum_part(units, is_mover * units.unit_weights())
    return (weight_in_row * (share_in_row - share_in_mean)).sum(axis=0) / reweighting.total_weight

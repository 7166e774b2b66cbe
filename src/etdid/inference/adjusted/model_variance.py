"""Step 7: the variance that each cluster would add to each row under the working model.

Given the covariates, a row's estimate is a weighted sum of outcomes. If the vector a[i] holds the
weights on unit i's outcomes, times the root of its cluster's level, then cluster c adds

    q[c] = shared[c] * (sum of a[i])' Omega (sum of a[i]) + the sum of own[i] * a[i]' Omega a[i]
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from etdid.engine import Array, Record, checkpoint, ratio, row_dots
from etdid.engine.arrays import add_products
from etdid.engine.sparse_rows import Rows, RowSum
from etdid.estimation.blocks import MOVERS, POOL, ClusterSet
from etdid.estimation.blocks.tiles import Tile
from etdid.estimation.influence import mover_shares, stayer_loads
from etdid.inference.adjusted.changes import BlockChanges, Changes
from etdid.inference.adjusted.leverage import (
    ALONE,
    MOVING,
    STAYING,
    Leverage,
    LeverageSums,
    TableWeights,
)
from etdid.inference.adjusted.working_model import Noise, WorkingModel
from etdid.inference.scores import Terms
from etdid.treatment.cells import Cells

_SHOCK_ENTRIES = 500_000


@dataclass(frozen=True)
class ModelVariance(Record):
    """Sums over the clusters of each part and row, as (parts, rows), and the rows' covariance.

    The covariance is among the rows that borrow, in their order, and is empty unless asked for.
    """

    variance: Array  # of q
    spread: Array  # of q squared, over the degrees of freedom of the cluster's level
    covariance: Array


def model_variance(
    model: WorkingModel,
    terms: Terms,
    table: TableWeights,
    need: Array,
    stayer_alone: Array,
    joint: bool,
) -> ModelVariance:
    """Make the pass. `need` is (parts, rows), and is 0 where a part borrows nothing.

    `stayer_alone` marks the rows in which some stayer is fitted exactly. In the covariance,
    which is summed only if `joint`, each cluster counts by its part's need.
    """
    borrows = need.max(axis=0) > 0
    outcomes = _OutcomeWeights(model.noise, model.sample.grid.cells, terms, borrows, joint)
    for_stayers = (need[STAYING] > 0) | stayer_alone
    sums = model.changes.total("Borrowing", _parts_kernel, outcomes, table, need, for_stayers)
    outcomes.finish(sums.covariance)
    return sums


def unseen_variance(model: WorkingModel, terms: Terms, lone_stayer: Array, joint: bool) -> Array:
    """Return the rows' variances, or if `joint` their covariance, from lone movers and stayers."""
    by_role = [(term.lone, lone_stayer) for term in terms]
    borrows = (
        np.sum([term.row_weights.members @ (term.lone | lone_stayer) for term in terms], 0) > 0
    )
    outcomes = _OutcomeWeights(model.noise, model.sample.grid.cells, terms, borrows, joint)
    sums = model.changes.total("Borrowing", _unseen_kernel, outcomes, by_role)
    if not joint:
        return np.asarray(sums.variance[ALONE])
    covariance = np.zeros((len(borrows), len(borrows)))
    covariance[np.ix_(borrows, borrows)] = outcomes.finish(sums.covariance)
    return covariance


class _OutcomeWeights:
    """Turns units' weights in cells into q, for the rows that are marked in `borrows`.

    The cells of a second term are numbered on from those of the first.
    """

    def __init__(
        self, noise: Noise, cells: Cells, terms: Terms, borrows: Array, joint: bool
    ) -> None:
        self.noise, self.terms, self.borrows, self.joint = noise, terms, borrows, joint
        self._place = np.cumsum(borrows) - 1  # of each row in the covariance
        self._tested = np.tile(noise.tested_change(cells), len(terms))
        self._ends = [np.tile(end, len(terms)) for end in cells.ends]
        self._is_cells = len(terms) == 1 and terms[0].row_weights.is_cells
        self._loadings = sparse.hstack([term.row_weights.loadings for term in terms], format="csr")

    def empty_sums(self) -> ModelVariance:
        size = np.count_nonzero(self.borrows) if self.joint else 0
        variance, spread = np.zeros((2, 3, len(self.borrows)))
        return ModelVariance(variance, spread, np.zeros((size, size)))

    def variances(
        self,
        clusters: ClusterSet,
        changes: Changes,
        rows: Array,
        by_role: Sequence[tuple[Array | bool, Array | bool]],
        counts: Array,
        covariance: Array,
    ) -> Array:
        """Return q as (rows, clusters), and add to the `covariance` in place.

        For each term, `by_role` marks the cells whose movers, and whose stayers, are taken in.
        `counts` is the factor on each cluster's weights in the covariance, as (rows, clusters).
        """
        loadings, q = self._loadings[rows], np.zeros(counts.shape)
        wanted = np.bincount(loadings.indices, minlength=loadings.shape[1]) > 0
        left_out, tested = np.unique(self._tested[wanted], return_inverse=True)
        root_level = np.sqrt(self.noise.levels.of(changes, left_out))
        level_of_cell = np.zeros_like(self._tested)
        level_of_cell[wanted] = tested
        by_cluster = RowSum(len(wanted), len(clusters.ids))
        for tile in clusters.tiles:
            cells, weights = self._unit_weights(tile, wanted, by_role)
            if not len(cells):
                continue
            by_cluster.add(cells, clusters.by_cluster(tile, weights))
            if self.noise.unit_coefficients.any():
                owner = np.asarray(tile.cluster)
                weights *= root_level[:, owner][level_of_cell[cells]] * np.sqrt(
                    self.noise.own(tile)
                )
                own = self._of_sources(
                    rows, loadings, (cells, weights), counts[:, owner], covariance
                )
                q += clusters.by_cluster(tile, own)
        cells, weights = by_cluster.total()
        if len(cells):
            weights *= root_level[level_of_cell[cells]] * np.sqrt(self.noise.shared(clusters))
            q += self._of_sources(rows, loadings, (cells, weights), counts, covariance)
        return q

    def finish(self, covariance: Array) -> Array:
        """Complete the summed covariance, in place. For cells it still lacks Omega's part."""
        if self._is_cells and self.joint:
            shocks = self._shocks(np.flatnonzero(self.borrows))
            for row, own in zip(covariance, shocks, strict=True):
                row *= shocks @ own
        return covariance

    def _shocks(self, cells: Array) -> Array:
        """What each of Omega's independent shocks adds to each cell's change."""
        added, taken = self._ends
        return np.asarray(self.noise.root[added[cells]] - self.noise.root[taken[cells]])

    def _unit_weights(
        self, tile: Tile, wanted: Array, by_role: Sequence[tuple[Array | bool, Array | bool]]
    ) -> Rows:
        """The weight of each unit's change in the estimate of each wanted cell."""
        total, parts = RowSum(len(wanted), len(tile)), np.split(wanted, len(self.terms))
        for i, (term, cells) in enumerate(zip(self.terms, parts, strict=True)):
            (movers, stayers), start = by_role[i], i * len(cells)
            for side in tile.sides(MOVERS, cells & movers):
                total.add(start + side.cells, mover_shares(term.effects, side))
            for side in tile.sides(POOL, cells & stayers):
                distinct, row = side.distinct
                total.add(start + side.cells, -stayer_loads(term.effects, distinct)[1][row])
        return total.total()

    def _of_sources(
        self, rows: Array, loadings: sparse.csr_array, found: Rows, counts: Array, covariance: Array
    ) -> Array:
        """The variance that independent sources of noise, with these weights, add to the rows."""
        (cells, weights), q = found, np.zeros(counts.shape)
        if self._is_cells:
            at, shocks = np.searchsorted(rows, cells), self._shocks(cells)
            q[at] = weights**2 * row_dots(shocks, shocks)[:, None]
            if self.joint:
                add_products(covariance, self._place[cells], weights * counts[at])
            return q
        entries, root = loadings[:, cells].tocoo(), self.noise.root
        at, position = np.unique(entries.row, return_inverse=True)
        places = [position * len(root) + end[cells[entries.col]] for end in self._ends]
        by_period = sparse.csr_array(
            (np.r_[entries.data, -entries.data], (np.concatenate(places), np.tile(entries.col, 2))),
            (len(at) * len(root), len(cells)),
        )
        step = max(_SHOCK_ENTRIES // by_period.shape[0], 16)
        for start in range(0, weights.shape[1], step):
            checkpoint()
            part = slice(start, start + step)
            shocks = root.T @ (by_period @ weights[:, part]).reshape(len(at), len(root), -1)
            q[at, part] = np.einsum("rtn,rtn->rn", shocks, shocks)
            if self.joint:
                shocks *= counts[at, None, part]
                add_products(covariance, self._place[rows[at]], shocks.reshape(len(at), -1))
        return q


def _shares_of_parts(place: Leverage) -> Array:
    """The share of each cluster's q that goes to each part, as (parts, rows, clusters)."""
    alone = place.alone()
    shown = np.where(alone & ~place.moves, np.asarray(place.shown_by_movers), 0)
    shares = np.zeros((3, *alone.shape))
    shares[MOVING] = (place.moves & ~alone) + shown
    shares[STAYING] = ~place.moves & ~alone
    shares[ALONE] = alone - shown
    return shares


def _parts_kernel(
    block: BlockChanges,
    outcomes: _OutcomeWeights,
    table: TableWeights,
    need: Array,
    for_stayers: Array,
) -> ModelVariance:
    """Clusters without a mover of a row matter to it only if it is marked in `for_stayers`."""
    sums, noise = outcomes.empty_sums(), outcomes.noise
    everyone = [(True, True)] * len(outcomes.terms)
    for clusters, changes in zip(block.block.cluster_sets(), block.changes, strict=True):
        leverages = LeverageSums(table, clusters, for_model=True)
        wanted, mover_rows = for_stayers.copy(), leverages.mover_rows
        wanted[mover_rows] |= outcomes.borrows[mover_rows]
        if not len(rows := np.flatnonzero(wanted)):
            continue
        leverages.add_stayers(rows)
        shares = _shares_of_parts(leverages.result(rows))
        counts = np.sqrt(np.einsum("pr,prc->rc", need[:, rows], shares))
        shares *= outcomes.variances(clusters, changes, rows, everyone, counts, sums.covariance)
        sums.variance[:, rows] += shares.sum(axis=2)
        sums.spread[:, rows] += shares**2 @ ratio(1.0, noise.levels.df(changes))
    return sums


def _unseen_kernel(
    block: BlockChanges, outcomes: _OutcomeWeights, by_role: Sequence[tuple[Array, Array]]
) -> ModelVariance:
    sums = outcomes.empty_sums()
    rows = np.flatnonzero(outcomes.borrows)
    for clusters, changes in zip(block.block.cluster_sets(), block.changes, strict=True):
        if any(clusters.sides(MOVERS, a) or clusters.sides(POOL, b) for a, b in by_role):
            counts = np.ones((len(rows), len(clusters.ids)))
            q = outcomes.variances(clusters, changes, rows, by_role, counts, sums.covariance)
            sums.variance[ALONE, rows] += q.sum(axis=1)
    return sums

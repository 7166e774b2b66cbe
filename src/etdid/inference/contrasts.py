"""The scores of a table's rows, for one set of clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import MOVERS, POOL, STAYERS, ClusterSet, Side
from etdid.estimation.blocks.tile import Tile
from etdid.estimation.estimator import Effects
from etdid.estimation.influence import (
    MoverScores,
    StayerScores,
    mover_scores,
    mover_shares,
    stayer_scores,
)
from etdid.inference.leverage import FITTED_EXACTLY, Regression, shrinkage
from etdid.inference.members import in_rows
from etdid.inference.rows import Rows, RowSum
from etdid.inference.targets import Target


@dataclass(frozen=True)
class Evidence(Record):
    """What each role's own scores show of each row's variance, by role and row.

    A cluster's size in a row is its squared weight in the estimate, summed over the row's cells.
    """

    variance: Array
    size: Array
    size_squares: Array
    overlap: Array  # by cell: the clusters' weight as movers, times their weight as stayers
    hidden: Array  # by cell: the size of stayers whose noise no residual shows

    @classmethod
    def zeros(cls, n_rows: int, n_cells: int) -> "Evidence":
        """Empty sums."""
        return cls(*np.zeros((3, 2, n_rows)), *np.zeros((2, n_cells)))

    def record(self, role: int, scores: Rows, sizes: Rows) -> None:
        """Add some clusters' scores and sizes, in place."""
        self.variance[role, scores[0]] += row_dots(scores[1], scores[1])
        rows, size = sizes
        self.size[role, rows] += size.sum(axis=1)
        self.size_squares[role, rows] += row_dots(size, size)


@dataclass(frozen=True)
class Contrast:
    """A target under one method. `concentration` is that of each cell's mover clusters."""

    effects: Effects
    target: Target
    regression: Regression
    concentration: Array

    def __len__(self) -> int:
        return len(self.target)

    def scores(self, clusters: ClusterSet, evidence: Evidence | None = None) -> Rows:
        """The rows' scores. Given `evidence` to add to, they have HC2's correction."""
        total = RowSum(len(self), len(clusters.ids))
        for role, of_role in ((MOVERS, self._of_movers), (STAYERS, self._of_stayers)):
            sizes = RowSum(len(self), len(clusters.ids))
            rows, scores = self.target.mixed(*of_role(clusters, evidence, sizes))
            if evidence:
                evidence.record(role, (rows, scores), sizes.total())
            total.add(rows, scores)
        if self.target.reweighting is not None:
            total.add(np.array([0]), clusters.total(self._gain)[None])
        return total.total()

    def _of_movers(self, clusters: ClusterSet, evidence: Evidence | None, sizes: RowSum) -> Rows:
        """The movers' scores in each group. With `evidence`, their sizes are added to `sizes`."""
        target = self.target
        scores, shares = (RowSum(target.n_groups, len(clusters.ids)) for _ in range(2))
        for cells, (score, share) in clusters.gathered(MOVERS, self._mover_scores, target.used):
            scores.add(*target.pooled(cells, score))
            if evidence:
                share[target.lone[cells]] = 0  # Its deviation is zero, whatever its error.
                shares.add(*target.pooled(cells, share))
                sizes.add(*target.squared(cells, np.square(share)))
        groups, score = scores.total()
        if evidence:
            concentration = target.mover_concentration * (target.mover_clusters > 1)
            score /= shrinkage(shares.total()[1], concentration[groups])
        return groups, score

    def _of_stayers(self, clusters: ClusterSet, evidence: Evidence | None, sizes: RowSum) -> Rows:
        """The same for the pool."""
        target, compute = self.target, partial(stayer_scores, self.effects)
        scores = RowSum(target.n_groups, len(clusters.ids))
        for cells, found in clusters.gathered(POOL, compute, target.used):
            if evidence:
                if clusters.clustered:
                    self._add_overlap(clusters, cells, found.load, evidence)
                self._correct(clusters, cells, found, evidence)
                sizes.add(*target.squared(cells, np.square(found.load, out=found.load)))
            scores.add(*target.pooled(cells, found.score))
        return scores.total()

    def _add_overlap(
        self, clusters: ClusterSet, cells: Array, load: Array, evidence: Evidence
    ) -> None:
        wanted = np.zeros(len(evidence.overlap), dtype=bool)
        wanted[cells] = True
        if movers := clusters.sum(MOVERS, partial(mover_shares, self.effects), wanted):
            both, share = movers
            evidence.overlap[both] += row_dots(share, load[np.searchsorted(cells, both)])

    def _gain(self, tile: Tile) -> Array:
        """The effect of a mover's weight on the weights of the rows that are averaged."""
        weighting = self.target.reweighting
        assert weighting is not None
        members = in_rows(tile, MOVERS, self.effects.steps, weighting.members)
        return np.asarray(weighting.gain @ members * tile.unit_weights())

    def _mover_scores(self, side: Side) -> MoverScores:
        """With the effect of a mover's weight on the shares, and on any divisor."""
        (score, share), target = mover_scores(self.effects, side), self.target
        if target.excess.any():
            score += share * target.excess[side.cells, None]
        if target.divisor is not None:
            doses = side.doses(target.divisor.summed)[0]
            score -= share * doses * target.divisor.effect[side.cells, None]
        return MoverScores(score, share)

    def _correct(
        self, clusters: ClusterSet, cells: Array, found: StayerScores, evidence: Evidence
    ) -> None:
        """Undo, in place, what the regression and the weighted mean take from stayers' scores."""
        score, inverse = found.score, self.regression.inverse
        stratified = inverse.sizes.shape[1] > 1  # Strata then take the place of the one mean.
        if stratified or inverse.within.any():
            row, weight, mean, kept = self.regression.leverage(clusters, cells)
            # Only a cluster's mean residual is shrunk by its leverage, so only that part grows.
            extra = ratio((1.0 if stratified else mean) / np.sqrt(kept) - 1, weight)[row]
            extra *= found.residual
            extra *= found.load
            score -= extra
            if (exact := kept <= FITTED_EXACTLY).any():
                # Its movers' residuals hold its error, but as if each had one of its own.
                hidden = found.load * (found.load - self.concentration[cells, None])
                evidence.hidden[cells] += row_dots(exact[row], np.maximum(hidden, 0))
        if not stratified:
            score /= shrinkage(found.share, self.effects.odds_concentration[cells])


@dataclass(frozen=True)
class Differences:
    """One-row contrasts under several methods, and the pairs whose differences are the rows."""

    contrasts: Sequence[Contrast]
    pairs: Sequence[tuple[int, int]]

    def __len__(self) -> int:
        return len(self.pairs)

    def scores(self, clusters: ClusterSet, evidence: Evidence | None = None) -> Rows:
        """As `Contrast.scores`. The evidence is of no use."""
        each = [contrast.scores(clusters, evidence)[1].sum(axis=0) for contrast in self.contrasts]
        return np.arange(len(self)), np.array([each[a] - each[b] for a, b in self.pairs])

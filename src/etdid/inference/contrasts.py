"""The scores of a table's rows, for one set of clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import MOVERS, POOL, STAYERS, ClusterSet, Side
from etdid.estimation.blocks.tile import Tile
from etdid.estimation.estimator import Effects
from etdid.estimation.influence import MoverScores, StayerScores, mover_scores, stayer_scores
from etdid.inference.leverage import FITTED_EXACTLY, Regression, shrinkage
from etdid.inference.members import in_rows
from etdid.inference.targets import Rows, Target, add_rows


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
        target, parts = self.target, []
        movers = clusters.gather(MOVERS, self._mover_scores, target.used)
        stayers = clusters.gather(POOL, partial(stayer_scores, self.effects), target.used)
        if movers and stayers and evidence and clusters.clustered:
            cells, first, second = np.intersect1d(movers[0], stayers[0], return_indices=True)
            evidence.overlap[cells] += row_dots(movers[1].share[first], stayers[1].load[second])
        if movers:
            cells, (score, share) = movers
            groups, score = target.pooled(cells, score)
            if evidence:
                share[target.lone[cells]] = 0  # Its deviation is zero, whatever its error.
                concentration = target.mover_concentration * (target.mover_clusters > 1)
                score /= shrinkage(target.pooled(cells, share)[1], concentration[groups])
            parts.append(target.mixed(groups, score))
            if evidence:
                self._record(evidence, MOVERS, parts[-1], cells, share)
        if stayers:
            cells, found = stayers
            if evidence:
                self._correct(clusters, cells, found, evidence)
            parts.append(target.mixed(*target.pooled(cells, found.score)))
            if evidence:
                self._record(evidence, STAYERS, parts[-1], cells, found.load)
        if target.reweighting is not None:
            parts.append((np.array([0]), clusters.total(self._gain)[None]))
        return add_rows(parts, len(clusters.ids))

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

    def _record(
        self, evidence: Evidence, role: int, scores: Rows, cells: Array, load: Array
    ) -> None:
        evidence.variance[role, scores[0]] += row_dots(scores[1], scores[1])
        rows, size = self.target.squared(cells, np.square(load, out=load))
        evidence.size[role, rows] += size.sum(axis=1)
        evidence.size_squares[role, rows] += row_dots(size, size)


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

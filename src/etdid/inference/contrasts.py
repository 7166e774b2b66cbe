"""The scores of a table's rows, for one set of clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.engine import Array
from etdid.estimation.blocks import MOVERS, POOL, STAYERS, ClusterSet, Side
from etdid.estimation.estimator import Effects
from etdid.estimation.influence import MoverScores, mover_scores, stayer_scores
from etdid.inference.correction import Correction, shrinkage
from etdid.inference.freedom import WorkingModel
from etdid.inference.targets import Rows, Target, add_rows


@dataclass(frozen=True)
class Contrast:
    """A target under one method."""

    effects: Effects
    target: Target
    working: WorkingModel
    correction: Correction

    def __len__(self) -> int:
        return len(self.target)

    def scores(self, clusters: ClusterSet, adjusted: bool) -> tuple[Rows, Array]:
        """The scores, and `WorkingModel.power_sums`, which are zero unless adjusted."""
        sides = {
            MOVERS: self._movers(clusters, adjusted),
            STAYERS: self._stayers(clusters, adjusted),
        }
        scores = [self.target.mixed(*side[0]) for side in sides.values() if side]
        loads = {role: side[1] for role, side in sides.items() if side and adjusted}
        powers = self.working.power_sums(loads, len(self), clusters.clustered)
        return add_rows(scores, len(clusters.ids)), powers

    def _movers(self, clusters: ClusterSet, adjusted: bool) -> tuple[Rows, Rows] | None:
        """The scores by group, and the weights in the estimate by cell."""
        target = self.target
        found = clusters.gather(MOVERS, self._mover_scores, target.used)
        if not found:
            return None
        cells, (score, share) = found
        groups, score = target.pooled(cells, score)
        if adjusted:
            # A lone mover's deviation is zero whatever its error: its variance is borrowed.
            share[target.lone[cells]] = 0
            concentration = target.mover_concentration * (target.mover_clusters > 1)
            score /= shrinkage(target.pooled(cells, share)[1], concentration[groups])
        return (groups, score), (cells, share)

    def _mover_scores(self, side: Side) -> MoverScores:
        """With the effect of a mover's weight on the shares, and on any divisor."""
        (score, share), target = mover_scores(self.effects, side), self.target
        if target.excess.any():
            score += share * target.excess[side.cells, None]
        if target.divisor is not None:
            doses = side.doses(target.divisor.summed)[0]
            score -= share * doses * target.divisor.effect[side.cells, None]
        return MoverScores(score, share)

    def _stayers(self, clusters: ClusterSet, adjusted: bool) -> tuple[Rows, Rows] | None:
        found = clusters.gather(POOL, partial(stayer_scores, self.effects), self.target.used)
        if not found:
            return None
        cells, parts = found
        score = parts.score
        if adjusted:
            score = self.correction.stayers(clusters, cells, parts)
        return self.target.pooled(cells, score), (cells, parts.load)


@dataclass(frozen=True)
class Differences:
    """One-row contrasts under several methods, and the pairs whose differences are the rows."""

    contrasts: Sequence[Contrast]
    pairs: Sequence[tuple[int, int]]

    def __len__(self) -> int:
        return len(self.pairs)

    def scores(self, clusters: ClusterSet, adjusted: bool) -> tuple[Rows, Array]:
        """As `Contrast.scores`, with no power sums."""
        each = [
            contrast.scores(clusters, adjusted)[0][1].sum(axis=0) for contrast in self.contrasts
        ]
        gaps = np.array([each[a] - each[b] for a, b in self.pairs])
        return (np.arange(len(self)), gaps), np.zeros((3, len(self)))

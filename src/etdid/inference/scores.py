"""The scores of a table's rows, a set of clusters at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from etdid.engine import Array, Record
from etdid.estimation.blocks import MOVERS, POOL, STAYERS, Block, ClusterSet, Side
from etdid.estimation.blocks.tile import Tile
from etdid.estimation.influence import (
    MoverWeights,
    StayerWeights,
    mover_scores,
    mover_shares,
    mover_weights,
    stayer_scores,
    stayer_weights,
)
from etdid.estimation.sample import Sample
from etdid.inference.contrasts import Contrast, Evidence
from etdid.inference.correction import Correction
from etdid.inference.leverage import shrinkage
from etdid.inference.members import in_rows
from etdid.inference.rows import Rows, RowSum


@dataclass(frozen=True)
class Scorer:
    """Tables that differ only in their outcome, so that each unit's weights serve them all."""

    contrasts: Sequence[Contrast]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of tables, and of rows in each."""
        return len(self.contrasts), len(self.contrasts[0])

    def scores(self, clusters: ClusterSet, evidence: Evidence | None = None) -> list[Rows]:
        """Each table's scores. Given `evidence` to add to, they have HC2's correction."""
        shape = self.shape[1], len(clusters.ids)
        totals = [RowSum(*shape) for _ in self.contrasts]
        for role, of_role in ((MOVERS, self._of_movers), (STAYERS, self._of_stayers)):
            sizes = RowSum(*shape)
            groups = of_role(clusters, evidence, sizes)
            scores = [self.contrasts[0].target.mixed(*table) for table in groups]
            if evidence:
                evidence.record(role, scores, sizes.total())
            for total, table in zip(totals, scores, strict=True):
                total.add(*table)
        for total, contrast in zip(totals, self.contrasts, strict=True):
            if contrast.target.reweighting is not None:
                total.add(np.array([0]), clusters.total(partial(_gain, contrast))[None])
        return [total.total() for total in totals]

    def _of_movers(
        self, clusters: ClusterSet, evidence: Evidence | None, sizes: RowSum
    ) -> list[Rows]:
        """The movers' scores in each group. With `evidence`, their sizes are added to `sizes`."""
        effects, target = self.contrasts[0].effects, self.contrasts[0].target
        shares, *totals = (
            RowSum(target.n_groups, len(clusters.ids)) for _ in range(1 + len(self.contrasts))
        )
        for side in clusters.sides(MOVERS, target.used):
            weights = mover_weights(effects, side)
            for total, contrast in zip(totals, self.contrasts, strict=True):
                groups, score = target.pooled(side.cells, _mover_scores(contrast, side, weights))
                total.add(groups, clusters.by_cluster(side.tile, score))
        found = [total.total() for total in totals]
        if evidence:
            for cells, share in clusters.sums(MOVERS, partial(mover_shares, effects), target.used):
                share[target.lone[cells]] = 0  # Its deviation is zero, whatever its error.
                shares.add(*target.pooled(cells, share))
                sizes.add(*target.squared(cells, np.square(share)))
            groups, share = shares.total()
            concentration = target.mover_concentration * (target.mover_clusters > 1)
            shrunk = shrinkage(share, concentration[groups])
            for _, score in found:
                score /= shrunk
        return found

    def _of_stayers(
        self, clusters: ClusterSet, evidence: Evidence | None, sizes: RowSum
    ) -> list[Rows]:
        """The same for the pool."""
        first, target = self.contrasts[0], self.contrasts[0].target
        totals = [RowSum(target.n_groups, len(clusters.ids)) for _ in self.contrasts]
        if evidence:
            weighted = Correction(first, clusters, evidence, sizes).weights()
        else:
            weighted = _plain_weights(first, clusters)
        for side, weights in weighted:
            for total, contrast in zip(totals, self.contrasts, strict=True):
                groups, score = target.pooled(
                    side.cells, stayer_scores(contrast.effects, side, weights)
                )
                total.add(groups, clusters.by_cluster(side.tile, score))
            del weights  # Freed now, its memory is still in the cache when the next side takes it.
        return [total.total() for total in totals]


def _plain_weights(
    contrast: Contrast, clusters: ClusterSet
) -> Iterator[tuple[Side, StayerWeights]]:
    for side in clusters.sides(POOL, contrast.target.used):
        yield side, stayer_weights(contrast.effects, side.distinct[0])


def _mover_scores(contrast: Contrast, side: Side, weights: MoverWeights) -> Array:
    """With the effect of a mover's weight on the shares, and on any divisor."""
    score, target = mover_scores(contrast.effects, side, weights), contrast.target
    if target.excess.any():
        score += weights.share * target.excess[side.cells, None]
    if target.divisor is not None:
        doses = side.doses(target.divisor.summed)[0]
        score -= weights.share * doses * target.divisor.effect[side.cells, None]
    return score


def _gain(contrast: Contrast, tile: Tile) -> Array:
    """The effect of a mover's weight on the weights of the rows that are averaged."""
    weighting = contrast.target.reweighting
    assert weighting is not None
    members = in_rows(tile, MOVERS, contrast.effects.steps, weighting.members)
    return np.asarray(weighting.gain @ members * tile.unit_weights())


@dataclass(frozen=True)
class Differences:
    """One table, of differences between `pairs` of one-row contrasts under several methods."""

    contrasts: Sequence[Contrast]
    pairs: Sequence[tuple[int, int]]

    @property
    def shape(self) -> tuple[int, int]:
        """As `Scorer.shape`."""
        return 1, len(self.pairs)

    def scores(self, clusters: ClusterSet, evidence: Evidence | None = None) -> list[Rows]:
        """As `Scorer.scores`. The evidence is of no use."""
        tables = (Scorer([contrast]).scores(clusters, evidence)[0] for contrast in self.contrasts)
        each = [score.sum(axis=0) for _, score in tables]
        return [(np.arange(len(self.pairs)), np.array([each[a] - each[b] for a, b in self.pairs]))]


@dataclass(frozen=True)
class KeptScores(Record):
    """Every cluster's scores in one table: an entry in each list for each set of clusters."""

    ids: list[pd.Index]
    parts: list[Rows]
    evidence: Evidence

    def matrix(self, rows: Array) -> Array:
        """Some of the rows' scores, as (rows, clusters), which uses up the parts."""
        place = np.full(self.evidence.size.shape[1], -1)
        place[rows] = np.arange(len(rows))
        matrix = np.zeros((len(rows), sum(map(len, self.ids))))
        stop = matrix.shape[1]
        while self.parts:
            present, scores = self.parts.pop()
            asked, start = place[present] >= 0, stop - scores.shape[1]
            matrix[place[present[asked]], start:stop] = scores[asked]
            stop = start
        return matrix


def keep_scores(
    sample: Sample, contrast: Contrast, adjusted: bool, by_unit: bool = False
) -> KeptScores:
    """One pass that brings back the scores themselves: the clusters', or the units'."""
    return sample.blocks.total("Scores", _kernel, contrast, adjusted, by_unit)


def _kernel(block: Block, contrast: Contrast, adjusted: bool, by_unit: bool) -> KeptScores:
    kept = KeptScores([], [], Evidence.zeros(1, len(contrast), len(contrast.target.used)))
    for whole in block.cluster_sets():
        for clusters in whole.units() if by_unit else [whole]:
            kept.ids.append(clusters.ids)
            kept.parts.extend(
                Scorer([contrast]).scores(clusters, kept.evidence if adjusted else None)
            )
    return kept

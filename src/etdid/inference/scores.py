"""The scores of a table's rows: each cluster's part in the error of each row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from etdid.aggregation.row_weights import Reweighting, RowWeights
from etdid.engine import Array, Record
from etdid.engine.arrays import add_products
from etdid.engine.sparse_rows import Rows, RowSum, as_matrix
from etdid.estimation.blocks import MOVERS, POOL, Block, ClusterSet, Side
from etdid.estimation.blocks.tiles import Tile
from etdid.estimation.counts import in_rows
from etdid.estimation.estimator import Effects
from etdid.estimation.influence import (
    StayerWeights,
    mover_scores,
    mover_weights,
    stayer_scores,
    stayer_weights,
)
from etdid.estimation.sample import Sample


@dataclass(frozen=True)
class ScoreInputs:
    """One method's estimates of the cells, and the weights that make rows of them.

    A table has one of these. A table of differences on one sample has two, which are added.
    `lone` marks the cells with a single mover cluster whose noise no score shows.
    """

    effects: Effects
    row_weights: RowWeights
    lone: Array

    def combined(self, weights: sparse.csr_array) -> "ScoreInputs":
        """Return the inputs of the rows `weights` @ these rows."""
        return replace(self, row_weights=self.row_weights.combined(weights))


Terms = Sequence[ScoreInputs]
StayerHook = Callable[[int, Side, StayerWeights], None]


def cluster_scores(
    clusters: ClusterSet, terms: Terms, on_stayers: StayerHook | None = None
) -> Rows:
    """Return the rows that these clusters are in, and their scores there as (rows, clusters).

    The stayers' weights are costly to find, so `on_stayers` is handed each term's position, side
    and weights once the scores have no more use for them.
    """
    total = RowSum(len(terms[0].row_weights), len(clusters.ids))
    for position, inputs in enumerate(terms):
        effects, target = inputs.effects, inputs.row_weights
        by_group = RowSum(target.n_groups, len(clusters.ids))
        for side in clusters.sides(MOVERS, target.used):
            groups, scores = target.pooled(side.cells, _of_movers(inputs, side))
            by_group.add(groups, clusters.by_cluster(side.tile, scores))
        for side in clusters.sides(POOL, target.used):
            weights = stayer_weights(effects, side.distinct[0])
            groups, scores = target.pooled(side.cells, stayer_scores(effects, side, weights))
            by_group.add(groups, clusters.by_cluster(side.tile, scores))
            if on_stayers:
                on_stayers(position, side, weights)
            del weights  # Freed now, its memory is still in the cache when the next side takes it.
        total.add(*target.mixed(*by_group.total()))
        if weighting := target.reweighting:
            gain = clusters.total(partial(_through_row_weights, weighting))
            total.add(np.arange(len(target)), np.outer(weighting.scale, gain))
    return total.total()


def _of_movers(inputs: ScoreInputs, side: Side) -> Array:
    """The cells' scores, with the effect of a mover's weight on the shares and on any divisor."""
    weights, target = mover_weights(inputs.effects, side), inputs.row_weights
    score = mover_scores(inputs.effects, side, weights)
    if target.excess.any():
        score += weights.share * target.excess[side.cells, None]
    if target.divisor is not None:
        doses = side.doses(target.divisor.summed)[0]
        score -= weights.share * doses * target.divisor.effect[side.cells, None]
    return score


def _through_row_weights(weighting: Reweighting, tile: Tile) -> Array:
    """The effect of each mover's weight on the weights of the rows that are averaged."""
    gain = weighting.deviation @ in_rows(tile, MOVERS, weighting.members)
    return np.asarray(gain * tile.unit_weights() / weighting.total_weight)


@dataclass(frozen=True)
class ScoreSums(Record):
    """What a pass keeps of the scores: their (rows, rows) cross-`products`, or else their `parts`.

    The form that is not kept is empty.
    """

    products: Array
    parts: list[Rows]

    @classmethod
    def empty(cls, n_rows: int, keep_whole: bool) -> "ScoreSums":
        """Return sums over no cluster, ready to `add` to."""
        return cls(np.zeros((0, 0) if keep_whole else (n_rows, n_rows)), [])

    def add(self, rows: Array, scores: Array) -> None:
        """Take in some clusters' scores, in place."""
        if self.products.size:
            add_products(self.products, rows, scores)
        else:
            self.parts.append((rows, scores))

    def factor(self, n_rows: int) -> Array:
        """Return the kept scores as (rows, clusters), which uses up the parts."""
        return as_matrix(self.parts, n_rows)


def sum_scores(sample: Sample, terms: Terms, keep_whole: bool) -> ScoreSums:
    """Make one pass, for the scores' cross-products or, with `keep_whole`, for the scores."""
    return sample.blocks.total("Scores", _sum_kernel, terms, keep_whole)


def _sum_kernel(block: Block, terms: Terms, keep_whole: bool) -> ScoreSums:
    sums = ScoreSums.empty(len(terms[0].row_weights), keep_whole)
    for clusters in block.cluster_sets():
        sums.add(*cluster_scores(clusters, terms))
    return sums


def scores_by_id(
    sample: Sample, inputs: ScoreInputs, rows: Array, by_unit: bool = False
) -> tuple[list[pd.Index], Array]:
    """Return the ids of the clusters, or units, in parts, and their scores as (rows, ids)."""
    parts = sample.blocks.total("Scores", _id_kernel, inputs, by_unit)
    ids, place = [part[0] for part in parts], np.full(len(inputs.row_weights), -1)
    place[rows] = np.arange(len(rows))
    matrix = np.zeros((len(rows), sum(map(len, ids))))
    stop = matrix.shape[1]
    while parts:  # Each part is freed as it is copied.
        present, scores = parts.pop()[1]
        asked, start = place[present] >= 0, stop - scores.shape[1]
        matrix[place[present[asked]], start:stop] = scores[asked]
        stop = start
    return ids, matrix


def _id_kernel(block: Block, inputs: ScoreInputs, by_unit: bool) -> list[tuple[pd.Index, Rows]]:
    return [
        (clusters.ids, cluster_scores(clusters, [inputs]))
        for whole in block.cluster_sets()
        for clusters in (whole.units() if by_unit else [whole])
    ]

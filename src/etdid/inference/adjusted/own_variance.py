"""Step 6: the CR2 variance of each part of each row, and its degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample
from etdid.inference.adjusted.leverage import (
    ALONE,
    MOVING,
    STAYING,
    TableWeights,
    find_leverage,
    mover_leverage,
)
from etdid.inference.adjusted.size_factors import SizeFactors
from etdid.inference.scores import ScoreSums, Summands, cluster_scores


@dataclass(frozen=True)
class OwnVariance(Record):
    """Sums over the clusters of each part and row. The first four are (parts, rows).

    A cluster's *size* in a row is its size factor times the square of its weight there: the
    variance that it would add if every cluster had the same noise level.
    """

    variance: Array  # of score^2 / (1 - leverage)
    size: Array
    size_squares: Array
    absorbed: Array  # of size times leverage
    n_lone_stayers: Array  # by row: the clusters without a mover that are fitted exactly
    scores: ScoreSums  # of score / sqrt(1 - leverage), whatever the cluster's part

    @property
    def df(self) -> Array:
        """The effective number of clusters, less the one or more means that were fitted to them."""
        effective_clusters = ratio(self.size**2, self.size_squares)
        n_fitted = np.maximum(effective_clusters * ratio(self.absorbed, self.size), 1)
        df = np.maximum(effective_clusters - n_fitted, 0)
        df[ALONE] = 0
        return df


def own_variance(
    sample: Sample, terms: Summands, table: TableWeights, sizes: SizeFactors, keep_scores: bool
) -> OwnVariance:
    """Make one pass, and return the sums. It keeps the scores, or else their cross-products."""
    return sample.blocks.total("Scores", _sum_block, terms, table, sizes, keep_scores)


def _sum_block(
    block: Block, terms: Summands, table: TableWeights, sizes: SizeFactors, keep_scores: bool
) -> OwnVariance:
    sums = np.zeros((4, 3, table.n_rows))  # the first four fields of OwnVariance
    score_sums = ScoreSums.empty(table.n_rows, keep_scores)
    n_lone_stayers = np.zeros(table.n_rows, dtype=int)
    for clusters in block.cluster_sets():
        rows, scores = cluster_scores(clusters, terms)
        found = find_leverage(table, clusters, mover_leverage(table, clusters), rows)
        in_part = {MOVING: found.moves, STAYING: ~found.moves}
        unabsorbed = 1 - found.leverage
        is_alone = found.is_alone()
        if is_alone.any():
            n_lone_stayers[rows] += (is_alone & ~found.moves).sum(axis=1)
            in_part = {part: marked & ~is_alone for part, marked in in_part.items()}
            in_part[ALONE] = is_alone
            unabsorbed[is_alone] = 1
        scores /= np.sqrt(unabsorbed, out=unabsorbed)
        size = np.square(found.weight, out=found.weight)
        size *= sizes.of_clusters(clusters)
        for part, marked in in_part.items():
            _add_part(sums[:, part], rows, marked, scores, size, found.leverage)
        score_sums.add(rows, scores)
    variance, size, size_squares, absorbed = sums
    return OwnVariance(variance, size, size_squares, absorbed, n_lone_stayers, score_sums)


def _add_part(
    sums: Array, rows: Array, marked: Array, scores: Array, size: Array, leverage: Array
) -> None:
    """Add the `marked` clusters to one part's (4, all rows) sums. The rest are (rows, clusters)."""
    present = np.flatnonzero(marked.any(axis=1))
    if not len(present):
        return
    at = slice(present[0], present[-1] + 1)
    marked, scores, size, leverage = marked[at], scores[at], size[at], leverage[at]
    if not marked.all():
        scores, size = scores * marked, size * marked
    sums[:, rows[at]] += [
        row_dots(scores, scores),
        size.sum(axis=1),
        row_dots(size, size),
        row_dots(size, leverage),
    ]

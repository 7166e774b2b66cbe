"""Step 6: the CR2 variance of each part of each row, and its degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample
from etdid.inference.adjusted.leverage import ALONE, MOVING, STAYING, LeverageSums, TableWeights
from etdid.inference.adjusted.size_factors import SizeFactors
from etdid.inference.scores import ScoreSums, Terms, cluster_scores


@dataclass(frozen=True)
class OwnVariance(Record):
    """Sums over the clusters of each part and row, as (parts, rows).

    A cluster's size in a row is its size factor times the square of its weight there.
    """

    variance: Array  # of the squared scores, each over 1 less its leverage
    size: Array
    size_squares: Array
    absorbed: Array  # of the sizes times the leverages
    stayer_alone: Array  # by row: how many clusters without a mover are fitted exactly
    scores: ScoreSums  # of the corrected scores, whatever their part

    @property
    def df(self) -> Array:
        """The effective number of clusters, less the means that were fitted to them: 1 or more."""
        effective = ratio(self.size**2, self.size_squares)
        fitted = np.maximum(effective * ratio(self.absorbed, self.size), 1)
        df = np.maximum(effective - fitted, 0)
        df[ALONE] = 0
        return np.asarray(df)


def own_variance(
    sample: Sample, terms: Terms, table: TableWeights, sizes: SizeFactors, keep_whole: bool
) -> OwnVariance:
    """Make the pass over the scores. See `ScoreSums` for `keep_whole`."""
    return sample.blocks.total("Scores", _kernel, terms, table, sizes, keep_whole)


def _kernel(
    block: Block, terms: Terms, table: TableWeights, sizes: SizeFactors, keep_whole: bool
) -> OwnVariance:
    n_rows = len(terms[0].row_weights)
    sums, score_sums = np.zeros((4, 3, n_rows)), ScoreSums.empty(n_rows, keep_whole)
    stayer_alone = np.zeros(n_rows, dtype=int)
    for clusters in block.cluster_sets():
        leverages = LeverageSums(table, clusters)
        if clusters.clustered:
            rows, scores = cluster_scores(clusters, terms)
            leverages.add_stayers(rows)
        else:
            rows, scores = cluster_scores(clusters, terms, leverages.add_side)
        place = leverages.result(rows)
        kept, members = 1 - place.leverage, {MOVING: place.moves, STAYING: ~place.moves}
        if (alone := place.alone()).any():
            members = {part: chosen & ~alone for part, chosen in members.items()} | {ALONE: alone}
            stayer_alone[rows] += (alone & ~place.moves).sum(axis=1)
            kept[alone] = 1
        scores /= np.sqrt(kept, out=kept)
        size = np.square(place.weight, out=place.weight)
        size *= sizes.of_clusters(clusters)
        for part, chosen in members.items():
            _add(sums[:, part], rows, chosen, scores, size, place.leverage)
        score_sums.add(rows, scores)
    variance, size, size_squares, absorbed = sums
    return OwnVariance(variance, size, size_squares, absorbed, stayer_alone, score_sums)


def _add(
    sums: Array, rows: Array, chosen: Array, scores: Array, size: Array, leverage: Array
) -> None:
    """Add the four sums over the chosen clusters, in place."""
    present = np.flatnonzero(chosen.any(axis=1))
    if not len(present):
        return
    at = slice(present[0], present[-1] + 1)
    chosen, scores, size, leverage = chosen[at], scores[at], size[at], leverage[at]
    if not chosen.all():
        scores, size = scores * chosen, size * chosen
    sums[:, rows[at]] += [
        row_dots(scores, scores),
        size.sum(axis=1),
        row_dots(size, size),
        row_dots(size, leverage),
    ]

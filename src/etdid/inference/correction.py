"""The small-sample correction: undo the shrinkage of residuals.

This is not in the paper. docs/inference.md derives it and gives its measured coverage.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from etdid.engine import Array, ratio
from etdid.estimation.blocks import STAYERS, ClusterSet, Side
from etdid.estimation.estimator import Effects
from etdid.estimation.influence import StayerScores
from etdid.estimation.sample import Sample

_FLOOR = 1e-6


def shrinkage(share: Array, concentration: Array) -> Array:
    """The standard deviation of a deviation from a weighted mean, relative to its error's.

    With shares w and equal variances, the deviation keeps 1 - 2 w + sum(w^2) of the variance.
    """
    kept = share * -2
    kept += 1 + concentration[:, None]
    if kept.min(initial=1) < _FLOOR:
        np.maximum(kept, _FLOOR, out=kept)
    return np.asarray(np.sqrt(kept, out=kept))


class Leverage(NamedTuple):
    """The stayers' place in their regression, with a row for each distinct set of stayers."""

    leads: Array  # a cell that has each set
    row: Array  # each cell's set
    weight: Array
    share: Array  # of the set's weight
    kept: Array  # the share of its variance that a cluster's mean residual keeps


@dataclass(frozen=True)
class Correction:
    """What the correction needs to know of each cell's stayers."""

    twin: Array
    weight: Array
    weight_concentration: Array
    odds_concentration: Array
    inverse_gram: Array
    has_slopes: bool

    @classmethod
    def of(cls, sample: Sample, effects: Effects) -> "Correction":
        """The correction for one method."""
        return cls(
            twin=sample.grid.twins[STAYERS],
            weight=sample.moments.weight[STAYERS],
            weight_concentration=sample.moments.cluster_concentration[STAYERS],
            odds_concentration=effects.odds_concentration,
            inverse_gram=effects.inverse_gram,
            has_slopes=bool(effects.kept.rank.max() > 1),
        )

    def leverage(self, clusters: ClusterSet, cells: Array) -> Leverage:
        """The leverage of each cluster among the stayers of these cells."""
        _, first, row = np.unique(self.twin[cells], return_index=True, return_inverse=True)
        leads = cells[first]
        if clusters.clustered:
            found = clusters.sum(
                STAYERS, _weighted_columns, np.isin(np.arange(len(self.twin)), leads)
            )
            assert found is not None
            sums = found[1][np.searchsorted(found[0], leads)]
            weight = sums[:, 0]
            leverage = ratio(((self.inverse_gram[leads] @ sums) * sums).sum(axis=1), weight)
        else:
            side = Side(clusters.tiles[0], STAYERS, leads, clusters.tiles[0].designs)
            weight = side.weights()
            leverage = side.x.quadratic(self.inverse_gram[leads]) * weight
        share = weight / self.weight[leads, None]
        others = ratio(self.weight_concentration[leads, None] - share**2, share * (1 - share))
        kept = np.maximum((1 - leverage) * (1 - leverage + leverage * others), _FLOOR)
        return Leverage(leads, row, np.broadcast_to(weight, kept.shape), share, kept)

    def stayers(self, clusters: ClusterSet, cells: Array, parts: StayerScores) -> Array:
        """The stayers' scores, corrected for the regression's slopes and for the weighted mean."""
        score = parts.score
        if self.has_slopes:
            leads, row, weight, share, kept = self.leverage(clusters, cells)
            beyond_mean = shrinkage(share, self.weight_concentration[leads]) / np.sqrt(kept)
            # Only the cluster's mean residual is shrunk by its leverage, so only that part grows.
            extra = ratio(beyond_mean - 1, weight)[row]
            extra *= parts.residual
            extra *= parts.load
            score -= extra
        score /= shrinkage(parts.share, self.odds_concentration[cells])
        return score


def _weighted_columns(side: Side) -> Array:
    return np.asarray(side.weights()[:, None] * side.x.values)

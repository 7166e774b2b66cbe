"""The small-sample correction: undo the shrinkage of residuals.

This is not in the paper. docs/inference.md derives it and gives its measured coverage.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from etdid.engine import Array, ratio
from etdid.estimation.blocks import POOL, ClusterSet, Side
from etdid.estimation.estimator import Effects
from etdid.estimation.influence import StayerScores
from etdid.estimation.linalg import Inverse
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


class _Sums(NamedTuple):
    weight: Array
    part: Array


@dataclass(frozen=True)
class Correction:
    """What the correction needs to know of each cell's pool of stayers."""

    twin: Array
    weight: Array
    weight_concentration: Array
    odds_concentration: Array
    inverse: Inverse

    @classmethod
    def of(cls, sample: Sample, effects: Effects) -> "Correction":
        """The correction for one method."""
        return cls(
            twin=sample.grid.twins[POOL],
            weight=sample.moments.weight[POOL],
            weight_concentration=sample.moments.cluster_concentration[POOL],
            odds_concentration=effects.odds_concentration,
            inverse=effects.inverse_gram,
        )

    def leverage(self, clusters: ClusterSet, cells: Array) -> Leverage:
        """The leverage of each cluster among the stayers of these cells."""
        _, first, row = np.unique(self.twin[cells], return_index=True, return_inverse=True)
        wanted = np.zeros(len(self.twin), dtype=bool)
        wanted[cells[first]] = True
        found = clusters.gather(POOL, self._deviations if clusters.clustered else self._own, wanted)
        assert found is not None
        leads, (weight, leverage) = found
        if clusters.clustered:  # A cluster's leverage is that of its mean covariates.
            slopes = ((self.inverse.within[leads] @ leverage) * leverage).sum(axis=1)
            leverage = ratio(slopes + self._intercepts(clusters, leads, wanted, weight), weight)
        share = weight / self.weight[leads, None]
        others = ratio(self.weight_concentration[leads, None] - share**2, share * (1 - share))
        kept = np.maximum((1 - leverage) * (1 - leverage + leverage * others), _FLOOR)
        order = np.argsort(self.twin[leads])
        return Leverage(leads, order[row], np.broadcast_to(weight, kept.shape), share, kept)

    def stayers(self, clusters: ClusterSet, cells: Array, parts: StayerScores) -> Array:
        """The stayers' scores, corrected for the regression and for the weighted mean."""
        score, stratified = parts.score, self.inverse.sizes.shape[1] > 1
        if stratified or self.inverse.within.any():
            leads, row, weight, share, kept = self.leverage(clusters, cells)
            # Strata take the place of the one mean, and count in the leverage.
            mean = 1.0 if stratified else shrinkage(share, self.weight_concentration[leads])
            # Only the cluster's mean residual is shrunk by its leverage, so only that part grows.
            extra = ratio(mean / np.sqrt(kept) - 1, weight)[row]
            extra *= parts.residual
            extra *= parts.load
            score -= extra
        if not stratified:
            score /= shrinkage(parts.share, self.odds_concentration[cells])
        return score

    def _own(self, side: Side) -> _Sums:
        weight = side.weights()
        return _Sums(weight, side.x.quadratic(self.inverse[side.cells]) * weight)

    def _deviations(self, side: Side) -> _Sums:
        weight = side.weights()
        return _Sums(weight, weight[:, None] * side.x.deviations(self.inverse[side.cells]))

    def _intercepts(
        self, clusters: ClusterSet, leads: Array, wanted: Array, weight: Array
    ) -> Array:
        """The sum over strata of a cluster's squared weight there, over the stratum's weight."""
        sizes = self.inverse.sizes[leads]
        n_strata = sizes.shape[1]
        if n_strata == 1:
            return np.asarray(weight**2 * sizes)
        sides = [side for tile in clusters.tiles for side in tile.sides(POOL, wanted)]
        keys = [np.asarray(side.tile.cluster) * n_strata + side.x.stratum for side in sides]
        pairs = np.unique(np.concatenate(keys))
        totals = np.zeros((len(leads), len(pairs)))
        for side, key in zip(sides, keys, strict=True):
            order = np.argsort(key, kind="stable")
            distinct, starts = np.unique(key[order], return_index=True)
            place = np.ix_(np.searchsorted(leads, side.cells), np.searchsorted(pairs, distinct))
            totals[place] += np.add.reduceat(side.weights()[:, order], starts, axis=1)
        cluster, stratum = np.divmod(pairs, n_strata)
        present, starts = np.unique(cluster, return_index=True)
        summed = np.zeros_like(weight)
        summed[:, present] = np.add.reduceat(totals**2 * sizes[:, stratum], starts, axis=1)
        return summed

"""A regression shrinks its residuals. This measures by how much, for HC2's correction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from etdid.engine import Array, ratio
from etdid.estimation.blocks import POOL, ClusterSet, Grid, Side
from etdid.estimation.linalg import Inverse
from etdid.estimation.moments import Moments

_FLOOR = 1e-6
FITTED_EXACTLY = 1e-4  # A residual that keeps less of its variance than this shows nothing.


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
    """The clusters' place in the regression, with a row for each distinct pool of stayers.

    `weight` and `mean` have a single column if that serves for every cluster.
    """

    row: Array  # each cell's pool
    weight: Array
    mean: Array  # the `shrinkage` that the mean alone would cause
    kept: Array  # the share of its variance that a cluster's mean residual keeps


class _Sums(NamedTuple):
    weight: Array
    part: Array


@dataclass(frozen=True)
class Regression:
    """The outcome regression's design, in each cell's pool of stayers."""

    twin: Array
    weight: Array
    concentration: Array
    inverse: Inverse

    @classmethod
    def of(cls, grid: Grid, moments: Moments, inverse: Inverse) -> "Regression":
        """From the sums over a grid."""
        return cls(
            grid.twins[POOL], moments.weight[POOL], moments.cluster_concentration[POOL], inverse
        )

    def leverage(self, clusters: ClusterSet, cells: Array) -> Leverage:
        """The leverage of each cluster in the pools of these cells."""
        _, first, row = np.unique(self.twin[cells], return_index=True, return_inverse=True)
        wanted = np.zeros(len(self.twin), dtype=bool)
        wanted[cells[first]] = True
        found = clusters.gather(POOL, self._deviations if clusters.clustered else self._own, wanted)
        assert found is not None
        leads, (weight, leverage) = found
        if clusters.clustered:  # A cluster's leverage is that of its mean covariates.
            slopes = ((self.inverse.within[leads] @ leverage) * leverage).sum(axis=1)
            leverage = ratio(slopes + self._intercepts(clusters, leads, wanted, weight), weight)
        if (weight == weight[0, 0]).all():  # As in most tiles, and one number then serves for all.
            weight = weight[:1, :1]
        share, concentration = weight / self.weight[leads, None], self.concentration[leads]
        others = ratio(concentration[:, None] - share**2, share * (1 - share))
        kept = leverage * (others - 1)
        kept += 1
        kept *= np.subtract(1, leverage, out=leverage)
        if kept.min() < _FLOOR:
            np.maximum(kept, _FLOOR, out=kept)
        row, weight = np.argsort(self.twin[leads])[row], np.broadcast_to(weight, share.shape)
        return Leverage(row, weight, shrinkage(share, concentration), kept)

    def _own(self, side: Side) -> _Sums:
        leverage = side.x.quadratic(self.inverse[side.cells])
        side.weigh(leverage)
        return _Sums(side.weights(), leverage)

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
        sides = clusters.sides(POOL, wanted)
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

"""HC2's correction of the stayers' scores, as a change to their weights.

It gives back what the regression and the weighted mean take from each cluster's residual.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from etdid.engine import Array, ratio, row_dots
from etdid.estimation.blocks import MOVERS, POOL, ClusterSet, Side
from etdid.estimation.influence import StayerWeights, mover_shares, stayer_weights
from etdid.inference.contrasts import Contrast, Evidence
from etdid.inference.leverage import FITTED_EXACTLY, shrinkage
from etdid.inference.rows import RowSum


class _Loads(NamedTuple):
    """The sums of `StayerWeights` within clusters."""

    share: Array
    load: Array


class _Factors(NamedTuple):
    """By cell and cluster. None changes nothing."""

    gain: Array | None  # of load, for each unit of sampling weight
    shrunk: Array | None


@dataclass(frozen=True)
class Correction:
    """For one set of clusters. On the way it adds to `evidence`, and their sizes to `sizes`."""

    contrast: Contrast
    clusters: ClusterSet
    evidence: Evidence
    sizes: RowSum

    def weights(self) -> Iterator[tuple[Side, StayerWeights]]:
        """Each side of the pool, with the corrected weights of its distinct cells."""
        used = self.contrast.target.used
        if self.clusters.clustered:
            for batch in self.clusters.batches(POOL, used):
                yield from self._by_cluster(self.clusters.sides(POOL, batch))
            return
        for side in self.clusters.sides(POOL, used):
            yield side, self._by_unit(side)

    def _by_unit(self, side: Side) -> StayerWeights:
        distinct, row = side.distinct
        weights = stayer_weights(self.contrast.effects, distinct)
        factors = self._factors(
            distinct.cells, _Loads(weights.share, weights.load), side.cells, row
        )
        return _corrected(distinct, weights, factors)

    def _by_cluster(self, sides: list[Side]) -> Iterator[tuple[Side, StayerWeights]]:
        """A cluster spans tiles, so its factors need a first look at all of them."""
        if not sides:
            return
        effects, grid = self.contrast.effects, sides[0].tile.grid
        cells, twin = np.unique(np.concatenate([side.cells for side in sides])), grid.twins[MOVERS]
        wanted = grid.mask(cells[np.unique(twin[cells], return_index=True)[1]])
        found = self.clusters.gather(POOL, self._loads, wanted)
        assert found is not None
        (leads, loads), place = found, np.zeros(len(grid), dtype=int)
        place[twin[leads]] = np.arange(len(leads))
        factors = self._factors(leads, loads, cells, place[twin[cells]])
        if movers := self.clusters.sum(MOVERS, partial(mover_shares, effects), wanted):
            (both, share), overlap = movers, np.zeros(len(leads))
            overlap[place[twin[both]]] = row_dots(share, loads.load[place[twin[both]]])
            self.evidence.overlap[cells] += overlap[place[twin[cells]]]
        for side in sides:
            distinct, cluster = side.distinct[0], np.asarray(side.tile.cluster)
            rows = place[twin[distinct.cells]]
            own = (None if part is None else part[rows].take(cluster, axis=1) for part in factors)
            yield side, _corrected(distinct, stayer_weights(effects, distinct), _Factors(*own))

    def _loads(self, side: Side) -> _Loads:
        weights = stayer_weights(self.contrast.effects, side)
        return _Loads(weights.share, weights.load)

    def _factors(self, leads: Array, loads: _Loads, cells: Array, row: Array | slice) -> _Factors:
        """Those of the `leads`, of which `row` gives the twin of each of the `cells`."""
        contrast, (share, load), gain = self.contrast, loads, None
        self.sizes.add(*contrast.target.squared(cells, np.square(load), row))
        inverse = contrast.regression.inverse
        stratified = inverse.sizes.shape[1] > 1  # Strata then take the place of the one mean.
        if stratified or inverse.within.any():
            pool, weight, mean, kept = contrast.regression.leverage(self.clusters, leads)
            # Only a cluster's mean residual is shrunk by its leverage, so only that part grows.
            gain = ratio((1.0 if stratified else mean) / np.sqrt(kept) - 1, weight)[pool]
            gain *= load
            if (exact := kept <= FITTED_EXACTLY).any():
                # Its movers' residuals hold its error, but as if each had one of its own.
                hidden = np.maximum(load * (load - contrast.concentration[leads, None]), 0)
                self.evidence.hidden[cells] += row_dots(exact[pool], hidden)[row]
        if stratified:
            return _Factors(gain, None)
        return _Factors(gain, shrinkage(share, contrast.effects.odds_concentration[leads]))


def _corrected(side: Side, weights: StayerWeights, factors: _Factors) -> StayerWeights:
    """The weights with each unit's factors applied, in place."""
    if factors.gain is not None:
        side.weigh(factors.gain)
        np.add(weights.load, factors.gain, out=weights.load)
    if factors.shrunk is not None:
        for part in weights:
            part /= factors.shrunk
    return weights

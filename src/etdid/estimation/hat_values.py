"""The leverage of each cluster in a regression among the pool of stayers."""

from typing import NamedTuple

import numpy as np

from etdid.engine import Array, ratio
from etdid.engine.sparse_rows import Rows
from etdid.estimation.blocks import POOL, ClusterSet, Side
from etdid.estimation.linalg import Inverse


class _Sums(NamedTuple):
    weight: Array
    deviations: Array


def hat_values(clusters: ClusterSet, inverse_gram: Inverse, wanted: Array) -> Rows:
    """Return t' (X'WX)^-1 t / w, where t and w are a cluster's totals of WX and of W in a cell.

    For a single unit that is the usual hat value of weighted least squares. The result holds the
    `wanted` cells, in each of which these clusters must have a part, and a row of values for each.
    """

    def of_units(side: Side) -> Array:
        leverage = side.x.quadratic(inverse_gram[side.cells])
        side.weigh(leverage)
        return leverage

    def totals(side: Side) -> _Sums:
        weight = side.weights()
        return _Sums(weight, weight[:, None] * side.x.deviations(inverse_gram[side.cells]))

    if not clusters.clustered:
        by_unit = clusters.sum(POOL, of_units, wanted)
        assert by_unit is not None
        return by_unit
    found = clusters.gather(POOL, totals, wanted)
    assert found is not None
    cells, (weight, deviations) = found
    from_slopes = ((inverse_gram.within[cells] @ deviations) * deviations).sum(axis=1)
    from_intercepts = _from_intercepts(clusters, inverse_gram.sizes[cells], wanted, weight)
    return cells, ratio(from_slopes + from_intercepts, weight)


def _from_intercepts(
    clusters: ClusterSet, inverse_sizes: Array, wanted: Array, weight: Array
) -> Array:
    """The sum over strata of a cluster's squared weight there, over the stratum's weight."""
    n_strata, cells = inverse_sizes.shape[1], np.flatnonzero(wanted)
    if n_strata == 1:
        return np.asarray(weight**2 * inverse_sizes)
    sides = clusters.sides(POOL, wanted)
    keys = [np.asarray(side.tile.cluster) * n_strata + side.x.stratum for side in sides]
    pairs = np.unique(np.concatenate(keys))
    totals = np.zeros((len(cells), len(pairs)))
    for side, key in zip(sides, keys, strict=True):
        order = np.argsort(key, kind="stable")
        distinct, starts = np.unique(key[order], return_index=True)
        place = np.ix_(np.searchsorted(cells, side.cells), np.searchsorted(pairs, distinct))
        totals[place] += np.add.reduceat(side.weights()[:, order], starts, axis=1)
    cluster, stratum = np.divmod(pairs, n_strata)
    present, starts = np.unique(cluster, return_index=True)
    summed = np.zeros_like(weight)
    summed[:, present] = np.add.reduceat(totals**2 * inverse_sizes[:, stratum], starts, axis=1)
    return summed

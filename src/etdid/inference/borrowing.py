"""The variance of a lone mover, borrowed from the stayers as in Conley and Taber (2011).

A group with one mover, or one mover cluster, has no spread from which to learn that mover's
noise. Its errors are taken to be drawn like the stayers' residuals in the same cells.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from etdid.engine import Array, Record, ratio
from etdid.estimation.blocks import MOVERS, POOL, Block, Side
from etdid.estimation.estimator import Effects
from etdid.estimation.influence import mover_shares
from etdid.estimation.sample import Sample
from etdid.inference.correction import Correction
from etdid.inference.targets import Target

_FEWEST_NEVER_TREATED = 10


@dataclass(frozen=True)
class Borrowed:
    """The rows that borrow, a root F of what they borrow (F F' is its covariance), and its df."""

    rows: Array
    root: Array
    df: Array


@dataclass(frozen=True)
class _Residuals(Record):
    """Sums over the stayer clusters of some cells."""

    products: Array  # (cells, cells)
    pairs: Array  # how many clusters each product rests on
    kept: Array
    powers: Array  # from 0 to 4, for everyone and for the never treated


def unfunded(sample: Sample, correction: Correction, target: Target) -> Array:
    """The rows with a lone mover and no residuals to borrow.

    Whole clusters' residuals are zero by construction if the covariates include their own dummies.
    """
    lone = target.lone
    if lone.any():
        lone = lone & (sample.blocks.total("Lone movers", _count_lenders, correction, lone) < 2)
    return np.asarray(target.loadings()[:, np.flatnonzero(lone)].toarray().any(axis=1))


def borrow(
    sample: Sample, effects: Effects, correction: Correction, target: Target
) -> Borrowed | None:
    """The variance that the scores miss, or None if no group has a lone mover."""
    in_lone_group = target.lone
    if not in_lone_group.any():
        return None
    movers = sample.blocks.total("Lone movers", _find, effects, target.used, in_lone_group)
    movers.sort(key=lambda share: tuple(np.flatnonzero(share * in_lone_group)))
    if target.mix is None:
        movers = [share * in_lone_group for share in movers]
    cells = np.flatnonzero(np.any(movers, axis=0))
    noisiness = sample.moments.unit_concentration[MOVERS]
    sums = sample.blocks.total("Lone movers", _residuals, effects, correction, cells, noisiness)
    covariance = ratio(sums.products, sums.pairs)
    loadings, is_lone = target.loadings()[:, cells].toarray(), in_lone_group[cells]

    roots, overlap = [], np.zeros(len(target))
    for share in movers:
        own = np.flatnonzero(share[cells])
        root = _root(covariance[np.ix_(own, own)])
        weights = loadings[:, own] * share[cells][own]
        roots.append((weights * is_lone[own]) @ root)
        # Where the same mover has company, its own score counts, but not its link to this part.
        overlap += 2 * (roots[-1] * ((weights * ~is_lone[own]) @ root)).sum(axis=1)
    root = np.hstack(roots)
    root = root[:, root.any(axis=0)]
    root *= np.sqrt(1 + ratio(np.maximum(overlap, 0), (root**2).sum(axis=1)))[:, None]
    uses = (loadings != 0) & is_lone
    rows = np.flatnonzero(uses.any(axis=1))
    df = np.where(uses[rows], _df(sums), np.inf).min(axis=1)
    return Borrowed(rows, root[rows], df)


def _df(sums: _Residuals) -> Array:
    """The residuals' degrees of freedom, or those of a t with their kurtosis if that is less.

    One mover's error is not an average, so heavy tails in the residuals carry over to it. They
    are judged on the never treated where there are enough, because a pre-trend among later
    cohorts would pass for heavy tails and hide itself.
    """
    everyone, never = sums.powers
    powers = np.where(never[0] >= _FEWEST_NEVER_TREATED, never, everyone)
    mean, second, third, fourth = ratio(powers[1:], powers[0])
    central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    excess = ratio(central, (second - mean**2) ** 2).mean() - 3
    return np.maximum(np.minimum(sums.kept, 4 + 6 / max(excess, 1e-9)), 1.0)


def _root(covariance: Array) -> Array:
    """A square root with the same diagonal. Pairwise covariances need not be positive definite."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.where(values > 1e-12 * values[-1], values, 0.0)
    root = (vectors * np.sqrt(values)) @ vectors.T
    return np.asarray(root * np.sqrt(ratio(np.diag(covariance), (root**2).sum(axis=1)))[:, None])


def _find(block: Block, effects: Effects, used: Array, in_lone_group: Array) -> list[Array]:
    """Each lone mover's share in every cell."""
    movers = []
    for clusters in block.cluster_sets():
        if found := clusters.sum(MOVERS, partial(mover_shares, effects), used):
            cells, share = found
            for column in np.flatnonzero(share[in_lone_group[cells]].any(axis=0)):
                movers.append(np.zeros(len(used)))
                movers[-1][cells] = share[:, column]
    return movers


def _count_lenders(block: Block, correction: Correction, wanted: Array) -> Array:
    counts = np.zeros(len(wanted), dtype=int)
    for clusters in block.cluster_sets():
        if found := clusters.sum(POOL, Side.weights, wanted):
            _, row, weight, _, kept = correction.leverage(clusters, found[0])
            counts[found[0]] += np.count_nonzero((weight > 0) & (kept > 1e-4), axis=1)[row]
    return counts


class _Lent(NamedTuple):
    residual: Array
    squares: Array
    treated: Array


def _lent(effects: Effects, side: Side) -> _Lent:
    weight, treated = side.weights(), (side.tile.traits.paths.codes > 0).any(axis=0)
    return _Lent(weight * effects.steps.residuals(side), weight**2, np.atleast_2d(treated))


def _residuals(
    block: Block, effects: Effects, correction: Correction, chosen: Array, noisiness: Array
) -> _Residuals:
    size = len(chosen)
    square = (size, size)
    sums = _Residuals(np.zeros(square), np.zeros(square), np.zeros(size), np.zeros((2, 5, size)))
    wanted = np.isin(np.arange(len(noisiness)), chosen)
    for clusters in block.cluster_sets():
        found = clusters.gather(POOL, partial(_lent, effects), wanted)
        if not found:
            continue
        cells, lent = found
        leverage = correction.leverage(clusters, cells)
        weight, kept = leverage.weight[leverage.row], leverage.kept[leverage.row]
        present = ((weight > 0) & (kept > 1e-4)).astype(float)
        # A mover cluster with fewer units than a stayer cluster is at most this much noisier.
        scale = np.maximum(ratio(noisiness[cells, None] * weight**2, lent.squares), 1)
        residual = present * ratio(lent.residual, weight) * np.sqrt(scale / kept)
        at = np.searchsorted(chosen, cells)
        sums.products[np.ix_(at, at)] += residual @ residual.T
        sums.pairs[np.ix_(at, at)] += present @ present.T
        for powers, term in zip(sums.powers, (present, present * (lent.treated == 0)), strict=True):
            for power in powers:
                power[at] += term.sum(axis=1)
                term = term * residual
        sums.kept[at] += (present * np.minimum(kept, 1)).sum(axis=1)
    return sums

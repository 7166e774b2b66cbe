"""The variance of a lone mover, borrowed from the stayers as in Conley and Taber (2011).

A group with one mover, or one mover cluster, has no spread from which to learn that mover's
noise. Its errors are taken to be drawn like the stayers' residuals in the same cells.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.arrays import Array, Sums, ratio
from etdid.estimation.blocks import Block, Pieces, Tile
from etdid.estimation.effects import Effects
from etdid.estimation.grid import MOVERS, STAYERS
from etdid.estimation.sample import Sample
from etdid.inference.correction import stayer_leverage
from etdid.inference.targets import Target, mover_shares

_FEWEST_NEVER_TREATED = 10


@dataclass(frozen=True)
class Borrowed:
    """The rows that borrow, a root F of what they borrow (F F' is its covariance), and its df.

    A row is `unfunded` if the stayers' residuals are zero by construction, as they are for whole
    clusters when the covariates include the clusters' own dummies.
    """

    rows: Array
    root: Array
    df: Array
    unfunded: Array


def borrow(sample: Sample, effects: Effects, target: Target) -> Borrowed | None:
    """The variance that the scores miss, or None if no group has a lone mover."""
    in_lone_group = target.lone
    if not in_lone_group.any():
        return None
    movers = sample.blocks.total("Lone movers", _find, effects, target.used, in_lone_group)[
        "movers"
    ]
    movers.sort(key=lambda share: tuple(np.flatnonzero(share * in_lone_group)))
    if target.mix is None:
        movers = [share * in_lone_group for share in movers]
    cells = np.flatnonzero(np.any(movers, axis=0))
    noisiness = sample.moments.unit_concentration[MOVERS]
    sums = sample.blocks.total("Lone movers", _residuals, effects, cells, noisiness)
    covariance = ratio(sums["products"], sums["pairs"])
    loadings, is_lone = target.loadings(cells), in_lone_group[cells]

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
    return Borrowed(rows, root[rows], df, (uses[rows] & (np.diag(sums["pairs"]) < 2)).any(axis=1))


def _df(sums: Sums) -> Array:
    """The residuals' degrees of freedom, or those of a t with their kurtosis if that is less.

    One mover's error is not an average, so heavy tails in the residuals carry over to it. They
    are judged on the never treated where there are enough, because a pre-trend among later
    cohorts would pass for heavy tails and hide itself.
    """
    everyone, never = sums["powers"]
    powers = np.where(never[0] >= _FEWEST_NEVER_TREATED, never, everyone)
    mean, second, third, fourth = ratio(powers[1:], powers[0])
    central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    excess = ratio(central, (second - mean**2) ** 2).mean() - 3
    return np.maximum(np.minimum(sums["kept"], 4 + 6 / max(excess, 1e-9)), 1.0)


def _root(covariance: Array) -> Array:
    """A square root with the same diagonal. Pairwise covariances need not be positive definite."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.where(values > 1e-12 * values[-1], values, 0.0)
    root = (vectors * np.sqrt(values)) @ vectors.T
    return np.asarray(root * np.sqrt(ratio(np.diag(covariance), (root**2).sum(axis=1)))[:, None])


def _find(block: Block, effects: Effects, used: Array, in_lone_group: Array) -> Sums:
    """Each lone mover's share in every cell."""
    movers = []
    for sheet in block.sheets():
        cells, pieces = sheet.gather(MOVERS, partial(mover_shares, effects), used)
        if pieces:
            share = pieces["share"]
            for column in np.flatnonzero(share[in_lone_group[cells]].any(axis=0)):
                movers.append(np.zeros(len(used)))
                movers[-1][cells] = share[:, column]
    return {"movers": movers}


def _residuals(block: Block, effects: Effects, chosen: Array, noisiness: Array) -> Sums:
    size = len(chosen)
    sums: Sums = {name: np.zeros((size, size)) for name in ("products", "pairs")}
    sums |= {"kept": np.zeros(size), "powers": np.zeros((2, 5, size))}
    wanted = np.isin(np.arange(len(noisiness)), chosen)
    for sheet in block.sheets():
        cells, pieces = sheet.gather(STAYERS, partial(_weighted_residuals, effects), wanted)
        if not pieces:
            continue
        leverage = stayer_leverage(effects, sheet, cells)
        weight, kept = leverage.weight[leverage.row], leverage.kept[leverage.row]
        present = ((weight > 0) & (kept > 1e-4)).astype(float)
        # A mover cluster with fewer units than a stayer cluster is at most this much noisier.
        scale = np.maximum(ratio(noisiness[cells, None] * weight**2, pieces["squares"]), 1)
        residual = present * ratio(pieces["residual"], weight) * np.sqrt(scale / kept)
        at = np.searchsorted(chosen, cells)
        sums["products"][np.ix_(at, at)] += residual @ residual.T
        sums["pairs"][np.ix_(at, at)] += present @ present.T
        for powers, term in zip(
            sums["powers"], (present, present * (pieces["treated"] == 0)), strict=True
        ):
            for power in powers:
                power[at] += term.sum(axis=1)
                term = term * residual
        sums["kept"][at] += (present * np.minimum(kept, 1)).sum(axis=1)
    return sums


def _weighted_residuals(effects: Effects, tile: Tile, cells: Array) -> Pieces:
    weight = tile.weights(effects.steps.grid, STAYERS, cells)
    residual = weight * effects.steps.residuals(tile, cells)
    return {
        "residual": residual,
        "squares": weight**2,
        "treated": np.atleast_2d((tile.path > 0).any(axis=0)),
    }

"""One rule for every row's variance: from what is borrowed, smoothly to the clusters' own spread.

It is not in the paper. docs/inference.md gives the reasons, and its measured coverage.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from etdid.engine import Array, ratio
from etdid.estimation.blocks import MOVERS, ROLES, STAYERS
from etdid.inference.added import Added
from etdid.inference.borrowing import borrowed_covariance
from etdid.inference.contrasts import Contrast, Evidence
from etdid.inference.noise import Noise
from etdid.inference.noisiness import noisiness
from etdid.inference.steps import ENOUGH

# Movers, and stayers, whose own spread is worth this many degrees of freedom borrow nothing.
_PLENTY = np.array([100, ENOUGH])


@dataclass(frozen=True)
class Blend:
    """A row's variance is `keep` times that of its scores, plus its entry in `added`."""

    keep: Array
    added: Added
    df: Array
    borrowed: Array  # by role and row: the variance that is added
    unseen: Array  # by row: the part of that which no score shows


def unfunded(noise: Noise, contrast: Contrast) -> Array:
    """The rows with a lone mover and no residuals to borrow, as under clusters' own dummies."""
    lone = contrast.target.lone
    if lone.any():
        lone = lone & np.isnan(noise.variances(lone))
    return np.asarray(contrast.target.squares @ lone > 0)


def blend(
    noise: Noise,
    contrast: Contrast,
    evidence: Evidence | None,
    total: Array,
    factored: bool = False,
) -> Blend:
    """Without `evidence`, a row borrows only what its scores cannot show. `total` is what they do.

    Arrays here are by role and row. See `borrowed_covariance` for `factored`.
    """
    target, unseen = contrast.target, _unseen(noise, contrast, evidence)
    own, df, worth, need, prior_df, taken, given, extra = np.zeros((8, 2, len(target)))
    apart = uncancelled = np.ones(len(target))
    if evidence:
        own = evidence.variance
        df = np.maximum(ratio(evidence.size**2, evidence.size_squares) - 1, 0)
        worth = df * noise.steps.worth
        need = np.maximum(1 - worth / _PLENTY[:, None], 0) * (evidence.size > 0)
        # Where clusters hold both roles their shocks cancel, and what is borrowed shrinks in step.
        together = ratio(2 * target.squares @ evidence.overlap, evidence.size.sum(axis=0))
        apart = 1 - together.clip(0, 1)
        uncancelled = ratio(total, own.sum(axis=0)).clip(apart, 1)
    borrows = (need > 0) | (unseen > 0)
    cells = (target.squares.T @ borrows.T > 0).T
    variances = noise.variances(cells.any(axis=0)) if borrows.any() else np.zeros(cells.shape[1])
    borrows &= target.squares @ np.isnan(variances) == 0

    added = Added(sparse.csr_array((len(target), len(target))))
    for role in np.flatnonzero(borrows.any(axis=1)).tolist():
        covariance = borrowed_covariance(noise, contrast, role, cells[role], variances, factored)
        scale, known = noisiness(noise, contrast, cells[role]) if role == MOVERS else (1, ENOUGH)
        prior, known = scale * covariance.diagonal() * borrows[role], known * borrows[role]
        # Own and prior are weighted by their degrees of freedom, but the result is at least own.
        weight = uncancelled * ratio(known * need[role], known * need[role] + worth[role])
        taken[role] = weight * own[role]
        given[role] = np.maximum(weight * prior * (1 - unseen[role]), taken[role])
        extra[role] = prior * unseen[role]
        given[role] += extra[role]
        prior_df[role] = known * np.maximum(need[role], unseen[role])
        added += covariance.scaled(np.sqrt(ratio(given[role], covariance.diagonal())))
    keep = np.maximum(1 - ratio(taken.sum(axis=0), total), 0)
    if evidence is None:
        return Blend(keep, added, np.full(len(target), np.inf), given, extra.sum(axis=0))
    # The error of very few movers is no average, so it keeps the tails of one unit's.
    most = [(df[MOVERS] + 1) * noise.steps.tail_df, np.full(len(target), np.inf)]
    both = _both_roles(own - taken + given, np.clip(df + prior_df, 1, most), apart)
    return Blend(keep, added, both, given, extra.sum(axis=0))


def _unseen(noise: Noise, contrast: Contrast, evidence: Evidence | None) -> Array:
    """The share of each variance that is due to clusters with no one to differ from."""
    target, moments = contrast.target, noise.sample.moments
    size = moments.cluster_concentration[list(ROLES)]
    alone = np.array([target.lone, moments.clusters[STAYERS] == 1])
    unseen = ratio(target.squares @ (size * alone).T, target.squares @ size.T).T
    if evidence:
        hidden = ratio(target.squares @ evidence.hidden, evidence.size[STAYERS])
        unseen[STAYERS] = np.maximum(unseen[STAYERS], hidden)
    return unseen


def _both_roles(variance: Array, df: Array, apart: Array) -> Array:
    """Satterthwaite's df for the two roles together. Clusters that hold both count once."""
    spread = (variance**2 / df).sum(axis=0)
    spread += 2 * (1 - apart) * (variance / np.sqrt(df)).prod(axis=0)
    return np.where(spread > 0, np.maximum(ratio(variance.sum(axis=0) ** 2, spread), 1), np.inf)

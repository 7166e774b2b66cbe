"""Fit every cell's propensity model together: each Newton step is one pass over the blocks."""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, Shards, ratio, row_dots
from etdid.estimation.blocks import MOVERS, STAYERS, Block, Grid
from etdid.estimation.linalg import Grams, Inverse, apply, inverses
from etdid.estimation.links import LINKS


@dataclass(frozen=True)
class _Precision:
    """How closely Newton's method works."""

    dtype: type[np.floating]
    most_steps: int
    tolerance: float  # on the Newton decrement per unit of weight
    rounding: float  # in the loss, as a share of it


# After the step that follows the tolerance, a regular model's error is about that size, and so is
# the weight left on stayers that a dummy separates.
_EXACT = _Precision(np.float64, 100, 1e-11, 1e-10)
# Single precision is much faster, and only ever gives a large model its starting values.
_ROUGH = _Precision(np.float32, 6, 1e-6, 1e-5)
_LARGE, _SETTLED = 5_000, 0.1  # units; the last rough step, which is long under separation
_DRIFT = 1e-3
_UNBOUNDED = 40  # The movers' mean log odds.


@dataclass(frozen=True)
class Propensity:
    """Each cell's model. `drift` is the slopes' last step, which points along any separation."""

    coefficients: Array
    inverse_hessian: Inverse
    converged: Array
    separated: Array
    drift: Array


@dataclass(frozen=True)
class _Likelihood(Record):
    """Minus the log-likelihood of each cell, its downhill gradient, and its Hessian."""

    loss: Array
    gradient: Array
    hessian: Grams


@dataclass(frozen=True)
class _Search:
    """Where Newton's method has come to, for each model."""

    coefficients: Array
    step: Array  # the last
    loss: Array
    hessian: Grams
    active: Array  # not yet converged


@dataclass(frozen=True)
class _Problem:
    """A model for each set of twin cells, with its Gram matrices and the covariates to `keep`."""

    blocks: Shards[list[Block]]
    link: str
    leads: Array  # whether each cell is the first of its twins
    twin: Array  # each cell's model
    movers: Grams
    stayers: Grams
    keep: Array

    def search(self, start: Array, wanted: Array, precision: _Precision) -> _Search:
        """Newton's method for the `wanted` models, halving any step that does harm."""
        coefficients, step, active = start.copy(), np.zeros_like(start), wanted.copy()
        n_strata, width = self.movers.strata.shape[1:]
        hessian, best = Grams.zeros((len(start),), n_strata, width), np.full(len(start), np.inf)
        smaller_side = np.minimum(self.movers.weight, self.stayers.weight)
        for _ in range(precision.most_steps):
            if not active.any():
                break
            cells, rounded = active[self.twin] & self.leads, coefficients.astype(precision.dtype)
            arguments = self.link, rounded, cells, self.twin, n_strata
            sums = self.blocks.total("Propensity", _kernel, *arguments)
            worse = active & (sums.loss > best + precision.rounding * np.abs(best))
            step[worse] /= 2
            coefficients[worse] -= step[worse]
            moving = np.flatnonzero(active & ~worse)
            best[moving] = sums.loss[moving]
            latest = sums.hessian[moving]
            hessian.pooled[moving], hessian.strata[moving] = latest.pooled, latest.strata
            newton = latest.inverse(self.keep[moving]).solve(sums.gradient[moving])
            decrement = row_dots(newton, sums.gradient[moving]) / smaller_side[moving]
            step[moving] = _limited(newton, coefficients[moving])
            coefficients[moving] += step[moving]
            active[moving] = np.abs(decrement) > precision.tolerance
            active &= ~self.is_unbounded(best)
        return _Search(coefficients, step, best, hessian, active)

    def is_unbounded(self, loss: Array) -> Array:
        """Where exact balance is impossible, the loss falls without end."""
        return np.asarray(loss < -_UNBOUNDED * self.movers.weight)


def fit_propensity(
    blocks: Shards[list[Block]], grid: Grid, link: str, grams: Grams, keep: Array, usable: Array
) -> Propensity:
    """Maximise the usable cells' likelihoods over their intercepts and `keep` covariates.

    `grams` holds the Gram matrices by role, which give the starting values.
    """
    leads, twin = np.unique(grid.twins[MOVERS], return_inverse=True)
    movers, stayers = grams[MOVERS, leads], grams[STAYERS, leads]
    keep = keep[leads] & (np.bincount(twin, usable) > 0)[:, None]
    problem = _Problem(blocks, link, grid.leads(MOVERS), twin, movers, stayers, keep)
    # Intercepts alone are solved by their starting values. They add nothing to the scores either,
    # because the stayers' residuals sum to zero in every stratum.
    start, wanted = _start(link, movers, stayers, keep), keep.any(axis=1)
    rough = problem.search(start, wanted & (movers.weight + stayers.weight > _LARGE), _ROUGH)
    settled = ~rough.active & (np.abs(rough.step).max(axis=1) < _SETTLED)
    found = problem.search(np.where(settled[:, None], rough.coefficients, start), wanted, _EXACT)
    # Where only stayers are separated, the last step moves no mover's index.
    moved = ratio(movers.squares(found.step), movers.weight)
    separated = (moved > _DRIFT / np.maximum(movers.weight, 1)) | problem.is_unbounded(found.loss)
    inverse, drift = found.hessian.inverse(keep), found.step[:, movers.sizes.shape[1] :]
    return Propensity(
        found.coefficients[twin], inverse[twin], ~found.active[twin], separated[twin], drift[twin]
    )


def _flat_index(link: str, movers: Grams, stayers: Grams) -> Array:
    """The intercepts that give each stratum its share of movers."""
    both = (movers.sizes > 0) & (stayers.sizes > 0)
    return LINKS[link].index(np.where(both, ratio(movers.sizes, movers.sizes + stayers.sizes), 0.5))


def _start(link: str, movers: Grams, stayers: Grams, keep: Array) -> Array:
    """Linear discriminant analysis, which is the logit when the covariates are normal."""
    pairs = ratio(movers.sizes * stayers.sizes, movers.sizes + stayers.sizes)
    shares = ratio(pairs, pairs.sum(axis=1, keepdims=True))
    gap = apply((movers.means - stayers.means).swapaxes(1, 2), shares)
    spread = ratio(movers.within + stayers.within, (movers.weight + stayers.weight)[:, None, None])
    slopes = apply(inverses(spread, keep), gap)
    # Far-apart groups suggest separation or outliers, where a flat start is safer.
    trusted = (np.abs(row_dots(slopes, gap)) < 4) & (np.abs(slopes).max(axis=1, initial=0) < 3)
    slopes *= LINKS[link].logit_scale * trusted[:, None]
    middle = apply(movers.means + stayers.means, slopes) / 2
    return np.hstack([_flat_index(link, movers, stayers) - middle, slopes])


def _limited(step: Array, coefficients: Array) -> Array:
    """Shorten steps that would overshoot into the flat tails of the likelihood."""
    reach = 3 + np.abs(coefficients).max(axis=1)
    return np.asarray(step * (reach / np.maximum(np.abs(step).max(axis=1), reach))[:, None])


def _kernel(
    block: Block, link: str, coefficients: Array, wanted: Array, twin: Array, n_strata: int
) -> _Likelihood:
    size, width = coefficients.shape
    hessian = Grams.zeros((size,), n_strata, width - n_strata + 1)
    sums = _Likelihood(np.zeros(size), np.zeros((size, width)), hessian)
    for role, sign, terms in ((MOVERS, -1, LINKS[link].mover_loss), (STAYERS, 1, LINKS[link].loss)):
        for side in block.sides(role, wanted):
            models, z = twin[side.cells], side.z.astype(coefficients.dtype)
            against = z.predict(sign * coefficients[models])
            loss, slope, curvature = terms(against, side.factors())
            sums.loss[models] += loss
            sums.gradient[models] -= sign * z.totals(slope)
            sums.hessian.add_at(models, z.grams(curvature))
    return sums

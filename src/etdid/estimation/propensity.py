"""Fit every cell's propensity model together: each Newton step is one pass over the blocks."""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, Shards, ratio, row_dots
from etdid.estimation.blocks import MOVERS, STAYERS, Block, Grid
from etdid.estimation.linalg import apply, inverses
from etdid.estimation.links import LINKS

_MOST_STEPS = 100
# On the Newton decrement per unit of weight. After the step that follows, a regular model's
# error is about this size, and so is the weight left on stayers that a dummy separates.
_TOLERANCE = 1e-11
_DRIFT = 1e-3


@dataclass(frozen=True)
class Propensity:
    """Each cell's model. `drift` is the last step, which points along any separation."""

    coefficients: Array
    inverse_hessian: Array
    converged: Array
    separated: Array
    drift: Array


@dataclass(frozen=True)
class _Likelihood(Record):
    """Minus the log-likelihood of each cell, its downhill gradient, and its Hessian."""

    loss: Array
    gradient: Array
    hessian: Array


def fit_propensity(
    blocks: Shards[list[Block]], grid: Grid, link: str, grams: Array, keep: Array, usable: Array
) -> Propensity:
    """Maximise the usable cells' likelihoods over their `keep` columns.

    `grams` holds the movers' and the stayers' Gram matrices, which give the starting values.
    """
    weight = grams[:, :, 0, 0]
    keep = keep & usable[:, None]
    coefficients = _start(link, grams, keep)
    inverse, step = np.zeros_like(grams[0]), np.zeros_like(coefficients)
    best = np.full(len(grid), np.inf)
    # An intercept alone is solved by its starting value, and adds nothing to the scores.
    active = usable & grid.leads(MOVERS) & (keep.sum(axis=1) > 1)
    for _ in range(_MOST_STEPS):
        if not active.any():
            break
        sums = blocks.total("Propensity", _kernel, link, coefficients, active)
        worse = active & (sums.loss > best * (1 + 1e-10))
        step[worse] /= 2
        coefficients[worse] -= step[worse]
        moving = np.flatnonzero(active & ~worse)
        best[moving] = sums.loss[moving]
        inverse[moving] = inverses(sums.hessian[moving], keep[moving])
        newton = apply(inverse[moving], sums.gradient[moving])
        decrement = row_dots(newton, sums.gradient[moving]) / weight[:, moving].min(axis=0)
        step[moving] = _limited(newton, coefficients[moving])
        coefficients[moving] += step[moving]
        active[moving] = np.abs(decrement) > _TOLERANCE
    # Where only stayers are separated, the last step moves no mover's index.
    moved = ratio(row_dots(step, apply(grams[MOVERS], step)), weight[MOVERS])
    separated = moved > _DRIFT / np.maximum(weight[MOVERS], 1)
    twin = grid.twins[MOVERS]
    return Propensity(coefficients[twin], inverse[twin], ~active[twin], separated[twin], step[twin])


def _start(link: str, grams: Array, keep: Array) -> Array:
    """Linear discriminant analysis, which is the logit when the covariates are normal."""
    model, weight = LINKS[link], grams[:, :, 0, 0]
    means = ratio(grams[:, :, 0], weight[:, :, None])
    within = grams - weight[:, :, None, None] * means[:, :, :, None] * means[:, :, None, :]
    spread = ratio(within.sum(axis=0), weight.sum(axis=0)[:, None, None])
    gap = means[MOVERS] - means[STAYERS]
    slopes = apply(inverses(spread, keep & (np.arange(keep.shape[1]) > 0)), gap)
    # Far-apart groups suggest separation or outliers, where a flat start is safer.
    trusted = (np.abs(row_dots(slopes, gap)) < 4) & (np.abs(slopes).max(axis=1) < 3)
    start = slopes * (model.logit_scale * trusted[:, None])
    share = np.where(keep[:, 0], ratio(weight[MOVERS], weight.sum(axis=0)), 0.5)
    start[:, 0] = model.index(share) - row_dots(start, means.mean(axis=0))
    return np.asarray(start)


def _limited(step: Array, coefficients: Array) -> Array:
    """Shorten steps that would overshoot into the flat tails of the likelihood."""
    reach = 3 + np.abs(coefficients).max(axis=1)
    return np.asarray(step * (reach / np.maximum(np.abs(step).max(axis=1), reach))[:, None])


def _kernel(block: Block, link: str, coefficients: Array, active: Array) -> _Likelihood:
    size, width = coefficients.shape
    sums = _Likelihood(np.zeros(size), np.zeros((size, width)), np.zeros((size, width, width)))
    for role, sign in ((MOVERS, -1), (STAYERS, 1)):
        for side in block.sides(role, active):
            against = side.z.predict(sign * coefficients[side.cells])
            loss, slope, curvature = LINKS[link].loss(against)
            side.weigh(loss, slope, curvature)
            sums.loss[side.cells] += loss.sum(axis=1)
            sums.gradient[side.cells] -= sign * side.z.totals(slope)
            sums.hessian[side.cells] += side.z.grams(curvature)
    return sums

"""The influence function of equation C.3, divided by N: each unit's score in each cell.

    psi = psi_M - psi_S - psi_gamma' M1 - psi_pi' M2

A unit is a mover or a stayer, so each role has only some of these terms. Each term is a weight,
which is the same for every outcome and for twin cells, times something that is not.
"""

from typing import NamedTuple

import numpy as np

from etdid.engine import Array, ratio
from etdid.estimation.blocks import MOVERS, STAYERS, Side
from etdid.estimation.estimator import Effects
from etdid.estimation.links import LINKS


class MoverWeights(NamedTuple):
    """As (cells, units), with the sampling weights in."""

    share: Array  # wM
    slope: Array | None  # of its log-likelihood in its index; None without a propensity model


class StayerWeights(NamedTuple):
    """The same for the pool."""

    share: Array  # wS
    slope: Array  # of minus its log-likelihood
    load: Array  # its outcome's weight in the estimate, through wS and through m(X)


def mover_shares(effects: Effects, side: Side) -> Array:
    """wM: each mover's share of its cell's mover weight."""
    return np.asarray(side.weights() / effects.mover_weight[side.cells, None])


def mover_weights(effects: Effects, side: Side) -> MoverWeights:
    """See `MoverWeights`."""
    steps, slope = effects.nuisance, None
    if effects.kept.propensity.any():
        distinct, row = side.distinct
        slope = LINKS[steps.link].mover_slope(-steps.index(distinct))
        distinct.weigh(slope)
        slope = slope[row]
    return MoverWeights(mover_shares(effects, side), slope)


def stayer_weights(effects: Effects, side: Side) -> StayerWeights:
    """See `StayerWeights`."""
    link = LINKS[effects.nuisance.link]
    odds, growth = link.odds(effects.nuisance.index(side))
    slope = link.slope(odds, growth)
    if (matched := side.matched()) is not None:
        slope *= matched
    side.weigh(slope)
    share, load = _share_and_load(effects, side, odds)
    return StayerWeights(share, slope, load)


def stayer_loads(effects: Effects, side: Side) -> tuple[Array, Array]:
    """Return only the `share` and the `load` of `StayerWeights`."""
    odds = LINKS[effects.nuisance.link].odds(effects.nuisance.index(side))[0]
    return _share_and_load(effects, side, odds)


def _share_and_load(effects: Effects, side: Side, odds: Array) -> tuple[Array, Array]:
    """The odds are overwritten."""
    steps = effects.nuisance
    share = steps.trimmed(odds)
    share *= ratio(1.0, effects.stayers.odds[side.cells, None])
    if (matched := side.matched()) is not None:  # The rest of the pool serves m(X) alone.
        share *= matched
    if steps.pull is None:
        load = side.x.predict(effects.imbalance[side.cells])
        load += share
    else:
        load = side.x.predict(steps.pull[side.cells]) * share
    side.weigh(share, load)
    return share, load


def mover_scores(effects: Effects, side: Side, weights: MoverWeights) -> Array:
    """psi_M - psi_pi' M2."""
    # psi_M = wM (u - E[wM u])
    score = effects.nuisance.residuals(side, less=effects.residual_means[MOVERS])
    score *= weights.share
    if weights.slope is not None:
        # psi_pi' M2 = the slope of the unit's log-likelihood, times Z' feedback
        term = side.z.predict(effects.feedback[side.cells])
        term *= weights.slope
        score -= term
    return score


def stayer_scores(effects: Effects, side: Side, weights: StayerWeights) -> Array:
    """-psi_S - psi_gamma' M1 - psi_pi' M2, for the pool. `weights` are by distinct cell."""
    row = side.distinct[1]
    # -psi_pi' M2, where a stayer's log-likelihood falls as its index rises
    score = side.z.predict(effects.feedback[side.cells])
    score *= weights.slope[row]
    # psi_S + psi_gamma' M1 = (wS + X' imbalance) u - wS E[wS u]
    term = effects.nuisance.residuals(side)
    term *= weights.load[row]
    score -= term
    score += np.multiply(
        weights.share[row], effects.residual_means[STAYERS, side.cells, None], out=term
    )
    return score

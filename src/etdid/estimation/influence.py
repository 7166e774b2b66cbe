"""The influence function of equation C.3, divided by N: each unit's score in each cell.

    psi = psi_M - psi_S - psi_gamma' M1 - psi_pi' M2

A unit is a mover or a stayer, so each role has only some of these terms.
"""

from typing import NamedTuple

import numpy as np

from etdid.engine import Array, ratio
from etdid.estimation.blocks import MOVERS, STAYERS, Side
from etdid.estimation.estimator import Effects
from etdid.estimation.links import LINKS


class MoverScores(NamedTuple):
    """As (cells, units)."""

    score: Array
    share: Array  # wM


class StayerScores(NamedTuple):
    """As (cells, units)."""

    score: Array
    share: Array  # wS
    load: Array  # its outcome's weight in the estimate, through wS and through m(X)
    residual: Array  # u, times its sampling weight


def mover_shares(effects: Effects, side: Side) -> Array:
    """wM: each mover's share of its cell's mover weight."""
    return np.asarray(side.weights() / effects.mover_weight[side.cells, None])


def mover_scores(effects: Effects, side: Side) -> MoverScores:
    """psi_M - psi_pi' M2."""
    steps, cells = effects.steps, side.cells
    # psi_M = wM (u - E[wM u])
    score = steps.residuals(side, less=effects.residual_means[MOVERS])
    score *= 1 / effects.mover_weight[cells, None]
    if effects.feedback.any():
        # psi_pi' M2 = the slope of the unit's log-likelihood, times Z' feedback
        distinct, row = side.distinct
        slope = LINKS[steps.link].mover_slope(-steps.index(distinct))[row]
        slope *= side.z.predict(effects.feedback[cells])
        score -= slope
    side.weigh(score)
    return MoverScores(score, mover_shares(effects, side))


def stayer_scores(effects: Effects, side: Side) -> StayerScores:
    """-psi_S - psi_gamma' M1 - psi_pi' M2, for the whole pool."""
    steps, cells, (distinct, row) = effects.steps, side.cells, side.distinct
    share, slope, _ = steps.odds(distinct)
    share *= ratio(1.0, effects.stayers.odds[distinct.cells, None])
    if (matched := distinct.matched()) is not None:  # The rest of the pool serves m(X) alone.
        share *= matched
        slope *= matched
    if steps.pull is None:
        load = side.x.predict(effects.imbalance[distinct.cells])
        load += share
    else:
        load = side.x.predict(steps.pull[distinct.cells]) * share
    distinct.weigh(share, slope, load)
    share, load, residual = share[row], load[row], steps.residuals(side)
    # -psi_pi' M2, where a stayer's log-likelihood falls as its index rises
    score, scratch = side.z.predict(effects.feedback[cells]), slope[row]
    score *= scratch
    # psi_S + psi_gamma' M1 = (wS + X' imbalance) u - wS E[wS u]
    score -= np.multiply(load, residual, out=scratch)
    score += np.multiply(share, effects.residual_means[STAYERS, cells, None], out=scratch)
    side.weigh(residual)
    return StayerScores(score, share, load, residual)

"""The influence function of equation C.3, divided by N. We call that a unit's score in a cell.

    psi = psi_M - psi_S - psi_gamma' M1 - psi_pi' M2

    psi_M      = wM (u - E[wM u])            from the movers' mean
    psi_S      = wS (u - E[wS u])            from the stayers' mean
    psi_gamma  = (X'WX)^-1 w X u             from the outcome regression, for its units alone
    psi_pi     = H^-1 w Z l                  from the propensity model

Here u is the residual change in the outcome, w the sampling weight, wM and wS the shares of the
movers' weight and of the stayers' odds, l the derivative of the unit's log-likelihood in its index,
and H minus the Hessian. M1 and M2 are defined in `estimator.py`. A unit is a mover or a stayer, so
each role has only some of the terms. The variance of an estimate is the sum of its squared scores.

Every function here returns arrays of (cells, units), for one side.
"""

from typing import NamedTuple

import numpy as np

from etdid.engine import Array, ratio
from etdid.estimation.blocks import MOVERS, STAYERS, Side, outcome_free
from etdid.estimation.estimator import LegEffects
from etdid.estimation.links import LINKS


class StayerWeights(NamedTuple):
    """The weights of units in the pool of stayers."""

    share: Array  # wS
    # The estimate is the sum of wM times the movers' changes, less the sum of this implied weight
    # times the stayers'. It is wS, plus the weight that the unit has through m(X).
    implied: Array


def mover_shares(effects: LegEffects, side: Side) -> Array:
    """Return wM: each mover's share of the weight of its cell's movers."""
    return side.weights() / effects.mover_weight[side.cells, None]


def mover_scores(effects: LegEffects, side: Side, shares: Array) -> Array:
    """Return the movers' scores psi_M - psi_pi' M2, given their `shares` wM."""
    scores = effects.nuisance.residuals(side, less=effects.residual_means[MOVERS])
    scores *= shares
    if effects.kept.propensity[side.cells].any():
        from_propensity = side.z.predict(effects.inverse_hessian_m2[MOVERS, side.cells])
        from_propensity *= _mover_likelihood_slopes(effects, side)
        scores -= from_propensity
    return scores


def stayer_scores(effects: LegEffects, side: Side) -> Array:
    """Return the scores -psi_S - psi_gamma' M1 - psi_pi' M2 of units in the pool of stayers."""
    share, implied, loss_slope = _stayer_score_weights(effects, side)
    # -psi_pi' M2. A stayer's log-likelihood falls as its index rises, so l is minus `loss_slope`.
    scores = side.z.predict(effects.inverse_hessian_m2[STAYERS, side.cells])
    scores *= loss_slope
    # psi_S + psi_gamma' M1 = implied * u - wS E[wS u]
    residuals = effects.nuisance.residuals(side)
    residuals *= implied
    scores -= residuals
    share *= effects.residual_means[STAYERS, side.cells, None]
    scores += share
    return scores


@outcome_free
def stayer_weights(effects: LegEffects, side: Side) -> StayerWeights:
    """Return the share wS, and the implied weight in the estimate, of each unit in the pool."""
    return _weights_from_odds(effects, side, effects.nuisance.untrimmed_odds(side).value)


def _weights_from_odds(effects: LegEffects, side: Side, odds: Array) -> StayerWeights:
    """Return the stayers' weights, given their untrimmed odds, which are overwritten."""
    nuisance = effects.nuisance
    share = nuisance.trim_in_place(side, odds)
    share *= ratio(1.0, effects.stayers.total_odds[side.cells, None])
    is_matched = side.stratum_has_mover()
    if is_matched is not None:  # The rest of the pool serves m(X) alone.
        share *= is_matched
    implied = side.x.predict(effects.inverse_gram_m1[side.cells])
    if nuisance.calibration is None:
        implied += share
    else:
        implied += side.x.predict(nuisance.calibration[side.cells]) * share
    side.apply_weights(share, implied)
    return StayerWeights(share, implied)


class _StayerScoreWeights(NamedTuple):
    share: Array
    implied: Array
    loss_slope: Array  # w times the derivative of minus the unit's log-likelihood in its index


@outcome_free
def _stayer_score_weights(effects: LegEffects, side: Side) -> _StayerScoreWeights:
    odds = effects.nuisance.untrimmed_odds(side)
    loss_slope = LINKS[effects.nuisance.link].slope(odds)
    is_matched = side.stratum_has_mover()
    if is_matched is not None:
        loss_slope *= is_matched
    side.apply_weights(loss_slope)
    return _StayerScoreWeights(*_weights_from_odds(effects, side, odds.value), loss_slope)


@outcome_free
def _mover_likelihood_slopes(effects: LegEffects, side: Side) -> Array:
    """Return w times the derivative of each mover's log-likelihood in its index."""
    slopes = LINKS[effects.nuisance.link].mover_slope(np.negative(effects.nuisance.index(side)))
    side.apply_weights(slopes)
    return slopes

"""The propensity models: logit, probit, and the logit that is fitted by exact balance.

Each is fitted by minimising a loss, which for the first two is minus the log-likelihood. The
functions are written for a stayer, whose loss rises with its linear index Z'pi. By symmetry a
mover's loss is the same function of minus its index. So the argument `against` is the index for a
stayer, and minus the index for a mover. It is (cells, units), and may be overwritten.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from etdid.engine import Array, row_dots

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_LARGEST_INDEX = 150  # Indices are capped here, so that squared odds cannot overflow.
_LARGEST_PROBIT_INDEX = 17  # which gives about the same odds
_LARGEST_LOG = 700  # of a number that a float can hold

# The units' weights in each cell: None stands for ones, and a boolean array for zeros and ones.
Weights = Array | None


class Loss(NamedTuple):
    """The weighted loss of some units, and its derivatives with respect to `against`."""

    total: Array  # by cell
    slope: Array  # (cells, units): the first derivative
    curvature: Array  # (cells, units): the second derivative


class Odds(NamedTuple):
    """The odds r = p / (1 - p) of equation 3.5, as (cells, units)."""

    value: Array
    log_slope: Array | None  # the derivative of log r in the index; None for the logit's 1


@dataclass(frozen=True)
class Link:
    """A binary-choice model."""

    loss: Callable[[Array, Weights], Loss]  # of stayers, from `against` and the weights
    odds: Callable[[Array], Odds]  # from the index
    probability: Callable[[Array], Array]  # from the index
    index: Callable[[Array], Array]  # from the probability
    logit_scale: float  # Its coefficients are about this many times the logit's.
    balances: bool = False  # whether it is fitted by balance, where a mover's loss is `against`

    def mover_loss(self, against: Array, weights: Weights) -> Loss:
        """Return the loss of some movers, given minus their index."""
        if self.balances:
            return _weighted(against, np.ones_like(against), np.zeros_like(against), weights)
        return self.loss(against, weights)

    def slope(self, odds: Odds) -> Array:
        """Return the derivative of each stayer's loss, given its odds. For the logit that is p."""
        if self.balances:
            return odds.value.copy()
        one_plus_odds = odds.value + 1
        probability = np.divide(odds.value, one_plus_odds, out=one_plus_odds)
        return probability if odds.log_slope is None else probability * odds.log_slope

    def mover_slope(self, against: Array) -> Array:
        """Return the derivative of each mover's loss in `against`. For the logit that is 1 - p."""
        return np.ones_like(against) if self.balances else self.slope(self.odds(against))


def _weighted(loss: Array, slope: Array, curvature: Array, weights: Weights) -> Loss:
    """Apply the weights to each unit's loss and derivatives, and sum the loss within cells."""
    if weights is None:
        return Loss(loss.sum(axis=1), slope, curvature)
    slope *= weights
    curvature *= weights
    return Loss(row_dots(loss, weights), slope, curvature)


def _logit_odds(index: Array) -> Odds:
    return Odds(_bounded_exp(index), None)


def _logit_loss(against: Array, weights: Weights) -> Loss:
    """Return the loss log(1 + r), with r = exp(against). Its derivatives are p and p (1 - p).

    Much of a fit's time is spent here, so arrays are reused in place.
    """
    largest = min(_LARGEST_INDEX, max(0.0, against.max()))
    odds = _bounded_exp(against, largest)
    if weights is not None and weights.dtype == bool:
        odds *= weights  # At odds of 0, the loss and both derivatives are 0.
        weights = None
    one_plus_odds = odds + 1
    probability = np.divide(odds, one_plus_odds, out=odds)
    if weights is None:
        loss = _sum_of_logs(one_plus_odds, most_at_once=int(_LARGEST_LOG / (largest + 1)))
        return Loss(loss, probability, np.divide(probability, one_plus_odds, out=one_plus_odds))
    curvature = probability / one_plus_odds
    return _weighted(np.log(one_plus_odds, out=one_plus_odds), probability, curvature, weights)


def _sum_of_logs(values: Array, most_at_once: int) -> Array:
    """Return each row's sum of logarithms. These are slow, so they are taken of products."""
    at_once = min(most_at_once, 32, values.shape[1])
    n_grouped = values.shape[1] // at_once * at_once
    products = values[:, :n_grouped].reshape(len(values), at_once, -1).prod(axis=1)
    return np.log(products).sum(axis=1) + np.log(values[:, n_grouped:]).sum(axis=1)


def _bounded_exp(values: Array, largest: float | None = None) -> Array:
    """Return exp of the capped values, in place. `largest` is their maximum, if that is known."""
    if (values.max() if largest is None else largest) >= _LARGEST_INDEX:
        np.minimum(values, _LARGEST_INDEX, out=values)
    return np.exp(values, out=values)


def _probit_loss(against: Array, weights: Weights) -> Loss:
    """Return the loss -log Phi(-against), whose slope is the inverse Mills ratio."""
    loss = -special.log_ndtr(-against)
    slope = np.exp(np.minimum(loss - 0.5 * against**2 - _LOG_ROOT_TWO_PI, _LARGEST_INDEX))
    return _weighted(loss, slope, np.clip(slope * (slope - against), 0, 1), weights)


def _probit_odds(index: Array) -> Odds:
    np.clip(index, -_LARGEST_PROBIT_INDEX, _LARGEST_PROBIT_INDEX, out=index)
    p, one_less_p = special.ndtr(index), special.ndtr(-index)
    density = np.exp(-0.5 * index**2 - _LOG_ROOT_TWO_PI)
    return Odds(p / one_less_p, density / (p * one_less_p))


def _balancing_loss(against: Array, weights: Weights) -> Loss:
    """Return a stayer's loss exp(index), which goes with a mover's loss of minus its index.

    At the minimum of their sum, the stayers weighted by their odds have the movers' totals of Z.
    """
    odds = _bounded_exp(against)
    return _weighted(odds, odds.copy(), odds.copy(), weights)


LINKS = {
    "logit": Link(_logit_loss, _logit_odds, special.expit, special.logit, logit_scale=1.0),
    "probit": Link(_probit_loss, _probit_odds, special.ndtr, special.ndtri, logit_scale=0.55),
    "calibrated": Link(
        _balancing_loss, _logit_odds, special.expit, special.logit, logit_scale=1.0, balances=True
    ),
}

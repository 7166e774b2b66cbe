"""The propensity models, in the few forms that the passes need.

`against` is the index on the side of the outcome that did not happen: the linear index for a
stayer, and its negative for a mover. The functions may overwrite their argument.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from etdid.engine import Array, row_dots

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_LARGEST_INDEX, _LARGEST_LOG = 150, 700

Weights = Array | None  # None stands for ones; they are boolean without sampling weights
Terms = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Link:
    """A binary-choice model."""

    # against, weights -> each cell's total of minus the log-likelihood, and each unit's first and
    # second (observed) derivatives of that
    loss: Callable[[Array, Weights], Terms]
    # against -> p / (1 - p), and its growth, d log(odds); None stands for 1
    odds: Callable[[Array], tuple[Array, Array | None]]
    probability: Callable[[Array], Array]
    index: Callable[[Array], Array]
    logit_scale: float  # its coefficients are about this many times the logit's
    # Whether it is fitted by balance, with a loss of `against` itself for a mover.
    balances: bool = False

    def mover_loss(self, against: Array, weights: Weights) -> Terms:
        """As `loss`."""
        if self.balances:
            return _weighted(against, np.ones_like(against), np.zeros_like(against), weights)
        return self.loss(against, weights)

    def slope(self, odds: Array, growth: Array | None) -> Array:
        """The first derivative of the loss, from the two parts of `odds`."""
        if self.balances:
            return odds.copy()
        total = odds + 1
        probability = np.divide(odds, total, out=total)
        return probability if growth is None else probability * growth

    def mover_slope(self, against: Array) -> Array:
        """The same for a mover."""
        return np.ones_like(against) if self.balances else self.slope(*self.odds(against))


def _weighted(loss: Array, slope: Array, curvature: Array, weights: Weights) -> Terms:
    if weights is None:
        return loss.sum(axis=1), slope, curvature
    slope *= weights
    curvature *= weights
    return row_dots(loss, weights), slope, curvature


def _logit_odds(against: Array) -> tuple[Array, None]:
    return _bounded_exp(against), None


def _logit_loss(against: Array, weights: Weights) -> Terms:
    largest = min(_LARGEST_INDEX, max(0.0, against.max()))
    slope = _bounded_exp(against, largest)
    if weights is not None and weights.dtype == bool:
        slope *= weights  # At odds of 0 all three terms are 0.
        weights = None
    total = slope + 1
    slope /= total
    if weights is None:
        loss = _log_sums(total, int(_LARGEST_LOG / (largest + 1)))
        return loss, slope, np.divide(slope, total, out=total)
    curvature = slope / total
    return _weighted(np.log(total, out=total), slope, curvature, weights)


def _log_sums(values: Array, most: int) -> Array:
    """Each row's sum of logarithms. These are slow, so up to `most` values share one."""
    count = min(most, 32, values.shape[1])
    whole = values.shape[1] // count * count
    products = values[:, :whole].reshape(len(values), count, -1).prod(axis=1)
    return np.asarray(np.log(products).sum(axis=1) + np.log(values[:, whole:]).sum(axis=1))


def _bounded_exp(values: Array, largest: float | None = None) -> Array:
    if (values.max() if largest is None else largest) >= _LARGEST_INDEX:
        np.minimum(values, _LARGEST_INDEX, out=values)
    return np.asarray(np.exp(values, out=values))


def _probit_loss(against: Array, weights: Weights) -> Terms:
    loss = -special.log_ndtr(-against)
    slope = np.exp(np.minimum(loss - 0.5 * against**2 - _LOG_ROOT_TWO_PI, _LARGEST_INDEX))
    return _weighted(loss, slope, np.clip(slope * (slope - against), 0, 1), weights)


def _probit_odds(against: Array) -> tuple[Array, Array]:
    np.clip(against, -17, 17, out=against)
    p, q = special.ndtr(against), special.ndtr(-against)
    return p / q, np.exp(-0.5 * against**2 - _LOG_ROOT_TWO_PI) / (p * q)


def _tilting_loss(against: Array, weights: Weights) -> Terms:
    """At its minimum the stayers, weighted by their odds, have the movers' totals of Z."""
    odds = _bounded_exp(against)
    return _weighted(odds, odds.copy(), odds.copy(), weights)


LINKS = {
    "logit": Link(_logit_loss, _logit_odds, special.expit, special.logit, 1.0),
    "probit": Link(_probit_loss, _probit_odds, special.ndtr, special.ndtri, 0.55),
    "calibrated": Link(_tilting_loss, _logit_odds, special.expit, special.logit, 1.0, True),
}

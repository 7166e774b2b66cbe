"""The propensity models, in the few forms that the passes need.

`against` is the index on the side of the outcome that did not happen: the linear index for a
stayer, and its negative for a mover. The functions may overwrite their argument.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from etdid.engine import Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Link:
    """A binary-choice model."""

    # against -> minus the log-likelihood, and its first and second (observed) derivatives
    loss: Callable[[Array], tuple[Array, Array, Array]]
    # against -> p / (1 - p), the first derivative of the loss, and d log(odds); None stands for 1
    odds: Callable[[Array], tuple[Array, Array, Array | None]]
    probability: Callable[[Array], Array]
    index: Callable[[Array], Array]
    logit_scale: float  # its coefficients are about this many times the logit's
    # Whether it is fitted by balance, with a loss of `against` itself for a mover.
    balances: bool = False

    def mover_loss(self, against: Array) -> tuple[Array, Array, Array]:
        """As `loss`."""
        if self.balances:
            return against, np.ones_like(against), np.zeros_like(against)
        return self.loss(against)

    def mover_slope(self, against: Array) -> Array:
        """The first derivative of a mover's loss."""
        return np.ones_like(against) if self.balances else self.odds(against)[1]


def _logit_odds(against: Array) -> tuple[Array, Array, None]:
    odds = _bounded_exp(against)
    total = odds + 1
    return odds, np.divide(odds, total, out=total), None


def _logit_loss(against: Array) -> tuple[Array, Array, Array]:
    slope = _bounded_exp(against)
    total = slope + 1
    slope /= total
    curvature = slope / total
    return np.log(total, out=total), slope, curvature


def _bounded_exp(values: Array) -> Array:
    if values.max() > 150:
        np.minimum(values, 150, out=values)
    return np.asarray(np.exp(values, out=values))


def _probit_loss(against: Array) -> tuple[Array, Array, Array]:
    loss = -special.log_ndtr(-against)
    slope = np.exp(np.minimum(loss - 0.5 * against**2 - _LOG_ROOT_TWO_PI, 150))
    return loss, slope, np.clip(slope * (slope - against), 0, 1)


def _probit_odds(against: Array) -> tuple[Array, Array, Array]:
    np.clip(against, -17, 17, out=against)
    p, q = special.ndtr(against), special.ndtr(-against)
    slope = np.exp(-0.5 * against**2 - _LOG_ROOT_TWO_PI) / q
    return p / q, slope, slope / p


def _tilting_loss(against: Array) -> tuple[Array, Array, Array]:
    """At its minimum the stayers, weighted by their odds, have the movers' totals of Z."""
    odds = _bounded_exp(against)
    return odds, odds.copy(), odds.copy()


def _tilting_odds(against: Array) -> tuple[Array, Array, None]:
    odds = _bounded_exp(against)
    return odds, odds.copy(), None


LINKS = {
    "logit": Link(_logit_loss, _logit_odds, special.expit, special.logit, 1.0),
    "probit": Link(_probit_loss, _probit_odds, special.ndtr, special.ndtri, 0.55),
    "calibrated": Link(_tilting_loss, _tilting_odds, special.expit, special.logit, 1.0, True),
}

"""The estimator of Yanagi (2023), for every cell at once.

With u = change in Y - m(X), the three estimands of equation 3.3 are

    OR    E[ wM u ]
    IPW   E[ (wM - wS) change in Y ]
    DR    E[ (wM - wS) u ]

where wM = M / E[M] weighs the movers, and wS = r(X) S / E[r(X) S] weighs the stayers by their
odds of moving. There is one estimator, DR's. If the propensity model is an intercept alone, the
stayers' mean residual is zero, and DR is OR. If the outcome model is, m cancels, and DR is IPW.

Exact matching gives each stratum its own intercept in both models, so that whatever the units of a
stratum have in common cancels under every method.
"""

from dataclasses import dataclass, replace

import numpy as np

from etdid.engine import Array, ratio, row_dots
from etdid.estimation.blocks import MOVERS, POOL
from etdid.estimation.first_steps import FirstSteps, StayerSums, reweighted, sum_stayers
from etdid.estimation.linalg import Inverse
from etdid.estimation.links import LINKS
from etdid.estimation.models import Method
from etdid.estimation.propensity import Propensity, fit_propensity
from etdid.estimation.sample import Sample
from etdid.estimation.screening import (
    Kept,
    screen_cells,
    screen_forced,
    screen_propensity,
    screen_weights,
)


@dataclass(frozen=True)
class Effects:
    """The estimates, and all that their influence functions need. Arrays are indexed by cell."""

    estimate: Array  # NaN where the cell failed
    status: Array
    ok: Array  # the cells that did not fail
    kept: Kept
    nuisance: FirstSteps
    propensity: Propensity
    stayers: StayerSums
    mover_weight: Array
    residual_means: Array  # by role: E[wM u] and E[wS u]
    inverse_gram: Inverse  # of the pool's X
    imbalance: Array  # the paper's M1, times the inverse Gram matrix
    feedback: Array  # the paper's M2, times the inverse Hessian

    @property
    def odds_concentration(self) -> Array:
        """The sum over stayer clusters of their squared share of the odds."""
        return ratio(self.stayers.squares, self.stayers.odds**2)


@dataclass(frozen=True)
class Estimator:
    """The choices that turn a sample into estimates."""

    method: Method
    link: str
    trim: float | None

    def estimate(self, sample: Sample) -> Effects:
        """Estimate every cell of the sample."""
        return estimate_effects(sample, self.method, self.link, self.trim)


def estimate_effects(sample: Sample, method: Method, link: str, trim: float | None) -> Effects:
    """The two-step procedure of Section 4.1."""
    moments = sample.moments
    verdicts, kept = screen_cells(sample, method)
    mover_weight = moments.weight[MOVERS]
    mover_x = ratio(moments.grams.outcome[MOVERS].totals, mover_weight[:, None])

    # First step: m(X) by least squares among the stayers, and p(X) by maximum likelihood.
    inverse_gram = moments.grams.outcome[POOL].inverse(kept.outcome)
    propensity = fit_propensity(
        sample.blocks, sample.grid, link, moments.grams.propensity, kept.propensity, verdicts.ok
    )
    screen_propensity(sample, link, propensity, verdicts)
    gamma = inverse_gram.solve(moments.cross[POOL])
    steps = FirstSteps(link, trim, sample.n_strata, gamma, propensity.coefficients)
    if LINKS[link].balances and method.regresses:
        steps = _weighted_regression(sample, steps, kept, mover_x, verdicts.ok)
    stayers = sum_stayers(sample, steps, verdicts.ok)
    screen_weights(sample, stayers, verdicts)
    screen_forced(sample, method, kept, verdicts)
    stayer_x = ratio(stayers.columns.outcome, stayers.odds[:, None])

    # Second step, equation 4.1: the movers' mean of u, less the stayers' odds-weighted mean.
    changes = moments.cross[MOVERS, :, : sample.n_strata].sum(axis=1)
    mover_u = ratio(changes, mover_weight) - row_dots(mover_x, steps.outcome)
    stayer_u = ratio(stayers.residual, stayers.odds)

    # How errors in gamma and in pi move the estimate: M1 and M2 of equation C.3.
    m1 = mover_x - stayer_x
    m2 = ratio(stayers.tilted - stayer_u[:, None] * stayers.tilt, stayers.odds[:, None])
    return Effects(
        estimate=np.where(verdicts.ok, mover_u - stayer_u, np.nan),
        status=verdicts.status,
        ok=verdicts.ok,
        kept=kept,
        nuisance=steps,
        propensity=propensity,
        stayers=stayers,
        mover_weight=mover_weight,
        residual_means=np.stack([mover_u, stayer_u]),
        inverse_gram=inverse_gram,
        imbalance=inverse_gram.solve(m1),
        feedback=propensity.inverse_hessian.solve(m2),
    )


def _weighted_regression(
    sample: Sample, steps: FirstSteps, kept: Kept, mover_x: Array, usable: Array
) -> FirstSteps:
    """Sant'Anna and Zhao's (2020) improved DR: refit m(X) with the balancing odds as weights."""
    grams, cross = reweighted(sample, steps, usable)
    inverse = grams.inverse(kept.outcome & grams.independent())
    pull = inverse.solve(mover_x) * grams.weight[:, None]
    return replace(steps, outcome=inverse.solve(cross), pull=pull)

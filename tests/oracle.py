"""The paper's equations for one cell, written plainly and sharing no code with the package."""

import numpy as np
from scipy import optimize, stats


def cell_estimate(change, mover, stayer, x, z, weight, method="dr", link="logit", trim=None):
    """Equation 4.1. `x` and `z` include the intercept."""
    residual = change
    if method != "ipw":
        root = np.sqrt(weight * stayer)
        residual = change - x @ np.linalg.lstsq(x * root[:, None], change * root)[0]
    mover_mean = np.average(residual, weights=weight * mover)
    if method == "or":
        return mover_mean
    p = propensity(mover, weight * (mover | stayer), z, link)
    odds = weight * stayer * p / (1 - p) * (p <= (trim or 1))
    return mover_mean - np.average(residual, weights=odds)


def propensity(mover, weight, z, link):
    law = stats.logistic if link == "logit" else stats.norm

    def gradient(beta):
        p = law.cdf(z @ beta)
        return z.T @ (weight * (mover - p) * law.pdf(z @ beta) / (p * (1 - p)))

    return law.cdf(z @ optimize.root(gradient, np.zeros(z.shape[1]), tol=1e-13).x)


def event_cell(data, t, s, e, late, early):
    """The change in outcome, and the movers and stayers who have it, under the rule "event"."""
    y = data.pivot(index="id", columns="period", values="y")
    d = data.pivot(index="id", columns="period", values="d")
    first = d.ne(0).idxmax(axis=1).astype(float).where(d.ne(0).any(axis=1), np.inf).to_numpy()
    change = (y[late] - y[early]).to_numpy()
    seen = ~np.isnan(change)
    return np.nan_to_num(change), seen & (first == e) & (first > s), seen & (first > t)

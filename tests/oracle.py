"""The paper's equations for one cell, written plainly and sharing no code with the package."""

from itertools import product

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


def switch_role(path, t, e, first, sign, carryover, anticipation=0):
    """One unit's role under the rule "switch". Periods count from 1."""
    known = np.flatnonzero(~np.isnan(path))
    if not len(known) or known[0] + 1 > first:
        return ""
    start = known[0] if carryover is None else max(known[0], first - 1 - carryover)
    baseline = path[e - 2]
    if (path[start : t + anticipation] == baseline).all():
        return "stayer"
    moved = (path[start : e - 1] == baseline).all() and sign * (path[e - 1] - baseline) > 0
    return (
        "mover"
        if moved and not (sign * (path[e - 1 : t + anticipation] - baseline) < 0).any()
        else ""
    )


def effective_by_completion(path, t, rule, cap=None, anticipation=0):
    """The effective treatment in period t, from 1, or None if ways to fill the gaps disagree."""
    found = set()
    for filling in product((0, 1, 2), repeat=np.isnan(path).sum()):
        filled = path.copy()
        filled[np.isnan(path)] = filling
        felt = filled[: t + anticipation]
        treated = np.flatnonzero(felt)
        by_rule = {
            "once": min(len(treated), 1),
            "number": min(len(treated), cap or np.inf),
            "event": treated[0] + 1 if len(treated) else 0,
            "dose": felt[treated[0]] if len(treated) else 0,
            "current": int(felt[t - 1 :].any()),
        }
        found.add(by_rule[rule])
    return found.pop() if len(found) == 1 else None


def matched_estimate(change, mover, stayer, stratum, x, weight, method):
    """A cell with a dummy for each stratum in both models, and its number of matched movers."""
    mover = mover & np.isin(stratum, stratum[stayer])
    paired = stayer & np.isin(stratum, stratum[mover])
    dummies = stratum[:, None] == np.unique(stratum[stayer])
    outcome = dummies * 1.0 if method == "ipw" else np.c_[dummies, x]
    root, change = np.sqrt(weight * stayer), np.nan_to_num(change)
    residual = change - outcome @ np.linalg.lstsq(outcome * root[:, None], change * root)[0]
    z = np.c_[stratum[:, None] == np.unique(stratum[mover]), x]
    both = mover | paired
    estimate = np.average(residual, weights=weight * mover)
    if method != "or":
        p = propensity(mover[both], weight[both], z[both], "logit")
        estimate -= np.average(residual[both], weights=(weight * paired)[both] * p / (1 - p))
    return estimate, mover.sum()


def carried_mean(target, source, y, x, weight, method, pooled_with=None):
    """A source's mean outcome at the target's covariates. One logit may serve several sources."""
    z = x[:, :1] if method == "or" else x
    x = x[:, :1] if method == "ipw" else x
    root = np.sqrt(weight * source)
    fitted = x @ np.linalg.lstsq(x * root[:, None], y * root)[0]
    modelled = target | (source if pooled_with is None else pooled_with)
    p = propensity(target, weight * modelled, z, "logit")
    odds = weight * source * p / (1 - p)
    return np.average(fitted, weights=weight * target) + np.average(y - fitted, weights=odds)


def repeated_difference(y, traits, x, weight, method, among):
    """The difference of differences in each of some 0/1 traits, for those who have them all."""
    target = among & np.all(traits, axis=0)
    estimate = np.average(y, weights=weight * target)
    for values in list(product((True, False), repeat=len(traits)))[1:]:
        source = among & (np.transpose(traits) == values).all(axis=1)
        sign = (-1) ** values.count(False)
        estimate += sign * carried_mean(target, source, y, x, weight, method)
    return estimate

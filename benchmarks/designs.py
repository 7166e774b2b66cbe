"""Simulated panels with known effects, on which coverage is measured.

Each function takes a seed and returns a long frame with the columns id, period, y, d and x. The
true effect is EFFECT in every treated row, unless the function says otherwise.
"""

from functools import cache

import numpy as np
import pandas as pd
from linearmodels.datasets import wage_panel

EFFECT = 1.0


def long_frame(y, d, **unit_columns):
    """Stack (units, periods) arrays and (units,) columns."""
    n_units, n_periods = y.shape
    columns = {
        "id": np.repeat(np.arange(n_units), n_periods),
        "period": np.tile(np.arange(1, n_periods + 1), n_units),
        "y": y.ravel(),
        "d": d.ravel().astype(int),
    }
    return pd.DataFrame(columns | {k: np.repeat(v, n_periods) for k, v in unit_columns.items()})


def persistent(rng, shape, rho=0.5):
    """Stationary AR(1) shocks with unit variance."""
    shocks = rng.standard_normal(shape)
    for t in range(1, shape[1]):
        shocks[:, t] = rho * shocks[:, t - 1] + np.sqrt(1 - rho**2) * shocks[:, t]
    return shocks


def staggered(rng, first, x, noise, pretrend=0.0, **unit_columns):
    """Units first treated in period `first` (0 for never), with trends that are linear in x."""
    period = np.arange(1, noise.shape[1] + 1)
    d = (first[:, None] > 0) & (period >= first[:, None])
    drift = 0.3 * x + pretrend * (first > 0)
    y = rng.standard_normal((len(x), 1)) + drift[:, None] * period + EFFECT * d + noise
    return long_frame(y, d, x=x, **unit_columns)


def clusters(seed, pretrend=0.0, cohorts=(5, 5, 5), shock=0.7):
    """30 clusters of lognormal size, about 5 to 100 units, treated whole and sharing shocks."""
    rng = np.random.default_rng(seed)
    sizes = np.maximum(3, rng.lognormal(3, 0.8, 30).astype(int))
    state = np.repeat(np.arange(30), sizes)
    first = np.repeat([3, 4, 5, 0], [*cohorts, 30 - sum(cohorts)])[state]
    x = rng.standard_normal(len(state)) + 0.5 * rng.standard_normal(30)[state]
    noise = shock * persistent(rng, (30, 5))[state] + persistent(rng, (len(state), 5))
    return staggered(rng, first, x, noise, pretrend, state=state)


def lone_clusters(seed, pretrend=0.0):
    """As `clusters`, but each cohort is one cluster."""
    return clusters(seed, pretrend, cohorts=(1, 1, 1))


def skewed_weights(seed, pretrend=0.0):
    """500 units with lognormal(0, 1) weights, and treatment that is likelier at high x."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(500)
    treated = rng.logistic(size=500) < 0.7 * x
    first = np.where(treated, rng.integers(3, 6, 500), 0)
    weight = rng.lognormal(0, 1, 500)
    return staggered(rng, first, x, persistent(rng, (500, 5)), pretrend, w=weight)


def single_units(seed, pretrend=0.0, tails=None):
    """50 units over 10 periods, with one unit first treated in each of periods 3 to 10."""
    rng = np.random.default_rng(seed)
    first = np.r_[3:11, np.zeros(42, dtype=int)]
    noise = persistent(rng, (50, 10))
    if tails:
        noise /= np.sqrt(rng.chisquare(tails, (50, 1)) / tails)
    return staggered(rng, first, rng.standard_normal(50), noise, pretrend)


def heavy_single_units(seed, pretrend=0.0):
    """As `single_units`, with units' noise scaled so that it is t with 4 degrees of freedom."""
    return single_units(seed, pretrend, tails=4)


@cache
def _wages():
    return wage_panel.load().rename(columns={"nr": "id", "year": "period", "union": "d"})


def shuffled_wages(seed):
    """The wage panel with whole outcome paths shuffled across workers, so that no effect exists."""
    data = _wages()
    paths = data["lwage"].to_numpy().reshape(-1, 8)
    return data.assign(y=np.random.default_rng(seed).permutation(paths).ravel())


def doses(seed, n_units=600, n_periods=6, curved=False, by_baseline=0.4):
    """Doses from 0 to 3 that rise and fall by one, and a fifth of the units entering late.

    The outcome is EFFECT times the current dose. Its trend depends on the first dose and on x, and
    so does the chance of a move. If `curved`, they depend on x squared too. A move's odds against
    staying are exactly a logit in those.
    A limit on carry-over needs `by_baseline=0`, since the first dose must then cease to matter.
    """
    rng = np.random.default_rng(seed)
    x, period = rng.uniform(-2, 2, n_units), np.arange(n_periods)
    shape = x + (x**2 if curved else 0)
    d = np.tile(rng.integers(0, 4, n_units)[:, None], n_periods)
    for t in period[1:]:
        odds = np.exp(-2.6 + 0.4 * shape + 0.1 * d[:, t - 1])
        up, down = odds * (d[:, t - 1] < 3), odds * (d[:, t - 1] > 0)
        draw = rng.random(n_units) * (1 + up + down)
        d[:, t] = d[:, t - 1] + (draw < up) - ((draw >= up) & (draw < up + down))
    entry = np.where(rng.random(n_units) < 0.2, rng.integers(1, 3, n_units), 0)
    baseline = d[np.arange(n_units), entry]
    trend = 0.5 * shape + by_baseline * baseline
    y = rng.standard_normal((n_units, 1)) + trend[:, None] * period + EFFECT * d
    data = long_frame(y + persistent(rng, y.shape), d, x=x, w=rng.lognormal(0, 0.3, n_units))
    return data[(period >= entry[:, None]).ravel()].reset_index(drop=True)

"""Coverage of the rows that rest on a lone stayer, for docs/coverage.md.

    python benchmarks/lone_stayer_coverage.py [draws] [design ...]

The true effect is 0. Each line gives, for one design, noise and kind of inference, the share of
draws with an interval, and among those the coverage of 95% intervals and the root mean square
standard error over the estimates' spread, for the first and the last event time and the average.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import etdid

N_PERIODS = 12
PERSISTENCE = {"independent": 0.0, "AR(0.8)": 0.8, "random walk": 1.0}
SURVEY = {"repeats": "respondents"}

# name: (moving states, rows in a state and period, the first treated period, formula, options)
DESIGNS = {
    "two units": (1, 1, 8, "y ~ et(d)", {}),
    "20 movers": (20, 1, 8, "y ~ et(d)", {}),
    "short past": (20, 1, 2, "y ~ et(d)", {}),
    "weighted": (20, 1, 8, "y ~ et(d)", {"weights": "w"}),
    "cluster": (8, 12, 8, "y ~ et(d) | x", {"cluster": "state"}),
    "shared cluster": (8, 12, 8, "y ~ et(d)", {"cluster": "region"}),
    "triple": (8, 12, 8, "y ~ et(d, eligible=q)", {"cluster": "state"}),
    "survey": (8, 12, 8, "y ~ et(d)", SURVEY),
}


def noise(rng, n_series, persistence):
    """Return (series, periods) of an autoregression that is stationary unless it is a walk."""
    shocks = rng.normal(size=(n_series, N_PERIODS))
    if persistence < 1:
        shocks[:, 0] /= np.sqrt(1 - persistence**2)
    for t in range(1, N_PERIODS):
        shocks[:, t] += persistence * shocks[:, t - 1]
    return shocks


def draw(rng, n_movers, size, start, persistence):
    """Return a panel in which state 0 alone stays. It shares its region with state 1."""
    n_states = n_movers + 1
    state = np.repeat(np.arange(n_states), size)
    eligible = np.arange(len(state)) % 2
    y = noise(rng, len(state), persistence)
    if size > 1:
        y += 0.5 * noise(rng, 2 * n_states, persistence)[2 * state + eligible]
    units = pd.DataFrame({"id": np.arange(len(state)), "state": state, "q": eligible})
    units = units.assign(x=rng.normal(size=len(state)), w=rng.lognormal(size=len(state)))
    data = units.merge(pd.DataFrame({"t": range(N_PERIODS)}), how="cross")
    treated = (data["state"] > 0) & (data["t"] >= start)
    return data.assign(y=y.ravel(), d=treated * 1, region=data["state"].clip(lower=1))


def measure(design, persistence, inference, n_draws):
    """Return the line of results for one design, noise and kind of inference."""
    n_movers, size, start, formula, options = DESIGNS[design]
    unit = "state" if options is SURVEY else "id"
    rng, found = np.random.default_rng(0), []
    for _ in range(n_draws):
        data = draw(rng, n_movers, size, start, persistence)
        fit = etdid.atem(
            formula, data, unit=unit, time="t", inference=inference, pretrends=None, **options
        )
        parts = [fit.aggregate("event_time"), fit.aggregate("pooled")]
        rows = np.vstack([np.c_[part.params, part.std_errors, part.conf_int()] for part in parts])
        found.append(rows[[0, -2, -1]])
    estimate, error, low, high = np.transpose(found, (2, 0, 1))
    given = ~np.isnan(error)
    coverage = ((low < 0) & (high > 0)).sum(axis=0) / given.sum(axis=0)
    width = np.sqrt(np.nanmean(error**2, axis=0) / np.mean(estimate**2, axis=0))
    return f"given {given.mean(axis=0).round(2)} covers {coverage.round(2)} error {width.round(2)}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    n_draws = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    for design in sys.argv[2:] or DESIGNS:
        for name, persistence in PERSISTENCE.items():
            for inference in ("adjusted", "analytic"):
                line = measure(design, persistence, inference, n_draws)
                print(f"{design:15}{name:13}{inference:10}{line}", flush=True)

"""Coverage and width of difference()'s bands, where the two columns share few clusters.

Run: python benchmarks/gap_coverage.py [--reps 250] [--inference adjusted] [DESIGN ...]

The true difference is zero. Entries are as in placebo.py: coverage, and width in parentheses.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import etdid
from designs import persistent, staggered
from placebo import coverage_and_width

KEYS = {"unit": "id", "time": "period", "cluster": "state", "n_boot": 1000, "n_jobs": 1}


def states(rng, cohorts, n_states, shock=1.5, of_halves=0.0, spread=0.0, periods=5, treated=1.0):
    """States of lognormal size, in two halves, with cohorts that move in the last three periods.

    `shock` is the standard deviation of the shocks that a state's units share, and `of_halves` that
    of each half's own; a unit's is 1. `spread` is that of the log weights. The share `treated` of
    a moving state's units move.
    """
    sizes = np.maximum(6, np.random.default_rng(0).lognormal(3, 0.8, n_states).astype(int))
    state = np.repeat(np.arange(n_states), sizes)
    dates = np.repeat([periods - 2, periods - 1, periods, 0], [*cohorts, n_states - sum(cohorts)])
    place = np.concatenate([np.arange(size) for size in sizes])
    half = np.where(place < 2, place, rng.integers(2, size=len(state)))
    first = rng.permutation(dates)[state] * (place < np.maximum(treated * sizes, 2)[state])
    noise = persistent(rng, (len(state), periods))
    noise += shock * persistent(rng, (n_states, periods))[state]
    noise += of_halves * persistent(rng, (2 * n_states, periods))[2 * state + half]
    x, z = rng.standard_normal((2, len(state)))
    weight = rng.lognormal(0, spread, len(state))
    return staggered(rng, first, x, noise, state=state, half=half, w=weight, z=z)


def halves(data, **options):
    return etdid.atem("y ~ et(d)", data, by="half", weights="w", **KEYS | options).difference(1, 0)


def specifications(data, **options):
    """Without and with the covariate that drives the trend, which is unrelated to treatment."""
    fits = [etdid.atem(f"y ~ et(d) | {x}", data, method="or", **KEYS | options) for x in "1x"]
    return etdid.compare(fits).difference("(1)", "(2)")


def fewer_movers(data, **options):
    """With and without one half of each moving state."""
    moves = data.groupby("state")["d"].transform("any")
    kept = data[(data["half"] > 0) | ~moves]
    fits = [etdid.atem("y ~ et(d)", rows, **KEYS | options) for rows in (data, kept)]
    return etdid.compare(fits).difference("(1)", "(2)")


SIX, FOUR, ONE = ((2, 2, 2), 30), ((2, 2, 0), 12), ((1, 0, 0), 30)
DESIGNS = {
    "6_of_30": (halves, *SIX, {}),
    "4_of_12": (halves, *FOUR, {}),
    "4_of_12_no_shocks": (halves, *FOUR, {"shock": 0}),
    "6_of_30_weighted": (halves, *SIX, {"spread": 0.8, "of_halves": 0.5}),
    "1_of_30": (halves, *ONE, {"periods": 8}),
    "1_of_30_in_part": (halves, *ONE, {"treated": 0.3, "periods": 8}),
    "1_of_30_covariate": (specifications, *ONE, {"periods": 8}),
    "1_of_30_fewer_movers": (fewer_movers, *ONE, {"periods": 8}),
}


def coverage_line(reps, inference, name):
    warnings.simplefilter("ignore", etdid.EtdidWarning)
    subtract, cohorts, n_states, settings = DESIGNS[name]
    frames = {"event_time": [], "pooled": []}
    for rep in range(reps):
        data = states(np.random.default_rng([2, rep]), cohorts, n_states, **settings)
        gap = subtract(data, seed=rep, inference=inference)
        for by, found in frames.items():
            found.append(gap.aggregate(by).tidy().assign(rep=rep))
    figures = [coverage_and_width(pd.concat(found)) for found in frames.values()]
    entries = [f"{figure['uniform']:.3f} ({figure['width']:.2f})" for figure in figures]
    return f"| `{name}` | {' | '.join(entries)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=250)
    parser.add_argument("--inference", default="adjusted")
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    print("| Design | Event study | Pooled effect |")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        line = partial(coverage_line, arguments.reps, arguments.inference)
        for text in pool.map(line, arguments.designs):
            print(text, flush=True)

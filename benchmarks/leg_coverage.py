"""Coverage and width of the default intervals for survey respondents and triple differences.

Run: python benchmarks/leg_coverage.py [--reps 1000] [--treated 1 3 15] [--years 10] [DESIGN ...]

There are 50 states, and the true effect is zero. A state's sample is lognormal, with a median of 30
people a year, and the largest is some 50 times the smallest. Each state has persistent shocks of
its own, and in a triple difference its eligible people have further ones. The outcome's trend
depends on a covariate, whose mean differs between states. Weights vary among people. Where the
states' levels are taken out, their eligible shares run from 0.2 to 0.8, and under unit_effects=True
a state's level rises with its covariate.

An entry is the coverage and the width, as in placebo.py.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import etdid
from placebo import coverage_and_width
from placebo_designs import noise

N_STATES = 50
STATE_SHOCK = 0.2  # in standard deviations of one person's noise

# The options of each design. Those with `repeats` draw new people every year.
DESIGNS = {
    "respondents": {"repeats": "respondents"},
    "fixed_composition": {"repeats": "respondents", "composition": "fixed"},
    "unit_effects": {"repeats": "respondents", "unit_effects": True},
    "triple": {"arguments": ", eligible=q"},
    "triple_groups": {"arguments": ", eligible=q, group=state"},
    "triple_respondents": {"repeats": "respondents", "arguments": ", eligible=q"},
}


def survey(rng, n_treated, n_years, is_panel, is_triple, is_netted):
    """People in states, of which `n_treated` adopt a policy with 4, 3 or 2 years to go."""
    sizes = np.maximum(np.random.default_rng(0).lognormal(np.log(30), 1, N_STATES).astype(int), 4)
    sizes = rng.permutation(sizes)
    first = np.zeros(N_STATES, dtype=int)
    first[:n_treated] = n_years - np.resize([3, 2, 1], n_treated)
    state = np.repeat(np.arange(N_STATES), sizes)
    shape = len(state), n_years
    drawn = (len(state), 1) if is_panel else shape
    x = rng.standard_normal(drawn)
    state_x = rng.standard_normal(N_STATES)[state, None]
    x += 0.3 * state_x
    weight = rng.lognormal(0, 0.4, drawn)
    eligible = np.arange(len(state))[:, None] % 2
    if is_netted:
        n_eligible = np.round(sizes * rng.uniform(0.2, 0.8, N_STATES)).clip(1, sizes - 1)
        rank = np.concatenate([np.arange(size) for size in sizes])
        eligible = (rank < n_eligible[state])[:, None] * 1
    year = np.arange(1, n_years + 1)
    y = noise(rng, *shape) if is_panel else rng.standard_normal(shape)
    y += 0.2 * x * year + rng.standard_normal(N_STATES)[state, None]
    y += STATE_SHOCK * noise(rng, N_STATES, n_years)[state] + is_netted * state_x
    if is_triple:
        y += eligible * (STATE_SHOCK * noise(rng, N_STATES, n_years)[state] + 0.1 * year)
    columns = {"person": np.arange(len(state))[:, None], "state": state[:, None], "year": year}
    columns |= {"g": first[state, None], "q": eligible, "x": x, "w": weight, "y": y}
    return pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})


def fit(design, n_treated, n_years, rep, **options):
    options = DESIGNS[design] | options
    arguments, is_panel = options.pop("arguments", ""), "repeats" not in options
    is_netted = design in ("unit_effects", "triple_groups", "triple_respondents")
    rng = np.random.default_rng([2, rep])
    data = survey(rng, n_treated, n_years, is_panel, bool(arguments), is_netted)
    keys = {"unit": "person", "cluster": "state"} if is_panel else {"unit": "state"}
    formula = f"y ~ et(since(g){arguments}) | x"
    return etdid.atem(
        formula, data, time="year", weights="w", n_boot=1000, seed=rep, n_jobs=1, **keys, **options
    )


def measure(design, n_treated, n_years, reps, **options):
    """The figures of the event study's uniform band, and of the pooled effect's interval."""
    frames = {"event_time": [], "pooled": []}
    with warnings.catch_warnings(action="ignore", category=etdid.EtdidWarning):
        for rep in range(reps):
            try:
                result = fit(design, n_treated, n_years, rep, **options)
            except etdid.EtdidError:  # The covariate can separate a very small state's people.
                continue
            for by, parts in frames.items():
                parts.append(result.aggregate(by).tidy().assign(rep=rep))
    return {by: coverage_and_width(pd.concat(parts)) for by, parts in frames.items()}


def line(reps, inference, case):
    figures = measure(*case, reps, inference=inference).values()
    entries = [f"{found['uniform']:.3f} ({found['width']:.2f})" for found in figures]
    return f"| `{case[0]}` | {case[1]} | {' | '.join(entries)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--treated", nargs="+", type=int, default=[1, 3, 15])
    parser.add_argument("--years", type=int, default=10)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--inference", default="adjusted")
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    cases = [
        (design, n, arguments.years) for design in arguments.designs for n in arguments.treated
    ]
    print("| Design | Treated states | Event study | Pooled |")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for text in pool.map(partial(line, arguments.reps, arguments.inference), cases):
            print(text, flush=True)

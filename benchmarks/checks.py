"""Measure the checks that referees ask for, on panels with a known truth.

Run: python benchmarks/checks.py [--reps 1000] [PART ...]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import designs
import etdid

KEYS = {"unit": "id", "time": "period", "n_jobs": 1}


def two_cohorts(rng, n_units=300):
    """Eight periods, with a sixth of the units first treated in period 5 and a sixth in 6."""
    first = rng.choice([5, 6, 0, 0, 0, 0], n_units)
    x, noise = rng.standard_normal(n_units), designs.persistent(rng, (n_units, 8))
    data = designs.staggered(rng, first, x, noise, g=first)
    return data.assign(lag=(data["period"] - data["g"] + 1) * (data["g"] > 0))


def event_study(data, formula="y ~ et(d) | x", **options):
    fit = etdid.atem(formula, data, stayers="never", **KEYS, **options)
    return fit.aggregate("event_time", window=(-3, 2))


def sensitivity(seed):
    """Coverage of the average effect, under a violation on the very edge of the bound."""
    data = two_cohorts(np.random.default_rng(seed))
    lag, found = data["lag"], {}
    violations = {"relative": (1.0, 0.15 * lag), "smooth": (0.1, 0.05 * lag**2)}
    for restriction, (bound, violation) in violations.items():
        study = event_study(data.assign(y=data["y"] + violation))
        row = study.sensitivity(restriction, bounds=[bound]).tidy().iloc[0]
        low, high = study.average().conf_int().iloc[0]
        found[restriction] = row["conf_low"] <= designs.EFFECT <= row["conf_high"]
        found[f"{restriction}, ignored"] = low <= designs.EFFECT <= high
    return found


def differences(seed):
    """How often a true equality of pooled effects is rejected."""
    rng = np.random.default_rng([seed, 1])
    data = designs.clusters(seed, shock=1.5)
    n_units = data["id"].nunique()
    data["half"] = rng.integers(2, size=n_units)[data["id"]]
    data["z"] = data["y"] + 0.5 * designs.persistent(rng, (n_units, 5)).ravel()
    clustered = {"cluster": "state", **KEYS}
    units = two_cohorts(rng)
    units["z"] = units["y"] + 0.5 * rng.standard_normal(len(units))
    comparisons = {
        "subgroups in 30 clusters": etdid.atem("y ~ et(d) | x", data, by="half", **clustered),
        "outcomes in 30 clusters": etdid.atem("c(y, z) ~ et(d) | x", data, **clustered),
        "outcomes of 300 units": etdid.atem("c(y, z) ~ et(d) | x", units, **KEYS),
    }
    return {
        name: comparison.aggregate("pooled").differences()["p_value"].item() < 0.05
        for name, comparison in comparisons.items()
    }


def power(seed):
    """How often the pre-trend test rejects, at the slope that another sample reported."""
    rng = np.random.default_rng(seed)
    reported, data, found = event_study(two_cohorts(rng)), two_cohorts(rng), {}
    for asked in (0.5, 0.8):
        drift = reported.pretrend_power(asked).slope * data["lag"]
        found[asked] = event_study(data.assign(y=data["y"] + drift)).pretrend_test().pval < 0.05
    return found


def calibrated(seed):
    """Coverage of the event study's band under calibrated weights."""
    data = designs.skewed_weights(seed)
    fit = etdid.atem("y ~ et(d) | x", data, link="calibrated", weights="w", **KEYS)
    table = fit.aggregate("event_time").tidy()
    truth = designs.EFFECT * (table["event_time"] >= 0)
    return {"skewed weights": truth.between(table["band_low"], table["band_high"]).all()}


PARTS = {part.__name__: part for part in (sensitivity, differences, power, calibrated)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore", etdid.EtdidWarning)}
    with ProcessPoolExecutor(arguments.jobs, **quiet) as pool:
        for name in arguments.parts:
            runs = pd.DataFrame(pool.map(PARTS[name], range(arguments.reps), chunksize=10))
            print(f"{PARTS[name].__doc__}\n{runs.mean().round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()

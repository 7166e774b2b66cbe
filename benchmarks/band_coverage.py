"""Measure the coverage of the default inference where it is hardest.

Run: python benchmarks/band_coverage.py [--reps 1000] [--method dr] [PART ...]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from tabulate import tabulate
from tqdm import tqdm

import designs
import etdid

KEYS = {"unit": "id", "time": "period", "n_jobs": 1}
AGGREGATES = ("time", "event_time", "intensity", "overall", "pooled")
# A panel, its options, and the pre-trend (in each period) at which power is measured.
DESIGNS = {
    "30 clusters": (designs.clusters, {"cluster": "state"}, 1.5),
    "skewed weights": (designs.skewed_weights, {"weights": "w"}, 0.5),
    "lone units": (designs.single_units, {}, 3.0),
    "lone clusters": (designs.lone_clusters, {"cluster": "state"}, 3.0),
    "lone units, heavy tails": (designs.heavy_single_units, {}, 3.0),
}


def covers(result, truth):
    table = result.tidy().assign(truth=truth).query("status == 'ok'")
    return table["truth"].between(table["band_low"], table["band_high"]).all()


def one_run(design, method, seed, n_boot=5000):
    """Whether each band covers, and whether each test rejects, on one draw of a design."""
    make, options, pretrend = design
    with warnings.catch_warnings(action="ignore", category=etdid.EtdidWarning):
        fit, drifting = (
            etdid.atem(
                "y ~ et(d) | x",
                make(seed, slope),
                method=method,
                seed=seed,
                n_boot=n_boot,
                **KEYS,
                **options,
            )
            for slope in (0.0, pretrend)
        )
    table = fit.tidy().dropna(subset="estimate")
    truth = designs.EFFECT * fit.tidy()["r"].isna()
    found = {
        "pointwise": truth[table.index].between(table["conf_low"], table["conf_high"]).mean(),
        "cells": covers(fit, truth),
    }
    for by in AGGREGATES:
        with warnings.catch_warnings(action="ignore", category=etdid.EtdidWarning):
            average = fit.aggregate(by)
        is_post = average.tidy()[by] >= 0 if by == "event_time" else True
        found[by] = covers(average, designs.EFFECT * is_post)
    try:
        wald = fit.pretrend_test("wald", window=(-2, -1)).pval < 0.05
    except etdid.EtdidError:
        wald = np.nan
    size, power = (result.pretrend_test().pval < 0.05 for result in (fit, drifting))
    found["pooled power"] = average.pvalues.item() < 0.05
    return found | {"sup-t size": size, "sup-t power": power, "Wald size": wald}


def switch_truths(carryover):
    """The true event study of `designs.doses`: the estimate from its noise-free effects alone."""
    data = designs.doses(0, 400_000, by_baseline=0)
    formula = f'effect ~ et(d, "switch", carryover={carryover})'
    with warnings.catch_warnings(action="ignore", category=etdid.EtdidWarning):
        fit = etdid.atem(formula, data.assign(effect=designs.EFFECT * data["d"]), **KEYS)
        return [fit.aggregate("event_time", per_dose=flag).params for flag in (False, True)]


def switch_run(truths, method, seed):
    """Doses that rise and fall, trends that depend on the baseline and on x, and late entry."""
    found = {}
    for carryover, by_baseline in ((None, 0.4), (1, 0)):
        formula = f'y ~ et(d, "switch", carryover={carryover}) | x'
        with warnings.catch_warnings(action="ignore", category=etdid.EtdidWarning):
            data = designs.doses(seed + 1, by_baseline=by_baseline)
            fit = etdid.atem(formula, data, method=method, seed=seed, **KEYS)
            for per_dose, truth in zip((False, True), truths[carryover], strict=True):
                study = fit.aggregate("event_time", per_dose=per_dose)
                expected = truth[study.params.index].to_numpy()
                found[f"carryover={carryover}", f"per_dose={per_dose}"] = covers(study, expected)
    return found


def power_run(method, seed):
    """Whether an effect of 4 is found on impact, with one to four movers among 50 units."""
    found = {}
    for count in (1, 2, 3, 4):
        rng = np.random.default_rng(seed)
        first = np.where(np.arange(50) < count, 7, 0)
        data = designs.staggered(rng, first, np.zeros(50), designs.persistent(rng, (50, 10)))
        data["y"] += (4 - designs.EFFECT) * data["d"]
        fit = etdid.atem("y ~ et(d)", data, method=method, seed=seed, **KEYS)
        found[count] = fit.tidy().query("r != r")["p_uniform"].iloc[0] < 0.05
    return found


def shuffled_run(method, seed):
    """Whether the band finds no effect on the shuffled wage panel, and how wide it is."""
    data, found = designs.shuffled_wages(seed), {}
    for rule in ("once", "event", "number"):
        formula = f'y ~ et(d, "{rule}") | black + educ + exper'
        widths = []
        for inference in ("adjusted", "bootstrap"):
            fit = etdid.atem(formula, data, method=method, inference=inference, seed=seed, **KEYS)
            found[rule, inference] = covers(fit, 0.0)
            widths.append(fit.tidy()["band_high"] - fit.tidy()["band_low"])
        found[rule, "median width ratio"] = (widths[0] / widths[1]).median()
    return found


def paper_truths():
    """Each aggregate's true value in the paper's design, from a million units' true effects."""
    data = etdid.simulate(1_000_000, 4).query("effect > 0")
    first = data.groupby("id")["period"].transform("min")
    by_time = data.groupby("period")["effect"].mean()
    return {
        "time": by_time.to_numpy(),
        "event_time": np.r_[0, 0, data.groupby(data["period"] - first)["effect"].mean()],
        "intensity": data.groupby(first)["effect"].mean().to_numpy(),
        "overall": by_time.mean(),
        "pooled": data["effect"].mean(),
    }


def paper_run(truths, method, seed):
    """The paper's design at N = 250, where effects differ by cohort and so the shares matter."""
    with warnings.catch_warnings(action="ignore", category=etdid.EtdidWarning):
        data = etdid.simulate(250, 4, seed=seed)
        fit = etdid.atem("y ~ et(d) | x", data, method=method, seed=seed, **KEYS)
    found = {by: covers(fit.aggregate(by), truth) for by, truth in truths.items()}
    return found | {"sup-t size": fit.pretrend_test().pval < 0.05}


def hard_designs(repeat):
    return pd.concat({n: repeat(partial(one_run, d)).mean() for n, d in DESIGNS.items()}, axis=1)


def paper(repeat):
    return repeat(partial(paper_run, paper_truths())).mean().to_frame("N = 250")


def switch(repeat):
    truths = {carryover: switch_truths(carryover) for carryover in (None, 1)}
    return pd.Series(repeat(partial(switch_run, truths)).mean().to_dict()).unstack()


def movers(repeat):
    return repeat(power_run).mean().to_frame("Power")


def wages(repeat):
    runs = repeat(shuffled_run)
    summary = {key: runs[key].median() if "median" in key[1] else runs[key].mean() for key in runs}
    return pd.Series(summary).unstack(sort=False)


PARTS = {part.__name__: part for part in (hard_designs, paper, switch, movers, wages)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--method", default="dr")
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs) as pool:

        def repeat(run):
            runs = pool.map(partial(run, arguments.method), range(arguments.reps), chunksize=10)
            shown = tqdm(runs, total=arguments.reps, leave=False, disable=None)
            return pd.DataFrame(shown).astype(float)

        for name in arguments.parts:
            table = tabulate(PARTS[name](repeat), "keys", "pipe", floatfmt=".3f")
            print(f"{name}\n\n{table}\n", flush=True)


if __name__ == "__main__":
    main()

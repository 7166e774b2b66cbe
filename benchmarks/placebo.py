"""Coverage and width of etdid's intervals where no effect exists.

Run: python benchmarks/placebo.py [--reps 1000] [DESIGN ...]

Real designs keep a panel's outcomes and deal its adoption dates out at random. They need the panels
of tests/reference/README.md, in the folder that ETDID_TEST_DATA names. Width is relative to the
narrowest fixed interval that covers 95% of the placebo estimates themselves.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import etdid

DATA = Path(os.environ.get("ETDID_TEST_DATA", "."))


def panel(y, first, cluster=None, **unit_columns):
    """A long panel from (units, periods) outcomes and first treated periods, 0 for never."""
    n, periods = y.shape
    t, first = np.tile(np.arange(periods), n), np.repeat(first, periods)
    unit = np.repeat(np.arange(n), periods)
    group = unit if cluster is None else cluster[unit]
    columns = {"id": unit, "t": t, "y": y.ravel(), "d": (first > 0) & (t >= first), "c": group}
    return pd.DataFrame(columns | {name: values[unit] for name, values in unit_columns.items()})


def noise(rng, n, periods):
    e = rng.standard_normal((n, periods))
    for t in range(1, periods):
        e[:, t] = 0.5 * e[:, t - 1] + 0.75**0.5 * e[:, t]
    return e


def cohorts(size, n, dates):
    return np.r_[np.repeat(dates, size), np.zeros(n - size * len(dates), int)]


def dealt(frame, unit, time, y, d, cluster=None):
    """A design from a real panel, less the units that are treated from the start."""
    outcome = frame.pivot(index=unit, columns=time, values=y).to_numpy(float)
    group = pd.factorize(frame.groupby(unit, observed=True)[cluster or unit].first(), sort=True)[0]
    on = frame.groupby([cluster or unit, time], observed=True)[d].max().unstack().to_numpy() > 0
    keep, first = ~on[group, 0], on.argmax(1)[~on[:, 0]]
    group = pd.factorize(group[keep], sort=True)[0]
    return lambda rng: panel(outcome[keep], rng.permutation(first)[group], group)


@cache
def real(file, *columns):
    read = pd.read_stata if file.endswith(".dta") else pd.read_csv
    return dealt(read(DATA / file), *columns)


def noisy(size, periods, dates, times):
    first = cohorts(size, 50, dates)
    return lambda rng: panel(noise(rng, 50, periods) * np.where(first, times, 1)[:, None], first)


def heavy_tails(rng):
    return panel(
        noise(rng, 50, 12) / np.sqrt(rng.chisquare(4, (50, 1)) / 4), cohorts(1, 50, (7, 8, 9))
    )


def rare_exit(rng):
    happened = np.maximum.accumulate(rng.random((500, 6)) < 0.03, axis=1)
    return panel(happened * 1.0, cohorts(30, 500, (2, 3, 4)))


def earnings(rng):
    y = np.exp(0.8 * rng.standard_normal((500, 1)) + 0.6 * noise(rng, 500, 4)) * (
        rng.random((500, 4)) > 0.3
    )
    return panel(y * [0.05, 0.05, 1, 1], cohorts(20, 500, (2, 3)))


def uneven_clusters(rng):
    group = np.repeat(np.arange(25), np.r_[60, 8, 4, np.arange(22) + 5])
    return panel(noise(rng, len(group), 6) + 0.3 * noise(rng, 25, 6)[group], 3 * (group < 3), group)


DESIGNS = {
    "medical": lambda rng: real("hollingsworth.dta", "state", "year", "ln_mj_use_365", "mm")(rng),
    "recreational": lambda rng: real("hollingsworth.dta", "state", "year", "ln_mj_use_365", "rm")(
        rng
    ),
    "turnout": lambda rng: real("turnout.csv", "abb", "year", "turnout", "policy_edr")(rng),
    "two_movers": noisy(2, 12, (7, 8, 9), 1),
    "noisy_lone": noisy(1, 12, (7, 8, 9), 3),
    "noisy_three": noisy(3, 6, (2, 3, 4), 3),
    "heavy_tails": heavy_tails,
    "rare_exit": rare_exit,
    "earnings": earnings,
    "uneven_clusters": uneven_clusters,
    "eight_states": lambda rng: real(
        "favara_imbs.csv", "county", "year", "Dl_vloans_b", "inter_bra", "state_n"
    )(rng),
}


def sampled(file, unit, time, y, x, size, dates, n_units=None, cluster=None, periods=slice(None)):
    """Cohorts of `size` clusters dealt out in a real panel, with a covariate and uneven weights."""

    @cache
    def arrays():
        frame = etdid.read_panel(DATA / file)
        outcome = frame.pivot(index=unit, columns=time, values=y).to_numpy(float)[:, periods]
        first = frame.groupby(unit, observed=True)[[x, cluster or time]].first().to_numpy(float)
        whole = ~np.isnan(outcome).any(axis=1) & ~np.isnan(first[:, 0])
        return outcome[whole][:n_units], *first[whole][:n_units].T

    def design(rng):
        outcome, covariate, group = arrays()
        group = pd.factorize(group)[0] if cluster else np.arange(len(outcome))
        first = rng.permutation(cohorts(size, group.max() + 1, dates))[group]
        weight = np.random.default_rng(0).lognormal(0, 0.7, len(outcome))
        return panel(outcome, first, group, x=covariate, w=weight)

    return design


def mixed_clusters(rng):
    """Twelve clusters with large shocks, each holding movers and stayers."""
    group, x = np.repeat(np.arange(12), 40), rng.standard_normal(480)
    y = noise(rng, 480, 5) + noise(rng, 12, 5)[group] + x[:, None] * np.arange(5)
    return panel(y, rng.choice([0, 0, 3, 4], 480), group, x=x, w=rng.lognormal(0, 0.5, 480))


def counts(rng):
    """Poisson counts at very different rates, with cohorts of two."""
    rate, first = rng.lognormal(0, 1, 60), cohorts(2, 60, (3, 5, 7))
    y = rng.poisson(rate[:, None], (60, 9)) * 1.0
    return panel(y, first, x=rng.standard_normal(60), w=rng.lognormal(0, 0.5, 60))


def noisy_and_early(rng):
    """One mover, three times as noisy as the stayers, with two periods to show it."""
    first = cohorts(1, 50, (2,))
    y = noise(rng, 50, 6) * np.where(first, 3, 1)[:, None]
    x = np.where(first, 0.5, rng.uniform(size=50))  # At either end, it would have no overlap.
    return panel(y, first, x=x, w=np.ones(50))


# Tried only after the rule's constants were fixed. Each has a covariate and weights.
HELD_OUT = {
    "countries": sampled(
        "democracy.csv", "wbcode2", "year", "y", "tradewb", 2, (8, 12, 16), periods=slice(25, 45)
    ),
    "counties": sampled("mpdta.csv", "countyreal", "year", "lemp", "lpop", 3, (2, 3, 4), 80),
    "counties_in_states": sampled(
        "newspapers.csv",
        "cnty90",
        "year",
        "prestout",
        "share_urb_baseline",
        2,
        (4, 6),
        600,
        "st",
        slice(7, 16),
    ),
    "mixed_clusters": mixed_clusters,
    "counts": counts,
    "noisy_and_early": noisy_and_early,
}


def measure(design, reps, formula="y ~ et(d)", **options):
    """A row each for the cells, the event study and the pooled effect."""
    tables, rejected = (
        {"cells": [], "event_time": [], "pooled": []},
        {"cells": [], "event_time": []},
    )
    for rep in range(reps):
        data = design(np.random.default_rng([1, rep]))
        fit = etdid.atem(
            formula, data, unit="id", time="t", cluster="c", n_boot=1000, seed=rep, **options
        )
        for name in tables:
            result = fit if name == "cells" else fit.aggregate(name)
            tables[name].append(result.tidy().assign(rep=rep))
            if name in rejected:
                rejected[name].append(result.pretrend_test().pval < 0.05)
    return pd.DataFrame(
        {
            name: _figures(pd.concat(parts, ignore_index=True), rejected.get(name))
            for name, parts in tables.items()
        }
    ).T


def _figures(rows, rejected):
    estimated = rows.estimate.notna().sum()
    rows = rows.dropna(subset="band_low")
    spread = rows.estimate.pow(2).groupby(rows.term).transform("mean") ** 0.5
    ideal = spread * (rows.estimate.abs() / spread).groupby(rows.rep).max().quantile(0.95)
    width = ((rows.band_high - rows.band_low) / 2 / ideal).groupby(rows.term).median()
    return {
        "pointwise": (rows.conf_low * rows.conf_high <= 0).mean(),
        "uniform": (rows.band_low * rows.band_high <= 0).groupby(rows.rep).all().mean(),
        "width": width.median(),
        "widest": width.max(),
        "pretest_size": np.mean(rejected) if rejected else np.nan,
        "with_interval": len(rows) / estimated,
    }


def run(reps, name):
    """One design's line of the table: pointwise, uniform, width, widest and the test's size."""
    warnings.simplefilter("ignore", etdid.EtdidWarning)
    options = {"formula": "y ~ et(d) | x", "weights": "w"} if name in HELD_OUT else {}
    table = measure((DESIGNS | HELD_OUT)[name], reps, n_jobs=1, **options)
    parts = [
        f"{row.pointwise:.3f}, {row.uniform:.3f} ({row.width:.1f}, {row.widest:.1f})"
        for row in table.itertuples()
    ]
    sizes = ", ".join(f"{size:.3f}" for size in table["pretest_size"].dropna())
    return f"| {name} | {' | '.join(parts)} | {sizes} | {table['with_interval'].min():.3f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=[*DESIGNS, *HELD_OUT])
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    print("| | Cells | Event study | Pooled | Pre-trend test's size | With an interval |")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for line in pool.map(partial(run, arguments.reps), arguments.designs):
            print(line, flush=True)

"""The paper's Monte Carlo study (Tables S1 to S3), with its procedure and with the default.

Run: python benchmarks/monte_carlo.py [--reps 2000] [--sizes 250 1000 4000]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr
from tabulate import tabulate
from tqdm import tqdm

import etdid

PERIODS = 4
RULES = ("once", "event", "number")
CELL = ["rule", "N", "t", "e"]
COLUMNS = [*CELL, "inference", "seed", "error", "PW.CP", "U.CP", "CI.L"]
PUBLISHED = Path(__file__).with_name("monte_carlo_published.csv")


@cache
def truth(rule, t, e):
    """The population ATEM: the mean effect over the treatment paths that make a mover."""
    # Given v = x + alpha ~ N(0, 2), treatment is independent across periods.
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    chance = ndtr(np.sqrt(2) * nodes[:, None] - 1 + np.arange(2, t + 1) / PERIODS)
    effects, masses = [], []
    for path in filter(any, product((0, 1), repeat=t - 1)):
        first = 2 + path.index(1)
        if e == {"once": 1, "event": first, "number": sum(path)}[rule]:
            effects.append((t + PERIODS - first) / PERIODS)
            masses.append(weights @ np.where(path, chance, 1 - chance).prod(axis=1))
    return np.average(effects, weights=masses)


def one_repetition(n_units, seed):
    """The post-treatment cells of each rule, under both kinds of inference."""
    data, rows = etdid.simulate(n_units, PERIODS, seed=seed), []
    for rule, inference in product(RULES, ("bootstrap", "adjusted")):
        with warnings.catch_warnings(action="ignore", category=etdid.EtdidWarning):
            options = {"inference": inference, "seed": seed, "n_jobs": 1}
            fit = etdid.atem(f'y ~ et(d, "{rule}") | x', data, unit="id", time="period", **options)
        cells = list(fit.tidy().query("status == 'ok'").itertuples())
        truths = [truth(rule, cell.t, cell.e) if np.isnan(cell.r) else 0 for cell in cells]
        # The band, and so its coverage, takes in the pre-trend cells too.
        covered = [c.band_low <= true <= c.band_high for c, true in zip(cells, truths, strict=True)]
        for cell, true, inside in zip(cells, truths, covered, strict=True):
            if np.isnan(cell.r):
                found = (cell.estimate - true, inside, all(covered), cell.band_high - cell.band_low)
                rows.append((rule, n_units, cell.t, cell.e, inference, seed, *found))
    return rows


def simulate(sizes, repetitions):
    rows = []
    with ProcessPoolExecutor() as pool:
        for n_units in sizes:
            runs = pool.map(partial(one_repetition, n_units), range(repetitions), chunksize=5)
            rows += [row for run in tqdm(runs, f"N = {n_units}", repetitions) for row in run]
    return pd.DataFrame(rows, columns=COLUMNS)


def report(runs):
    """Print the three tables, then the headline figures."""
    runs = runs.assign(Bias=runs["error"], RMSE=runs["error"] ** 2)
    published = pd.read_csv(PUBLISHED, comment="#").set_index(CELL)
    means = runs.groupby(["inference", *CELL])[list(published.columns)].mean()
    means["RMSE"] **= 0.5
    ours, adjusted = means.loc["bootstrap"], means.loc["adjusted"]
    paper = published.reindex(ours.index)
    table = ours.map("{:z.3f}".format) + paper.map(" ({:z.3f})".format)
    table = table.join(adjusted[["PW.CP", "U.CP", "CI.L"]].map("{:.3f}".format).add_prefix("adj. "))
    for number, rule in enumerate(RULES, 1):
        print(f'\n### Table S{number}: "{rule}"\n')
        show(table.loc[rule].sort_index(level=["N", "e", "t"]))

    widths = runs.pivot(index=[*CELL, "seed"], columns="inference", values="CI.L")
    headline = {
        "paper": paper["U.CP"],
        "bootstrap": ours["U.CP"],
        "adjusted": adjusted["U.CP"],
        "median width ratio": widths["adjusted"] / widths["bootstrap"],
    }
    medians = {name: column.groupby(["N", "rule"]).median() for name, column in headline.items()}
    print("\n## Uniform coverage\n")
    show(pd.DataFrame(medians).map("{:.3f}".format))


def show(table):
    print(tabulate(table.reset_index(), "keys", "pipe", showindex=False, disable_numparse=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--sizes", type=int, nargs="+", default=[250, 1000, 4000])
    arguments = parser.parse_args()
    report(simulate(arguments.sizes, arguments.reps))

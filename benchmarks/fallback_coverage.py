"""Coverage with and without fallback="or", where thin cohorts defeat the propensity model.

Run: python benchmarks/fallback_coverage.py [--reps 1000] [DESIGN ...]

The designs are those of placebo.py, with eight normal covariates added. Movers are half a standard
deviation higher in each, and the outcome's trend is linear in them.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from placebo import measure
from placebo_designs import DESIGNS

N_COVARIATES = 8


def with_covariates(data, rng):
    moves = data.groupby("id")["d"].any().to_numpy()
    x = (rng.standard_normal((len(moves), N_COVARIATES)) + 0.5 * moves[:, None])[data["id"]]
    slope = 0.2 * data.groupby("id")["y"].diff().std()
    y = data["y"] + slope * data["t"] * x.sum(axis=1)
    return data.assign(y=y, **{f"x{j}": column for j, column in enumerate(x.T)}), "event"


def line(reps, case):
    name, fallback = case
    found = measure(DESIGNS[name], reps, with_covariates, fallback=fallback)
    entries = [f"{found['estimated']['cells']:.0%}"]
    for row in found.loc[["study", "pooled"]].itertuples():
        entries += [f"{row.uniform:.3f}", f"{row.width:.2f}"]
    return f"| `{name}` | {fallback} | {' | '.join(entries)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=["births", "varied_21"])
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    cases = [(name, fallback) for name in arguments.designs for fallback in (None, "or")]
    print("| Design | Fallback | Cells estimated | Event study | Width | Pooled | Width |")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for text in pool.map(partial(line, arguments.reps), cases):
            print(text, flush=True)

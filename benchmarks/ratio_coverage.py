"""Coverage of relative=True: Fieller's sets, beside the delta method's intervals.

    python benchmarks/ratio_coverage.py [repetitions] [inference]

A third of the units are first treated in period 3 of 5, and treatment multiplies their mean outcome
by 1 plus the share. Each entry is how often the true share is held: by the set of event time 0, by
the band over all event times, and by the sets of their average and of the last less the first.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import etdid
from designs import long_frame

# The number of units, the mean without treatment, the share, and whether the outcome is 0 or 1.
DESIGNS = {
    "Firm divisor": (300, 5.0, 0.5, False),
    "Firm divisor, 5 movers": (15, 5.0, 0.5, False),
    "Weak divisor": (300, 0.3, 2.0, False),
    "Very weak divisor": (300, 0.15, 2.0, False),
    "Rare outcome, no effect": (900, 0.02, 0.0, True),
    "Rare outcome, halved": (900, 0.03, -0.5, True),
    "Rare outcome, nearly ended": (900, 0.03, -0.9, True),
}


def draw(seed, n_units, mean, share, is_binary):
    rng = np.random.default_rng(seed)
    d = np.outer(np.arange(n_units) < n_units // 3, np.arange(1, 6) >= 3)
    expected = mean * (1 + share * d)
    if is_binary:
        return long_frame(1.0 * (rng.random(d.shape) < expected), d)
    return long_frame(expected + rng.standard_normal(d.shape), d)


def holds(table, value, kind="conf"):
    """Whether each row's set holds the value."""
    gap = table.reindex(columns=[f"{kind}_gap_low", f"{kind}_gap_high"]).to_numpy().T
    in_gap = (gap[0] < value) & (value < gap[1])
    return ((table[f"{kind}_low"] <= value) & (value <= table[f"{kind}_high"]) & ~in_gap).to_numpy()


def one_draw(data, share, inference):
    """Return what was covered. A row without an estimate or an interval is not counted."""
    fit = etdid.atem("y ~ et(d)", data, unit="id", time="period", inference=inference, n_boot=1000)
    study = fit.aggregate("event_time", relative=True)
    table = study.tidy().query("status == 'ok'").set_index("event_time")
    found = {"Estimated": 0 in table.index}
    if 0 in table.index:
        row = table.loc[[0]]
        reach = row["std_error"] * stats.t.ppf(0.975, row["df"].clip(upper=1e9))
        found["Unbounded"] = np.isinf(row["conf_high"]).item()
        found["Fieller"] = holds(row, share).item()
        found["Delta"] = (abs(row["estimate"] - share) <= reach).item()
        found["Band"] = holds(table, share * (table.index >= 0), "band").all()
        found["Average"] = holds(study.average().tidy(), share).item()
    if {0, 2} <= set(table.index):
        growth = study.combine({"growth": "event_time(2) - event_time(0)"}).tidy()
        if growth["status"].item() == "ok":
            found["Contrast"] = holds(growth, 0).item()
    return found


def mean_of_cohorts(seed, chance, inference):
    """Return whether the mean share of 25 cohorts of 50 holds zero, on a 0/1 outcome."""
    d = np.arange(1, 27) >= np.repeat([*range(2, 27), *[99] * 10], 50)[:, None]
    data = long_frame(1.0 * (np.random.default_rng(seed).random(d.shape) < chance), d)
    options = {"inference": inference, "n_boot": 1000, "window": (0, 0)}
    fit = etdid.atem("y ~ et(d)", data, unit="id", time="period", **options)
    row = fit.aggregate("time", relative=True).average().tidy()
    reach = row["std_error"] * stats.t.ppf(0.975, row["df"].clip(upper=1e9))
    return {
        "Unbounded": np.isinf(row["conf_high"]).item(),
        "Fieller": holds(row, 0).item(),
        "Delta": (abs(row["estimate"]) <= reach).item(),
    }


def report(name, draws):
    print(name, pd.DataFrame(draws).astype(float).mean().round(3).to_dict(), flush=True)


def main(repetitions=200, inference="adjusted"):
    warnings.simplefilter("ignore", etdid.EtdidWarning)
    seeds = range(int(repetitions))
    for name, design in DESIGNS.items():
        report(name, [one_draw(draw(seed, *design), design[2], inference) for seed in seeds])
    report("Mean of 25 cohorts", [mean_of_cohorts(seed, 0.2, inference) for seed in seeds])


if __name__ == "__main__":
    main(*sys.argv[1:])

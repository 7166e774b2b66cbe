"""Time survey respondents and triple differences beside the peers that offer them.

Run: pip install . -r benchmarks/requirements.txt && python benchmarks/leg_speed.py [part ...]

Each job goes from a DataFrame to a doubly robust event study with four covariates. In "like for
like", etdid estimates what the peers do, with analytic errors. Its defaults do more.
"""

import argparse
import warnings
from functools import partial

import pandas as pd

import etdid
from cases import event_study
from peers import COVARIATES, RHS
from timing import isolated, measure, show, typical
from workloads import long_survey, respondents, triple

HEADERS = ["", "Seconds", "Times the peer's speed", "Peak MB", "Largest gap from the peer"]
SURVEY = {"formula": f"y ~ et(d) | {RHS}", "unit": "state", "repeats": "respondents"}
TRIPLE = {"formula": f"y ~ et(d, eligible=q) | {RHS}"}
ANALYTIC = {"inference": "analytic"}


def run_etdid(data, **options):
    return event_study(data, **options).set_index("event_time")["estimate"]


def diff_diff_respondents(data):
    from diff_diff import CallawaySantAnna

    model = CallawaySantAnna(control_group="not_yet_treated", estimation_method="dr", panel=False)
    fit = model.fit(data, "y", "id", "time", "g", COVARIATES, aggregate="event_study")
    return fit.to_dataframe("event_study").set_index("relative_period")["effect"]


def diff_diff_triple(data):
    from diff_diff import StaggeredTripleDifference

    model = StaggeredTripleDifference(estimation_method="dr", control_group="nevertreated")
    fit = model.fit(data, "y", "id", "time", "g", "q", COVARIATES, aggregate="event_study")
    return pd.Series({time: row["effect"] for time, row in fit.event_study_effects.items()})


def moderndid_triple(data):
    from moderndid import agg_ddd, ddd

    cells = ddd(data, "y", "time", "id", "g", "q", f"~ {RHS}", base_period="varying")
    study = agg_ddd(cells, "eventstudy", boot=False, cband=False)
    return pd.Series(study.att_egt, study.egt)


def _timed(run, workload, size):
    run(workload(20_000))
    return measure(partial(run, workload(size)))


def _race(title, workload, size, runners, rounds):
    """The runners take turns. Each is set against the last."""
    runs = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            runs[name].append(isolated(_timed, run, workload, size))
    found = {name: typical(parts) for name, parts in runs.items()}
    *_, peer = found.values()
    rows = [
        (name, seconds, peer.seconds / seconds, memory, (result - peer.result).loc[0:].abs().max())
        for name, (seconds, memory, result) in found.items()
    ]
    show(title, rows, HEADERS, ("", ".2f", ".1f", ".0f", ".0e"))


def surveys(rounds):
    like = {"composition": "fixed", "cluster": False} | ANALYTIC
    runners = {
        "etdid, like for like": partial(run_etdid, **SURVEY, **like),
        "etdid, defaults": partial(run_etdid, **SURVEY),
        "diff-diff": diff_diff_respondents,
    }
    _race("A million respondents", respondents, 1_000_000, runners, rounds)


def triples(rounds):
    runners = {
        "etdid, like for like": partial(run_etdid, **TRIPLE, **ANALYTIC, stayers="never"),
        "etdid, defaults": partial(run_etdid, **TRIPLE),
        "diff-diff": diff_diff_triple,
        "moderndid": moderndid_triple,
    }
    _race("A triple difference of 100,000 units", triple, 100_000, runners, rounds)


def growth(rounds):
    run, rows = partial(run_etdid, **SURVEY), []
    for size in (1_000_000, 10_000_000):
        found = typical([isolated(_timed, run, respondents, size) for _ in range(rounds)])
        rows.append((f"{size:,}", found.seconds, found.seconds * 1e6 / size, found.megabytes))
    show("Respondents, by default", rows, ["", "Seconds", "For each million", "Peak MB"])


def _long_fit(arguments, periods, cohorts):
    """The work is the number of times that a respondent enters a comparison."""
    data = long_survey(5_000 * periods, periods, cohorts)
    options = SURVEY | {"formula": f"y ~ et(d{arguments}) | x"}
    with warnings.catch_warnings(action="ignore", category=etdid.EtdidWarning):
        found = measure(partial(run_etdid, data, **options))
        legs = etdid.atem(data=data, time="time", method="or", **options).overlap()
    return found._replace(result=(legs["term"].nunique(), legs.eval("n_movers + n_stayers").sum()))


def length(rounds):
    rows = []
    for title, arguments, periods, cohorts in [
        ("Survey", "", 60, 12),
        ("Survey", "", 60, 25),
        ("Triple difference", ", eligible=q", 20, 19),
        ("Triple difference", ", eligible=q", 30, 29),
    ]:
        found = typical([isolated(_long_fit, arguments, periods, cohorts) for _ in range(rounds)])
        n_cells, work = found.result
        figures = work / 1e6, found.seconds, found.seconds * 1e6 / work, found.megabytes
        rows.append((title, periods, n_cells, *figures))
    headers = ["", "Periods", "Cells", "Work (millions)", "Seconds", "For each million", "Peak MB"]
    show(
        "Long surveys, of 5,000 respondents a period",
        rows,
        headers,
        ("", "", "", *[".1f"] * 3, ".0f"),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (surveys, triples, growth, length)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.rounds)

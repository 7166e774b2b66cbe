"""Time etdid beside its peers, from long DataFrame to tidy table, and print ratios and memory.

Run: pip install . -r benchmarks/requirements.txt && python benchmarks/speed.py
Each job runs in its own process, after a warm-up on a small panel. Memory is measured on Linux.
"""

import argparse
import contextlib
import io
import math
import re
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from tabulate import tabulate

import cases
import etdid
from peers import PEERS
from workloads import staggered

OURS = {
    "etdid": {},
    "etdid, bootstrap": {"inference": "bootstrap"},
    "etdid, one thread": {"n_jobs": 1},
}
REPEATS = 5
# At the larger size, only peers within this factor of the fastest at the smaller one are run.
CONTENDERS = 3


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def measure(job, repeats):
    """The median seconds, the peak megabytes beyond what was already in use, and the result."""
    on_linux = sys.platform == "linux"
    if on_linux:
        Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before, seconds = megabytes("VmRSS") if on_linux else math.nan, []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), megabytes("VmHWM") - before if on_linux else math.nan, result


def run_etdid(data, formula=cases.FORMULA, **options):
    return etdid.atem(formula, data, **cases.KEYS | options).tidy()


def workload_job(name, n_units):
    run = partial(run_etdid, **OURS[name]) if name in OURS else PEERS[name]
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        run(staggered(2_000))
        return measure(partial(run, staggered(n_units)), REPEATS if name in OURS else 1)


def case_job(case):
    formula, data, options = case()
    run_etdid(staggered(2_000))
    return measure(lambda: etdid.atem(formula, data, **options).tidy(), REPEATS)


def isolated(job, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def check_against_csdid(ours, theirs):
    both = ours[ours["r"].isna()].merge(theirs, left_on=["e", "t"], right_on=["g", "t"])
    gap = (both["estimate"] - both["att"]).abs().max()
    print(f"{len(both)} post-treatment estimates differ from csdid's by at most {gap:.1e}.")
    if len(both) != 45 or not gap < 1e-6:
        sys.exit("The estimates do not agree.")


def race(n_units, peers):
    """Print one size's table, and return each entrant's seconds."""
    runs = {name: isolated(workload_job, name, n_units) for name in [*OURS, *peers]}
    fastest = min((runs[name][0] for name in peers), default=math.nan)
    rows = [(name, s, fastest / s, memory) for name, (s, memory, _) in runs.items()]
    show(f"{n_units:,} units", rows, ["", "Seconds", "Times the fastest peer's speed", "Peak MB"])
    if "csdid" in runs:
        check_against_csdid(runs["etdid"][2], runs["csdid"][2])
    return {name: run[0] for name, run in runs.items()}


def show(title, rows, headers):
    table = tabulate(rows, headers, "pipe", floatfmt=("", ".2f", ".1f", ".0f"))
    print(f"\n## {title}\n\n{table}\n", flush=True)


def import_seconds(modules):
    command = [sys.executable, "-c", f"import {modules}"]
    return measure(partial(subprocess.check_call, command), REPEATS)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--units", type=int, default=100_000, help="the smaller size")
    arguments = parser.parse_args()
    small = race(arguments.units, arguments.peers)
    best = min((small[name] for name in arguments.peers), default=0)
    large = race(
        10 * arguments.units, [p for p in arguments.peers if small[p] <= CONTENDERS * best]
    )
    print(f"Ten times the units takes {large['etdid'] / small['etdid']:.1f} times as long.")

    runs = {case.__name__.replace("_", " "): isolated(case_job, case) for case in cases.CASES}
    rows = [(name, s, s / runs["plain"][0], memory) for name, (s, memory, _) in runs.items()]
    show("Harder cases", rows, ["", "Seconds", "Times the plain case", "Peak MB"])
    ratio = import_seconds("etdid") / import_seconds("pandas, formulaic")
    print(f"Importing etdid takes {ratio:.2f} times as long as importing pandas and formulaic.")


if __name__ == "__main__":
    main()

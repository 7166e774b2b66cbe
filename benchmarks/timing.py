"""How the benchmarks measure: each job in its own process, after a warm-up. Memory needs Linux."""

import contextlib
import io
import math
import re
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

from tabulate import tabulate


class Run(NamedTuple):
    seconds: float  # the median
    megabytes: float  # the peak, beyond what was already in use
    result: Any


def measure(job, repeats=1):
    on_linux = sys.platform == "linux"
    if on_linux:
        Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before, seconds = _megabytes("VmRSS") if on_linux else math.nan, []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    peak = _megabytes("VmHWM") - before if on_linux else math.nan
    return Run(statistics.median(seconds), peak, result)


def typical(runs):
    """The median time of several runs, with their largest peak."""
    seconds, megabytes, results = zip(*runs, strict=True)
    return Run(statistics.median(seconds), max(megabytes), results[0])


def in_turn(jobs, repeats):
    """Each job's median seconds. They take turns, so that a slow spell falls on all alike."""
    rounds = [[measure(job).seconds for job in jobs] for _ in range(repeats)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def isolated(function, *arguments):
    """Call a function in a new process, and silence what it prints."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_quietly, function, *arguments).result()


def show(title, rows, headers, formats=("", ".2f", ".1f", ".0f")):
    table = tabulate(rows, headers, "pipe", floatfmt=formats)
    print(f"\n## {title}\n\n{table}\n", flush=True)


def _quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        return function(*arguments)


def _megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000

"""Time and memory of reading CSV files, as ratios to pandas.read_csv in the same run.

python benchmarks/reading.py [--rows 1000000] [--repeats 5]

Each figure is the least of its repeats, each a fresh process.
Memory is the rise in its peak, which needs Linux.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import etdid

NEEDED = ["id", "period", "y", "d", "x"]
MEASURE = """
import re, sys, time
import pandas as pd
import etdid
from etdid.files.reader import ReadOptions
from etdid.files.read import DataFile

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024

path, needed = sys.argv[1], sys.argv[2:]
before, start, work = peak(), time.perf_counter(), time.process_time()
{call}
print(time.perf_counter() - start, time.process_time() - work, peak() - before)
"""
FIT = 'etdid.atem("y ~ et(d) | x", {data}, unit="id", time="period", n_jobs=1)'


def write_files(folder: Path, rows: int) -> dict[str, tuple[Path, str, str]]:
    """Each case's file, with pandas' call and ours."""
    rng = np.random.default_rng(0)
    clean = etdid.simulate(rows // 10, 10)
    clean["z"] = rng.standard_normal(len(clean))
    clean.to_csv(folder / "clean.csv", index=False)
    clean.to_csv(folder / "commas.csv", index=False, sep=";", decimal=",")
    regions = np.array(["north", "south", "east", "west"])[clean["id"] % 4]
    text = clean.assign(id="firm " + clean["id"].astype(str), region=regions)
    text.to_csv(folder / "text.csv", index=False)
    narrow = etdid.simulate(rows // 500, 10)[NEEDED]
    others = pd.DataFrame(rng.integers(1000, size=(len(narrow), 1995)) / 10).add_prefix("v")
    pd.concat([narrow, others], axis=1).to_csv(folder / "wide.csv", index=False)
    plain, ours = "pd.read_csv(path)", "etdid.read_panel(path)"
    return {
        "Numbers": (folder / "clean.csv", plain, ours),
        "Text ids and regions": (folder / "text.csv", plain, ours),
        "Decimal commas": (folder / "commas.csv", "pd.read_csv(path, sep=';', decimal=',')", ours),
        "5 of 2,000 columns": (
            folder / "wide.csv",
            "pd.read_csv(path, usecols=needed)",
            "DataFile(path, ReadOptions()).read(needed)",
        ),
        "Reading and a fit": (
            folder / "clean.csv",
            FIT.format(data=plain),
            FIT.format(data="path"),
        ),
    }


def measure(call: str, path: Path) -> list[float]:
    """Seconds elapsed, seconds of processor time, and megabytes."""
    command = [sys.executable, "-c", MEASURE.format(call=call), str(path), *NEEDED]
    return [float(value) for value in subprocess.check_output(command, text=True).split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (path, *calls) in write_files(Path(folder), given.rows).items():
            runs = [[measure(call, path) for call in calls] for _ in range(given.repeats)]
            theirs, ours = np.min(runs, axis=0)
            sizes = [path.stat().st_size / 1e6, theirs[0], ours[0], ours[2]]
            table.append([name, *sizes, *ours / theirs])
    headers = ["File", "MB", "pandas s", "etdid s", "etdid MB", "x time", "x CPU", "x memory"]
    print(tabulate(table, headers, floatfmt=["", ".0f", ".2f", ".2f", ".0f", ".2f", ".2f", ".2f"]))


if __name__ == "__main__":
    main()

"""Fit fifty million rows from Parquet on two local workers with little memory.

Run: python benchmarks/dask_scale.py [--rows 50000000] [--design event|switch|respondents]

A panel has five million units, and each worker is capped at 1.5 GB. For respondents it is 2 GB.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster

import etdid
from cases import FORMULA, KEYS
from workloads import respondents, staggered, switching

UNITS_PER_FILE = 100_000
RESPONDENTS_PER_FILE = 500_000
PANELS = {"event": staggered, "switch": switching}


def peak_gigabytes():
    scale = 1e9 if sys.platform == "darwin" else 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale


def write_panel(folder, n_units, workload):
    """Two files for each batch of units, split by period, so that no file holds a whole unit."""
    for batch, start in enumerate(range(0, n_units, UNITS_PER_FILE)):
        data = workload(min(UNITS_PER_FILE, n_units - start), seed=batch)
        data["id"] += start
        for late, part in data.groupby(data["time"] > 5):
            part.to_parquet(Path(folder) / f"{int(late)}-{batch:04}.parquet", index=False)


def write_survey(folder, n_rows):
    """Files that each hold some respondents of every state and year."""
    for batch, start in enumerate(range(0, n_rows, RESPONDENTS_PER_FILE)):
        data = respondents(min(RESPONDENTS_PER_FILE, n_rows - start), seed=batch)
        data.to_parquet(Path(folder) / f"{batch:04}.parquet", index=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--design", choices=[*PANELS, "respondents"], default="event")
    given = parser.parse_args()
    is_panel = given.design in PANELS
    limit = "1.5GB" if is_panel else "2GB"
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": limit}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        Client(cluster) as client,
    ):
        if is_panel:
            write_panel(folder, given.rows // 10, PANELS[given.design])
            formula, keys = FORMULA.replace("event", given.design), KEYS
        else:
            write_survey(folder, given.rows)
            formula, keys = FORMULA, KEYS | {"unit": "state", "repeats": "respondents"}
        workers, start = set(client.nthreads()), time.perf_counter()
        fit = etdid.atem(formula, dd.read_parquet(folder), **keys)
        table = fit.aggregate("event_time").tidy()
        seconds = time.perf_counter() - start
        truth = np.where(table["event_time"] < 0, 0, 1 + 0.1 * table["event_time"])
        print(f"{fit.n_units:,} units, {fit.nobs:,} rows, {len(fit.params)} cells: {seconds:.0f} s")
        print(f"Largest error in the event study: {np.abs(table['estimate'] - truth).max():.4f}")
        print(f"Workers restarted: {len(workers - set(client.nthreads()))}")
        print(f"Peak worker memory: {max(client.run(peak_gigabytes).values()):.2f} GB")
        print(f"Peak client memory: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()

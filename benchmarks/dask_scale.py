"""Fit five million units from Parquet on two local workers capped at 1.5 GB each.

Run: python benchmarks/dask_scale.py [--units 5000000] [--rule switch]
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
from workloads import staggered, switching

UNITS_PER_FILE = 100_000
WORKLOADS = {"event": staggered, "switch": switching}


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=5_000_000)
    parser.add_argument("--rule", choices=WORKLOADS, default="event")
    given = parser.parse_args()
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        Client(cluster) as client,
    ):
        write_panel(folder, given.units, WORKLOADS[given.rule])
        workers, start = set(client.nthreads()), time.perf_counter()
        fit = etdid.atem(FORMULA.replace("event", given.rule), dd.read_parquet(folder), **KEYS)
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

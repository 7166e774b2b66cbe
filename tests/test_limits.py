"""Input past a limit must be refused before anything large is allocated."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import resource
import numpy as np
import pandas as pd
import etdid

def refuse(formula, data, unit="id", time="period", **options):
    try:
        etdid.atem(formula, data, unit=unit, time=time, n_jobs=1, **options).std_errors
    except etdid.EtdidError as error:
        print(str(error).splitlines()[0])

small, wide = etdid.simulate(50, 3), etdid.simulate(100_000, 3)
long = etdid.simulate(2000, 400).assign(d=lambda f: f["period"] > 1 + f["id"] % 400)
resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))
refuse("y ~ et(d)", long)
refuse('y ~ et(d, "number")', long)
refuse('y ~ et(d * x, "dose")', wide)
refuse("y ~ et(d) | C(id)", wide)
refuse("y ~ et(d) | C(id % 900):C(id % 901)", wide)
refuse("y ~ et(d) | poly(x, 100000)", wide)
refuse("y ~ et(d) | " + "*".join(f"I(x + {i})" for i in range(40)), small)
refuse("y ~ et(d) | " + "*".join(f"I(x + {i})" for i in range(13)), wide)
refuse("y ~ et(d) | (" + "+".join(f"I(x + {i})" for i in range(40)) + ")^9", small)
refuse("y ~ et(d) | " + "x + " * 3000 + "x", small)
refuse("y ~ et(d)", small, n_boot=10**9)
refuse("y ~ et(d)", long, window=(0, 1), n_boot=10**6, inference="bootstrap")
refuse("y ~ et(d) | C(id % 900)", long, window=(0, 1))
refuse("y ~ et(d)", wide.assign(period=np.arange(len(wide))))
survey = etdid.simulate(5000, 4)
start = pd.to_datetime((2000 + survey["period"]).astype(str))
for unit, span in (("s", 30_000_000), ("D", 365)):
    late = pd.to_timedelta(np.random.default_rng(0).integers(span, size=len(survey)), unit)
    refuse("y ~ et(d)", survey.assign(period=start + late), fill_treatment="zero")
refuse("y ~ et(d) | C(id)", etdid.simulate(900, 10))
refuse("y ~ et(d)", wide, unit="period", time="id")
refuse('y ~ et(d * x^2, "dose")', survey)
refuse("y ~ et(d) | C(id % 900)", etdid.simulate(600_000, 2))
"""
EXPECTED = [
    *["window=", "cap=", "bins="],
    *["a category of its own", "1,000 col", "1,000 cov", "1,000 cov", "1,000 co", "1,000 cov"],
    *["10,000", "1,000,000", "Lower n_boot", "fewer covariates", "periods that units share"],
    *["units share a period", "Few units share", "a category of its own", "look swapped"],
    *["looks continuous", "within="],
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_each_limit_is_refused_under_a_2_gb_cap():
    single = {
        "OPENBLAS_NUM_THREADS": "1",
        "MALLOC_ARENA_MAX": "1",
        "ARROW_DEFAULT_MEMORY_POOL": "system",
    }
    output = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], text=True, env=os.environ | single
    )
    for line, expected in zip(output.splitlines(), EXPECTED, strict=True):
        assert expected in line

"""A small version of benchmarks/band_coverage.py. Bounds allow three Monte Carlo errors."""

import numpy as np
import pytest

import designs
from band_coverage import DESIGNS, one_run
from helpers import fit, quiet_fit

pytestmark = pytest.mark.slow

REPETITIONS = 200


def floor(target):
    return target - 3 * np.sqrt(target * (1 - target) / REPETITIONS)


@pytest.mark.parametrize("name", ["30 clusters", "skewed weights", "lone units", "lone clusters"])
def test_bands_cover_and_the_pretrend_test_has_size_and_power(name):
    runs = [one_run(DESIGNS[name], "dr", seed, n_boot=500) for seed in range(REPETITIONS)]
    rates = {key: np.mean([run[key] for run in runs]) for key in runs[0]}
    for key in ("cells", "time", "event_time", "intensity", "overall", "pooled"):
        assert rates[key] >= floor(0.95), key
    assert 1 - rates["sup-t size"] >= floor(0.95)
    assert rates["sup-t power"] > 0.4


def test_the_shuffled_wage_panel_shows_no_effect_where_the_papers_band_does():
    covered = {"adjusted": [], "analytic": []}
    for seed in range(REPETITIONS):
        for inference, found in covered.items():
            formula = 'y ~ et(d, "number") | black + educ + exper'
            result = fit(formula, designs.shuffled_wages(seed), inference=inference, n_boot=500)
            found.append(result.tidy()["p_uniform"].min() >= 0.05)
    assert np.mean(covered["adjusted"]) >= floor(0.95) > np.mean(covered["analytic"])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "or", "inference": "analytic"},
        {"method": "ipw", "link": "probit", "inference": "bootstrap"},
        {"weights": "w", "missing": "balance"},
        {"cluster": "pair", "trim": 0.9},
    ],
)
def test_standard_errors_match_the_monte_carlo_spread(options):
    rows = []
    for seed in range(REPETITIONS):
        data = designs.skewed_weights(seed)
        data = data.assign(pair=data["id"] // 2, y=data["y"].mask(data.index % 37 == 0))
        result = quiet_fit("y ~ et(d) | x", data, n_boot=200, seed=seed, **options).aggregate(
            "overall"
        )
        rows.append([result.params.item(), result.std_errors.item()])
    estimates, errors = np.transpose(rows)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(
        estimates.std(), rel=3 / np.sqrt(2 * REPETITIONS)
    )

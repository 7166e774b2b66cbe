"""The benchmark's job, and harder variations. Each returns a formula, a frame and options."""

import numpy as np

import etdid
from workloads import staggered, switching

FORMULA = 'y ~ et(d, "event") | x1 + x2 + x3 + x4'
KEYS = {"unit": "id", "time": "time", "n_boot": 999}
UNITS = 100_000


def event_study(data, formula=FORMULA, **options):
    """From a long DataFrame to a tidy event study with its band."""
    return etdid.atem(formula, data, **KEYS | options).aggregate("event_time").tidy()


def _rng():
    return np.random.default_rng(1)


def _by_unit(data, values):
    return values[data["id"].to_numpy() - 1]


def within_fifty_strata():
    data = staggered(UNITS)
    data["region"] = _by_unit(data, _rng().integers(50, size=UNITS))
    return FORMULA, data, KEYS | {"within": "region"}


def covariates_at_base():
    return FORMULA, staggered(UNITS), KEYS | {"covariates_at": "base"}


def calibrated():
    return FORMULA, staggered(UNITS), KEYS | {"link": "calibrated"}


def five_outcomes():
    data, rng = staggered(UNITS), _rng()
    outcomes = {f"y{j}": data["y"] + rng.standard_normal(len(data)) for j in range(1, 6)}
    return FORMULA.replace("y", f"c({', '.join(outcomes)})", 1), data.assign(**outcomes), KEYS


def switch_both_ways():
    return FORMULA.replace("event", "switch"), switching(UNITS), KEYS


def shuffled_text_ids():
    data = staggered(UNITS).sample(frac=1, random_state=1)
    return FORMULA, data.assign(id="unit-" + data["id"].astype(str)), KEYS


def missing_outcomes():
    data = staggered(UNITS)
    return FORMULA, data.assign(y=data["y"].mask(_rng().random(len(data)) < 0.1)), KEYS


def weights():
    data = staggered(UNITS)
    return (
        FORMULA,
        data.assign(w=_by_unit(data, _rng().lognormal(size=UNITS))),
        KEYS | {"weights": "w"},
    )


def _clustered(count):
    data = staggered(UNITS)
    data["group"] = _by_unit(data, _rng().integers(count, size=UNITS))
    return FORMULA, data, KEYS | {"cluster": "group"}


def fifty_clusters():
    return _clustered(50)


def small_clusters():
    return _clustered(UNITS // 4)


def fifty_level_category():
    data = staggered(UNITS)
    data["region"] = _by_unit(data, _rng().integers(50, size=UNITS))
    return FORMULA + " + C(region)", data, KEYS


def probit():
    return FORMULA, staggered(UNITS), KEYS | {"link": "probit"}


def twenty_periods():
    return FORMULA, staggered(UNITS, 20), KEYS


def sixteen_covariates():
    data, names = staggered(UNITS), [f"x{j}" for j in range(5, 17)]
    data = data.assign(
        **{
            name: _by_unit(data, column)
            for name, column in zip(names, _rng().standard_normal((12, UNITS)), strict=True)
        }
    )
    return " + ".join([FORMULA, *names]), data, KEYS


CASES = (
    within_fifty_strata, covariates_at_base, calibrated, five_outcomes, switch_both_ways,
    shuffled_text_ids, missing_outcomes, weights, fifty_clusters, small_clusters,
    fifty_level_category, probit, twenty_periods, sixteen_covariates,
)  # fmt: skip

"""Harder variations on the speed workload. Each returns a formula, a frame and options."""

import numpy as np

from workloads import staggered

FORMULA = 'y ~ et(d, "event") | x1 + x2 + x3 + x4'
KEYS = {"unit": "id", "time": "time", "n_boot": 999}
UNITS = 100_000


def _rng():
    return np.random.default_rng(1)


def _by_unit(data, values):
    return values[data["id"].to_numpy() - 1]


def plain():
    return FORMULA, staggered(UNITS), KEYS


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


def on_and_off_number():
    data = staggered(UNITS)
    data["d"] *= _rng().random(len(data)) < 0.6
    return FORMULA.replace("event", "number"), data, KEYS


def sixty_periods():
    return FORMULA, staggered(2_000, 60), KEYS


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


def hundred_thousand_draws():
    return FORMULA, staggered(UNITS), KEYS | {"n_boot": 100_000}


def wage_panel():
    from linearmodels.datasets import wage_panel

    formula = 'lwage ~ et(union, "event") | black + educ + exper'
    return formula, wage_panel.load(), {"unit": "nr", "time": "year"}


CASES = (
    plain, shuffled_text_ids, missing_outcomes, weights, fifty_clusters, small_clusters,
    on_and_off_number, sixty_periods, fifty_level_category, probit, twenty_periods,
    sixteen_covariates, hundred_thousand_draws, wage_panel,
)  # fmt: skip

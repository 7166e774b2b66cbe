"""Changes to the data that must change no result."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from helpers import INFERENCES, METHODS, RULES, assert_same, quiet_fit, rich_panel

SEEDS = st.integers(0, 10_000)
MODELS = st.fixed_dictionaries(
    {
        "formula": st.sampled_from(
            [f'y ~ et(d, "{rule}") | x + I(x^2) + region' for rule in RULES]
        ),
        "method": st.sampled_from(METHODS),
        "weights": st.sampled_from([None, "w"]),
        "cluster": st.sampled_from([None, "state"]),
        "n_boot": st.just(200),
    }
)


def both(seed, change, **model):
    data = rich_panel(400, seed=seed, gaps=0.05 * (seed % 2))
    return quiet_fit(data=data, **model), quiet_fit(
        data=change(data, np.random.default_rng(seed)), **model
    )


@given(SEEDS, MODELS, st.sampled_from(INFERENCES))
def test_row_order_and_index(seed, model, inference):
    def shuffle(data, rng):
        return data.sample(frac=1, random_state=rng).set_axis(rng.integers(5, size=len(data)))

    first, second = both(seed, shuffle, inference=inference, **model)
    assert first.tidy().equals(second.tidy())


@given(SEEDS, MODELS)
def test_relabelled_units_clusters_and_periods(seed, model):
    def relabel(data, rng):
        return data.assign(
            id=[f"u{label}" for label in rng.permutation(401)[data["id"]]],
            state=-data["state"],
            period=1990 + data["period"] ** 2,
        )

    assert_same(*both(seed, relabel, **model), 1e-7)


@given(SEEDS, MODELS, st.sampled_from([1e-9, -3.0, 1e9]), st.sampled_from([0, -7, 2000]))
def test_rescaled_covariates(seed, model, scale, origin):
    assert_same(
        *both(seed, lambda data, _: data.assign(x=scale * (data["x"] + origin)), **model), 1e-6
    )


@given(SEEDS, MODELS, st.sampled_from(INFERENCES))
def test_unit_and_period_constants_in_the_outcome(seed, model, inference):
    def shift(data, rng):
        constants = rng.normal(0, 1000, 401)
        return data.assign(y=data["y"] + constants[data["id"]] + constants[data["period"]])

    assert_same(*both(seed, shift, inference=inference, **model), 1e-7)

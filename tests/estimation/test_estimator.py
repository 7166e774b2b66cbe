import numpy as np
import pytest
from scipy.special import expit

import oracle
from designs import long_frame
from helpers import INFERENCES, METHODS, assert_same, fit, quiet_fit, rich_panel, words

MODELS = [("or", "logit"), ("ipw", "logit"), ("ipw", "probit"), ("dr", "logit"), ("dr", "probit")]


@pytest.mark.parametrize("pretrends", ["short", "long"])
@pytest.mark.parametrize(("method", "link"), MODELS)
def test_every_cell_matches_the_papers_equations(method, link, pretrends):
    data, trim = rich_panel(gaps=0.1), None if method == "or" else 0.5
    options = {"method": method, "link": link, "trim": trim}
    result = quiet_fit(
        "y ~ et(d) | x + z | x + I(z^2)", data, weights="w", pretrends=pretrends, **options
    )
    units = data[data["period"] == 1]
    x, z = (np.c_[np.ones(len(units)), units["x"], units["z"] ** power] for power in (1, 2))
    for row in result.tidy().itertuples():
        late = row.t if np.isnan(row.r) else row.r
        early = row.s if np.isnan(row.r) or pretrends == "long" else row.r - 1
        cell = oracle.event_cell(data, row.t, row.s, row.e, late, early)
        expected = oracle.cell_estimate(*cell, x, z, units["w"].to_numpy(), **options)
        assert row.estimate == pytest.approx(expected, abs=1e-8)
        assert row.n_movers == cell[1].sum()


@pytest.mark.parametrize("by", [None, "time", "event_time", "intensity", "overall", "pooled"])
@pytest.mark.parametrize(("method", "link"), [*MODELS, ("ipw", "calibrated"), ("dr", "calibrated")])
def test_scores_are_derivatives_with_respect_to_unit_weights(method, link, by):
    data, step = rich_panel(200, gaps=0.05), 1e-4

    def estimate(frame):
        options = {"method": method, "link": link, "n_boot": 20}
        result = fit("y ~ et(d) | x + z | x", frame, weights="w", **options)
        return result.aggregate(by) if by else result

    scores = estimate(data).influence()
    ever = data.groupby("id")["d"].max()
    for unit in [*ever.index[ever == 1][:2], ever.index[ever == 0][0]]:
        up, down = (
            estimate(data.assign(w=data["w"] * (1 + sign * step * (data["id"] == unit)))).params
            for sign in (1, -1)
        )
        np.testing.assert_allclose(scores.loc[unit], (up - down) / (2 * step), atol=1e-6)


@pytest.mark.parametrize(
    ("outcome_model", "propensity_model", "biased"),
    [("x", "x + I(x^2)", "or"), ("x + I(x^2)", "x", "ipw")],
)
def test_double_robustness(outcome_model, propensity_model, biased):
    rng, n = np.random.default_rng(0), 60_000
    x = rng.uniform(-2, 2, n)
    treated = rng.random(n) < expit(-1 + 0.3 * x + 0.5 * x**2)
    y = np.c_[np.zeros(n), x + x**2 + treated] + rng.standard_normal((n, 2))
    data = long_frame(y, np.c_[np.zeros(n), treated], x=x)
    for method in METHODS:
        result = fit(f"y ~ et(d) | {outcome_model} | {propensity_model}", data, method=method)
        error = abs(result.params.item() - 1) / result.std_errors.item()
        assert error > 20 if method == biased else error < 3.5


@pytest.mark.parametrize("inference", INFERENCES)
def test_methods_coincide_without_covariates(inference):
    data = rich_panel()
    fits = [fit("y ~ et(d)", data, method=m, weights="w", inference=inference) for m in METHODS]
    assert_same(fits[0], fits[1])
    assert_same(fits[0], fits[2])


def test_whole_weights_are_repeated_units():
    data = rich_panel().assign(w=lambda frame: 1 + frame["id"] % 3)
    repeated = data.loc[data.index.repeat(data["w"])]
    repeated = repeated.assign(copy=repeated["id"] * 10 + repeated.groupby(level=0).cumcount())
    for method in METHODS:
        options = {"method": method, "inference": "analytic"}
        weighted = fit("y ~ et(d) | x", data, weights="w", **options)
        clustered = fit("y ~ et(d) | x", repeated, unit="copy", cluster="id", **options)
        assert_same(weighted, clustered, columns=["estimate", "std_error"])


@pytest.mark.slow
@pytest.mark.parametrize("inference", INFERENCES)
@pytest.mark.parametrize("cluster", [None, "state", "pair"])
def test_blocks_and_threads_change_nothing(inference, cluster, monkeypatch):
    from etdid.estimation.blocks import cutting

    data = rich_panel(1500, gaps=0.02).assign(pair=lambda frame: frame["id"] // 2)
    options = {"weights": "w", "cluster": cluster, "inference": inference, "n_boot": 200}
    whole = fit("y ~ et(d) | x + region", data, **options)
    monkeypatch.setattr(cutting, "_sizes", lambda *_: (60, 200))
    monkeypatch.setattr(cutting, "_SMALLEST_RUNS", (1, 10, 10))
    one, three = (fit("y ~ et(d) | x + region", data, n_jobs=n, **options) for n in (1, 3))
    assert one.tidy().equals(three.tidy())
    assert_same(whole, one)
    for by in ("event_time", "intensity", "overall"):
        assert_same(whole.aggregate(by), three.aggregate(by))


def test_trimming_is_counted():
    data = rich_panel()
    full, trimmed = (quiet_fit('y ~ et(d, "once") | x', data, trim=trim) for trim in (None, 0.7))
    lost = full.tidy()["n_stayers"] - trimmed.tidy()["n_stayers"]
    assert lost.sum() > 0
    assert lost.tolist() == trimmed.overlap()["n_trimmed"].tolist()
    assert f"left out {lost.sum()} stayers" in words(trimmed)
    assert trimmed.aggregate("time").tidy()["n_stayers"].equals(trimmed.tidy()["n_stayers"])

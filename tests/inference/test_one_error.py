"""One estimand has one standard error, by whatever route it is reached."""

import numpy as np
import pytest

import etdid
from designs import long_frame, single_units
from helpers import assert_same, fit, rich_panel

pytestmark = pytest.mark.filterwarnings("ignore::etdid.EtdidWarning")

ERRORS = ["estimate", "std_error", "df"]
KINDS = ["adjusted", "cr2", "analytic", "bootstrap", "jackknife"]


def thin(**options):
    """Weighted clusters in cohorts of one and three, with gaps and a second outcome."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(24), 3)
    d = np.arange(7) >= np.r_[3, 4, 4, 4, 5, 5, 5, [9] * 17][cluster, None]
    y = rng.standard_normal(d.shape) + rng.standard_normal((24, 7))[cluster] + d
    y[(rng.random(y.shape) < 0.04) & (cluster > 6)[:, None]] = np.nan
    data = long_frame(y, d, x=rng.uniform(size=72), w=rng.lognormal(0, 0.5, 72), c=cluster)
    data["y2"] = 0.5 * data["y"] + rng.standard_normal(len(data))
    outcome = options.pop("outcome", "y")
    return fit(f"{outcome} ~ et(d) | x", data, weights="w", cluster="c", n_boot=500, **options)


def assert_same_frames(first, second):
    np.testing.assert_allclose(first[ERRORS], second[ERRORS], rtol=1e-7)


@pytest.mark.parametrize("inference", KINDS)
def test_aggregate_and_average(inference):
    result = thin(inference=inference)
    assert_same(result.aggregate("time").average(), result.aggregate("overall"), columns=ERRORS)
    study = result.aggregate("event_time")
    impact = study.average(window=(0, 0))
    assert_same(impact, result.aggregate("event_time", window=(0, 0)), columns=ERRORS)
    assert_same(impact, result.aggregate("pooled", window=(0, 0)), columns=ERRORS)


@pytest.mark.parametrize("inference", KINDS)
def test_average_combine_test_and_sensitivity(inference):
    study = thin(inference=inference).aggregate("event_time", window=(-2, 1))
    mean, text = study.average(), "(event_time(0) + event_time(1)) / 2"
    both = study.combine({"mean": text, "other": "event_time(1) - event_time(-1)"})
    assert_same_frames(both.tidy()[:1], mean.tidy())
    assert_same(both.combine({"again": "mean"}), mean, columns=ERRORS)
    assert study.test(f"{text} = 0").pval == pytest.approx(mean.pvalues.item())
    assert study.sensitivity()._parallel_trends_interval == pytest.approx(
        tuple(mean.conf_int().iloc[0])
    )


@pytest.mark.parametrize("inference", KINDS)
def test_a_difference_of_averages_is_their_combination(inference):
    study = thin(inference=inference).aggregate("event_time", window=(0, 2))
    columns = {"late": study.average(window=(1, 2)), "early": study.average(window=(0, 1))}
    expected = study.combine({"gap": "(event_time(2) - event_time(0)) / 2"})
    assert_same_frames(etdid.compare(columns).differences(), expected.tidy())


@pytest.mark.parametrize("inference", KINDS)
def test_a_difference_of_methods(inference):
    apart = {name: thin(method=name, inference=inference) for name in ("or", "ipw", "dr")}
    together = apart["dr"].compare_methods().differences()
    assert_same_frames(etdid.compare(apart).aggregate("overall").differences(), together)


@pytest.mark.parametrize("inference", KINDS)
def test_a_difference_of_outcomes_is_the_effect_on_their_difference(inference):
    expected = thin(outcome="I(y - y2)", inference=inference).aggregate("event_time").tidy()
    apart = etdid.compare([thin(outcome=name, inference=inference) for name in ("y", "y2")])
    for both in (apart, thin(outcome="c(y, y2)", inference=inference)):
        found = both.aggregate("event_time").differences()
        assert_same_frames(found, expected.query("status == 'ok'"))


def test_a_lone_movers_noise_cancels_between_methods():
    result = fit("y ~ et(d) | x", single_units(0), window=(0, 0))
    gaps = result.compare_methods().differences()["std_error"]
    assert (gaps < result.aggregate("overall").std_errors.item() / 2).all()


@pytest.mark.parametrize("inference", ["adjusted", "analytic"])
def test_the_average_of_cohorts_of_one_counts_their_noise_once(inference):
    first = np.r_[np.arange(2, 20, 2), [99] * 41]
    d, weights = np.arange(22) >= first[:, None], np.zeros((50, 22))
    for e in first[:9]:
        for t in range(e, 22):
            weight = ((first == e) - (first > t) / (first > t).sum()) / (22 - e) / 9
            weights[:, t] += weight
            weights[:, e - 1] -= weight
    variances = []
    for y in np.random.default_rng(0).standard_normal((40, 50, 22)):
        result = fit("y ~ et(d)", long_frame(y, d), pretrends=None, inference=inference)
        mean = result.aggregate("intensity").average()
        assert mean.params.item() == pytest.approx((y * weights).sum())
        variances.append(mean.std_errors.item() ** 2)
    # Counted twice, it would be 1.4 times the truth.
    assert np.mean(variances) ** 0.5 == pytest.approx(np.linalg.norm(weights), rel=0.15)


def test_a_fixed_mean_of_pairs_allows_for_every_pairs_own_mean():
    first = np.r_[np.repeat(np.arange(1, 9), 2), [99] * 200]
    y = np.random.default_rng(0).standard_normal((216, 9))
    result = fit("y ~ et(d)", long_frame(y, np.arange(9) >= first[:, None]), window=(0, 0))
    mean = result.combine({"mean": np.full(8, 1 / 8)}).tidy()
    assert mean["effective_movers"].item() == pytest.approx(1 + 8, rel=0.01)


@pytest.mark.parametrize("inference", KINDS)
def test_no_average_depends_on_the_kind_of_inference(inference):
    data = rich_panel(60).assign(half=lambda frame: frame["id"] % 2)
    study = fit("y ~ et(d)", data, cluster="half", inference=inference).aggregate("event_time")
    assert study.average().params.item() == pytest.approx(study.params["event_time(0)":].mean())

"""Rows with few movers. benchmarks/placebo.py measures their coverage in full."""

import numpy as np
import pytest

import placebo
from designs import long_frame, persistent
from helpers import exported, fit, from_paths, quiet_fit, words

REPETITIONS = 150


def two_periods(movers, stayers):
    change = np.r_[movers, stayers]
    treated = np.arange(len(change)) < len(movers)
    return long_frame(np.c_[0 * change, change], np.c_[0 * change, treated])


@pytest.mark.parametrize("movers", [[0, 0.1], [0, 0, 0, 0.2], [-9, 0, 9]])
def test_the_rule_by_hand_where_movers_have_no_past(movers):
    stayers, k = np.linspace(-1, 1, 40), len(movers)
    own, prior = np.var(movers, ddof=1), np.var(stayers, ddof=1)
    prior_df = 8 * (1 - (k - 1) / 100)
    blend = (prior_df * prior + (k - 1) * own) / (prior_df + k - 1)
    parts = np.array([max(own, blend) / k, prior / 40])
    row = fit("y ~ et(d)", two_periods(movers, stayers)).tidy().iloc[0]
    assert row["std_error"] ** 2 == pytest.approx(parts.sum())
    assert row["df"] == pytest.approx(parts.sum() ** 2 / (parts**2 / [prior_df + k - 1, 39]).sum())


def lone_mover(change):
    rng = np.random.default_rng(0)
    y, d = persistent(rng, (60, 20)), np.zeros((60, 20))
    d[0, 18:], y[0] = 1, change(y[0], np.arange(20))
    return fit("y ~ et(d)", long_frame(y, d), stayers="never").std_errors


def test_a_mover_that_was_noisier_gets_a_wider_interval():
    plain, noisy = lone_mover(lambda y, t: y), lone_mover(lambda y, t: 5 * y)
    assert (noisy / plain).between(3.5, 5).all()


def test_neither_a_drift_nor_the_step_under_test_counts_as_noise():
    plain = lone_mover(lambda y, t: y)
    np.testing.assert_allclose(lone_mover(lambda y, t: y + 3 * t), plain, rtol=0.02)
    jump = lone_mover(lambda y, t: y + 30 * (t >= 9)) / plain
    assert jump["ATEM(19, 18, 10, 19)"] < 1.1 and jump["ATEM(19, 18, 19)"] > 3


def test_the_variance_does_not_depend_on_which_other_cells_are_asked_for():
    data = placebo.DESIGNS["two_movers"](np.random.default_rng(0)).rename(columns={"t": "period"})
    whole = fit("y ~ et(d)", data).std_errors
    for options in ({"window": (0, 1)}, {"pretrends": None}):
        part = fit("y ~ et(d)", data, **options).std_errors
        np.testing.assert_allclose(part, whole[part.index])


def test_movers_who_share_one_stayer_share_its_noise():
    data = from_paths([[0, 1]] * 2 + [[0, 0]] * 3, copies=20)
    data["g"] = np.where(data["id"] <= 40, 0, 1)
    for inference in ("adjusted", "analytic"):
        result = fit("y ~ et(d)", data, within="g", inference=inference)
        assert result.tidy()["n_stayers"].item() == 1
        assert result.std_errors.item() == pytest.approx(2**0.5, rel=0.2)


def test_the_summary_and_the_tables_say_what_is_thin():
    lone = fit("y ~ et(d)", from_paths([[0, 1]] + [[0, 0]] * 30, copies=2))
    assert "for the effect on them alone" in words(lone) and "too few" not in words(lone)
    data = from_paths([[0, 1], [0, 0]], copies=30).assign(state=lambda frame: frame["id"] // 10)
    few = quiet_fit("y ~ et(d)", data, cluster="state")
    assert all("too few clusters" in text for text in [words(few), *exported(few)])


@pytest.mark.parametrize("name", ["two_movers", "noisy_lone", "rare_exit", "uneven_clusters"])
def test_placebo_bands_cover_and_are_usable(name):
    table = placebo.measure(placebo.DESIGNS[name], REPETITIONS, n_jobs=1)
    slack = 3 * np.sqrt(0.93 * 0.07 / REPETITIONS)
    assert table["uniform"].min() >= 0.93 - slack and table["pretest_size"].max() <= 0.08 + slack
    assert table["widest"].max() <= 4 and table["with_interval"].min() == 1

import numpy as np
import pandas as pd
import pytest

import etdid
from helpers import METHODS, REFERENCE, RULES, mpdta_fit, real_panel, wage_fit


def check(result, file, rule, method):
    expected = pd.read_csv(REFERENCE / file).query("spec == @rule and method == @method")
    table = result.tidy()
    both = expected.merge(table, on=["t", "s", "r", "e", "n_movers", "n_stayers"])
    assert len(both) == len(expected) == len(table)
    np.testing.assert_allclose(both["estimate_y"], both["estimate_x"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(both["std_error_y"], both["std_error_x"], rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rule", RULES)
def test_union_matches_r_quietly(rule, method):
    check(wage_fit(rule, method=method, inference="analytic"), "union.csv", rule, method)


@pytest.mark.parametrize("method", METHODS)
def test_weighted_union_matches_r(method):
    result = wage_fit(method=method, inference="analytic", weights="hours")
    check(result, "union_weighted.csv", "once", method)


@pytest.mark.parametrize("method", METHODS)
def test_mpdta_matches_r(method):
    result = etdid.atem(
        "lemp ~ et(first.treat > 0 & year >= first.treat) | lpop",
        real_panel("mpdta.csv"),
        unit="countyreal",
        time="year",
        method=method,
        inference="analytic",
    )
    check(result, "mpdta.csv", "event", method)


@pytest.mark.parametrize(
    ("covariates", "expected"),
    [
        ("black + educ + exper", [0.046725, 0.048912, 0.048151]),
        ("black + hisp + educ + exper", [0.042957, 0.044341, 0.041072]),
    ],
)
def test_overall_effects(covariates, expected):
    found = [wage_fit(covariates=covariates, method=m).aggregate().params.item() for m in METHODS]
    assert found == pytest.approx(expected, abs=1e-6)


def test_the_papers_overall_interval():
    result = wage_fit(covariates="black + hisp + educ + exper", inference="bootstrap")
    row = result.aggregate("overall").tidy().iloc[0]
    assert round(row["estimate"], 3) == 0.041
    assert [row["band_low"], row["band_high"]] == pytest.approx([-0.076, 0.159], abs=0.01)
    assert [row["conf_low"], row["conf_high"]] == pytest.approx([-0.076, 0.159], abs=0.01)


DID = [("nevertreated", "varying"), ("nevertreated", "universal"), ("notyettreated", "universal")]


@pytest.mark.parametrize(("controls", "base"), DID)
def test_mpdta_matches_r_did(controls, base):
    result, chosen = (
        mpdta_fit(controls, base),
        "control_group == @controls and base_period == @base",
    )
    cells = pd.read_csv(REFERENCE / "did_mpdta_attgt.csv").query(chosen).dropna(subset="se")
    np.testing.assert_allclose(result.params, cells["estimate"], atol=1e-8)
    np.testing.assert_allclose(result.std_errors, cells["se"], rtol=1e-6)
    assert result.pretrend_test("wald").stat == pytest.approx(cells["wald"].iloc[0])
    averages = pd.read_csv(REFERENCE / "did_mpdta_aggte.csv").query(chosen).dropna(subset="se")
    for kind, overall, by in [
        ("simple", True, "pooled"),
        ("dynamic", False, "event_time"),
        ("group", False, "intensity"),
        ("calendar", False, "time"),
        ("calendar", True, "overall"),
    ]:
        rows = averages[(averages["type"] == kind) & ((averages["level"] == "overall") == overall)]
        found = result.aggregate(by).tidy()[["estimate", "std_error"]]
        np.testing.assert_allclose(found, rows[["estimate", "se"]], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("controls", ["notyettreated", "nevertreated"])
def test_covariates_in_the_base_period_match_r(controls):
    stayers = "never" if controls == "nevertreated" else "not_yet"
    options = {"covariates_at": "base", "pretrends": "long", "inference": "analytic"}
    table = wage_fit("event", None, "married + hours", stayers=stayers, **options).tidy()
    expected = pd.read_csv(REFERENCE / "did_wage_timevarying.csv").query(
        "control_group == @controls"
    )
    table["t"] = table["r"].fillna(table["t"])
    both = expected.merge(table, on=["t", "s", "e", "n_movers", "n_stayers"])
    assert len(both) == len(expected) == len(table)
    np.testing.assert_allclose(both["estimate"], both["x_at_s"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(both["std_error"], both["x_at_s_se"], rtol=1e-5)


@pytest.mark.parametrize("name", ["wage_once", "mpdta_event"])
def test_calibrated_is_the_improved_dr_estimator(name):
    options = {"link": "calibrated", "inference": "analytic"}
    if name == "wage_once":
        result = wage_fit(**options)
    else:
        options |= {"unit": "countyreal", "time": "year", "pretrends": "long"}
        result = etdid.atem(
            "lemp ~ et(since(first.treat)) | lpop", real_panel("mpdta.csv"), **options
        )
    expected = pd.read_csv(REFERENCE / "improved_dr.csv").query("data == @name")
    both = expected.merge(result.tidy(), on=["t", "s", "r", "e", "n_movers", "n_stayers"])
    assert len(both) == len(expected)
    np.testing.assert_allclose(both["estimate"], both["improved"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(both["std_error"], both["improved_se"], rtol=1e-6)
    assert result.balance()["after"].abs().max() < 1e-6

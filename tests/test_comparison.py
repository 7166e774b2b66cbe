import maketables
import numpy as np
import pytest
from linearmodels import PanelOLS

import etdid
from etdid import EtdidError, EtdidWarning
from helpers import METHODS, fit, quiet_fit, rich_panel, wage_fit, with_failed_cells


def test_methods_side_by_side(once):
    table = once.compare_methods(twfe=True).tidy().set_index(["model", "term"])["estimate"]
    for method in METHODS:
        np.testing.assert_allclose(table[method.upper()][:7], wage_fit(method=method).params)
    assert table["DR", "overall"] == pytest.approx(0.048151, abs=1e-6)
    assert table["TWFE"].item() == pytest.approx(0.0851, abs=5e-5)
    assert "different estimand" in once.compare_methods(twfe=True).to_latex()


def test_differences_come_from_the_joint_scores():
    fits = [wage_fit(method=method, inference="analytic") for method in METHODS]
    scores = [result.aggregate().influence()["overall"] for result in fits]
    expected = [np.linalg.norm(scores[a] - scores[b]) for a, b in ((0, 1), (0, 2), (1, 2))]
    differences = fits[0].compare_methods().differences()
    np.testing.assert_allclose(differences["std_error"], expected)
    assert differences["estimate"][0] == pytest.approx(0.046725 - 0.048912, abs=1e-6)


def test_without_covariates_the_methods_coincide():
    comparison = wage_fit(covariates="1").compare_methods()
    assert comparison.differences()["p_value"].tolist() == [1, 1, 1]
    assert "coincide" in comparison.summary()


def test_overall_effects_are_compared_over_the_same_cells():
    data = with_failed_cells()
    result = fit("y ~ et(d) | x | x + odd", data, method="or")
    with pytest.warns(EtdidWarning, match="IPW: 3 of 9 cells"):
        table = result.compare_methods().tidy().set_index(["model", "term"])["estimate"]
    shared = [(t, e - 1, e) for e in (2, 3) for t in range(e, 5)]
    expected = quiet_fit("y ~ et(d) | x", data, method="or", cells=shared).aggregate().params.item()
    assert table["OR", "overall"] == pytest.approx(expected)


def test_twfe_takes_the_same_weights_and_clusters():
    data = rich_panel(gaps=0.05)
    row = (
        fit("y ~ et(d) | x", data, weights="w", cluster="state")
        .compare_methods(twfe=True)
        .tidy()
        .iloc[-1]
    )
    panel = data.dropna().set_index(["id", "period"])
    model = PanelOLS(
        panel["y"], panel[["d"]], weights=panel["w"], entity_effects=True, time_effects=True
    )
    expected = model.fit(cov_type="clustered", clusters=panel["state"])
    assert [row["estimate"], row["std_error"]] == pytest.approx(
        [expected.params["d"], expected.std_errors["d"]]
    )


def test_rows_align_across_rules_and_outcomes(wages, once, number):
    hours = etdid.atem('hours ~ et(union, "once")', wages, unit="nr", time="year")
    lines = etdid.compare({"A": once, "B": number, "C": hours}).to_markdown().splitlines()
    assert sum(line.startswith("| 1981 vs 1980") for line in lines) == 1
    assert "hours" in lines[2]
    assert any("**e = 7**" in line for line in lines)
    by_time = etdid.compare([once.aggregate("time"), number.aggregate("time")])
    assert by_time.to_markdown().count("| 1987") == 1
    assert set(by_time.tidy()["model"]) == {"(1)", "(2)"}


def test_bad_comparisons(once):
    for bad in ([], once, [once, 1], "text"):
        with pytest.raises(EtdidError, match="a list or a dict"):
            etdid.compare(bad)
    with pytest.raises(EtdidError, match="different confidence levels"):
        etdid.compare([once, wage_fit(level=0.9)])
    with pytest.raises(EtdidError, match="compare_methods"):
        etdid.compare([once]).differences()


def test_maketables_puts_a_result_beside_linearmodels(wages, once):
    panel = wages.set_index(["nr", "year"])
    twfe = PanelOLS.from_formula("lwage ~ union + EntityEffects + TimeEffects", panel).fit()
    text = maketables.ETable([once.aggregate("overall"), twfe]).make(type="tex")
    for part in ("overall", "0.048", "0.059", "0.085", "4,360"):
        assert part in text

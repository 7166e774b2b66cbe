"""Triple differences and survey respondents, against R, a dense version and known truths."""

import numpy as np
import pandas as pd
import pytest

import etdid
from helpers import METHODS, REFERENCE, assert_same, real_panel
from oracle import repeated_difference

pytestmark = pytest.mark.filterwarnings("ignore::etdid.EtdidWarning")

SURVEY = pd.read_csv(REFERENCE / "survey_input.csv")
TRIPLE = pd.read_csv(REFERENCE / "triple_input.csv")
STAYERS = {"nevertreated": "never", "notyettreated": "not_yet"}


def survey_fit(formula, data=SURVEY, **options):
    keys = {"unit": "state", "time": "year", "weights": "w", "repeats": "respondents"}
    return etdid.atem(formula, data, **keys | {"inference": "analytic"} | options)


def triple_fit(formula="y ~ et(since(g), eligible=q) | x1 + x2", data=TRIPLE, **options):
    keys = {"unit": "id", "time": "t", "weights": "w", "inference": "analytic"}
    return etdid.atem(formula, data, **keys | options)


def by_cohort_and_period(result):
    table = result.tidy()
    return table.assign(g=table["e"], t=table["r"].fillna(table["t"])).set_index(["g", "t"])


def assert_matches(found, expected, error="se"):
    assert sorted(found.index) == sorted(expected.index)
    found = found.loc[expected.index]
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-6, rtol=0)
    known = expected[error].notna()
    np.testing.assert_allclose(found["std_error"][known], expected[error][known], rtol=1e-4)


def reference(name, **chosen):
    table = pd.read_csv(REFERENCE / name)
    return table[(table[list(chosen)] == pd.Series(chosen)).all(axis=1)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("cluster", "error"), [(None, "se"), ("state", "se_state")])
def test_triple_differences_equal_triplediff(method, cluster, error):
    result = triple_fit(method=method, cluster=cluster, stayers="never", pretrends="long")
    expected = reference("triple_cells.csv", method=method).set_index(["g", "t"])
    assert_matches(by_cohort_and_period(result), expected, error)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("stayers", STAYERS)
@pytest.mark.parametrize(("cluster", "error"), [(False, "se"), (None, "se_state")])
def test_fixed_composition_equals_moderndid(method, stayers, cluster, error):
    options = {"method": method, "cluster": cluster, "stayers": STAYERS[stayers]}
    result = survey_fit(
        "y ~ et(since(g)) | x1 + x2", composition="fixed", pretrends="long", **options
    )
    expected = reference("survey_cells.csv", method=method, stayers=stayers).set_index(["g", "t"])
    assert_matches(by_cohort_and_period(result), expected, error)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rule", ["once", "number", "switch"])
@pytest.mark.parametrize(("cluster", "error"), [(False, "se"), (None, "se_state")])
def test_respondents_under_other_rules_equal_drdid(method, rule, cluster, error):
    formula = f'y_d ~ et(d, "{rule}") | x1 + x2'
    result = survey_fit(formula, composition="fixed", method=method, cluster=cluster)
    keys = ["t", "s", "e", "direction"] if rule == "switch" else ["t", "s", "e"]
    found = result.tidy().query("r != r").set_index(keys)
    expected = reference("survey_rules.csv", rule=rule, method=method).set_index(keys)
    if cluster is None:  # R gives a lone state no variance, and etdid borrows one for it.
        expected.loc[expected[["mover_states", "stayer_states"]].min(axis=1) == 1, error] = np.nan
    assert_matches(found, expected, error)


@pytest.mark.parametrize("method", METHODS)
def test_a_triple_difference_on_respondents_equals_triplediff(method):
    options = {"composition": "fixed", "cluster": False, "stayers": "never", "pretrends": "long"}
    result = survey_fit(
        "y_q ~ et(since(g), eligible=q, group=g) | x1 + x2", method=method, **options
    )
    expected = reference("survey_triple.csv", method=method).set_index(["g", "t"])
    assert_matches(by_cohort_and_period(result), expected)


@pytest.mark.parametrize("row", list(pd.read_csv(REFERENCE / "injury.csv").itertuples()))
def test_workers_compensation(row):
    result = etdid.atem(
        "log(durat) ~ et(highearn * afchnge) | male + married + hosp + age",
        real_panel("injury.csv"),
        unit="highearn",
        time="afchnge",
        repeats="respondents",
        composition=row.composition,
        cluster=False,
        method=row.method,
        inference="analytic",
    )
    assert result.params.item() == pytest.approx(row.estimate, abs=1e-6)
    assert np.isnan(row.se) or result.std_errors.item() == pytest.approx(row.se, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_triple", [False, True])
def test_changing_composition_equals_the_dense_version(method, is_triple):
    formula = f"y_q ~ et(since(g){', eligible=q, group=g' * is_triple}) | x1 + x2"
    result = survey_fit(formula, method=method, stayers="never", cells=[(5, 3, 4)])
    groups = ["state", "q"] if is_triple else ["state"]
    total = SURVEY.groupby([*groups, "year"])["w"].transform("sum")
    first_total = total.where(SURVEY["year"] == 1).groupby([SURVEY[g] for g in groups])
    weight = (SURVEY["w"] * first_total.transform("max") / total).to_numpy()
    traits = [SURVEY["g"] == 4, SURVEY["year"] == 5, *[SURVEY["q"] == 1] * is_triple]
    among = (SURVEY["g"].isin([0, 4]) & SURVEY["year"].isin([3, 5])).to_numpy()
    x = np.c_[np.ones(len(SURVEY)), SURVEY[["x1", "x2"]]]
    expected = repeated_difference(SURVEY["y_q"].to_numpy(), traits, x, weight, method, among)
    assert result.params.item() == pytest.approx(expected, abs=1e-8)


def test_stayer_cohorts_are_compared_in_turn_and_averaged_by_their_eligible_weight():
    units = TRIPLE[TRIPLE["t"] == 1].set_index("id")
    y = TRIPLE.pivot(index="id", columns="t", values="y").loc[units.index]
    x, weight = np.c_[np.ones(len(units)), units[["x1", "x2"]]], units["w"].to_numpy()
    traits, cohorts = [units["g"] == 2, units["q"] == 1], [0, 3, 5]
    estimates = [
        repeated_difference(
            (y[2] - y[1]).to_numpy(), traits, x, weight, "dr", units["g"].isin([2, g]).to_numpy()
        )
        for g in cohorts
    ]
    sizes = [units.query(f"g == {g} and q == 1")["w"].sum() for g in cohorts]
    expected = np.average(estimates, weights=sizes)
    assert triple_fit().params["ATEM(2, 1, 2)"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("composition", ["changing", "fixed"])
@pytest.mark.parametrize("is_triple", [False, True])
def test_without_covariates_it_is_the_saturated_regression(composition, is_triple):
    from statsmodels.formula.api import wls

    data = SURVEY.query("g in (0, 4) and year in (3, 4)").eval("m = g / 4").eval("post = year - 3")
    factors = ["m", "post", "q"][: 2 + is_triple]
    regression = wls(f"y_q ~ {' * '.join(factors)}", data, weights=data["w"]).fit(cov_type="HC0")
    formula = f"y_q ~ et(since(g){', eligible=q, group=g' * is_triple})"
    result = survey_fit(formula, data, composition=composition, cluster=False)
    assert result.params.item() == pytest.approx(regression.params[":".join(factors)])
    assert result.std_errors.item() == pytest.approx(regression.bse[":".join(factors)])


def test_without_covariates_a_panel_gives_the_saturated_regression():
    from statsmodels.formula.api import wls

    data = TRIPLE.query("g in (0, 3) and t in (2, 3)").eval("m = g / 3").eval("post = t - 2")
    clustering = {"groups": data["state"], "use_correction": False}
    regression = wls("y ~ m * post * q", data, weights=data["w"]).fit(
        cov_type="cluster", cov_kwds=clustering
    )
    result = triple_fit("y ~ et(since(g), eligible=q)", data, cluster="state")
    assert result.params.item() == pytest.approx(regression.params["m:post:q"])
    assert result.std_errors.item() == pytest.approx(regression.bse["m:post:q"])


@pytest.mark.parametrize("inference", ["analytic", "jackknife"])
def test_without_covariates_respondents_give_the_fit_of_their_means(inference):
    formula = 'y_d ~ et(d, "number")'
    people = survey_fit(formula, inference=inference).aggregate("intensity")
    means = survey_fit(formula, inference=inference, repeats="mean").aggregate("intensity")
    assert_same(people, means, columns=["estimate", "std_error", "df"])


def test_a_drifting_covariate_does_not_bias_changing_composition():
    # The movers' later respondents are older, and the effect of age grows. There is no noise.
    data = SURVEY.assign(x1=SURVEY["x1"] + 0.15 * SURVEY["year"] * (SURVEY["g"] > 0))
    treated = (data["g"] > 0) & (data["year"] >= data["g"])
    data["y"] = treated + data["x1"] * data["year"] + (data["g"] > 0) * 3.0
    for method in ("dr", "or"):
        result = survey_fit("y ~ et(since(g)) | x1", data, method=method, stayers="never")
        assert result.aggregate("pooled").params.item() == pytest.approx(1)
    unadjusted = survey_fit("y ~ et(since(g))", data, stayers="never")
    assert unadjusted.aggregate("pooled").params.item() > 1.5


@pytest.mark.parametrize("method", METHODS)
def test_cohorts_with_their_own_trends_and_eligible_shares_bring_no_bias(method):
    eligible_share = TRIPLE["g"].map({0: 0.2, 2: 0.5, 3: 0.6, 5: 0.8})
    data = TRIPLE.assign(q=(TRIPLE["id"] * 0.618 % 1 < eligible_share) * 1)
    treated = (data["g"] > 0) & (data["t"] >= data["g"])
    data["y"] = treated * data["q"] + (np.sin(data["g"]) + 0.7 * data["q"]) * data["t"] ** 2
    table = triple_fit(data=data, method=method).tidy()
    np.testing.assert_allclose(table["estimate"], table["r"].isna(), atol=1e-8)


def test_two_way_fixed_effects_are_refused():
    for result in (triple_fit(), survey_fit("y ~ et(since(g))")):
        with pytest.raises(etdid.EtdidError, match="twfe=False"):
            result.compare_methods(twfe=True)

"""table("first_steps") against statsmodels, fitted on each cell's units as picked out by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import etdid
from helpers import exported, fit, quiet_fit, real_panel, rich_panel, with_failed_cells, words

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported with var_weights")
TERM = "ATEM(3, 2, 3)"
LINKS = {"logit": sm.families.links.Logit, "probit": sm.families.links.Probit}


def cell_units(data):
    """The movers and stayers of the cell TERM, with `moves` and the `change` in y."""
    first = data[data["d"] > 0].groupby("id")["period"].min()
    y = data.pivot(index="id", columns="period", values="y")
    units = data[data["period"] == 1].set_index("id")
    units = units.assign(first=first, change=y[3] - y[2], Intercept=1.0)
    units = units[units["change"].notna() & (units["first"] != 2)]
    dummies = pd.get_dummies(units["region"], dtype=float).add_prefix("region[").add_suffix("]")
    return units.assign(moves=(units["first"] == 3) * 1.0).join(dummies)


def errors(units, cluster, robust):
    if cluster is None:
        return {"cov_type": robust}
    return {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(units[cluster])[0]}}


def regression(units, columns, weights=None, cluster=None, outcome="change"):
    model = sm.WLS(units[outcome], units[columns], weights=units[weights] if weights else 1.0)
    return model.fit(**errors(units, cluster, "HC1"))


def binary(units, columns, weights=None, cluster=None, link="logit"):
    family = sm.families.Binomial(LINKS[link]())
    model = sm.GLM(units["moves"], units[columns], family, var_weights=units.get(weights))
    start = model.fit().params
    return model.fit(start, method="newton", tol=1e-12, **errors(units, cluster, "HC0"))


def assert_equal(frame, step, expected, **labels):
    for name, value in labels.items():
        frame = frame[frame[name] == value]
    own = frame[(frame["first_step"] == step) & (frame["status"] == "ok")].set_index("covariate")
    assert len(own)
    np.testing.assert_allclose(own["estimate"], expected.params[own.index], rtol=1e-6)
    np.testing.assert_allclose(own["std_error"], expected.bse[own.index], rtol=1e-6)
    np.testing.assert_allclose(own["conf_low"], expected.conf_int()[0][own.index], rtol=1e-5)
    assert (own["n_units"] == expected.nobs).all()
    return own.index.tolist()


@pytest.mark.parametrize(
    ("link", "weights", "cluster"),
    [
        ("logit", None, None),
        ("logit", "w", "state"),
        ("probit", "w", None),
        ("probit", None, "state"),
    ],
)
def test_both_models_equal_statsmodels(link, weights, cluster):
    data = rich_panel(900, gaps=0.05).assign(z=lambda frame: 500 + 40 * (frame["z"] + frame["x"]))
    result = fit("y ~ et(d) | x + z + region", data, link=link, weights=weights, cluster=cluster)
    frame, units = result.table("first_steps", TERM).tidy(), cell_units(data)
    columns = ["Intercept", "x", "z", "region[south]", "region[west]"]
    stayers = units[units["moves"] == 0]
    assert assert_equal(frame, "outcome", regression(stayers, columns, weights, cluster)) == columns
    expected = binary(units, columns, weights, cluster, link)
    assert assert_equal(frame, "propensity", expected) == columns


def test_columns_that_are_collinear_in_the_cell_alone_are_omitted():
    data = rich_panel(600)
    is_outside = ~data["id"].isin(cell_units(data).index)
    data = data.assign(
        twice=3 + 2 * data["x"] + is_outside * data["w"], z=data["z"] + data["x"] + is_outside
    ).assign(level=1.0 + is_outside, copy=lambda frame: 2 * frame["z"])
    result = quiet_fit("y ~ et(d) | x + twice + level + z + copy", data)
    table, units = result.table("first_steps", TERM), cell_units(data)
    frame, columns = table.tidy(), ["Intercept", "x", "z"]
    assert (
        assert_equal(frame, "outcome", regression(units[units["moves"] == 0], columns)) == columns
    )
    assert assert_equal(frame, "propensity", binary(units, columns)) == columns
    assert set(frame["covariate"][frame["status"] == "omitted"]) == {"twice", "level", "copy"}
    assert "constant or collinear" in words(table)


def test_strata_have_their_own_intercepts_and_an_unmatched_one_serves_only_the_regression():
    data = rich_panel(600)
    units = cell_units(data)
    data.loc[data["id"].isin(units.index[units["moves"] == 0][:20]), "region"] = "island"
    result = quiet_fit("y ~ et(d) | x + z", data, within="region", weights="w", cluster="state")
    frame, units = result.table("first_steps", TERM).tidy(), cell_units(data)
    columns = ["x", "z", "region[north]", "region[south]", "region[west]"]
    expected = regression(units[units["moves"] == 0], [*columns, "region[island]"], "w", "state")
    assert assert_equal(frame, "outcome", expected) == ["x", "z"]
    assert_equal(
        frame, "propensity", binary(units[units["region"] != "island"], columns, "w", "state")
    )
    assert frame["n_strata"].tolist() == [4, 4, 3, 3]


def test_a_calibrated_fit_solves_the_balance_equations_and_weights_its_regression():
    data = rich_panel(600)
    frame = fit("y ~ et(d) | x + z", data, link="calibrated", weights="w")
    frame, units = frame.table("first_steps", TERM).tidy(), cell_units(data)
    columns = ["Intercept", "x", "z"]
    z, moves, w = (units[name].to_numpy() for name in (columns, "moves", "w"))

    def moments(pi):
        return z * (w * (moves - (1 - moves) * np.exp(z @ pi)))[:, None]

    pi = optimize.fsolve(lambda pi: moments(pi).sum(axis=0), np.zeros(3), xtol=1e-12)
    odds = w * (1 - moves) * np.exp(z @ pi)
    influence = moments(pi) @ np.linalg.inv(z.T * odds @ z)
    own = frame[frame["first_step"] == "propensity"]
    np.testing.assert_allclose(own["estimate"], pi, rtol=1e-7)
    np.testing.assert_allclose(own["std_error"], np.linalg.norm(influence, axis=0), rtol=1e-7)
    stayers = units.assign(odds=odds)[units["moves"] == 0]
    assert_equal(frame, "outcome", regression(stayers, columns, "odds"))


def test_each_method_shows_the_models_that_it_uses_with_base_period_covariates():
    data = rich_panel(600)
    data["z"] += np.random.default_rng(0).standard_normal(len(data))
    methods = fit("y ~ et(d) | x + z | z", data, covariates_at="base").compare_methods()
    frame = methods.table("first_steps", TERM).tidy()
    assert frame.groupby("model", sort=False)["first_step"].unique().map(list).to_dict() == {
        "OR": ["outcome"],
        "IPW": ["propensity"],
        "DR": ["outcome", "propensity"],
    }
    units = cell_units(data).assign(z=data[data["period"] == 2].set_index("id")["z"])
    units = units[units["moves"].notna()]
    expected = regression(units[units["moves"] == 0], ["Intercept", "x", "z"])
    assert_equal(frame, "outcome", expected, model="OR")
    assert_equal(frame, "propensity", binary(units, ["Intercept", "z"]), model="IPW")


def test_a_move_down_shows_the_regression_of_the_change_itself():
    data = rich_panel(600)
    mirrored = data.assign(d=1 - data["d"])
    frame = fit("y ~ et(d, switch) | x", mirrored).table("first_steps", "ATEM(3,2,3,down)").tidy()
    assert_equal(
        frame, "outcome", regression(cell_units(data).query("moves == 0"), ["Intercept", "x"])
    )


@pytest.mark.parametrize("level", ["island", "zone"])  # the reference level, and another
def test_a_category_without_movers_has_no_finite_propensity_coefficient(level):
    data = rich_panel(600)
    units = cell_units(data)
    data.loc[data["id"].isin(units.index[units["moves"] == 0][:20]), "region"] = level
    table = quiet_fit("y ~ et(d) | x + region", data).table("first_steps", TERM)
    units = cell_units(data).query("region != @level")
    expected = binary(units, ["Intercept", "x", "region[south]", "region[west]"])
    own = table.tidy().query("first_step == 'propensity'").dropna().set_index("covariate")
    assert own.index.tolist() == (["x"] if level == "island" else expected.params.index.tolist())
    np.testing.assert_allclose(own["estimate"], expected.params[own.index], rtol=1e-6)
    np.testing.assert_allclose(own["std_error"], expected.bse[own.index], rtol=1e-4)
    assert all("no finite coefficient" in text for text in exported(table))


def test_a_failed_cell_shows_dashes_with_the_reason_and_any_model_that_could_be_fitted():
    table = quiet_fit("y ~ et(d) | x + odd", with_failed_cells()).table(
        "first_steps", "ATEM(4, 3, 4)"
    )
    assert table.tidy()["estimate"].isna().all()
    assert all("no stayers match the movers on odd" in text for text in exported(table))

    data = rich_panel()
    units = cell_units(data)
    data["apart"] = data["z"] + 20 * data["id"].isin(units.index[units["moves"] == 1])
    frame = quiet_fit("y ~ et(d) | apart", data).table("first_steps", TERM).tidy()
    assert_equal(
        frame, "outcome", regression(cell_units(data).query("moves == 0"), ["Intercept", "apart"])
    )
    assert frame.query("first_step == 'propensity'")["status"].str.contains("separates").all()


def test_a_triple_difference_has_models_for_each_group_and_cohort():
    data = rich_panel(1500).assign(q=lambda frame: frame["id"] % 2)
    by_path = fit("y ~ et(d, eligible=q) | x", data, weights="w").table("first_steps", TERM)
    assert "net of each group's level" in by_path.to_markdown()
    pooled = fit("y ~ et(d, eligible=q, group=one) | x", data.assign(one=1), weights="w")
    frame = pooled.table("first_steps", TERM).tidy()
    units, columns = cell_units(data), ["Intercept", "x"]
    target = units.query("moves == 1 and q == 1")
    sources = {
        ("ineligible movers", ""): "moves == 1 and q == 0",
        ("eligible stayers", "4"): "first == 4 and q == 1",
        ("eligible stayers", "never"): "first != first and q == 1",
        ("ineligible stayers", "4"): "first == 4 and q == 0",
        ("ineligible stayers", "never"): "first != first and q == 0",
    }
    assert len(frame) == 4 * len(sources)
    for (group, cohort), query in sources.items():
        source, labels = (
            units.query(query).assign(moves=0),
            {"compared_with": group, "cohort": cohort},
        )
        assert_equal(frame, "outcome", regression(source, columns, "w"), **labels)
        assert_equal(
            frame, "propensity", binary(pd.concat([target, source]), columns, "w"), **labels
        )


def test_respondents_of_fixed_composition_share_one_propensity_model():
    data = rich_panel(600).assign(g=lambda frame: 3 * (frame["state"] % 2), Intercept=1.0)
    options = {"unit": "state", "repeats": "respondents", "composition": "fixed", "weights": "w"}
    frame = fit("y ~ et(since(g)) | x", data, **options).table("first_steps", TERM).tidy()
    people, columns = data.assign(moves=data["g"] / 3).query("period in (2, 3)"), ["Intercept", "x"]
    assert len(frame) == 10
    assert_equal(
        frame, "propensity", binary(people, columns, "w", "state"), compared_with="stayers"
    )
    for (moves, period), group in people.groupby(["moves", "period"]):
        name = f"{'later' if period == 3 else 'earlier'} {'movers' if moves else 'stayers'}"
        expected = regression(group, columns, "w", "state", outcome="y")
        assert_equal(frame, "outcome", expected, compared_with=name)


def test_the_medicaid_models_equal_statsmodels():
    data = real_panel("medicaid.csv.gz").query("treat_year in (0, 2014) and year in (2013, 2014)")
    data = data.assign(state=data["county_code"] // 1000)
    covariates = data.columns[5:11].tolist()
    formula = f"crude_rate_20_64 ~ et(since(treat_year)) | {' + '.join(covariates)}"
    result = quiet_fit(
        formula, data, unit="county_code", time="year", weights="set_wt", cluster="state"
    )
    frame = etdid.compare({"Weighted": result}).table("first_steps").tidy()
    before, after = (part.set_index("county_code") for _, part in data.groupby("year"))
    change = after["crude_rate_20_64"] - before["crude_rate_20_64"]
    units = before.assign(change=change, moves=(before["treat_year"] > 0) * 1.0, Intercept=1.0)
    columns = ["Intercept", *covariates]
    assert_equal(
        frame, "outcome", regression(units.query("moves == 0"), columns, "set_wt", "state")
    )
    assert_equal(frame, "propensity", binary(units, columns, "set_wt", "state"))

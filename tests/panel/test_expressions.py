import numpy as np
import pandas as pd
import pytest

import etdid
from etdid import EtdidError
from helpers import KEYS, assert_same, fit, rich_panel, words


@pytest.fixture
def data():
    frame = rich_panel()
    return frame.assign(
        k=frame["id"] % 15 + 1, square=lambda f: f["k"] ** 2.0, text=lambda f: f["k"].astype(str)
    )


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("k + I(k^2)", "k + square"),
        ("k + {k**2}", "k + square"),
        ("poly(k, 2)", "k + square"),
        ("poly(k, 2, raw=TRUE)", "k + square"),
        ("bs(k, degree=2)", "k + square"),
        ("factor(region)", "C(region)"),
        ("as.factor(region)", "region"),
        ("C(region, contr.sum)", "region"),
        ("np.exp(`x`)", "exp(x)"),
        ("x*z", "x + z + I(x*z)"),
        ("(x + z)^2", "x + z + x:z"),
        ("scale(x) + center(z)", "x + z"),
        ("I((x > 0) + (z > 0))", "I(np.where(x > 0, 1, 0) + np.where(z > 0, 1, 0))"),
        ("I(x > 0 & z > 0)", "I((x > 0) * (z > 0))"),
        ("I(!(x > 0))", "I(x <= 0)"),
        ("text", "k"),
        ("1 + x", "x"),
    ],
)
def test_spellings_of_the_same_covariates(data, written, meant):
    assert_same(fit(f"y ~ et(d) | {written}", data), fit(f"y ~ et(d) | {meant}", data), 1e-6)


@pytest.mark.parametrize("kind", ["int8", "uint8", "Int8", "float32", "int8[pyarrow]", "object"])
def test_small_types_are_widened_first(data, kind):
    narrow = fit("y ~ et(d) | k + I(k**3)", data.astype({"k": kind}))
    assert_same(narrow, fit("y ~ et(d) | k + I(k*square)", data))


@pytest.mark.parametrize(
    "kind",
    [
        "string",
        "string[pyarrow]",
        "object",
        pd.CategoricalDtype(["unused", "west", "south", "north"]),
    ],
)
def test_text_types_give_the_same_dummies(data, kind):
    result = fit("y ~ et(d) | region", data.astype({"region": kind}))
    assert_same(result, fit('y ~ et(d) | I(region == "south") + I(region == "west")', data))
    assert "redundant" not in words(result)


@pytest.mark.parametrize(
    "term", ["x", "scale(x)", "center(x)", "poly(x, 2)", "I(x > 0)", "C(x > 0)"]
)
def test_one_missing_covariate_drops_only_its_unit(data, term):
    holed = data.assign(x=data["x"].mask(data["id"] == 7))
    holed.index = holed.index % 5
    result = fit(f"y ~ et(d) | {term}", holed)
    assert_same(result, fit(f"y ~ et(d) | {term}", data[data["id"] != 7]))
    assert f"1 unit missing the covariate {term}" in words(result)


@pytest.mark.filterwarnings("ignore:Movers lost to missing treatments")
def test_a_comparison_with_a_missing_value_is_missing(data):
    holed = data.assign(d=data["d"].mask(data.index % 11 == 0))
    assert_same(fit("y ~ et(d > 0)", holed), fit("y ~ et(d)", holed))
    assert (
        fit("y ~ et(d > 0)", holed).tidy()["n_stayers"].max()
        < fit("y ~ et(d)", data).tidy()["n_stayers"].max()
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ et(d) | np.log(k - 1)", r"np.log\(k - 1\) is -inf for unit 15\."),
        ("np.log(k - 1) ~ et(d)", "is -inf for unit 15 in period 1"),
        ("y ~ et(d) | sqrt(k - 2)", "is nan for unit 15"),
        ("region ~ et(d)", "outcome region must be one numeric column"),
        ("poly(y, 2) ~ et(d)", "one numeric column"),
        ("y ~ et(region)", 'et\\(region == "yes"'),
        ("y ~ et(d) | regoin", "Did you mean 'region'"),
        ("y ~ et(d) | poly(xx, 2)", "no column 'xx'"),
        ("y ~ et(d) | exp", "no column 'exp'"),
        ("y ~ et(d) | lgo(x)", r"calls lgo\(\)"),
        ("y ~ et(d) | I(x.mean())", "one value for each row"),
        ("y ~ et(d) | I(region + 1)", "Cannot evaluate"),
        ("y ~ et(d, onse)", "neither a column, a rule nor a function. Did you mean 'once'"),
    ],
)
def test_bad_expressions(data, formula, message):
    with pytest.raises(EtdidError, match=message):
        fit(formula, data)


def test_a_stray_word_among_numbers_is_not_a_category(data):
    data.loc[0, "text"] = "twelve"
    with pytest.raises(EtdidError, match="also the text 'twelve'"):
        fit("y ~ et(d) | text", data)


def test_awkward_column_names(data):
    renamed = data.rename(columns={"y": "log wage", "d": "first.treat", "x": "exp", "z": "class"})
    result = fit("`log wage` ~ et(first.treat > 0) | poly(exp, 2) + exp(class)", renamed)
    assert_same(result, fit("y ~ et(d) | poly(x, 2) + exp(z)", data))


def test_functions_and_scalars_come_from_the_caller_and_data_do_not(data):
    def cube(values):
        return values**3

    cut, rule, chosen, stray, scalar = 0.5, "once", ["north"], np.ones(len(data)), 3.0  # noqa: F841
    result = etdid.atem("y ~ et(d > cut, rule) | cube(x) + region.isin(chosen)", data, **KEYS)
    assert_same(result, fit('y ~ et(d, "once") | I(x^3) + I(region == "north")', data))
    for term in ("stray", "I(x * stray)", "scalar", "options"):
        with pytest.raises(EtdidError, match="no column"):
            etdid.atem(f"y ~ et(d) | {term}", data, **KEYS)


def test_names_reach_a_comprehension_and_c_cannot_be_replaced(data):
    from formulaic.transforms import C  # noqa: F401

    cut = 0.5  # noqa: F841
    fits = [
        etdid.atem(f"y ~ et(d > cut) | {term}", data, **KEYS)
        for term in ("C(k % 3)", "factor(k % 3)")
    ]
    assert_same(*fits)


def test_text_from_data_is_never_evaluated(data):
    code = data.assign(region=data["region"].map({"north": "1/0", "south": "f0[T.1]", "west": "`"}))
    result = fit("y ~ et(d) | region", code)
    assert_same(result, fit("y ~ et(d) | region", data))
    assert set(result.balance()["covariate"]) == {"region[1/0]", "region[`]", "region[f0[T.1]]"}


@pytest.mark.parametrize(
    "spelling", [(False, True), ("FALSE", "TRUE"), ("false", "True"), ("0", "1")]
)
def test_true_and_false_treatments(data, spelling):
    spelled = data.assign(d=data["d"].map(dict(enumerate(spelling))))
    assert_same(fit("y ~ et(d)", spelled), fit("y ~ et(d)", data))

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest

import etdid
from designs import long_frame
from etdid import EtdidError
from etdid.errors import check_whole
from etdid.treatment.paths import Paths
from etdid.treatment.rule import Rule
from etdid.treatment.rules import RULES
from helpers import KEYS, assert_same, fit, from_paths, rich_panel, words

GAP = np.nan


def twice(paths):
    return np.minimum((paths != 0).cumsum(axis=1), 2)


def ever(paths):
    return np.broadcast_to(paths.any(axis=1, keepdims=True), paths.shape)


def which(paths):
    return np.maximum.accumulate(paths != 0, axis=1) @ [1, 2]


@pytest.mark.parametrize(
    ("rule", "path", "options", "expected"),
    [
        ('"once"', [0, -2, 0, 3], {}, "0 1 1 1"),
        ('"event"', [0, 0, 0.5, 0], {}, "0 0 3 3"),
        ('"number"', [0, 2, 0, 3], {}, "0 1 1 2"),
        ('"number", cap=2', [0, 1, 1, 1], {}, "0 1 2 2"),
        ('"dose"', [0, 2.5, 0, 3], {}, "0 2.5 2.5 2.5"),
        ('"dose", bins=[0, 1, 5]', [0, 0, 1, 3], {}, "0 0 (0,1] (0,1]"),
        ('"current"', [0, 2, 0, 3], {}, "0 1 0 1"),
        ('"event", anticipation=1', [0, 0, 1, 0], {}, "0 3 3"),
        ('"current", anticipation=1', [1, 0, 0, 1], {}, "1 0 1"),
        ('"current", anticipation=1', [1, GAP, 0, 0], {}, "1 . 0"),
        ('"once"', [0, GAP, 0, 1], {}, "0 . . 1"),
        ('"number", cap=2', [0, GAP, 1, 1], {}, "0 . . 2"),
        ('"event"', [0, GAP, 1, 1], {}, "0 . . ."),
        ('"event"', [0, 1, GAP, 0], {}, "0 2 2 2"),
        ('"dose"', [0, 4, GAP, 0], {}, "0 4 4 4"),
        ('"number"', [0, 1, GAP, 1], {}, "0 1 . ."),
        ('"number", cap=1', [0, 1, GAP, 1], {}, "0 1 1 1"),
        ('"current"', [0, GAP, 0, 1], {}, "0 . 0 1"),
        ("twice", [0, 1, GAP, 1], {}, "0 1 . ."),
        ("ever", [0, 0, GAP, 0], {}, ". . . ."),
        ('"number"', [GAP, 1, GAP, 1], {"fill_treatment": "zero"}, "0 1 1 2"),
        ('"number"', [0, 1, GAP, GAP], {"fill_treatment": "carry"}, "0 1 2 3"),
        ('"number"', [GAP, 1, 1, 1], {"fill_treatment": "carry"}, ". . . ."),
    ],
)
def test_what_each_rule_makes_of_a_path(rule, path, options, expected):
    described = etdid.describe_paths(f"y ~ et(d, {rule})", from_paths([path]), **KEYS, **options)
    assert described.paths["effective"].tolist() == [expected]


def panel_with(effect, n_units=20_000):
    """Doses of 0 to 3 that switch on and off, likelier at high x, with `effect(d)` added."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, n_units)
    d = (rng.random((n_units, 5)) < 0.2 + 0.1 * x[:, None]) * rng.integers(1, 4, (n_units, 5))
    y = x[:, None] * np.arange(5) + effect(d) + rng.standard_normal(d.shape)
    return long_frame(y, d, x=x).assign(a=d.ravel() == 1, b=d.ravel() > 1)


def so_far(d):
    return (d != 0).cumsum(axis=1)


def first_dose(d):
    return (so_far(d) > 0) * np.take_along_axis(d, (d != 0).argmax(axis=1)[:, None], axis=1)


def anticipated(d):
    return so_far(np.c_[d, np.zeros(len(d))])[:, 1:] > 0


@pytest.mark.parametrize(
    ("treatment", "effect", "options", "truth"),
    [
        ('d, "number"', so_far, {}, lambda row: row.e),
        ('d, "number", cap=2', twice, {}, lambda row: row.e),
        ("d, twice", twice, {}, lambda row: row.e),
        ('d, "dose"', first_dose, {}, lambda row: row.e),
        ('d, "dose", bins=[0, 1, 3]', first_dose, {}, lambda row: 1 if row.e == "(0, 1]" else 2.5),
        ('d, "current"', lambda d: 2 * (d != 0), {}, lambda row: 2),
        ('d > 1, "once"', lambda d: so_far(d > 1) > 0, {}, lambda row: 1),
        ('a, b, "event"', lambda d: so_far(d) > 0, {}, lambda row: 1),
        ("a, b, which", lambda d: which(np.dstack([d == 1, d > 1])), {}, lambda row: row.e),
        ("d, anticipation=1", anticipated, {}, lambda row: 1),
        ('d, "number"', so_far, {"base": 3}, lambda row: row.e),
        ('d, "dose"', first_dose, {"base": "previous"}, lambda row: row.e),
        ('d, "number"', so_far, {"cells": [(5, 2, 2), (4, 3, 1)]}, lambda row: row.e),
        ("d", lambda d: so_far(d) > 0, {"window": (-2, 1), "pretrends": "long"}, lambda row: 1),
        ('d, "once"', lambda d: so_far(d) > 0, {"trim": 0.65}, lambda row: 1),
    ],
)
@pytest.mark.filterwarnings("ignore:Trimming")
def test_each_rule_and_option_recovers_a_known_truth(treatment, effect, options, truth):
    table = etdid.atem(f"y ~ et({treatment}) | x", panel_with(effect), **KEYS, **options).tidy()
    expected = [truth(row) if np.isnan(row.r) else 0 for row in table.itertuples()]
    assert (abs(table["estimate"] - expected) < 4 * table["std_error"]).all()
    assert table["std_error"].median() < 0.1


@pytest.mark.parametrize("fill", [None, "carry"])
@pytest.mark.filterwarnings("ignore:Movers lost to missing")
def test_gaps_leave_the_truth_recoverable(fill):
    data = panel_with(lambda d: so_far(d) > 0)
    data["d"] = data.groupby("id")["d"].cummax().clip(upper=1)
    unchanged = data["d"].eq(data.groupby("id")["d"].shift()) & (data["id"] % 3 == 0)
    holed = data[~(unchanged & (data["period"] == 3))]
    table = fit("y ~ et(d) | x", holed, fill_treatment=fill).tidy()
    assert (abs(table["estimate"] - table["r"].isna()) < 4 * table["std_error"]).all()


def test_current_says_what_it_assumes_and_has_no_pretrends():
    result = fit('y ~ et(d, "current")', rich_panel())
    assert "assumes no carry-over" in words(result)
    assert "Assumption 5.1" in words(result)
    assert result.tidy()[["t", "s"]].to_numpy().tolist() == [[2, 1], [3, 2], [4, 3]]


def test_float32_doses_fall_in_the_bin_that_was_typed():
    data = from_paths([[0, 0.1], [0, 0.3], [0, 0]]).astype({"d": "float32"})
    assert fit('y ~ et(d, "dose")', data).tidy()["e"].tolist() == [0.1, 0.3]
    assert fit('y ~ et(d, "dose", bins=[0, 0.1, 0.3])', data).tidy()["n_movers"].tolist() == [4, 4]
    with pytest.raises(EtdidError, match="0.3, outside the bins"):
        fit('y ~ et(d, "dose", bins=[0, 0.2])', data)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda paths: paths[:, 0], r"returned shape \(300,\)"),
        (lambda paths: paths * np.nan, "NaN"),
        (lambda paths: paths.astype(str), "text"),
        (lambda paths: paths * np.linspace(0, 1, 300)[:, None], "must be discrete"),
        (lambda paths: paths.nope, "raised AttributeError"),
    ],
)
def test_a_users_rule_is_checked(rule, message):
    with pytest.raises(EtdidError, match=message):
        etdid.atem("y ~ et(d, rule)", rich_panel(), **KEYS)


def test_a_users_rule_cannot_damage_the_data():
    def rule(paths):
        np.cumsum(paths, axis=1, out=paths)
        return paths

    result = etdid.atem("y ~ et(d, rule) | x", rich_panel(), **KEYS)
    built_in = fit('y ~ et(d, "number") | x', rich_panel())
    assert_same(result, built_in)
    assert (
        result.compare_methods(twfe=True).tidy().equals(built_in.compare_methods(twfe=True).tidy())
    )


def test_a_new_rule_is_one_class_in_the_list(monkeypatch):
    @dataclass(frozen=True)
    class Heavy(Rule):
        above: int = 0

        name, meaning = "heavy", "given a high dose at least once"
        accepts = {"above": partial(check_whole, "above", least=0), **Rule.accepts}

        def effective(self, panel):
            return Paths.of(np.maximum.accumulate(panel.treatment[0] > self.above) * 1.0)

    monkeypatch.setitem(RULES, "heavy", Heavy)
    data = panel_with(lambda d: so_far(d > 1) > 0, 500)
    result = fit('y ~ et(d, "heavy", above=1) | x', data)
    assert_same(result, fit('y ~ et(d > 1, "once") | x', data))
    assert "heavy (given a high dose at least once)" in words(result)
    with pytest.raises(EtdidError, match='above applies only to the rule "heavy"'):
        fit('y ~ et(d, "once", above=1)', data)

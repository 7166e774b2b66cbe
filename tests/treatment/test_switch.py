import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import wage_panel

import designs
import etdid
import oracle
from etdid import EtdidError
from helpers import (
    INFERENCES,
    METHODS,
    REFERENCE,
    assert_same,
    exported,
    fit,
    from_paths,
    quiet_fit,
    real_panel,
    rich_panel,
    words,
)

pytestmark = pytest.mark.filterwarnings("ignore::etdid.EtdidWarning")

PANELS = {
    "crossing": (lambda: pd.read_csv(REFERENCE / "dcdh_input_crossing.csv"), "y", "d", "id", "t"),
    "wage": (wage_panel.load, "lwage", "union", "nr", "year"),
    "favara": (lambda: real_panel("favara_imbs.csv"), "Dl_vloans_b", "inter_bra", "county", "year"),
    "newspapers": (
        lambda: real_panel("newspapers.csv"),
        "prestout",
        "numdailies",
        "cnty90",
        "year",
    ),
    "democracy": (lambda: real_panel("democracy.csv"), "y", "dem", "wbcode2", "year"),
}
DCDH = pd.read_csv(REFERENCE / "dcdh.csv").groupby(["data", "switchers", "cluster", "normalized"])
SWITCH = pd.read_csv(REFERENCE / "switch.csv", dtype={"carryover": str}).fillna("")
SWITCH = SWITCH.groupby(["data", "fill_treatment", "within", "carryover"])


def switch_fit(panel, rule_options, **options):
    load, y, d, unit, time = PANELS[panel]
    formula = f'{y} ~ et({d}, "switch"{rule_options})'
    return etdid.atem(formula, load(), unit=unit, time=time, **options)


@pytest.mark.parametrize("case", DCDH.groups, ids=str)
def test_equals_did_multiplegt_dyn(case):
    panel, switchers, cluster, per_dose = case
    expected = DCDH.get_group(case).set_index("term")
    direction = {"both": "both", "in": "up", "out": "down"}[switchers]
    cluster = None if cluster == "none" else cluster
    result = switch_fit(panel, f', direction="{direction}"', cluster=cluster)
    effects = expected[expected.index.str.startswith("Effect")]
    study = result.aggregate("event_time", window=(0, len(effects) - 1), per_dose=bool(per_dose))
    np.testing.assert_allclose(study.params, effects["estimate_R"], rtol=0, atol=1e-6)
    assert study.tidy()["n_movers"].tolist() == effects["n_switchers"].tolist()
    total = study.aggregate("pooled", per_dose=True).params.item()
    assert total == pytest.approx(expected.loc["Av_tot_eff", "estimate_R"], abs=1e-6)


@pytest.mark.parametrize("case", SWITCH.groups, ids=str)
def test_equals_a_literal_loop_over_movers(case):
    panel, fill, within, carryover = case
    options = {"fill_treatment": fill or None, "within": within or None, "window": (0, 3)}
    result = switch_fit(panel, f", carryover={carryover or None}", **options)
    expected, cells = SWITCH.get_group(case), result.tidy()
    study = result.aggregate("event_time")
    np.testing.assert_allclose(study.params, expected["estimate"], rtol=0, atol=1e-6)
    moves = cells.groupby(cells["t"] - cells["e"])["n_movers"].sum()
    assert moves.tolist() == expected["n_moves"].tolist()


@pytest.mark.parametrize("inference", INFERENCES)
def test_newspapers_gives_the_published_effects(inference):
    options = {"fill_treatment": "between", "window": (0, 3), "inference": inference}
    study = switch_fit("newspapers", "", **options).aggregate("event_time")
    assert study.params.tolist() == pytest.approx([0.0144, 0.0191, 0.0207, 0.0273], abs=0.001)
    assert study.std_errors.tolist() == pytest.approx([0.0042, 0.0058, 0.0079, 0.0098], rel=0.2)


@pytest.mark.parametrize("inference", INFERENCES)
@pytest.mark.parametrize("method", METHODS)
def test_with_absorbing_treatment_it_is_the_rule_event(method, inference):
    data = rich_panel(gaps=0.05).assign(d=lambda frame: frame.groupby("id")["d"].cummax())
    options = {"method": method, "inference": inference, "weights": "w", "cluster": "state"}
    switch, event = (
        fit(f'y ~ et(d, "{rule}") | x', data, **options) for rule in ("switch", "event")
    )
    assert_same(switch, event)
    for by in ("event_time", "intensity", "overall"):
        assert_same(switch.aggregate(by), event.aggregate(by))


@pytest.mark.parametrize("carryover", [None, 1])
def test_recoding_swaps_the_directions_and_negates_the_estimates(wages, carryover):
    formula = f'lwage ~ et(D, "switch", carryover={carryover}) | educ'
    first, second = (
        etdid.atem(formula.replace("D", d), wages, unit="nr", time="year").tidy()
        for d in ("union", "1 - union")
    )
    second["direction"] = second["direction"].map({"up": "down", "down": "up"})
    both = first.merge(second, on=["t", "s", "r", "e", "direction", "n_movers", "n_stayers"])
    assert len(both) == len(first) == len(second) and set(both["direction"]) == {"up", "down"}
    np.testing.assert_allclose(both["estimate_x"], -both["estimate_y"], atol=1e-9)
    np.testing.assert_allclose(both["std_error_x"], both["std_error_y"], rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "carryover", "pretrends", "ahead"),
    [
        ("or", None, "short", 0),
        ("ipw", 1, "long", 0),
        ("dr", 0, "short", 0),
        ("dr", None, "long", 1),
    ],
)
def test_every_cell_follows_the_definition(method, carryover, pretrends, ahead):
    data = designs.doses(0, n_units=500)
    data["d"] = data["d"].mask(np.random.default_rng(1).random(len(data)) < 0.02)
    formula = f'y ~ et(d, "switch", carryover={carryover}, anticipation={ahead}) | x'
    table = fit(formula, data, method=method, pretrends=pretrends, weights="w").tidy()
    y, d = (data.pivot(index="id", columns="period", values=name) for name in "yd")
    x, w = data.groupby("id")[["x", "w"]].first().to_numpy().T
    assert len(table) > 20
    for row in table[table["status"] == "ok"].itertuples():
        late = row.t if np.isnan(row.r) else int(row.r)
        early = row.s if np.isnan(row.r) or pretrends == "long" else late - 1
        sign = 1 if row.direction == "up" else -1
        change = sign * (y[late] - y[early]).to_numpy()
        roles = [
            oracle.switch_role(path, row.t, row.e, min(late, early), sign, carryover, ahead)
            for path in d.to_numpy()
        ]
        roles = np.where(np.isnan(change), "", roles)
        expected, movers = oracle.matched_estimate(
            change, roles == "mover", roles == "stayer", d[row.s].to_numpy(), x, w, method
        )
        assert (row.estimate, row.n_movers) == pytest.approx((expected, movers), abs=1e-7)


@pytest.mark.parametrize(
    ("models", "unbiased"),
    [("x + I(x^2) | x", True), ("x | x + I(x^2)", True), ("1", False), ("x", False)],
)
def test_double_robustness(models, unbiased):
    data = designs.doses(0, n_units=60_000, curved=True)
    result = fit(f'y ~ et(d, "switch") | {models}', data, window=(0, 0)).aggregate("direction")
    errors = abs(result.params - designs.EFFECT) / result.std_errors
    assert errors.max() < 3.5 if unbiased else errors.max() > 10


def test_one_direction_keeps_its_cells_as_they_were(wages):
    both, down = (switch_fit("wage", option) for option in ("", ", direction=down"))
    assert down.params.equals(both.params[down.params.index])
    assert set(down.tidy()["direction"]) == {"down"}
    by_direction = both.aggregate("direction").params
    assert by_direction.index.tolist() == ["direction(up)", "direction(down)"]
    assert by_direction.iloc[1] == pytest.approx(down.aggregate("pooled").params.item())
    listed = switch_fit("wage", "", cells=[(1984, 1981, 1982)]).params
    assert listed.to_dict() == pytest.approx(both.params[listed.index].to_dict())
    assert listed.index.tolist() == ["ATEM(1984, 1981, 1982, up)", "ATEM(1984, 1981, 1982, down)"]


def test_it_says_what_it_is():
    result = switch_fit("wage", ", carryover=2")
    assert "Moved down in 1982" in result.summary(full=True)
    assert "545 enter a cell" in words(result)
    for text in exported(result.aggregate("event_time", per_dose=True)):
        for part in (
            "moves down are negated",
            "no carry-over beyond 2",
            "on the baseline",
            "Per unit",
        ):
            assert part in text


@pytest.mark.parametrize(
    ("treatment", "paths", "message"),
    [
        ('d, d, "switch"', [[0, 1], [0, 0]], "takes one treatment"),
        ("d, d, switch", [[0, 1], [0, 0]], "takes one treatment"),
        ("d, once, carryover=1", [[0, 1], [0, 0]], 'applies only to the rule "switch"'),
        ('d, "switch", direction="in"', [[0, 1], [0, 0]], "Use one of 'up', 'down'"),
        ('d, "switch", carryover=-1', [[0, 1], [0, 0]], "whole number"),
        ('d, "switch", direction="down"', [[0, 1], [0, 0]], "no unit's treatment falls"),
        ('d, "switch"', [[1, 2], [0, 0]], "every mover sits out"),
    ],
)
def test_refusals(treatment, paths, message):
    with pytest.raises(EtdidError, match=message):
        quiet_fit(f"y ~ et({treatment})", from_paths(paths))

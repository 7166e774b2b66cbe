"""Right numbers that mislead get a warning with the remedy, and a note in every table."""

import numpy as np
import pytest

import etdid
from etdid import EtdidWarning
from helpers import exported, fit, quiet_fit, quietly, real_panel, rich_panel, words


def signed(data):
    return data.assign(d=data["d"] * np.where(data["id"] % 2, 1, -1))


def late(data):
    return data.assign(late=(data["period"] > 1) * data["z"])


@pytest.mark.parametrize(
    ("formula", "change", "options", "note", "remedy"),
    [
        ("et(d)", signed, {}, "positive and negative values of d", '"switch"'),
        ('et(d, "number")', signed, {}, "rises and falls may cancel", '"switch"'),
        ('et(d, "dose")', signed, {}, "Averages pool positive and negative", '"switch"'),
        ('et(d * w, "dose")', None, {}, "looks continuous", "bins="),
        ('et(d, "once", anticipation=1)', None, {}, "cannot separate anticipation", '"event"'),
        ("et(d) | x", None, {"trim": 0.6, "method": "ipw"}, "which biases IPW", "Remove trim="),
        ("et(d) | x", None, {"trim": 0.6}, "leaves DR resting on its outcome", "Remove trim="),
        ("et(d) | late", late, {}, "Not adjusted for late", "first row"),
        ("et(d) | x + late", late, {}, "Not adjusted for late", "first row"),
        ("et(d) | I(0*x)", None, {}, "constant or redundant in every cell", "differ between units"),
        ("et(d) | id", None, {}, "id enters as a covariate, and not as a fixed", "Remove id"),
        ("et(d) | x + period", None, {}, "period enters as a covariate", "Remove period"),
        ("et(d) | x + C(period)", None, {}, "not as a fixed effect", r"Remove C\(period"),
        ("et(d) | state", None, {"cluster": "state"}, "enters as a number", r"C\(state\)"),
    ],
)
def test_each_is_warned_of_and_noted(formula, change, options, note, remedy):
    data = change(rich_panel()) if change else rich_panel()
    with pytest.warns(EtdidWarning, match=f"{note}.*{remedy}"):
        result = fit(f"y ~ {formula}", data, **options)
    assert note in words(result)
    for shown in (result, result.aggregate("pooled"), etdid.compare([result])):
        assert all(note in text for text in exported(shown))


def test_a_table_lists_only_the_covariates_that_were_used():
    data = late(rich_panel())
    assert "Covariates: x." in quiet_fit("y ~ et(d) | x + late", data).to_markdown()
    assert "| Covariates | No |" in exported(quiet_fit("y ~ et(d) | late", data))[0]


def test_each_average_says_what_share_of_its_movers_it_lost():
    data = rich_panel()
    first = data[data["d"] > 0].groupby("id")["period"].min()
    data["odd"] = data["id"] == first.index[first == 4][0]
    size = data.groupby("id")["w"].first().groupby(first).sum()
    result = quiet_fit("y ~ et(d) | odd", data, weights="w")
    share = size[4] / size.sum()
    with pytest.warns(EtdidWarning, match=rf"{share:.0%} in time\(4\).*fewer covariates"):
        by_time = result.aggregate("time")
    assert by_time.tidy()["lost_share"].tolist() == pytest.approx([0, 0, share])
    assert "Movers lost to failed cells" in by_time.to_latex()
    with pytest.warns(EtdidWarning, match="Movers lost"):
        pooled = result.aggregate("pooled").tidy()["lost_share"].item()
    assert pooled == pytest.approx(size[4] / (size @ [3, 2, 1]))
    assert "lost_share" not in fit("y ~ et(d)", data).aggregate("time").tidy()


def test_newspapers_with_state_dummies_loses_most_of_its_movers():
    data, keys = real_panel("newspapers.csv"), {"unit": "cnty90", "time": "year", "window": (0, 3)}
    formula = "prestout ~ et(numdailies) | C(st)"
    cells = etdid.describe_paths(formula, data, **keys).cells
    everyone = cells.groupby(cells["t"] - cells["e"])["n_movers"].sum().to_numpy()
    with quietly():
        study = etdid.atem(formula, data, **keys).aggregate("event_time")
    np.testing.assert_allclose(study.tidy()["lost_share"], 1 - study.tidy()["n_movers"] / everyone)
    assert "up to 82% of a row" in study.to_html() and "82% in event_time(3)" in words(study)

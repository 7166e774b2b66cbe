import numpy as np
import pytest
from scipy import stats

import etdid
import oracle
from helpers import fit, rich_panel, words


def test_shares_are_wilson_intervals(once):
    row = once.shares().iloc[0]
    for role, count in (("mover", 45), ("stayer", 363)):
        interval = stats.binomtest(count, 545).proportion_ci(method="wilson")
        found = row[[f"{role}_share", f"{role}_low", f"{role}_high"]].tolist()
        assert found == pytest.approx([count / 545, *interval])


def test_shares_count_clusters_as_the_draws():
    data = rich_panel(100)
    doubled = data.loc[data.index.repeat(2)]
    doubled = doubled.assign(copy=2 * doubled["id"] + np.arange(len(doubled)) % 2)
    single, paired = fit("y ~ et(d)", data), fit("y ~ et(d)", doubled, unit="copy", cluster="id")
    np.testing.assert_allclose(*(r.shares().loc[:, "mover_share":] for r in (single, paired)))


def test_balance_and_overlap_match_a_direct_calculation():
    data = rich_panel().assign(z=lambda frame: 50 + 7 * frame["z"])
    result = fit("y ~ et(d) | z | x", data, weights="w", cells=[(3, 1, 2)])
    units = data[data["period"] == 1]
    _, mover, stayer = oracle.event_cell(data, 3, 1, 2, 3, 1)
    w = units["w"].to_numpy()
    p = oracle.propensity(mover, w * (mover | stayer), np.c_[np.ones(300), units["x"]], "logit")
    odds = w * stayer * p / (1 - p)
    for row in result.balance().itertuples():
        column = units[row.covariate].to_numpy()
        means = [np.average(column, weights=k) for k in (w * mover, w * stayer, odds)]
        spread = np.sqrt(np.mean([np.cov(column, aweights=w * k, ddof=0) for k in (mover, stayer)]))
        assert row.mover_mean == pytest.approx(means[0])
        assert [row.before, row.after] == pytest.approx((means[0] - np.array(means[1:])) / spread)
    found = result.overlap().iloc[0][["mover_min", "stayer_max", "max_weight", "effective_stayers"]]
    share = odds / odds.sum()
    assert found.tolist() == pytest.approx(
        [p[mover].min(), p[stayer].max(), share.max(), 1 / (share @ share)]
    )


def test_the_summary_points_out_poor_overlap_and_dominant_weights(once):
    data = rich_panel(1000)
    ever = data.groupby("id")["d"].transform("max")
    assert "Poor overlap" in words(
        fit('y ~ et(d, "once") | z', data.assign(z=data["z"] + 3.5 * ever))
    )
    for role in (0, 1):
        heavy = np.where(data["id"] == data.loc[ever == role, "id"].iloc[0], 5000, 1)
        assert "A dominant weight" in words(
            fit('y ~ et(d, "once")', data.assign(w=heavy), weights="w")
        )
    assert "overlap" not in words(once)


def test_the_first_category_has_its_row_of_balance():
    counts = [[200, 75, 75, 75, 75], [40, 115, 115, 115, 115]]
    data = etdid.simulate(1000, 2)
    is_mover = data["id"] <= 500
    data["region"] = np.repeat(np.tile(list("ABCDE"), 2), 2 * np.ravel(counts))
    data["d"] = is_mover & (data["period"] == 2)
    data["odd"] = np.where(data["id"] % 2, "yes", "no")
    result = fit("y ~ et(d) | x + region + odd", data)
    table = result.table("balance").tidy().set_index("covariate")
    assert list(table.index) == ["x", *(f"region[{name}]" for name in "ABCDE"), "odd[yes]"]
    first = table.loc["region[A]"]
    assert first[["mover_mean", "stayer_mean"]].tolist() == pytest.approx([0.4, 0.08])
    assert first["before"] == pytest.approx(0.32 / np.sqrt((0.4 * 0.6 + 0.08 * 0.92) / 2))

    # Which category comes first is only a matter of their names.
    renamed = fit("y ~ et(d) | x + region + odd", data.replace({"region": {"A": "Z"}}))
    last = renamed.balance().set_index("covariate").loc["region[Z]"]
    assert first["after"] == pytest.approx(last["after"], abs=1e-7)
    assert "region[A]" in [
        text.get_text() for text in result.plot("balance").axes[0].get_yticklabels()
    ]


def test_poor_overlap_in_the_first_category_is_pointed_out():
    data = etdid.simulate(1000, 2)
    position = (data["id"] - 1) % 500
    data["d"] = (data["id"] <= 500) & (data["period"] == 2)
    is_in_first = position < np.where(data["id"] <= 500, 400, 25)
    data["region"] = np.where(is_in_first, 0, 1 + position % 8)
    assert "Poor overlap" in words(fit("y ~ et(d) | C(region)", data, method="or"))

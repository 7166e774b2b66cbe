"""inference="cr2" against plain HC2 and CR2, and the summary that sets it beside the default."""

import dask.dataframe as dd
import numpy as np
import pytest
from scipy import stats

import etdid
from designs import long_frame
from helpers import assert_same, exported, fit, quiet_fit, real_panel, rich_panel, words


def two_periods(change, moves, **columns):
    return long_frame(np.c_[0 * change, change], np.c_[0 * moves, moves], **columns)


def plain_cr2(y, moves, cluster):
    """Bell and McCaffrey's error of the slope in a regression on a constant and a dummy."""
    x = np.c_[np.ones(len(y)), moves]
    bread = np.linalg.inv(x.T @ x)
    residuals, variance = y - x @ bread @ x.T @ y, 0
    for rows in (cluster == c for c in np.unique(cluster)):
        values, vectors = np.linalg.eigh(np.eye(rows.sum()) - x[rows] @ bread @ x[rows].T)
        corrected = vectors / np.sqrt(values) @ vectors.T @ residuals[rows]
        variance += (bread @ x[rows].T @ corrected)[1] ** 2
    return np.sqrt(variance)


def test_without_clusters_it_is_welchs_test():
    moves = np.arange(30) < 4
    change = np.random.default_rng(0).standard_normal(30) * np.where(moves, 0.3, 1)
    data = two_periods(change, moves)
    row = fit("y ~ et(d)", data, inference="cr2").tidy().iloc[0]
    welch = stats.ttest_ind(change[moves], change[~moves], equal_var=False)
    assert row["std_error"] == pytest.approx(plain_cr2(change, moves, np.arange(30)))
    assert (row["df"], row["p_value"]) == pytest.approx((welch.df, welch.pvalue))
    assert row["borrowed_share"] == 0
    assert fit("y ~ et(d)", data).std_errors.item() > 1.25 * row["std_error"]


def test_with_clusters_of_unequal_size_it_is_bell_and_mccaffreys():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(12), rng.integers(2, 15, 12))
    change, moves = rng.standard_normal(len(cluster)) + rng.normal(size=12)[cluster], cluster < 4
    result = fit("y ~ et(d)", two_periods(change, moves, c=cluster), cluster="c", inference="cr2")
    assert result.std_errors.item() == pytest.approx(plain_cr2(change, moves, cluster))


def test_a_lone_mover_borrows_and_its_stayers_do_not():
    moves, change = np.arange(30) < 1, np.random.default_rng(0).standard_normal(30)
    row = fit("y ~ et(d)", two_periods(change, moves), inference="cr2").tidy().iloc[0]
    of_stayers = change[1:].var(ddof=1)
    assert row["std_error"] ** 2 * (1 - row["borrowed_share"]) == pytest.approx(of_stayers / 29)
    assert row["std_error"] ** 2 == pytest.approx(of_stayers * (1 + 1 / 29), rel=0.05)


def few_quiet_movers(n_movers=4):
    rng, moves = np.random.default_rng(0), np.arange(40) < n_movers
    y = rng.standard_normal((40, 5)) * np.where(moves, 0.2, 1)[:, None]
    return long_frame(y, moves[:, None] & (np.arange(5) > 2))


def both_errors(result):
    """The errors in the summary's headline, the default's and then CR2's."""
    line = words(result).split("Std. error: ")[1].split(' under inference="cr2"')[0].split()
    return float(line[0]), float(line[-1])


def test_the_summary_gives_both_errors_only_if_borrowing_matters():
    data = few_quiet_movers()
    fits = [fit("y ~ et(d)", data, inference=kind) for kind in ("adjusted", "cr2")]
    for step in (lambda f: f.aggregate("pooled"), lambda f: f.aggregate("event_time").average()):
        expected = [step(result).std_errors.item() for result in fits]
        assert both_errors(step(fits[0])) == pytest.approx(expected, abs=5e-4)
    lone = fit("y ~ et(d)", few_quiet_movers(1))  # It borrows as much under "cr2".
    for result in (fits[1], lone, fit("y ~ et(d)", etdid.simulate())):
        assert "Std. error:" not in words(result)


def test_both_errors_on_a_panel_with_heavy_tails():
    data = real_panel("insurance.csv.gz").query("sector == 0").eval("g = 2003 * treatment")
    formula, keys = "checksaving_ratio ~ et(since(g))", {"unit": "hhno", "time": "year"}
    fits = [quiet_fit(formula, data, inference=kind, **keys) for kind in ("adjusted", "cr2")]
    expected = [result.aggregate("pooled").std_errors.item() for result in fits]
    assert both_errors(fits[0]) == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ et(d) | x", {"weights": "w", "cluster": "state"}),
        ("y ~ et(d, eligible=q)", {"cluster": "state"}),
        ("y ~ et(d)", {"unit": "state", "repeats": "respondents"}),
    ],
)
def test_it_serves_wherever_the_default_does(formula, options):
    data = rich_panel(500).eval("q = id % 2").eval("d = (state < 8) * (period > 2 + state % 2)")
    default, study, on_dask = (
        fit(formula, frame, inference=kind, **options).aggregate("event_time")
        for frame, kind in ((data, "adjusted"), (data, "cr2"), (dd.from_pandas(data, 2), "cr2"))
    )
    table = default.tidy()
    own = table["std_error"] * np.sqrt(1 - table["borrowed_share"])
    np.testing.assert_allclose(study.std_errors, own)
    assert_same(study, on_dask, tolerance=1e-6)
    assert 0 < study.pretrend_test("wald").pval < 1
    assert study.sensitivity().tidy().notna().all(axis=None)
    assert "cr2 (with" in words(study) and all("CR2 errors" in text for text in exported(study))

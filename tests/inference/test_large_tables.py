"""The ways round a cells x cells matrix, each against the dense computation."""

import numpy as np
import pytest
from scipy import sparse

import etdid
from etdid import limits
from etdid.engine import arrays
from etdid.engine.sparse_rows import RowSum, combine
from etdid.inference import uncertainty
from helpers import assert_same, fit
from workloads import staggered

pytestmark = pytest.mark.filterwarnings("ignore::etdid.EtdidWarning")

FORMULA = "y ~ et(d) | x1"


def long_panel(n_units=90, n_periods=13):
    """Fewer units than cells, in clusters that mix the cohorts and share shocks."""
    data = staggered(n_units, n_periods).rename(columns={"time": "period"})
    data["state"] = data["id"] % 12
    shocks = np.random.default_rng(1).standard_normal((12, n_periods + 1))
    return data.assign(y=data["y"] + shocks[data["state"], data["period"]])


@pytest.fixture
def factored(monkeypatch):
    """Fits whose table keeps its scores, however small it is."""

    def make(data, **options):
        with monkeypatch.context() as patch:
            patch.setattr(uncertainty, "_SMALL_TABLE", 0)
            result = fit(FORMULA, data, **options)
            assert isinstance(
                result._estimates.estimate_uncertainty().joint, uncertainty.LowRankCovariance
            )
        return result

    return make


@pytest.mark.parametrize("cluster", [None, "state"])
@pytest.mark.parametrize("inference", ["adjusted", "analytic"])
def test_scores_as_the_factor_give_the_dense_covariance(factored, cluster, inference):
    options = {"cluster": cluster, "inference": inference, "n_boot": 40_000}
    dense, kept = fit(FORMULA, long_panel(), **options), factored(long_panel(), **options)
    assert_same(dense, kept, 1e-10, ["estimate", "std_error", "df"])
    np.testing.assert_allclose(kept.cov, dense.cov, atol=1e-10)
    gap = {"gap": " - ".join(dense.params.index[:2])}
    assert_same(dense.combine(gap), kept.combine(gap), 1e-10)

    error = kept._estimates.estimate_uncertainty().take(np.arange(0, len(dense.params), 2))
    draws, scaled = np.hstack(list(error.standard_draws())), error.joint.scores.T / error.std_error
    correlation = scaled.T @ scaled
    np.fill_diagonal(correlation, 1)
    # A mean product of two standard normals has a variance of at most 2 / draws.
    np.testing.assert_allclose(draws @ draws.T / 40_000, correlation, atol=5 * (2 / 40_000) ** 0.5)
    # Drawing what is borrowed independently costs little.
    wide, exact = (result.tidy().eval("band_high - band_low") for result in (kept, dense))
    assert (wide / exact).min() > 0.99 and (wide / exact).median() < 1.05


@pytest.mark.parametrize("cluster", [None, "state"])
def test_the_band_from_scores_depends_on_no_id_or_thread(factored, cluster):
    data, order = long_panel(), np.random.default_rng(0).permutation(100)
    renamed = data.assign(id=order[data["id"]], state=order[data["state"]])
    first = factored(data, cluster=cluster, n_jobs=1)
    assert_same(first, factored(renamed, cluster=cluster, n_jobs=2), 1e-7)


def test_past_the_limit_averages_work_and_the_table_of_cells_is_refused(monkeypatch):
    expected = fit(FORMULA, long_panel()).aggregate("event_time").tidy()
    monkeypatch.setattr(limits, "TABLE_ROWS", 100)
    result = fit(FORMULA, long_panel())
    assert result.aggregate("event_time").tidy().equals(expected)
    assert len(result.params) > 100 and result.summary()
    for ask in (result.tidy, result.pretrend_test, result.influence, lambda: result.cov):
        with pytest.raises(etdid.EtdidError, match="limit of 100 rows.*aggregate"):
            ask()


def test_matrices_in_strips(monkeypatch):
    monkeypatch.setattr(arrays, "_STRIP", 4)
    rng = np.random.default_rng(0)
    scores, rows, total = (
        rng.standard_normal((11, 30)),
        rng.permutation(13)[:11],
        np.zeros((13, 13)),
    )
    arrays.add_products(total, rows, scores)
    covariance = total[np.ix_(rows, rows)]
    np.testing.assert_allclose(covariance, scores @ scores.T, atol=1e-12)
    expected = np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance)))
    root = arrays.cholesky(covariance)
    np.testing.assert_allclose(root, expected, atol=1e-12)
    np.testing.assert_allclose(
        arrays.matrix_product(root, scores, lower=True), root @ scores, atol=1e-12
    )


@pytest.mark.parametrize("n_rows", [5, 60])
def test_rows_combined_in_parts(n_rows):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((n_rows, 90)) * (rng.random((n_rows, 90)) < 0.1)
    values, total, expected = rng.standard_normal((90, 3)), RowSum(n_rows, 3), 0
    for part, count in zip(np.split(rng.permutation(90), 3), (30, 1, 30), strict=True):
        total.add(*combine(sparse.csc_array(matrix), part, values[part[:count]]))
        expected += matrix[:, part] @ np.broadcast_to(values[part[:count]], (30, 3))
    rows, summed = total.total()
    assert set(rows) == set(np.flatnonzero(matrix.any(axis=1)))
    np.testing.assert_allclose(summed, expected[rows], atol=1e-12)

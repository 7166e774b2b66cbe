"""Tests of several estimates at once."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from etdid.engine import Array, ratio, row_dots
from etdid.errors import EtdidError, warn
from etdid.estimation.blocks import MOVERS
from etdid.inference.bands import draw_maxima, statistics, two_sided
from etdid.inference.uncertainty import Uncertainty

_TOO_THIN = "Test fewer at once, aggregate first, or use the sup-t test."


@dataclass(frozen=True, repr=False)
class TestResult:
    """A test's statistic `stat`, p-value `pval`, number of restrictions `df`, `kind` and `null`."""

    __test__ = False

    stat: float
    pval: float
    df: int
    kind: str
    null: str

    def __repr__(self) -> str:
        p_value = p_in_words(self.pval)
        return (
            f"{self.kind.capitalize()} test that {self.null}: statistic {self.stat:.3f}, {p_value}"
        )


def p_in_words(p_value: float) -> str:
    """A p-value as it reads in a sentence."""
    if p_value < 0.001:
        return "p < 0.001"
    return "p = --" if np.isnan(p_value) else f"p = {p_value:.3f}"


def sup_t_test(estimate: Array, uncertainty: Uncertainty, null: str) -> TestResult:
    """Reject where a uniform band over these rows alone would exclude zero."""
    statistic = statistics(estimate, uncertainty.std_error)
    worst = np.lexsort((-np.abs(statistic), two_sided(statistic, uncertainty.df)))[0]
    p_value = draw_maxima(uncertainty).p_values(statistic, uncertainty.df)[worst]
    return TestResult(abs(float(statistic[worst])), float(p_value), len(estimate), "sup-t", null)


@dataclass(frozen=True)
class Support:
    """What each row's variance rests on. Rows of one `family` share their movers."""

    family: Array
    mover_clusters: Array
    n_clusters: int


def wald_test(
    gap: Array, matrix: Array, uncertainty: Uncertainty, support: Support, null: str
) -> TestResult:
    """Test that `gap`, which is `matrix` times the estimates less their null values, is zero."""
    gap, matrix = _independent(gap, matrix)
    singular = f"The covariance of these {len(gap)} restrictions is singular. {_TOO_THIN}"
    if len(gap) >= support.n_clusters:
        raise EtdidError(singular)
    covariance = uncertainty.covariance()
    variance = matrix @ covariance @ matrix.T
    scale = ratio(1.0, np.sqrt(np.abs(np.diag(variance))))
    values, vectors = np.linalg.eigh(variance * scale * scale[:, None])
    noise_free = np.diag(variance) <= 1e-12 * (matrix**2 @ np.diag(covariance))
    if values[0] < 1e-9 or noise_free.any():
        raise EtdidError(singular)
    stat = float(((vectors.T @ (gap * scale)) ** 2 / values).sum())
    adjusted = uncertainty.settings.kind == "adjusted"
    movers = (
        np.where(uncertainty.borrowed[MOVERS] > 0, support.n_clusters, support.mover_clusters) - 1
    )
    sizes, dfs = _blocks(matrix, covariance, uncertainty.df if adjusted else movers, support.family)
    if (sizes >= dfs + 1).any():
        raise EtdidError(
            f"There are too few movers for a Wald test of these estimates. {_TOO_THIN}"
        )
    if adjusted:
        p_value = _hotelling_sum(stat, sizes, dfs, uncertainty)
        p_value = max(p_value, _hotelling(stat, len(gap), support.n_clusters - 1) * (len(gap) > 1))
    else:
        p_value = float(special.chdtrc(len(gap), stat))
        if (dfs < 5 * (sizes - 1)).any():
            warn('With so few movers the Wald test rejects too often. Use inference="adjusted".')
    return TestResult(stat, p_value, len(gap), "wald", null)


def _independent(gap: Array, matrix: Array) -> tuple[Array, Array]:
    """Drop restrictions that others imply, and refuse those that contradict them."""
    touched = matrix != 0
    if touched.any(axis=1).all() and touched.sum(axis=0).max() == 1:  # No two share an estimate.
        return gap, matrix
    rank = np.linalg.matrix_rank(matrix)
    if rank == len(matrix):
        return gap, matrix
    if rank == 0 or not np.allclose(matrix @ np.linalg.lstsq(matrix, gap)[0], gap):
        raise EtdidError("The restrictions are empty or contradict one another. Check them.")
    ranks = [np.linalg.matrix_rank(matrix[: i + 1]) for i in range(len(matrix))]
    kept = np.diff(ranks, prepend=0) > 0
    return gap[kept], matrix[kept]


def combined_df(matrix: Array, covariance: Array, df: Array, family: Array) -> Array:
    """Satterthwaite's df for each combination of rows. A family of rows has the least of theirs."""
    parts, least = [], []
    for rows in (np.flatnonzero(family == name) for name in np.unique(family)):
        part = matrix[:, rows]
        parts.append(row_dots(part @ covariance[np.ix_(rows, rows)], part))
        least.append(np.where(part != 0, df[rows], np.inf).min(axis=1))
    spread = (ratio(parts, np.sum(parts, axis=0)) ** 2 / np.array(least)).sum(axis=0)
    return np.where(spread > 0, ratio(1.0, spread), np.inf)


def _blocks(matrix: Array, covariance: Array, df: Array, family: Array) -> tuple[Array, Array]:
    """Group restrictions that share movers. Returns each group's size and degrees of freedom."""
    from scipy.sparse.csgraph import connected_components

    each = np.minimum(combined_df(matrix, covariance, df, family), 1e12)
    touches = np.array([matrix[:, family == name].any(axis=1) for name in np.unique(family)]) * 1.0
    count, block = connected_components(touches.T @ touches, directed=False)
    return np.bincount(block), np.array([each[block == b].min() for b in range(count)])


def _hotelling(stat: float, size: int, df: float) -> float:
    left = df - size + 1
    return float(special.fdtrc(size, left, stat * left / (df * size)))


def _hotelling_sum(stat: float, sizes: Array, dfs: Array, uncertainty: Uncertainty) -> float:
    """Refer the statistic to a sum of independent Hotelling T-squares, one for each group."""
    if len(sizes) == 1:
        return _hotelling(stat, sizes[0], dfs[0])
    rng, count = uncertainty.settings.generator(2), max(uncertainty.settings.n_boot, 20_000)
    total = np.zeros(count)
    for size, df in zip(sizes, dfs, strict=True):
        total += (
            df
            * rng.chisquare(size, count)
            / np.maximum(rng.chisquare(df - size + 1, count), 1e-200)
        )
    return max(float(np.mean(total >= stat)), float(special.chdtrc(sizes.sum(), stat)))

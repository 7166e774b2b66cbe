"""Tests of several estimates at once."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from etdid.engine import Array, ratio, row_dots
from etdid.errors import EtdidError, warn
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
    """Test that `gap`, which is `matrix` times the estimates less their null values, is zero.

    The restrictions must be `independent`, and two or more.
    """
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
    return TestResult(
        stat, _wald_p_value(stat, matrix, covariance, uncertainty, support), len(gap), "wald", null
    )


def t_test(gap: Array, uncertainty: Uncertainty, null: str) -> TestResult:
    """Test one restriction, whose own `uncertainty` is given. The statistic is t squared."""
    statistic = statistics(gap, uncertainty.std_error)
    p_value = two_sided(statistic, uncertainty.df).item()
    return TestResult(statistic.item() ** 2, p_value, 1, "wald", null)


def _wald_p_value(
    stat: float, matrix: Array, covariance: Array, uncertainty: Uncertainty, support: Support
) -> float:
    """Refuse a test that so few movers cannot support, or else find the statistic's p-value."""
    too_few = EtdidError(
        f"There are too few movers for a Wald test of these estimates. {_TOO_THIN}"
    )
    block = _blocks(matrix, support.family)
    sizes = np.bincount(block)
    blocks = [block == b for b in range(len(sizes))]

    def df_of_each(row_df: Array) -> Array:
        return np.minimum(combined_df(matrix, covariance, row_df, support.family), 1e12)

    if uncertainty.effective_movers is not None:
        dfs = sizes / np.bincount(block, 1 / df_of_each(uncertainty.df))  # Harmonic means.
        of_each = np.where(matrix != 0, uncertainty.effective_movers, np.inf).min(axis=1)
        movers = np.round([np.median(of_each[chosen]) for chosen in blocks])
        # With as many restrictions as movers, their own covariance is singular, and the test rests
        # on what is borrowed. That leaves it any power only if its degrees of freedom are ample.
        if ((sizes >= dfs + 1) | ((sizes >= movers) & (sizes > (dfs + 1) / 2))).any():
            raise too_few
        whole = _hotelling(stat, len(matrix), support.n_clusters - 1)
        return max(_hotelling_sum(stat, sizes, dfs, uncertainty), whole)

    borrows = False if uncertainty.unseen_share is None else uncertainty.unseen_share > 0
    of_each = df_of_each(np.where(borrows, support.n_clusters, support.mover_clusters) - 1)
    dfs = np.array([of_each[chosen].min() for chosen in blocks])
    if (sizes >= dfs + 1).any():
        raise too_few
    if (dfs < 5 * (sizes - 1)).any():
        warn('With so few movers the Wald test rejects too often. Use inference="adjusted".')
    if np.isinf(df := float(uncertainty.df.min())):
        return float(special.chdtrc(len(matrix), stat))
    return _hotelling(stat, len(matrix), df)


def independent(gap: Array, matrix: Array) -> tuple[Array, Array]:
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


def _blocks(matrix: Array, family: Array) -> Array:
    """Number the groups of restrictions that share movers, and return each restriction's."""
    from scipy.sparse.csgraph import connected_components

    touches = np.array([matrix[:, family == name].any(axis=1) for name in np.unique(family)]) * 1.0
    return np.asarray(connected_components(touches.T @ touches, directed=False)[1])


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

"""P-values, pointwise intervals and uniform bands, all from one Uncertainty."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from etdid.engine import Array, each, ratio
from etdid.inference.bootstrap import max_t
from etdid.inference.matrices import cholesky, times
from etdid.inference.uncertainty import Uncertainty

_CHUNK_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Maxima:
    """Sorted draws of the largest |t| in a table, on the normal scale.

    Simulation noise is kept within what theory allows: a uniform p-value is at least the
    pointwise one, and under normal draws at most Bonferroni's.
    """

    draws: Array
    bonferroni: float

    def p_values(self, statistic: Array, df: Array) -> Array:
        """How often the largest statistic is as extreme as each of these."""
        pointwise = two_sided(statistic, df)
        normal = np.where(np.isinf(df), np.abs(statistic), -special.ndtri(pointwise / 2))
        simulated = 1 - np.searchsorted(self.draws, normal) / len(self.draws)
        with np.errstate(invalid="ignore"):
            bounded = np.fmin(simulated.round(12), pointwise * self.bonferroni)
        return np.asarray(np.maximum(bounded, pointwise))

    def critical(self, level: float) -> float:
        """The normal |t| beyond which a uniform p-value is below 1 - level."""
        alpha, size = 1 - level, len(self.draws)
        quantile = self.draws[size - max(1, math.ceil(round(alpha * size, 9)))]
        return float(np.clip(quantile, *-special.ndtri([alpha / 2, alpha / 2 / self.bonferroni])))


def draw_maxima(uncertainty: Uncertainty) -> Maxima:
    """From the bootstrap's draws, or from normal draws with the rows' correlation."""
    size = len(uncertainty.df)
    if not size:
        return Maxima(np.zeros(1), 1)
    if uncertainty.is_bootstrap:
        return Maxima(np.sort(max_t(uncertainty.matrix, uncertainty.std_error)), math.inf)
    largest = [np.abs(draws).max(axis=0) for draws in standard_draws(uncertainty)]
    return Maxima(np.sort(np.concatenate(largest)), size)


def standard_draws(uncertainty: Uncertainty) -> Iterator[Array]:
    """Draws of the rows' errors over their standard errors, as (rows, draws), a few at a time."""
    scale = ratio(1.0, uncertainty.std_error)
    settings, size = uncertainty.settings, len(scale)
    if uncertainty.is_bootstrap:
        return iter([uncertainty.matrix * scale[:, None]])
    if uncertainty.added is None:
        correlation = uncertainty.matrix * scale
        correlation *= scale[:, None]
        np.fill_diagonal(correlation, 1)
        root, rest = cholesky(correlation), None
    else:
        root, rest = uncertainty.matrix, uncertainty.added.root()
    step = max(256, _CHUNK_ENTRIES // size)

    def chunk(start: int) -> Array:
        rng = settings.generator(0, start)
        noise = rng.standard_normal((min(step, settings.n_boot - start), root.shape[1])).T
        draws = times(root, noise, lower=rest is None)
        if rest is not None:
            rest.add_to(draws, rng)
            draws *= scale[:, None]
        return draws

    return each(chunk, range(0, settings.n_boot, step), "Bands")


def statistics(estimate: Array, std_error: Array) -> Array:
    """t statistics. Without any noise, a zero estimate has t = 0 and any other is infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(estimate == 0, 0.0, estimate / std_error)


def two_sided(statistic: Array, df: Array) -> Array:
    """P-values from the t distribution, which is the normal at infinite df."""
    return np.asarray(2 * special.stdtr(np.minimum(df, 1e15), -np.abs(statistic)))


def critical_values(level: float, df: Array) -> Array:
    """Each row's pointwise critical value."""
    return on_t_scale(special.ndtri((1 + level) / 2), df)


def on_t_scale(normal: float, df: Array) -> Array:
    """The t quantiles that leave the same tail as a normal one."""
    return np.where(df > 1e9, normal, -special.stdtrit(np.minimum(df, 1e9), special.ndtr(-normal)))


def pointwise_columns(
    estimate: Array, std_error: Array, df: Array, level: float
) -> dict[str, Array]:
    """The tidy table's numbers that treat each row on its own."""
    statistic = statistics(estimate, std_error)
    half = std_error * critical_values(level, df)
    return {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": statistic,
        "df": df,
        "p_value": two_sided(statistic, df),
        "conf_low": estimate - half,
        "conf_high": estimate + half,
    }


def band_columns(estimate: Array, uncertainty: Uncertainty, level: float) -> dict[str, Array]:
    """The tidy table's numbers that treat the rows together."""
    std_error, df = uncertainty.std_error, uncertainty.df
    maxima = draw_maxima(uncertainty)
    half = std_error * on_t_scale(maxima.critical(level), df)
    return {
        "p_uniform": maxima.p_values(statistics(estimate, std_error), df),
        "band_low": estimate - half,
        "band_high": estimate + half,
    }

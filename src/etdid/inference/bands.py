"""P-values, pointwise intervals and uniform bands for the rows of a table.

Row i has an estimate b_i, a standard error se_i and degrees of freedom df_i. Its pointwise interval
is b_i +/- se_i * (the t quantile at df_i). The uniform band has the same form, with a larger
critical value so that it covers every row at once. That value is a quantile of max_i |Z_i|, where Z
is a draw of the rows' errors, each divided by its standard error.

Rows differ in their degrees of freedom, so the quantile is found on the normal scale. Each row then
takes the t quantile that leaves the same probability in the tail.

`pointwise_columns` and `band_columns` give the numbers of a tidy table. The tests and the power
curve also use the functions beneath them.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from etdid.engine import Array
from etdid.inference.uncertainty import Uncertainty

# Above this many degrees of freedom, a t quantile is replaced by the normal one.
_NORMAL_DF = 1e9
# Stands in for infinite degrees of freedom in the t distribution function.
_LARGEST_DF = 1e15


def pointwise_columns(
    estimate: Array, std_error: Array, df: Array, level: float
) -> dict[str, Array]:
    """Return the columns of a tidy table that treat each row on its own.

    They are estimate, std_error, statistic, df, p_value, conf_low and conf_high.
    """
    statistic = t_statistics(estimate, std_error)
    half_width = std_error * critical_values(level, df)
    return {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": statistic,
        "df": df,
        "p_value": two_sided_p_values(statistic, df),
        "conf_low": estimate - half_width,
        "conf_high": estimate + half_width,
    }


def band_columns(estimate: Array, uncertainty: Uncertainty, level: float) -> dict[str, Array]:
    """Return the columns of a tidy table that hold for all its rows at once.

    They are p_uniform, band_low and band_high.
    """
    std_error, df = uncertainty.std_error, uncertainty.df
    maxima = draw_maxima(uncertainty)
    half_width = std_error * on_t_scale(maxima.critical(level), df)
    return {
        "p_uniform": maxima.p_values(t_statistics(estimate, std_error), df),
        "band_low": estimate - half_width,
        "band_high": estimate + half_width,
    }


@dataclass(frozen=True)
class Maxima:
    """The simulated distribution of the largest |t| in a table, on the normal scale.

    Simulation noise is kept within what theory allows: a uniform p-value is at least the pointwise
    one, and under normal draws it is at most Bonferroni's.

    Attributes
    ----------
    draws : (draws,) array
        The draws of max_i |Z_i|, in increasing order.
    bonferroni_factor : float
        The most that a uniform p-value may be, as a multiple of the pointwise one. It is the number
        of rows if the draws are normal, and infinite if they come from a bootstrap.
    """

    draws: Array
    bonferroni_factor: float

    def p_values(self, statistic: Array, df: Array) -> Array:
        """Return each row's uniform p-value: the share of the draws that reach its |t|.

        Each |t| is first converted to the normal value that has the same pointwise p-value.
        """
        pointwise = two_sided_p_values(statistic, df)
        on_normal_scale = np.where(np.isinf(df), np.abs(statistic), -special.ndtri(pointwise / 2))
        simulated = 1 - np.searchsorted(self.draws, on_normal_scale) / len(self.draws)
        with np.errstate(invalid="ignore"):  # Zero times infinity is NaN, which fmin passes over.
            capped = np.fmin(simulated.round(12), pointwise * self.bonferroni_factor)
        return np.maximum(capped, pointwise)

    def critical(self, level: float) -> float:
        """Return the |t|, on the normal scale, past which a uniform p-value is below 1 - level."""
        alpha = 1 - level
        n_draws = len(self.draws)
        # Without the rounding, (1 - 0.95) * 5000 would be just over 250, and count as 251.
        n_in_tail = max(1, math.ceil(round(alpha * n_draws, 9)))
        pointwise, bonferroni = -special.ndtri([alpha / 2, alpha / 2 / self.bonferroni_factor])
        return float(np.clip(self.draws[n_draws - n_in_tail], pointwise, bonferroni))


def draw_maxima(uncertainty: Uncertainty) -> Maxima:
    """Return draws of the largest |t| among a table's rows.

    Under the bootstrap this is step 3 of the paper's Procedure 4.1. Otherwise the draws come from
    the normal distribution that has the rows' correlations.
    """
    n_rows = len(uncertainty.df)
    if not n_rows:
        return Maxima(draws=np.zeros(1), bonferroni_factor=1)
    largest = [np.abs(draws).max(axis=0) for draws in uncertainty.standard_draws()]
    return Maxima(
        draws=np.sort(np.concatenate(largest)),
        bonferroni_factor=n_rows if uncertainty.joint.is_normal else math.inf,
    )


def t_statistics(estimate: Array, std_error: Array) -> Array:
    """Return estimate / std_error. Without noise, a zero gives 0 and any other value infinity."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(estimate == 0, 0.0, estimate / std_error)


def two_sided_p_values(statistic: Array, df: Array) -> Array:
    """Return P(|T| >= |statistic|), where T has a t distribution, or a normal if df is infinite."""
    return 2 * special.stdtr(np.minimum(df, _LARGEST_DF), -np.abs(statistic))


def critical_values(level: float, df: Array) -> Array:
    """Return each row's two-sided pointwise critical value: at 0.95 and infinite df, 1.96."""
    return on_t_scale(special.ndtri((1 + level) / 2), df)


def on_t_scale(normal: float, df: Array) -> Array:
    """Return, for each df, the t quantile that leaves the same tail as the value `normal`.

    For example, the normal value 1.96 becomes 2.23 at 10 degrees of freedom.
    """
    t_quantile = -special.stdtrit(np.minimum(df, _NORMAL_DF), special.ndtr(-normal))
    return np.where(df > _NORMAL_DF, normal, t_quantile)

"""The power of the sup-t pre-trend test against a linear trend, by simulation."""

import numpy as np
from scipy import special

from etdid.engine import Array, ratio
from etdid.inference.bands import draw_maxima, on_t_scale
from etdid.inference.uncertainty import Uncertainty

# The noise in a standard error is drawn from this many evenly spaced quantiles of its distribution.
_N_QUANTILES = 200
# Stands in for infinite degrees of freedom, at which the chi-square quantile is undefined.
_LARGEST_DF = 1e7
# The number of the fit's random stream for these draws. Bands and Wald tests use other numbers.
_RANDOM_STREAM = 3


class PowerCurve:
    """The chance that the sup-t test rejects, as a function of the slope of a linear trend.

    Under a trend of slope g, the test passes if in every pre-trend row i

        |Z_i + g * drift_i / se_i| <= c_i * S_i,

    where Z_i is the row's error divided by its standard error se_i, drift_i is what a trend of 1 a
    period adds to the row, c_i is the test's critical value on the row's t scale, and
    S_i = sqrt(chi2(df_i) / df_i) is the ratio of the estimated standard error to the true one.

    Each inequality holds over an interval of g. So each draw of Z and S passes over one interval,
    and the ends of those intervals give the power at every slope. A row without drift passes at
    every slope or at none, and in the second case the draw's interval is empty.

    Parameters
    ----------
    level : float
        One minus the size of the test.
    """

    def __init__(self, uncertainty: Uncertainty, drift: Array, level: float) -> None:
        noise = np.hstack(list(uncertainty.standard_draws()))  # Z, as (rows, draws)
        error_ratios = _draw_error_ratios(uncertainty, n_draws=noise.shape[1])
        critical = on_t_scale(draw_maxima(uncertainty).critical(level), uncertainty.df)
        limit = critical[:, None] * error_ratios

        # Flip the sign of the rows that drift down, so that the trend raises every t statistic.
        noise[drift < 0] *= -1
        shift = ratio(np.abs(drift), uncertainty.std_error)[:, None]
        drifts = shift[:, 0] > 0
        self._lowest_passing = ((-limit - noise)[drifts] / shift[drifts]).max(axis=0)
        self._highest_passing = ((limit - noise)[drifts] / shift[drifts]).min(axis=0)
        always_rejects = (np.abs(noise[~drifts]) > limit[~drifts]).any(axis=0)
        self._highest_passing[always_rejects] = -np.inf

    def power_at(self, slopes: Array) -> Array:
        """Return the share of the draws in which the test rejects, for each of the slopes."""
        column = slopes[:, None]
        passes = (self._lowest_passing <= column) & (column <= self._highest_passing)
        return 1 - passes.mean(axis=1)

    def find_slope(self, power: float) -> float:
        """Return the least slope, 0 or more, at which the test has the given power.

        The power rises only where a draw stops passing, so the search bisects over those slopes.
        It returns the largest of them if none has enough power.
        """
        candidates = np.sort(np.r_[0, self._highest_passing[self._highest_passing > 0]])
        low, high = 0, len(candidates) - 1
        while low < high:
            middle = (low + high) // 2
            if self.power_at(candidates[middle : middle + 1])[0] >= power:
                high = middle
            else:
                low = middle + 1
        return float(candidates[low])


def _draw_error_ratios(uncertainty: Uncertainty, n_draws: int) -> Array:
    """Return draws of sqrt(chi2(df) / df) for each row's df, as (rows, draws).

    The rows' standard errors err together, since they rest on the same clusters. So within one
    draw every row takes the same quantile of its own distribution.
    """
    probabilities = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    df = np.minimum(uncertainty.df, _LARGEST_DF)[:, None]
    quantiles = np.sqrt(special.chdtri(df, probabilities) / df)
    rng = uncertainty.options.generator(_RANDOM_STREAM)
    return quantiles[:, rng.integers(_N_QUANTILES, size=n_draws)]

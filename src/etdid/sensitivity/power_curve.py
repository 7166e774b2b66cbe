"""The power of the sup-t pre-trend test against a linear trend."""

import numpy as np
from scipy import special

from etdid.engine import Array, ratio
from etdid.inference.bands import draw_maxima, on_t_scale
from etdid.inference.uncertainty import Uncertainty


class PowerCurve:
    """`signal` is what a trend of 1 a period would add to each row of `uncertainty`."""

    def __init__(self, uncertainty: Uncertainty, signal: Array, level: float) -> None:
        settings, df = uncertainty.settings, uncertainty.df
        noise = np.hstack(list(uncertainty.standard_draws()))
        # The rows' standard errors err together, since they rest on the same clusters.
        chances = (np.arange(200) + 0.5) / 200
        finite = np.minimum(df, 1e7)[:, None]
        errors = np.sqrt(special.chdtri(finite, chances) / finite)
        drawn = settings.generator(3).integers(len(chances), size=noise.shape[1])
        limit = on_t_scale(draw_maxima(uncertainty).critical(level), df)[:, None] * errors[:, drawn]
        shift = ratio(np.abs(signal), uncertainty.std_error)[:, None]
        moved = shift[:, 0] > 0
        noise *= np.sign(signal)[:, None] + ~moved[:, None]
        # Each draw passes the test over one range of slopes.
        self._lowest = ((-limit - noise)[moved] / shift[moved]).max(axis=0)
        self._highest = ((limit - noise)[moved] / shift[moved]).min(axis=0)

    def power(self, slopes: Array) -> Array:
        """How often the test rejects at each slope."""
        passes = (self._lowest <= slopes[:, None]) & (slopes[:, None] <= self._highest)
        return np.asarray(1 - passes.mean(axis=1))

    def slope(self, power: float) -> float:
        """The least slope from which on the test rejects that often."""
        slopes = np.sort(np.r_[0, self._highest[self._highest > 0]])
        low, high = 0, len(slopes) - 1
        while low < high:
            middle = (low + high) // 2
            if self.power(slopes[middle : middle + 1])[0] >= power:
                high = middle
            else:
                low = middle + 1
        return float(slopes[low])

"""Draw a panel from the Monte Carlo design of Yanagi (2023), Appendix D."""

import numpy as np
import pandas as pd

from etdid.engine import explaining_memory
from etdid.errors import check_whole


def simulate(n_units: int = 1000, n_periods: int = 4, *, seed: int | None = 0) -> pd.DataFrame:
    """Draw a panel from the paper's Monte Carlo design.

    Nobody is treated in period 1. After that, treatment switches on and off, and is likelier
    for units with a high `x` or a high unit effect. With T periods, a unit first treated in period
    e gains (t + T - e) / T in each period t from e on. The outcome's trend is linear in `x`, so
    trends are parallel only given `x`.

    Parameters
    ----------
    seed : int or None, default 0
        The same seed gives the same panel. None draws afresh.

    Returns
    -------
    DataFrame
        A row for each unit and period, with the columns `id` and `period` (both counted from 1),
        `y` (the outcome), `d` (the treatment, 0 or 1), `x` (a covariate that is fixed for a unit)
        and `effect` (the true effect in that row).

    Examples
    --------
    >>> import etdid
    >>> data = etdid.simulate(100, 3)
    >>> data.shape
    (300, 6)
    >>> data.columns.tolist()
    ['id', 'period', 'y', 'd', 'x', 'effect']
    """
    check_whole("n_units", n_units, 1, allow_bool=True)
    check_whole("n_periods", n_periods, 2)
    if seed is not None:
        check_whole("seed", seed, 0, allow_bool=True)
    with explaining_memory(lambda: "Ask for fewer units or periods."):
        return _draw_panel(n_units, n_periods, np.random.default_rng(seed))


def _draw_panel(n_units: int, n_periods: int, rng: np.random.Generator) -> pd.DataFrame:
    period = np.arange(1, n_periods + 1)
    x, unit_effect = rng.standard_normal((2, n_units, 1))
    threshold, noise, extra_noise = rng.standard_normal((3, n_units, n_periods))

    treatment_index = x - 1 + unit_effect + period / n_periods
    treated = (treatment_index >= threshold) & (period > 1)
    treated_so_far = treated.cumsum(axis=1) > 0
    first_treated = treated.argmax(axis=1, keepdims=True) + 1
    effect = treated_so_far * (period + n_periods - first_treated) / n_periods
    outcome = x * period + unit_effect + period + effect + noise + extra_noise
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(1, n_units + 1), n_periods),
            "period": np.tile(period, n_units),
            "y": outcome.ravel(),
            "d": treated.ravel().astype(int),
            "x": np.repeat(x, n_periods),
            "effect": effect.ravel(),
        }
    )

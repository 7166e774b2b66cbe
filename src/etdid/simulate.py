"""The Monte Carlo design of Yanagi (2023), Appendix D."""

import numpy as np
import pandas as pd

from etdid.errors import check_whole


def simulate(n_units: int = 1000, n_periods: int = 4, *, seed: int | None = 0) -> pd.DataFrame:
    """Draw a panel from the paper's Monte Carlo design.

    Nobody is treated in period 1. After that, treatment switches on and off, and is likelier
    for units with a high `x` or a high unit effect. A unit first treated in period e gains
    (t + T - e) / T in each period t from e on. The outcome's trend is linear in `x`.

    Parameters
    ----------
    n_units, n_periods : int
        The panel's size.
    seed : int or None
        None draws afresh.

    Returns
    -------
    DataFrame
        Columns `id`, `period`, `y`, `d`, `x` and `effect`, the true effect in that row.
    """
    check_whole("n_units", n_units, 1, allow_bool=True)
    check_whole("n_periods", n_periods, 2)
    if seed is not None:
        check_whole("seed", seed, 0, allow_bool=True)
    rng = np.random.default_rng(seed)
    period = np.arange(1, n_periods + 1)
    x, unit_effect = rng.standard_normal((2, n_units, 1))
    choice, noise, extra_noise = rng.standard_normal((3, n_units, n_periods))
    treated = (x - 1 + unit_effect + period / n_periods >= choice) & (period > 1)
    first = treated.argmax(axis=1, keepdims=True) + 1
    effect = (treated.cumsum(axis=1) > 0) * (period + n_periods - first) / n_periods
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

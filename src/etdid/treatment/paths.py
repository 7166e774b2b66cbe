"""The effective treatment E_it of each unit in each period, and the means to compute it.

A rule returns its effective treatments as `Paths`. The functions after that class are the steps
that several rules share.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etdid.engine import Array

# The code of an effective treatment that cannot be told, as when a treatment is missing. A unit
# with this code in t or s is neither a mover nor a stayer, as the paper defines them.
UNKNOWN = -1


@dataclass(frozen=True)
class Paths:
    """The effective treatments of some units in every period, stored as small integer codes.

    The values that an effective treatment can take, other than 0, are its *levels*. With the levels
    [0.5, 2.5], the path E = 0, 2.5, 2.5, NaN is stored as the codes 0, 2, 2, UNKNOWN.

    Attributes
    ----------
    codes : array of shape (periods, units)
        0 for a comparison unit, c >= 1 for the effective treatment `levels[c - 1]`, or UNKNOWN.
    levels : array of shape (levels,)
        The nonzero effective treatments, sorted. Not all of them need occur.
    history : tuple of arrays of shape (periods, units)
        Whatever else the rule needs to tell movers and stayers. It is empty for most rules.
    """

    codes: Array
    levels: Array
    history: tuple[Array, ...] = ()

    @classmethod
    def of(cls, values: Array) -> "Paths":
        """Return the paths of effective treatments given as (periods, units), NaN where unknown."""
        levels = np.sort(pd.unique(values.ravel()))
        levels = levels[(levels != 0) & ~np.isnan(levels)]
        codes = np.where(values == 0, 0, np.searchsorted(levels, values) + 1)
        codes[np.isnan(values)] = UNKNOWN
        return cls(codes.astype(code_type(len(levels))), levels)

    def take(self, units: Array) -> "Paths":
        """Return the paths of the units at these positions."""
        history = tuple(array.take(units, axis=1) for array in self.history)
        return replace(self, codes=self.codes.take(units, axis=1), history=history)

    def are_alike(self) -> bool:
        """Return whether all the units have the same codes and the same history."""
        return all((array == array[:, :1]).all() for array in (self.codes, *self.history))

    def recoded(self, levels: Array) -> "Paths":
        """Return the same paths, coded by a sorted array of levels that includes their own.

        Each shard of the data may find different levels. Recoding by their union gives a code the
        same meaning in every shard.
        """
        if np.array_equal(levels, self.levels):
            return self
        # Indexed by the old code. UNKNOWN is -1, and so picks the last entry.
        new_code = np.r_[0, np.searchsorted(levels, self.levels) + 1, UNKNOWN]
        new_code = new_code.astype(code_type(len(levels)))
        return replace(self, codes=new_code[self.codes], levels=levels)


def code_type(n_levels: int) -> type[np.signedinteger]:
    """Return a small integer type that holds the codes from UNKNOWN to `n_levels`.

    Every pass over the data compares codes to find movers and stayers, so narrow ones save time.
    """
    if n_levels < 2**7 - 1:
        return np.int8
    if n_levels < 2**15 - 1:
        return np.int16
    return np.int32


def treated_and_unknown(treatment: Array) -> tuple[Array, Array]:
    """Return where units are treated, and where that is unknown, each as (periods, units).

    `treatment` is (treatments, periods, units), with NaN where it is missing. A unit is treated if
    any of its treatments is nonzero. If none is but one is missing, its status is unknown.
    """
    missing = np.isnan(treatment)
    treated = ((treatment != 0) & ~missing).any(axis=0)
    unknown = missing.any(axis=0) & ~treated
    return treated, unknown


def running_total(treatment: Array, steps: Array, stop_at: int) -> Array:
    """Return (periods, units) codes that start at 0 and rise by `steps[t]` in each treated period.

    A unit's code stays fixed once it is `stop_at` or more. If its treatment is missing before then,
    the code is UNKNOWN from that period on. For the treatment 0, 1, 0, 1::

        steps        stop_at   codes        rule
        1, 1, 1, 1   1         0, 1, 1, 1   "once"
        1, 2, 3, 4   1         0, 2, 2, 2   "event"
        1, 1, 1, 1   4         0, 1, 1, 2   "number"

    `treatment` is (treatments, periods, units), and `steps` is (periods,).
    """
    treated, unknown = treated_and_unknown(treatment)
    n_periods, n_units = treated.shape
    codes = np.zeros((n_periods, n_units), dtype=code_type(n_periods))
    current = np.zeros(n_units, dtype=codes.dtype)
    for t, step in enumerate(steps.astype(codes.dtype)):
        can_change = (current >= 0) & (current < stop_at)
        current += (can_change & treated[t]) * step
        current[can_change & unknown[t]] = UNKNOWN
        codes[t] = current
    return codes

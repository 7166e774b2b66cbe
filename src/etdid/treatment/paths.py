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
        history = tuple(array.take(units, axis=1) for array in self.history)
        return replace(self, codes=self.codes.take(units, axis=1), history=history)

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


def count_treated_periods(treatment: Array, cap: int) -> Array:
    """Return (periods, units) codes that count each unit's treated periods so far, up to `cap`.

    After a missing treatment the count is UNKNOWN, until the known periods alone reach the cap. So
    with a cap of 1, the treatment 0, NaN, 0, 1 has the codes 0, UNKNOWN, UNKNOWN, 1.
    """
    treated, unknown = treated_and_unknown(treatment)
    codes = np.zeros(treated.shape, dtype=code_type(len(treated)))
    count, had_gap = codes[0].copy(), unknown[0].copy()
    for t in range(len(codes)):
        count += treated[t] & (count < cap)
        had_gap |= unknown[t]
        codes[t] = count
        codes[t, had_gap & (count < cap)] = UNKNOWN
    return codes


def first_treated_period(treatment: Array) -> Array:
    """Return (periods, units) codes that are 0, and then the first treated period, counted from 1.

    If a unit's treatment is missing before then, the code is UNKNOWN from that period on.
    """
    treated, unknown = treated_and_unknown(treatment)
    codes = np.zeros(treated.shape, dtype=code_type(len(treated)))
    current = codes[0].copy()
    for t, date in enumerate(np.arange(1, len(codes) + 1, dtype=codes.dtype)):
        is_waiting = current == 0
        current += (is_waiting & treated[t]) * date
        current[is_waiting & unknown[t]] = UNKNOWN
        codes[t] = current
    return codes


def last_known_status(treatment: Array) -> tuple[Array, Array]:
    """Return where units are treated, and where they were untreated when last seen before then."""
    treated, unknown = treated_and_unknown(treatment)
    was_untreated = np.zeros_like(treated)
    for t in range(1, len(treated)):
        was_untreated[t] = np.where(unknown[t - 1], was_untreated[t - 1], ~treated[t - 1])
    return treated, was_untreated

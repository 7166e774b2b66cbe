"""Effective treatments, for each unit and period."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etdid.engine import Array

UNKNOWN = -1


@dataclass(frozen=True)
class Paths:
    """`codes` is (periods, units): UNKNOWN, 0 for the comparison group, or c for `levels[c - 1]`.

    A rule that needs more than the codes to tell movers and stayers keeps it in `history`,
    as further (periods, units) arrays.
    """

    codes: Array
    levels: Array
    history: tuple[Array, ...] = ()

    @classmethod
    def of(cls, values: Array) -> "Paths":
        """Number the values of a rule, which are NaN where they are unknown."""
        levels = np.sort(pd.unique(values.ravel()))
        levels = levels[(levels != 0) & ~np.isnan(levels)]
        codes = np.where(values == 0, 0, np.searchsorted(levels, values) + 1)
        codes[np.isnan(values)] = UNKNOWN
        return cls(codes.astype(code_type(len(levels))), levels)

    def take(self, units: Array) -> "Paths":
        """The paths of some units."""
        history = tuple(part.take(units, axis=1) for part in self.history)
        return replace(self, codes=self.codes.take(units, axis=1), history=history)

    def are_alike(self) -> bool:
        """Whether every unit has the same path."""
        return all((part == part[:, :1]).all() for part in (self.codes, *self.history))

    def recoded(self, levels: Array) -> "Paths":
        """The same paths under a longer, sorted list of levels."""
        if np.array_equal(levels, self.levels):
            return self
        lookup = np.r_[0, np.searchsorted(levels, self.levels) + 1, UNKNOWN]
        return replace(self, codes=lookup.astype(code_type(len(levels)))[self.codes], levels=levels)


def code_type(n_levels: int) -> type[np.signedinteger]:
    """The smallest type that holds the codes."""
    return np.int8 if n_levels < 127 else np.int16 if n_levels < 32_767 else np.int32


def treated_and_unknown(treatment: Array) -> tuple[Array, Array]:
    """Where some treatment is nonzero, and where a gap leaves that open."""
    gaps = np.isnan(treatment)
    treated = ((treatment != 0) & ~gaps).any(axis=0)
    return np.asarray(treated), gaps.any(axis=0) & ~treated


def running_total(treatment: Array, steps: Array, top: int) -> Array:
    """Codes that rise by `steps[t]` in each treated period t, until they reach `top`."""
    treated, unknown = treated_and_unknown(treatment)
    codes = np.zeros(treated.shape, dtype=code_type(len(treated)))
    state = codes[0].copy()
    for t, step in enumerate(steps.astype(codes.dtype)):
        # A gap loses track of a unit only while its effective treatment can still change.
        unsettled = (state >= 0) & (state < top)
        state += (unsettled & treated[t]) * step
        state[unsettled & unknown[t]] = UNKNOWN
        codes[t] = state
    return codes

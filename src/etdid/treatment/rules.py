"""Map treatment paths to effective treatments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etdid.arrays import Array
from etdid.data.panel import Panel
from etdid.data.values import show
from etdid.errors import EtdidError
from etdid.treatment.custom import Function, apply_custom

UNKNOWN = -1


@dataclass(frozen=True)
class Rule:
    """A built-in rule with its options, or the name of the user's own."""

    name: str
    is_custom: bool = False
    cap: int | None = None
    bins: tuple[float, ...] | None = None
    anticipation: int = 0

    @property
    def kind(self) -> str:
        """The built-in rule's name, or "custom"."""
        return "custom" if self.is_custom else self.name


@dataclass(frozen=True)
class Paths:
    """Effective treatments as (periods, units) codes: UNKNOWN, 0, or c for `levels[c - 1]`."""

    codes: Array
    levels: Array

    def recoded(self, levels: Array) -> Array:
        """The codes under a longer, sorted list of levels."""
        if np.array_equal(levels, self.levels):
            return self.codes
        lookup = np.r_[0, np.searchsorted(levels, self.levels) + 1, UNKNOWN]
        return np.asarray(lookup.astype(_code_type(len(levels)))[self.codes])


def effective_paths(panel: Panel, rule: Rule, function: Function | None, by_parts: bool) -> Paths:
    """Apply a rule. With anticipation k, period t takes the value of period t + k."""
    if function is not None:
        paths = _coded(apply_custom(function, rule.name, panel.treatment, by_parts))
    else:
        paths = _built_in(panel, rule)
    return Paths(paths.codes[rule.anticipation :], paths.levels)


def _built_in(panel: Panel, rule: Rule) -> Paths:
    gaps = np.isnan(panel.treatment)
    treated = ((panel.treatment != 0) & ~gaps).any(axis=0)
    unknown = gaps.any(axis=0) & ~treated
    n_periods = len(treated)
    small = _code_type(n_periods)
    if rule.name == "current":
        return Paths(np.where(unknown, UNKNOWN, treated).astype(small), np.array([1]))
    codes = np.zeros(treated.shape, dtype=small)
    top = {"once": 1, "number": min(rule.cap or n_periods, n_periods)}.get(rule.name, n_periods)
    state = codes[0].copy()
    for t in range(n_periods):
        # A gap loses track of a unit only while its effective treatment can still change.
        unsettled = (state >= 0) & (state < top) if rule.name == "number" else state == 0
        state += (unsettled & treated[t]) * small(1 if rule.name in ("once", "number") else t + 1)
        state[unsettled & unknown[t]] = UNKNOWN
        codes[t] = state
    if rule.name == "dose":
        return _doses(panel, codes, rule.bins)
    return Paths(codes, np.arange(1, top + 1))


def _doses(panel: Panel, events: Array, bins: tuple[float, ...] | None) -> Paths:
    """Replace each first-treatment date by the size of that treatment, or by its bin."""
    movers = np.flatnonzero(events[-1] > 0)
    size = panel.treatment[0, events[-1, movers] - 1, movers].astype(float)
    if bins is not None:
        outside = np.flatnonzero((size <= bins[0]) | (size > bins[-1]))
        if len(outside):
            raise EtdidError(
                f"The first dose of unit {show(panel.units[movers[outside[0]]])} is "
                f"{show(size[outside[0]])}, outside the bins, which cover ({show(bins[0])}, "
                f"{show(bins[-1])}]. Widen them; the last edge can be inf."
            )
        size = np.searchsorted(bins, size).astype(float)
    levels, position = np.unique(size, return_inverse=True)
    code = np.zeros(events.shape[1], dtype=_code_type(len(levels)))
    code[movers] = position + 1
    return Paths(np.where(events > 0, code, np.minimum(events, 0).astype(code.dtype)), levels)


def _coded(values: Array) -> Paths:
    levels = np.sort(pd.unique(values.ravel()))
    levels = levels[(levels != 0) & ~np.isnan(levels)]
    codes = np.where(values == 0, 0, np.searchsorted(levels, values) + 1)
    codes[np.isnan(values)] = UNKNOWN
    return Paths(codes.astype(_code_type(len(levels))), levels)


def _code_type(n_levels: int) -> Any:
    return np.int8 if n_levels < 127 else np.int16 if n_levels < 32_767 else np.int32

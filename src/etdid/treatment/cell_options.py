"""Choose the cells to estimate, from those that the rule allows and the user asks for."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from etdid.engine import Array
from etdid.errors import EtdidError, is_whole, listing, show
from etdid.treatment.cells import POST, Cells
from etdid.treatment.scheme import Scheme, most_cells, too_many_cells

Window = tuple[int | None, int | None]
_Cell = tuple[int, int, int, int]  # t, s, r, e


@dataclass(frozen=True)
class CellOptions:
    """The options that select cells."""

    base: object = None
    cells: tuple[Any, ...] | None = None
    window: Window | None = None
    pretrends: str | None = "short"


def choose_cells(scheme: Scheme, choice: CellOptions) -> Cells:
    """The cells that the options ask for, sorted by e, pre-trends first, then by period."""
    if choice.window is not None and not scheme.rule.has_event_time:
        raise EtdidError(
            'window counts periods since the first treatment, so it needs the rule "event" or '
            '"switch". For other rules, choose cells with cells=.'
        )
    if choice.cells is not None:
        found: Iterable[_Cell] = _listed(scheme, choice)
    else:
        found = _default(scheme, choice)
    listed = list(islice(found, most_cells(scheme.rule) + 1))
    if len(listed) > most_cells(scheme.rule):
        raise too_many_cells(scheme.rule)
    if len(set(listed)) < len(listed):
        raise EtdidError("cells lists a cell twice. Remove the repeat.")
    cells = _as_cells(scheme, listed, choice)
    if choice.pretrends == "long" and len(cells) and not cells.is_pre.any():
        raise EtdidError(f'pretrends="long" cannot apply: {why_no_pretrends(scheme, choice)}')
    return cells[np.lexsort((cells.r, cells.s, cells.t, ~cells.is_pre, cells.e))]


def _as_cells(scheme: Scheme, listed: list[_Cell], choice: CellOptions) -> Cells:
    t, s, r, e = list(np.array(listed, dtype=int).reshape(-1, 4).T)
    early = s if choice.pretrends == "long" else np.where(r == POST, s, scheme.observed_by(r - 1))
    return Cells(t, s, r, e, np.asarray(np.where(r == POST, t, r)), early, scheme.rule.sign(e))


def why_no_pretrends(scheme: Scheme, choice: CellOptions) -> str:
    """Why a fit has no pre-trend cells, and how to get some."""
    if choice.pretrends is None:
        return 'they were turned off. Use pretrends="short".'
    if scheme.reverts:
        return (
            "some units return to the comparison group, so earlier outcomes may be treated "
            '(Assumption 5.1 of the paper fails). Use the rule "event".'
        )
    if choice.cells is not None:
        return "cells= lists none. Add some as (t, s, r, e)."
    return 'no cell has a period before its base. Use the rule "event", or another base or window.'


def event_time_range(scheme: Scheme, choice: CellOptions) -> tuple[int, int] | None:
    """The first and the last event time that there would be without a window."""
    listed = list(_default(scheme, replace(choice, window=None)))
    lags = scheme.event_times(_as_cells(scheme, listed, choice))
    return (int(lags.min()), int(lags.max())) if listed else None


def check_window(window: Any) -> Window:
    """Return (earliest, latest) event times, either of which may be None."""
    match window:
        case [first, last] if all(end is None or is_whole(end) for end in (first, last)):
            if first is None or last is None or first <= last:
                return first, last
    raise EtdidError(
        f"window must be (earliest, latest) event times, as in (-3, 5), not {window!r}."
    )


def in_window(event_times: Array, window: Window) -> Array:
    """Whether each event time is one that was asked for."""
    first = -np.inf if window[0] is None else window[0]
    last = np.inf if window[1] is None else window[1]
    return (event_times >= first) & (event_times <= last)


def _is_wanted(scheme: Scheme, choice: CellOptions, late: Array | int, e: Array) -> Array:
    if choice.window is None:
        return np.ones(np.broadcast_shapes(np.shape(late), e.shape), dtype=bool)
    return in_window(scheme.since_move(late, e), choice.window)


def _default(scheme: Scheme, choice: CellOptions) -> Iterator[_Cell]:
    """Pre-trends come once for each s and e, with the movers and stayers of the earliest t."""
    tested: set[tuple[int, int]] = set()
    for t in scheme.ends:
        bases, codes = _reachable(scheme, choice.base, t, scheme.reached(t))
        wanted = _is_wanted(scheme, choice, t, codes)
        for s, e, is_wanted in zip(bases.tolist(), codes.tolist(), wanted.tolist(), strict=True):
            if is_wanted:
                yield t, s, POST, e
            if choice.pretrends and not scheme.reverts and (s, e) not in tested:
                tested.add((s, e))
                periods = _pretrend_periods(scheme, s, e, choice)
                for r in periods[_is_wanted(scheme, choice, periods, np.array([e]))].tolist():
                    yield t, s, r, e


def _pretrend_periods(scheme: Scheme, s: int, e: int, choice: CellOptions) -> Array:
    periods = scheme.observed[scheme.observed <= scheme.rule.last_pretrend(s, e)]
    return periods[periods != s] if choice.pretrends == "long" else periods[1:]


def _reachable(scheme: Scheme, base: object, t: int, e: Array) -> tuple[Array, Array]:
    """The base period of each code that a comparison unit could reach by t, and those codes."""
    rule = scheme.rule
    latest = rule.latest_base(t, e)
    if base is None:
        first = np.full(len(e), scheme.observed[0])
        s = scheme.observed_by(latest) if rule.has_recent_base else first
    elif isinstance(base, str) and base == "previous":
        s = np.full(len(e), scheme.observed_by(t - 1))
    else:
        position = _base_position(scheme, base, "base")
        if position >= max(scheme.ends, default=0):
            raise EtdidError(f"base={base!r} leaves no later period. Use an earlier one.")
        s = np.full(len(e), position)
    possible = (s >= 0) & (s <= latest) & (latest < t) & rule.can_reach(t, s, e)
    return s[possible], e[possible]


def _listed(scheme: Scheme, choice: CellOptions) -> Iterator[_Cell]:
    for entry in choice.cells or ():
        yield from _explicit(scheme, entry, choice)


def _explicit(scheme: Scheme, entry: Any, choice: CellOptions) -> list[_Cell]:
    """The cell that the user listed, or one for each direction."""
    if not isinstance(entry, tuple | list | np.ndarray) or len(entry) not in (3, 4):
        raise EtdidError(
            f"cells must be a list of (t, s, e), or (t, s, r, e) for a pre-trend, but holds "
            f"{entry!r}. For one cell write cells=[(t, s, e)]."
        )
    t, s, *r = (scheme.periods.position(label, "cells") for label in entry[:-1])
    if not s < t < len(scheme.survey.reached):
        raise EtdidError(
            f"In the cell {entry!r}, s must come before t, and t cannot be one of the last "
            "periods that anticipation drops. The order is (t, s, e)."
        )
    _base_position(scheme, entry[1], f"The cell {entry!r}")
    known: dict[str, list[int]] = {}
    for code, label in scheme.intensities.items():
        known.setdefault(show(label), []).append(code)
    if show(entry[-1]) not in known:
        raise EtdidError(
            f"In the cell {entry!r}, e={entry[-1]!r} is not an effective treatment under this "
            f"rule. Use one of {listing(known, 12)}."
        )
    codes = known[show(entry[-1])]
    blocked = scheme.reverts or not choice.pretrends
    if r and (blocked or r[0] not in _pretrend_periods(scheme, s, codes[0], choice)):
        reason = "r must be a period with outcomes, before the movers are treated."
        if blocked:
            reason = why_no_pretrends(scheme, choice)
        raise EtdidError(f"The pre-trend cell {entry!r} cannot be estimated: {reason}")
    return [(t, s, r[0] if r else POST, e) for e in codes]


def _base_position(scheme: Scheme, base: object, argument: str) -> int:
    """Where a base period that the user named stands."""
    position = scheme.periods.position(base, argument)
    if position not in scheme.observed:
        labels = (show(scheme.periods.labels[period]) for period in scheme.observed)
        raise EtdidError(
            f"{argument} compares with the period {show(base)}, in which no unit has an outcome. "
            f"Use one of {listing(labels, 12)}."
        )
    return position

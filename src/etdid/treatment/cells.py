"""Choose the cells to estimate: which movers, against which stayers, over which periods."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from etdid import limits
from etdid.arrays import Array
from etdid.data.periods import Periods
from etdid.data.values import plain, show
from etdid.errors import EtdidError, listing
from etdid.treatment.rules import Rule

POST = -1


class Cell(NamedTuple):
    """Positions of the periods t, s and r (POST outside pre-trend cells), and the code of e."""

    t: int
    s: int
    r: int
    e: int


@dataclass(frozen=True)
class Choice:
    """The options that select cells."""

    base: Any = None
    cells: Sequence[Any] | None = None
    window: tuple[int | None, int | None] | None = None
    pretrends: str | None = "short"


@dataclass(frozen=True)
class Scheme:
    """A rule as it falls on the data.

    `observed` holds the periods in which some unit has an outcome, and `present[t]` the codes
    reached in period t by former comparison units. `reverts` says whether any unit returns to the
    comparison group, against the paper's Assumption 5.1.
    """

    rule: Rule
    periods: Periods
    observed: Array
    levels: Array
    present: Sequence[Array]
    reverts: bool

    @property
    def ends(self) -> list[int]:
        """The periods that can be a cell's t."""
        return self.observed[self.observed < len(self.present)].tolist()

    def observed_by(self, period: Any) -> Any:
        """The last period with outcomes up to each of these, or -1."""
        return np.r_[-1, self.observed][np.searchsorted(self.observed, period, "right")]

    def is_anticipation(self, cell: Cell) -> bool:
        """Whether a cell is known to end before its movers' real first treatment."""
        return self.rule.kind == "event" and cell.r == POST and self.event_time(cell) < 0

    def intensity(self, code: int) -> Any:
        """The label of an effective treatment."""
        level, bins = plain(self.levels[code - 1]), self.rule.bins
        if self.rule.kind == "event":
            return self.periods.labels[code - 1]
        if bins is not None:
            upper = int(self.levels[code - 1])
            return f"({show(bins[upper - 1])}, {show(bins[upper])}]"
        return level

    def event_time(self, cell: Cell) -> int:
        """Periods since the first treatment, under the rule "event"."""
        return (cell.t if cell.r == POST else cell.r) - (cell.e - 1)

    def term(self, cell: Cell) -> str:
        """The cell's name in the paper's notation."""
        times = [self.periods.labels[position] for position in cell[:3] if position != POST]
        return f"ATEM({', '.join(map(show, [*times, self.intensity(cell.e)]))})"


def choose_cells(scheme: Scheme, choice: Choice) -> list[Cell]:
    """The cells that the options ask for, sorted by e, pre-trends first, then by period."""
    if choice.window is not None and scheme.rule.kind != "event":
        raise EtdidError(
            'window counts periods since the first treatment, so it needs the rule "event". '
            "For other rules, choose cells with cells=."
        )
    if choice.cells is not None:
        found: Iterable[Cell] = (_explicit(scheme, entry, choice) for entry in choice.cells)
    else:
        found = _default(scheme, choice)
    cells = list(islice(found, limits.CELLS + 1))
    if len(cells) > limits.CELLS:
        raise too_many_cells(scheme.rule)
    if len(set(cells)) < len(cells):
        raise EtdidError("cells lists a cell twice. Remove the repeat.")
    if choice.pretrends == "long" and cells and all(cell.r == POST for cell in cells):
        raise EtdidError(f'pretrends="long" cannot apply: {why_no_pretrends(scheme, choice)}')
    return sorted(cells, key=lambda cell: (cell.e, cell.r == POST, cell.t, cell.s, cell.r))


def too_many_cells(rule: Rule) -> EtdidError:
    """The error for passing the limit, with the remedy that suits the rule."""
    remedy = {
        "event": "Narrow the event times with window=(-5, 5)",
        "number": 'Pool high counts with et(d, "number", cap=3)',
        "dose": 'Group the doses with et(d, "dose", bins=[0, 1, 5])',
    }.get(rule.kind, "Use a rule with fewer values (as cap and bins give)")
    return EtdidError(
        f"This would estimate more than the limit of {limits.CELLS:,} cells. "
        f"{remedy}, or list the ones you want in cells=."
    )


def why_no_pretrends(scheme: Scheme, choice: Choice) -> str:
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


def count_possible(scheme: Scheme, choice: Choice) -> int:
    """How many post-treatment cells there would be if every one had movers."""
    if choice.cells is not None:
        return sum(len(entry) == 3 for entry in choice.cells)
    codes = np.arange(1, len(scheme.levels) + 1)
    count = 0
    for t in scheme.ends:
        e = _reachable(scheme, choice.base, t, codes)[1]
        count += int(np.count_nonzero(in_window(t - (e - 1), choice.window)))
    return count


def event_time_range(scheme: Scheme, choice: Choice) -> tuple[int, int] | None:
    """The first and the last event time that there would be without a window."""
    lags = [scheme.event_time(cell) for cell in _default(scheme, replace(choice, window=None))]
    return (min(lags), max(lags)) if lags else None


def in_window(event_time: Any, window: tuple[int | None, int | None] | None) -> Any:
    """Whether each event time is one that was asked for."""
    low, high = window or (None, None)
    return (event_time >= (-np.inf if low is None else low)) & (
        event_time <= (np.inf if high is None else high)
    )


def _default(scheme: Scheme, choice: Choice) -> Iterator[Cell]:
    tested: set[tuple[int, int]] = set()
    for t in scheme.ends:
        bases, codes = _reachable(scheme, choice.base, t, scheme.present[t])
        for s, e in zip(bases.tolist(), codes.tolist(), strict=True):
            if in_window(t - (e - 1), choice.window):
                yield Cell(t, s, POST, e)
            if choice.pretrends and not scheme.reverts and (s, e) not in tested:
                tested.add((s, e))
                earlier = _untreated(scheme, s, e, choice)
                for r in earlier[in_window(earlier - (e - 1), choice.window)].tolist():
                    yield Cell(t, s, r, e)


def _untreated(scheme: Scheme, s: int, e: int, choice: Choice) -> Array:
    """The periods r that get a pre-trend: those in which the movers are known to be untreated."""
    last = max(s, e - 2 - scheme.rule.anticipation) if scheme.rule.kind == "event" else s
    periods = scheme.observed[scheme.observed <= last]
    return periods[periods != s] if choice.pretrends == "long" else periods[1:]


def _reachable(scheme: Scheme, base: Any, t: int, codes: Array) -> tuple[Array, Array]:
    """The base period of each code that a comparison unit could reach by t, and those codes."""
    rule, e = scheme.rule, codes.astype(int)
    latest = e - 2 - rule.anticipation if rule.kind == "event" else np.full(len(e), t - 1)
    if base is None:
        recent = rule.kind in ("event", "current")
        s = scheme.observed_by(latest) if recent else np.full(len(e), scheme.observed[0])
    elif isinstance(base, str) and base == "previous":
        s = np.full(len(e), scheme.observed_by(t - 1))
    else:
        position = _position(scheme, base, "base")
        if position >= max(scheme.ends, default=0):
            raise EtdidError(f"base={base!r} leaves no later period. Use an earlier one.")
        s = np.full(len(e), position)
    possible = (s >= 0) & (s <= latest) & (latest < t)
    if rule.kind == "number":
        possible &= e <= t - s
    return s[possible], e[possible]


def _explicit(scheme: Scheme, entry: Any, choice: Choice) -> Cell:
    if not isinstance(entry, tuple | list | np.ndarray) or len(entry) not in (3, 4):
        raise EtdidError(
            f"cells must be a list of (t, s, e), or (t, s, r, e) for a pre-trend, but holds "
            f"{entry!r}. For one cell write cells=[(t, s, e)]."
        )
    t, s, *r = (scheme.periods.position(label, "cells") for label in entry[:-1])
    if not s < t < len(scheme.present):
        raise EtdidError(
            f"In the cell {entry!r}, s must come before t, and t cannot be one of the last "
            "periods that anticipation drops. The order is (t, s, e)."
        )
    _position(scheme, entry[1], f"The cell {entry!r}")
    known = {show(scheme.intensity(code)): code for code in range(1, len(scheme.levels) + 1)}
    if show(entry[-1]) not in known:
        raise EtdidError(
            f"In the cell {entry!r}, e={entry[-1]!r} is not an effective treatment under this "
            f"rule. Use one of {listing(known, 12)}."
        )
    e = known[show(entry[-1])]
    blocked = scheme.reverts or not choice.pretrends
    if r and (blocked or r[0] not in _untreated(scheme, s, e, choice)):
        reason = "r must be a period with outcomes, before the movers are treated."
        if blocked:
            reason = why_no_pretrends(scheme, choice)
        raise EtdidError(f"The pre-trend cell {entry!r} cannot be estimated: {reason}")
    return Cell(t, s, r[0] if r else POST, e)


def _position(scheme: Scheme, base: Any, argument: str) -> int:
    """Where a base period that the user named stands."""
    position = scheme.periods.position(base, argument)
    if position not in scheme.observed:
        labels = (show(scheme.periods.labels[period]) for period in scheme.observed)
        raise EtdidError(
            f"{argument} compares with the period {show(base)}, in which no unit has an outcome. "
            f"Use one of {listing(labels, 12)}."
        )
    return position

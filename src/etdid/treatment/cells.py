"""Choose the cells to estimate: which movers, against which stayers, over which periods."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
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

    `present[t]` holds the codes reached in period t by former comparison units.
    `reverts` says whether any unit returns
    to the comparison group, against the paper's Assumption 5.1.
    """

    rule: Rule
    periods: Periods
    levels: Array
    present: Sequence[Array]
    reverts: bool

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
    for t in range(len(scheme.present)):
        e = _reachable(scheme, choice.base, t, codes)[1]
        count += int(np.count_nonzero(in_window(t - (e - 1), choice.window)))
    return count


def in_window(event_time: Any, window: tuple[int | None, int | None] | None) -> Any:
    """Whether each event time is one that was asked for."""
    low, high = window or (None, None)
    return (event_time >= (-np.inf if low is None else low)) & (
        event_time <= (np.inf if high is None else high)
    )


def _default(scheme: Scheme, choice: Choice) -> Iterator[Cell]:
    tested: set[tuple[int, int]] = set()
    for t, present in enumerate(scheme.present):
        bases, codes = _reachable(scheme, choice.base, t, present)
        for s, e in zip(bases.tolist(), codes.tolist(), strict=True):
            if in_window(t - (e - 1), choice.window):
                yield Cell(t, s, POST, e)
            if choice.pretrends and not scheme.reverts and (s, e) not in tested:
                tested.add((s, e))
                earlier = np.array(_earlier(s, choice), dtype=int)
                for r in earlier[in_window(earlier - (e - 1), choice.window)].tolist():
                    yield Cell(t, s, r, e)


def _earlier(s: int, choice: Choice) -> range:
    return range(s) if choice.pretrends == "long" else range(1, s + 1)


def _reachable(scheme: Scheme, base: Any, t: int, codes: Array) -> tuple[Array, Array]:
    """The base period of each code that a comparison unit could reach by t, and those codes."""
    rule, e = scheme.rule, codes.astype(int)
    latest = e - 2 - rule.anticipation if rule.kind == "event" else np.full(len(e), t - 1)
    if base is None:
        s = latest if rule.kind in ("event", "current") else np.zeros_like(e)
    elif isinstance(base, str) and base == "previous":
        s = np.full(len(e), t - 1)
    else:
        position = scheme.periods.position(base, "base")
        if position >= len(scheme.present) - 1:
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
    if r and (scheme.reverts or not choice.pretrends or r[0] not in _earlier(s, choice)):
        blocked = scheme.reverts or not choice.pretrends
        reason = why_no_pretrends(scheme, choice) if blocked else "r must lie up to the base s."
        raise EtdidError(f"The pre-trend cell {entry!r} cannot be estimated: {reason}")
    known = {show(scheme.intensity(code)): code for code in range(1, len(scheme.levels) + 1)}
    if show(entry[-1]) not in known:
        raise EtdidError(
            f"In the cell {entry!r}, e={entry[-1]!r} is not an effective treatment under this "
            f"rule. Use one of {listing(known, 12)}."
        )
    return Cell(t, s, r[0] if r else POST, known[show(entry[-1])])

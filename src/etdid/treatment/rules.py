"""The built-in rules. To add one, write its class and list it in RULES.

The rule "switch": compare a move with staying where one was. It is not in the paper.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from numbers import Real

import numpy as np

from etdid.engine import Array
from etdid.errors import EtdidError, check_choice, check_whole, plain, plural, show
from etdid.panel.build import Panel
from etdid.panel.periods import Periods
from etdid.treatment.cells import Cells
from etdid.treatment.paths import UNKNOWN, Paths, code_type, running_total, treated_and_unknown
from etdid.treatment.rule import EventRule, Rule

_DIRECTIONS = ("up", "down")
_ENTRY = -1  # The start of a unit's first spell, which counts as having lasted for ever.


def _check_direction(value: object) -> object:
    check_choice("direction", value, (*_DIRECTIONS, "both", None))
    return None if value == "both" else value


def _check_carryover(value: object) -> int | None:
    return None if value is None else check_whole("carryover", value, 0)


@dataclass(frozen=True)
class Switch(EventRule):
    """A move in period p has the code 2p + 1 if it is up, and 2p + 2 if it is down.

    A path's codes show its latest move. Since a unit can move more than once, movers and stayers
    are read from the history: by period, the start of the spell of unchanged treatment, the code
    of any move, and the last period before that move has been both above and below its baseline.
    """

    direction: str | None = None
    carryover: int | None = None

    name = "switch"
    meaning = "the period and direction of a move from the baseline"
    accepts = {"direction": _check_direction, "carryover": _check_carryover, **Rule.accepts}
    takes_several = False
    uses_every_unit = True
    pools_signs = ""
    reads = "any change"
    event = "the move"
    for_more_stayers = (
        "Add units that keep their treatment, or let old changes lapse with carryover="
    )

    def effective(self, panel: Panel) -> Paths:
        dose = panel.treatment[0]
        n_periods = len(dose)
        kind = code_type(2 * n_periods)
        start, move, codes = np.zeros((3, *dose.shape), dtype=kind)
        known = ~np.isnan(dose)
        entered = known[0].copy()
        start[0], codes[0] = np.where(entered, _ENTRY, n_periods), np.where(entered, 0, UNKNOWN)
        latest = np.zeros(dose.shape[1], dtype=kind)
        for t in range(1, n_periods):
            up, down = dose[t] > dose[t - 1], dose[t] < dose[t - 1]
            start[t] = np.where(dose[t] == dose[t - 1], start[t - 1], np.where(entered, t, _ENTRY))
            start[t, ~known[t]] = n_periods
            entered |= known[t]
            # Without carryover, only a move out of the first spell counts.
            counts = start[t - 1] <= self._needed(np.array(t - 1))
            if self.direction != "down":
                move[t, up & counts] = 2 * t + 1
            if self.direction != "up":
                move[t, down & counts] = 2 * t + 2
            np.maximum(latest, move[t], out=latest)
            stays = start[t] <= self._needed(np.array(t))
            codes[t] = np.where(latest > 0, latest, np.where(stays, 0, UNKNOWN))
        levels = np.arange(1, 2 * n_periods + 1)
        return Paths(codes, levels, (start, move, _last_uncrossed(dose, move)))

    def _needed(self, first: Array) -> Array:
        """By when a spell must have started, for its outcome in `first` to be free of the past."""
        if self.carryover is None:
            return np.full_like(first, _ENTRY)
        return np.maximum(first - min(self.carryover, 2**30), _ENTRY)

    def never_moves(self, panel: Panel) -> Array:
        dose = panel.treatment[0]
        return np.asarray(np.fmin.reduce(dose) == np.fmax.reduce(dose))

    def baselines(self, panel: Panel) -> Array:
        dose = panel.treatment[0]
        if self.carryover is not None:
            return np.asarray(dose)
        return np.take_along_axis(dose, np.argmin(np.isnan(dose), axis=0)[None], axis=0)

    @property
    def moves_once(self) -> bool:
        return self.carryover is None

    def start(self, e: Array) -> Array:
        return (e - 1) // 2

    def cohort(self, e: Array) -> Array:
        return 2 * self.start(e) + 1

    def sign(self, e: Array) -> Array:
        return np.where(e % 2, 1, -1)

    def can_reach(self, t: int, s: Array, e: Array) -> Array:
        if self.direction is None:
            return np.ones(len(e), dtype=bool)
        return np.asarray((e - 1) % 2 == _DIRECTIONS.index(self.direction))

    def movers(self, cells: Cells, paths: Paths) -> Array:
        _, move, last = paths.history
        date = self.start(cells.e)
        moved = self._unchanged(cells, paths, date - 1)
        moved &= move[date] == cells.e[:, None].astype(move.dtype)
        moved &= last[date] >= (cells.t[:, None] + self.anticipation).astype(last.dtype)
        # In a cell that the user listed, the move must come after the base, and in time for t.
        moved &= ((cells.s < date - self.anticipation) & (date <= cells.t + self.anticipation))[
            :, None
        ]
        return moved

    def stayers(self, cells: Cells, paths: Paths) -> Array:
        return self._unchanged(cells, paths, cells.t + self.anticipation)

    def _unchanged(self, cells: Cells, paths: Paths, through: Array) -> Array:
        """In one spell, old enough by the cell's first period, from then `through` a later one."""
        start, first = paths.history[0], cells.first
        needed = self._needed(first)[:, None].astype(start.dtype)
        unchanged = start[through] <= needed
        unchanged &= start[first] <= needed
        return np.asarray(unchanged)

    def count_crossers(self, paths: Paths) -> int:
        last = paths.history[2]
        return int(np.count_nonzero(last.min(axis=0) < len(last)))

    def stayers_key(self, cells: Cells, has_gaps: bool) -> Array | None:
        return cells.first if has_gaps or self.carryover is not None else None

    def direction_of(self, e: int) -> str:
        return _DIRECTIONS[(e - 1) % 2]

    def heading(self, label: object, direction: str = "") -> str:
        return f"Moved {direction} in {show(label)}" if direction else f"Moved in {show(label)}"

    def details(self) -> list[str]:
        words = [f"moves {self.direction} only"] if self.direction else []
        if self.direction != "up":
            words.append("moves down are negated")
        if self.carryover is not None:
            words.append(f"assumes no carry-over beyond {plural(self.carryover, 'period')}")
        return words

    @classmethod
    def examples(cls) -> dict[str, Rule]:
        return {"switch": cls(), "switch, carryover=0": cls(carryover=0)}

    def why_no_movers(self) -> str:
        way = {"up": "rises", "down": "falls", None: "changes"}[self.direction]
        return (
            f"no unit's treatment {way} from one period to the next, after a long enough spell "
            "without a change. See describe_paths(), and check direction= and carryover="
        )


def _last_uncrossed(dose: Array, move: Array) -> Array:
    """For each move, the last period before the treatment passes to its baseline's other side."""
    last = np.full_like(move, len(dose))
    for t in range(1, len(dose) - 1):
        units = np.flatnonzero(move[t])
        baseline, later = dose[t - 1, units], dose[t + 1 :, units]
        crossed = np.where(dose[t, units] > baseline, later < baseline, later > baseline)
        last[t, units] = np.where(crossed.any(axis=0), t + crossed.argmax(axis=0), len(dose))
    return last


# A dose looks continuous if it has this many values, and they have few movers or are fractions.
_MANY_DOSES, _FEW_MOVERS, _MANY_FRACTIONS = 8, 3, 25


class Once(Rule):
    """Equation 2.1."""

    name = "once"
    meaning = "treated at least once so far"
    is_absorbing = True

    def effective(self, panel: Panel) -> Paths:
        steps = np.ones(panel.treatment.shape[1])
        return Paths(running_total(panel.treatment, steps, 1), np.array([1]))

    def heading(self, label: object, direction: str = "") -> str:
        return "Treated at least once"


class Event(EventRule):
    """Equation 2.2. The code e is the period of first treatment, counted from 1."""

    name = "event"
    meaning = "the period of first treatment"
    is_absorbing = True

    def effective(self, panel: Panel) -> Paths:
        dates = np.arange(1, panel.treatment.shape[1] + 1)
        return Paths(running_total(panel.treatment, dates, 1), dates)

    def start(self, e: Array) -> Array:
        return e - 1

    def heading(self, label: object, direction: str = "") -> str:
        return f"First treated in {show(label)}"


@dataclass(frozen=True)
class Number(Rule):
    """Equation 2.3."""

    cap: int | None = None

    name = "number"
    meaning = "the number of treated periods so far"
    accepts = {"cap": partial(check_whole, "cap", least=1), **Rule.accepts}
    for_fewer_cells = 'Pool high counts with et(d, "number", cap=3)'

    def effective(self, panel: Panel) -> Paths:
        n_periods = panel.treatment.shape[1]
        top = min(self.cap or n_periods, n_periods)
        return Paths(running_total(panel.treatment, np.ones(n_periods), top), np.arange(1, top + 1))

    def can_reach(self, t: int, s: Array, e: Array) -> Array:
        return e <= t - s

    def heading(self, label: object, direction: str = "") -> str:
        if label == self.cap:
            return f"Treated in {label} or more periods"
        return "Treated in 1 period" if label == 1 else f"Treated in {label} periods"

    def details(self) -> list[str]:
        return [f"{self.cap} or more pooled"] if self.cap else []


def _check_bins(value: object) -> tuple[float, ...]:
    edges = list(value) if isinstance(value, Iterable) else []
    numeric = len(edges) > 1 and all(isinstance(edge, Real) for edge in edges)
    if not numeric or not all(low < high for low, high in pairwise(edges)):
        raise EtdidError(f"bins must be two or more rising edges, like [0, 1, 5], not {value!r}.")
    return tuple(float(edge) for edge in edges)


@dataclass(frozen=True)
class Dose(Rule):
    """The size of the first treatment, or its bin."""

    bins: tuple[float, ...] | None = None

    name = "dose"
    meaning = "the size of the first treatment"
    accepts = {"bins": _check_bins, **Rule.accepts}
    takes_several = False
    has_cohorts = is_absorbing = True
    pools_signs = "Averages pool"
    for_fewer_cells = 'Group the doses with et(d, "dose", bins=[0, 1, 5])'

    def effective(self, panel: Panel) -> Paths:
        dates = Event().effective(panel).codes
        movers = np.flatnonzero(dates[-1] > 0)
        size = panel.treatment[0, dates[-1, movers] - 1, movers].astype(float)
        if self.bins is not None:
            outside = np.flatnonzero((size <= self.bins[0]) | (size > self.bins[-1]))
            if len(outside):
                raise EtdidError(
                    f"The first dose of unit {show(panel.units[movers[outside[0]]])} is "
                    f"{show(size[outside[0]])}, outside the bins, which cover "
                    f"({show(self.bins[0])}, {show(self.bins[-1])}]. Widen them; the last edge "
                    "can be inf."
                )
            size = np.searchsorted(self.bins, size).astype(float)
        levels, position = np.unique(size, return_inverse=True)
        code = np.zeros(dates.shape[1], dtype=code_type(len(levels)))
        code[movers] = position + 1
        return Paths(np.where(dates > 0, code, np.minimum(dates, 0).astype(code.dtype)), levels)

    def label(self, level: float, periods: Periods) -> object:
        if self.bins is None:
            return plain(level)
        return f"({show(self.bins[int(level) - 1])}, {show(self.bins[int(level)])}]"

    def heading(self, label: object, direction: str = "") -> str:
        return f"First dose {'in' if self.bins else 'of'} {show(label)}"

    def details(self) -> list[str]:
        return ["binned"] if self.bins else []

    def looks_continuous(self, levels: Array, movers: Array) -> bool:
        if self.bins is not None or len(levels) < _MANY_DOSES:
            return False
        fractions = np.count_nonzero(levels % 1)
        return bool(np.median(movers) < _FEW_MOVERS or fractions >= _MANY_FRACTIONS)


class Current(Rule):
    """Whether the unit is treated now."""

    name = "current"
    meaning = "treated in the period itself"
    has_recent_base = True
    for_more_stayers = "Add untreated units"

    def effective(self, panel: Panel) -> Paths:
        treated, unknown = treated_and_unknown(panel.treatment)
        return Paths(np.where(unknown, UNKNOWN, treated).astype(np.int8), np.array([1]))

    def stayers_key(self, cells: Cells, has_gaps: bool) -> Array | None:
        """A unit is known again after a gap, so it may stay from one base and not another."""
        return cells.s if has_gaps else None

    def heading(self, label: object, direction: str = "") -> str:
        return "Newly treated"

    def details(self) -> list[str]:
        return ["assumes no carry-over"]


RULES: dict[str, type[Rule]] = {
    rule.name: rule for rule in (Once, Event, Number, Dose, Current, Switch)
}

"""Apply a rule to every shard, and learn from all of them which cells can exist.

Signs in the treatment paths that another rule would suit them better.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from etdid import limits
from etdid.engine import Array, Record, Shards, merged_by, total
from etdid.errors import EtdidError, show
from etdid.panel.build import Panel
from etdid.panel.load import LoadedPanels
from etdid.panel.periods import Periods
from etdid.treatment.cells import POST, Cells
from etdid.treatment.paths import UNKNOWN, Paths, treated_and_unknown
from etdid.treatment.rule import Rule


@dataclass(frozen=True)
class Lapses(Record):
    """How often movers go without treatment after their first period with it."""

    movers: int = 0
    leavers: int = 0  # the movers who are untreated in some later period
    periods: int = 0  # in which a mover's treatment is known, from the move on
    untreated: int = 0


def count_lapses(treatment: Array, moves: Array) -> Lapses:
    """`treatment` is (treatments, periods, units), and `moves` marks the movers."""
    treated, unknown = treated_and_unknown(treatment)
    started, left = np.zeros((2, len(moves)), dtype=bool)
    periods = untreated = 0
    for on, gap in zip(treated, unknown, strict=True):
        started |= on & moves
        known = started & ~gap
        left |= (off := known & ~on)
        periods += int(np.count_nonzero(known))
        untreated += int(np.count_nonzero(off))
    return Lapses(int(started.sum()), int(left.sum()), periods, untreated)


def baseline_spells(treatment: Array, idle: Array) -> list[pd.DataFrame]:
    """Summarise the units' first spells, for `usable_by_switch`. It is empty if none is `idle`.

    The frame has a row for each baseline, with the earliest move from it, the last period through
    which some unit keeps it, and the idle units that are seen with it in two periods or move.
    """
    if len(treatment) > 1 or not idle.any():
        return []
    dose, n_periods = treatment[0], treatment.shape[1]
    baseline = np.full(len(idle), np.nan)
    move, through = np.full(len(idle), n_periods), np.full(len(idle), -1)
    in_spell, informs = np.zeros((2, len(idle)), dtype=bool)
    for t, now in enumerate(dose):
        same = in_spell & (now == baseline)
        moves = in_spell & ~same & ~np.isnan(now)
        move[moves], through[same] = t, t
        enters = np.isnan(baseline) & ~np.isnan(now)
        baseline[enters], in_spell, informs = now[enters], same | enters, informs | same | moves
    spells = pd.DataFrame({"move": move, "through": through, "idle": idle & informs})
    return [spells.groupby(baseline).agg(_MERGED)]


_MERGED = {"move": "min", "through": "max", "idle": "sum"}


def usable_by_switch(spells: list[pd.DataFrame]) -> int:
    """Return at most how many idle units "switch" could use: those of baselines with both roles."""
    if not spells:
        return 0
    merged = pd.concat(spells).groupby(level=0).agg(_MERGED)
    return int(merged["idle"][merged["move"] <= merged["through"]].sum())


@dataclass(frozen=True)
class PanelWithPaths:
    """A panel with its effective treatments."""

    panel: Panel
    paths: Paths
    baselines: Array | None
    may_stay: Array | None  # None if any comparison unit may be a stayer


def _by_period(first: list[Array], second: list[Array]) -> list[Array]:
    return list(map(np.union1d, first, second))


@dataclass(frozen=True)
class PathSurvey(Record):
    """What the paths hold, and how many units follow each kind."""

    treated_at_start: int  # and never a comparison unit
    unknown_at_start: int
    never_moving: int  # a comparison unit at some time, and never anything else
    entering: int  # from the comparison group
    leaving: int  # treated at the start, and seen untreated later
    changing: int  # treated at the start, and seen with another treatment later
    crossing: int  # movers who pass to the other side of their baseline
    reverting: int  # to the comparison group, against the paper's Assumption 5.1
    lapses: Lapses  # counted only under a rule that keeps such movers treated
    spells: list[pd.DataFrame]  # see `baseline_spells`
    levels: Array = merged_by(np.union1d)
    # By period: the levels that former comparison units have reached.
    reached: list[Array] = merged_by(_by_period)


@dataclass(frozen=True)
class Scheme:
    """A rule as it falls on the data. `observed` holds the periods with some outcome."""

    rule: Rule
    periods: Periods
    observed: Array
    survey: PathSurvey

    @property
    def reverts(self) -> bool:
        """Whether any unit returns to the comparison group."""
        return self.survey.reverting > 0

    @property
    def ends(self) -> list[int]:
        """The periods that can be a cell's t."""
        return self.observed[self.observed < len(self.survey.reached)].tolist()

    @cached_property
    def intensities(self) -> dict[int, object]:
        """The label of each effective treatment, by its code."""
        levels = enumerate(self.survey.levels, 1)
        return {code: self.rule.label(level, self.periods) for code, level in levels}

    def reached(self, t: int) -> Array:
        """The codes that former comparison units have in period t."""
        return np.searchsorted(self.survey.levels, self.survey.reached[t]) + 1

    def observed_by(self, period: ArrayLike) -> Array:
        """The last period with outcomes up to each of these, or -1."""
        return np.r_[-1, self.observed][np.searchsorted(self.observed, period, "right")]

    def event_times(self, cells: Cells, calendar: bool = False) -> Array:
        """Time since the move, in observed periods or on the periods' own clock."""
        return self.since_move(cells.late, cells.e, calendar)

    def since_move(self, period: Array | int, e: Array, calendar: bool = False) -> Array:
        """The event time of each period, for movers who have the effective treatment e."""
        periods = self.periods
        start, lead = self.rule.start(e), self.rule.lead(e)
        if not calendar and not periods.whole:
            return np.asarray(period - start)
        moved = periods.times(calendar=True)[start] - lead
        if calendar:
            return np.round(periods.times(calendar=True)[period] - moved, 6)
        return periods.times(calendar=False)[period] - periods.first_from(moved)

    def base_times(self, cells: Cells, calendar: bool = False) -> Array:
        """The event time of each cell's base period."""
        return self.since_move(cells.s, cells.e, calendar)

    def name(self, e: int) -> str:
        """An effective treatment as text, with its direction if it has one."""
        return ", ".join(filter(None, [show(self.intensities[e]), self.rule.direction_of(e)]))

    def is_anticipation(self, cells: Cells) -> Array:
        """The cells, other than pre-trends, that are known to end before the real move."""
        if not self.rule.has_event_time:
            return np.zeros(len(cells), dtype=bool)
        return np.asarray(~cells.is_pre & (self.event_times(cells) < 0))

    def terms(self, cells: Cells) -> list[str]:
        """The cells' names in the paper's notation."""
        periods = [show(label) for label in self.periods.labels]
        intensities = {code: self.name(code) for code in np.unique(cells.e).tolist()}
        terms = []
        for *times, e in np.c_[cells.t, cells.s, cells.r, cells.e].tolist():
            dates = ", ".join(periods[time] for time in times if time != POST)
            terms.append(f"ATEM({dates}, {intensities[e]})")
        return terms


def apply_rule(
    loaded: LoadedPanels, rule: Rule, only_never: bool
) -> tuple[Shards[PanelWithPaths], Scheme]:
    """The panels with their paths, and the Scheme that they share."""
    if rule.anticipation > len(loaded.periods) - 2:
        raise EtdidError(
            f"anticipation={rule.anticipation} leaves fewer than two of the "
            f"{len(loaded.periods)} periods. Use a smaller value."
        )
    shards, rule = loaded.panels.map(map_paths, rule, only_never), rule.for_keeping()
    observed = np.flatnonzero(loaded.tally.outcomes)
    return shards, Scheme(rule, loaded.periods, observed, total(shards.collect(_survey, rule)))


def most_cells(rule: Rule) -> int:
    """How many cells a fit may have."""
    return limits.EVENT_CELLS if rule.has_event_time else limits.CELLS


def too_many_cells(rule: Rule) -> EtdidError:
    """The error for passing the limit, with the remedy that suits the rule."""
    return EtdidError(
        f"This would estimate more than the limit of {most_cells(rule):,} cells. "
        f"{rule.for_fewer_cells}, or list the ones you want in cells=."
    )


def map_paths(panel: Panel, rule: Rule, only_never: bool) -> PanelWithPaths:
    """Apply the rule to one panel. With `only_never`, units that ever move cannot be stayers."""
    may_stay = rule.never_moves(panel) if only_never else None
    return PanelWithPaths(panel, rule.paths(panel), rule.baselines(panel), may_stay)


def _survey(mapped: PanelWithPaths, rule: Rule) -> PathSurvey:
    codes, levels = mapped.paths.codes, mapped.paths.levels
    was_comparison, was_treated, entered, reverted = np.zeros((4, codes.shape[1]), dtype=bool)
    was_comparison |= rule.uses_every_unit
    reached = []
    for row in codes:
        treated, comparison = row > 0, row == 0
        moved = treated & was_comparison
        reached.append(levels[_present(row * moved, len(levels))])
        if rule.has_event_time and len(reached) > 1:  # A later move does not undo an earlier one.
            reached[-1] = np.union1d(reached[-1], reached[-2])
        if len(reached[-1]) > limits.CELLS:
            raise too_many_cells(rule)
        entered |= moved
        reverted |= comparison & was_treated
        was_comparison |= comparison
        was_treated |= treated
    treatment = mapped.panel.treatment
    from_start = treatment[:, :, codes[0] > 0]
    untreated = (from_start == 0).all(axis=0)
    return PathSurvey(
        treated_at_start=int(((codes[0] > 0) & ~was_comparison).sum()),
        unknown_at_start=int(((codes[0] == UNKNOWN) & ~was_comparison).sum()),
        never_moving=int((was_comparison & ~was_treated).sum()),
        entering=int(entered.sum()),
        leaving=int(untreated.any(axis=0).sum()),
        changing=int(
            ((from_start != from_start[:, :1]) & ~np.isnan(from_start)).any(axis=(0, 1)).sum()
        ),
        crossing=rule.count_crossers(mapped.paths),
        reverting=int(reverted.sum()),
        lapses=count_lapses(treatment, entered) if rule.is_absorbing else Lapses(),
        spells=baseline_spells(treatment, ~was_comparison),
        levels=levels,
        reached=reached,
    )


def _present(codes: Array, n_levels: int) -> Array:
    """Whether each level's code occurs. Looking for a few is faster than counting them all."""
    if n_levels * 1_000 < len(codes) and n_levels < 30:
        return np.array([(codes == code).any() for code in range(1, n_levels + 1)], dtype=bool)
    return np.bincount(codes, minlength=n_levels + 1)[1:] > 0

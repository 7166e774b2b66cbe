"""What every rule must say. The answers here are the paper's, and a rule overrides its own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from etdid.engine import Array
from etdid.errors import check_whole, plain, plural, show
from etdid.formula.parse import Check
from etdid.panel.build import Panel
from etdid.panel.periods import Periods
from etdid.treatment.cells import Cells
from etdid.treatment.paths import UNKNOWN, Paths, treated_and_unknown


@dataclass(frozen=True)
class Rule(ABC):
    """A way to reduce treatment paths to effective treatments. Its fields are et()'s options."""

    anticipation: int = 0

    name: ClassVar[str]
    meaning: ClassVar[str]
    accepts: ClassVar[Mapping[str, Check]] = {
        "anticipation": partial(check_whole, "anticipation", least=0)
    }
    takes_several: ClassVar[bool] = True
    # Whether the default base is the last period before the move, and not the panel's first.
    has_recent_base: ClassVar[bool] = False
    # Whether a move keeps its e in later periods, so that the cells of one e share their movers.
    has_cohorts: ClassVar[bool] = False
    has_event_time: ClassVar[bool] = False
    # Whether a unit counts as treated for good, whatever its later treatment.
    is_absorbing: ClassVar[bool] = False
    # Whether every unit enters as a comparison unit, whatever its treatment.
    uses_every_unit: ClassVar[bool] = False
    # Words for messages. `pools_signs` opens a sentence on rises and falls, or is empty.
    pools_signs: ClassVar[str] = "The rule pools"
    for_fewer_cells: ClassVar[str] = "Use a rule with fewer values (as cap and bins give)"
    reads: ClassVar[str] = "any nonzero value"
    event: ClassVar[str] = "first treatment"
    for_more_stayers: ClassVar[str] = 'Add untreated units, or try the rule "current"'

    # Effective treatments

    @abstractmethod
    def effective(self, panel: Panel) -> Paths:
        """Each unit's effective treatment in each period, without anticipation."""

    def paths(self, panel: Panel) -> Paths:
        """With anticipation k, period t takes the effective treatment of period t + k."""
        paths = self.effective(panel)
        return replace(paths, codes=paths.codes[self.anticipation :])

    def for_keeping(self) -> "Rule":
        """The rule as a result holds it, once the paths are made."""
        return self

    def never_moves(self, panel: Panel) -> Array:
        """The units that are comparison units in every period in which they are observed."""
        codes, treated = self.effective(panel).codes, treated_and_unknown(panel.treatment)[0]
        return np.asarray(~((codes > 0) | ((codes == UNKNOWN) & treated)).any(axis=0))

    def baselines(self, panel: Panel) -> Array | None:
        """What movers and stayers must share exactly: as (1, units), or by base period."""
        return None

    @property
    def moves_once(self) -> bool:
        """Whether no unit is a mover under two different e."""
        return self.has_cohorts

    # Which cells exist

    def latest_base(self, t: int, e: Array) -> Array:
        """The last period that can be the base for movers who have reached each e by t."""
        return np.full(len(e), t - 1)

    def can_reach(self, t: int, s: Array, e: Array) -> Array:
        """Whether a comparison unit of period s can have reached e by t."""
        return np.ones(len(e), dtype=bool)

    def last_pretrend(self, s: int, e: int) -> int:
        """The last period in which a cell's movers are known to be comparison units."""
        return s

    def start(self, e: Array) -> Array:
        """The period of event time 0 for each e, under a rule that has event time."""
        raise NotImplementedError

    def lead(self, e: Array) -> Array:
        """How long before that period the move was made, on the periods' clock."""
        return np.zeros(len(e))

    def cohort(self, e: Array) -> Array:
        """The same code for effective treatments that differ only in their direction."""
        return e

    def sign(self, e: Array) -> Array:
        """-1 for each e whose estimates are negated."""
        return np.ones_like(e)

    # Who moves and who stays (Section 3.1 of the paper), as (cells, units)

    def movers(self, cells: Cells, paths: Paths) -> Array:
        """M = 1{E_t = e, E_s = 0}."""
        moved = paths.codes[cells.t] == cells.e[:, None].astype(paths.codes.dtype)
        moved &= paths.codes[cells.s] == 0
        return np.asarray(moved)

    def stayers(self, cells: Cells, paths: Paths) -> Array:
        """S = 1{E_t = 0, E_s = 0}."""
        stayed = paths.codes[cells.t] == 0
        stayed &= paths.codes[cells.s] == 0
        return np.asarray(stayed)

    def count_crossers(self, paths: Paths) -> int:
        """How many movers later leave their cohort, by passing to their baseline's other side."""
        return 0

    def stayers_key(self, cells: Cells, has_gaps: bool) -> Array | None:
        """What, besides t, decides a cell's stayers where no unit returns to their group."""
        return None

    # Words

    def direction_of(self, e: int) -> str:
        """The word that tells apart the effective treatments of one cohort, if any is needed."""
        return ""

    def label(self, level: float, periods: Periods) -> object:
        """An effective treatment as the user sees it."""
        return plain(level)

    def heading(self, label: object, direction: str = "") -> str:
        """The title over the cells of one effective treatment."""
        return f"e = {show(label)}"

    def details(self) -> list[str]:
        """Its own options, in words."""
        return []

    def describe(self, brief: bool = False) -> str:
        """The rule's name and options, and unless `brief` its meaning."""
        words = self.details() if brief else [self.meaning, *self.details()]
        if self.anticipation:
            words.append(f"anticipated by {plural(self.anticipation, 'period')}")
        return f"{self.title} ({'; '.join(words)})" if words else self.title

    @property
    def title(self) -> str:
        """What the formula calls it."""
        return self.name

    @classmethod
    def examples(cls) -> dict[str, "Rule"]:
        """The forms of the rule that `describe_paths` tries, by what follows the treatment."""
        return {cls.name: cls()}

    def why_no_movers(self) -> str:
        """Why no unit leaves the comparison group, if this rule has a reason of its own."""
        return ""

    def looks_continuous(self, levels: Array, movers: Array) -> bool:
        """Whether these effective treatments, with so many movers in their cells, need bins."""
        return False


class EventRule(Rule):
    """A rule whose effective treatment is the date of a move, which `start` gives."""

    has_recent_base = has_cohorts = has_event_time = True
    for_fewer_cells = "Narrow the event times with window=(-5, 5)"

    def latest_base(self, t: int, e: Array) -> Array:
        return self.start(e) - 1 - self.anticipation

    def last_pretrend(self, s: int, e: int) -> int:
        return max(s, self.latest_base(s, np.array([e])).item())

    def label(self, level: float, periods: Periods) -> object:
        return periods.labels[self.start(np.array([int(level)])).item()]

"""What every rule must say. The answers here are the paper's, and a rule overrides its own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from etdid.engine import Array
from etdid.errors import check_whole, plain, plural, show
from etdid.formula.treatment import Check
from etdid.panel.build import Panel
from etdid.panel.periods import Periods
from etdid.treatment.cells import Cells
from etdid.treatment.paths import Paths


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
    # Whether a unit keeps one e for good, so that each e has movers of its own.
    has_cohorts: ClassVar[bool] = False
    has_event_time: ClassVar[bool] = False
    # Whether a unit can be known as a comparison unit again after a gap in its treatment.
    recovers_from_gaps: ClassVar[bool] = False
    # Words for messages. `pools_signs` opens a sentence on rises and falls, or is empty.
    pools_signs: ClassVar[str] = "The rule pools"
    for_fewer_cells: ClassVar[str] = "Use a rule with fewer values (as cap and bins give)"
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

    # Words

    def label(self, level: float, periods: Periods) -> object:
        """An effective treatment as the user sees it."""
        return plain(level)

    def heading(self, label: object) -> str:
        """The title over the cells of one effective treatment."""
        return f"e = {show(label)}"

    def details(self) -> list[str]:
        """Its own options, in words."""
        return []

    def describe(self) -> str:
        """The rule's name and meaning, with its options."""
        words = [self.meaning, *self.details()]
        if self.anticipation:
            words.append(f"anticipated by {plural(self.anticipation, 'period')}")
        return f"{self.title} ({'; '.join(words)})"

    @property
    def title(self) -> str:
        """What the formula calls it."""
        return self.name

    def looks_continuous(self, levels: Array, movers: Array) -> bool:
        """Whether these effective treatments, with so many movers in their cells, need bins."""
        return False

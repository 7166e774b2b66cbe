"""What tables and plots need to know about one result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

TidyRow = Any  # One of `frame.itertuples()`, whose fields are the frame's columns.
Stage = Literal["pre", "anticipation", "post"]


@dataclass(frozen=True)
class Line:
    """How one row of a tidy table is named and placed."""

    term: str
    label: str  # "1982 vs 1980"
    group: str  # "First treated in 1981"; empty in an aggregate
    symbol: str  # "e = 1981", which names the group under any rule
    stage: Stage
    x: str  # its tick on a plot
    position: float  # where that tick stands
    remoteness: float = 0  # A short summary leaves out the most remote lines first.
    base: tuple[str, float] | None = None  # the tick and position of the period it compares with

    @property
    def names(self) -> tuple[str, ...]:
        """What a user may call this row. An average's label need not be given with its gloss."""
        is_average = self.label.startswith(f"{self.x} (")
        return (self.term, self.label, self.x) if is_average else (self.term, self.label)

    @property
    def is_pre(self) -> bool:
        """Whether this is a pre-trend."""
        return self.stage == "pre"


@dataclass(frozen=True)
class Exhibit:
    """A tidy table with its lines, and the words that describe it."""

    frame: pd.DataFrame
    lines: tuple[Line, ...]
    by: str | None
    heading: str  # over an aggregate's rows, where it shares a table
    axis: str
    level: float
    outcome: str
    treatments: tuple[str, ...]
    rule: str
    covariates: tuple[str, ...]
    pretrends: str  # what its pre-trend rows compare; empty if it has none
    footer: Mapping[str, str]
    remarks: tuple[str, ...] = ()  # what a reader of a table must be told
    reference: float | None = None  # an event study's base period, if its cohorts share one
    variable_labels: Mapping[str, str] = field(default_factory=dict)

    @property
    def outcome_label(self) -> str:
        """The outcome's description in the data file, or else its name."""
        return self.variable_labels.get(self.outcome, self.outcome)


@dataclass(frozen=True)
class TableColumn:
    """One column of a table: a result, and any averages that go with it."""

    name: str
    main: Exhibit
    averages: tuple[Exhibit, ...] = ()

    @property
    def exhibits(self) -> tuple[Exhibit, ...]:
        """All of them in the order shown. A main result that is among the averages stands there."""
        if any(average is self.main for average in self.averages):
            return self.averages
        return (self.main, *self.averages)

"""What tables and plots need to know about one result."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Line:
    """How one row of a tidy table is named and placed."""

    term: str
    label: str  # "1982 vs 1980"
    group: str  # "First treated in 1981"; empty in an aggregate
    symbol: str  # "e = 1981", which names the group under any rule
    is_pre: bool
    x: str  # its tick on a plot
    position: float  # where that tick stands


@dataclass(frozen=True)
class Exhibit:
    """A tidy table with its lines, and the words that describe it."""

    frame: pd.DataFrame
    lines: tuple[Line, ...]
    by: str | None
    axis: str
    level: float
    outcome: str
    rule: str
    covariates: tuple[str, ...]
    footer: Mapping[str, str]
    remarks: tuple[str, ...] = ()  # what a reader of a table must be told
    variable_labels: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    """One column of a table: a result, and any others that go beneath it."""

    name: str
    exhibits: tuple[Exhibit, ...]

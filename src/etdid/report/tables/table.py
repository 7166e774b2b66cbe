"""The one table model that every format renders."""

import math
from dataclasses import dataclass
from itertools import groupby
from typing import Literal


class Latex(str):
    """Text that `to_latex` passes through unescaped, as in `caption=Latex(r"$\\tau$ by year")`.

    Other formats show it as plain text.
    """

    __slots__ = ()


class Phrase(str):
    """Joined text that remembers its `pieces`, some of which may be raw LaTeX."""

    pieces: tuple[str, ...]

    @classmethod
    def of(cls, *pieces: str) -> "Phrase":
        """Join the pieces."""
        phrase = cls("".join(pieces))
        phrase.pieces = pieces
        return phrase


@dataclass(frozen=True)
class Numeral:
    """Finished text that aligns on its decimal point, such as "-0.157" or "(0.095)"."""

    text: str
    stars: str = ""

    def __str__(self) -> str:
        return self.text + self.stars

    @property
    def widths(self) -> tuple[int, int]:
        """The number of characters before the decimal point, and from it on."""
        before = len(self.text.partition(".")[0].rstrip(")"))
        return before, len(str(self)) - before


@dataclass(frozen=True)
class Interval:
    """Two finished numbers."""

    low: str
    high: str

    def __str__(self) -> str:
        return f"[{self.low}, {self.high}]"


Entry = str | Numeral | Interval
FAILED = "--"


@dataclass(frozen=True)
class Row:
    """A "heading" spans the table; a "detail" belongs to the row above it.

    In a "spanning" header row, equal neighbours show once, over all their columns.
    """

    label: str
    entries: tuple[Entry, ...] = ()
    kind: Literal["heading", "main", "detail", "spanning"] = "main"

    def spans(self) -> list[tuple[Entry, int]]:
        """The entries that show, and how many columns each covers."""
        if self.kind != "spanning":
            return [(entry, 1) for entry in self.entries]
        return [(entry, len(list(run))) for entry, run in groupby(self.entries)]


@dataclass(frozen=True)
class Table:
    """Header rows, then sections with a rule between them, then footer rows and notes."""

    header: tuple[Row, ...]
    sections: tuple[tuple[Row, ...], ...]
    footer: tuple[Row, ...] = ()
    notes: tuple[str, ...] = ()
    caption: str | None = None
    together: int = 1  # how many neighbouring columns belong to one estimate

    @property
    def n_columns(self) -> int:
        """The number of columns after the labels."""
        return len(self.header[0].entries)

    @property
    def body(self) -> list[Row]:
        """The rows of every section."""
        return [row for section in self.sections for row in section]

    def column(self, position: int) -> list[Entry]:
        """One column's entries in the body."""
        return [row.entries[position] for row in self.body if row.entries]

    def decimal_widths(self, position: int) -> tuple[int, int]:
        """The most characters before the decimal point, and from it on, in one column."""
        widths = [entry.widths for entry in self.column(position) if isinstance(entry, Numeral)]
        return max((w[0] for w in widths), default=0), max((w[1] for w in widths), default=0)


def fixed(value: float, digits: int) -> str:
    """A number to fixed decimals, never "-0.000" or "nan"."""
    return f"{value:z.{digits}f}" if math.isfinite(value) else FAILED


def percent(level: float) -> str:
    """0.95 as "95%"."""
    return f"{100 * level:.10g}%"


def share_in_words(share: float) -> str:
    """A whole percentage that is 0% or 100% only if the share is."""
    if 0 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 else f"{share:.0%}"

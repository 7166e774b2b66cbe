"""Cells: which movers are compared with which stayers, and over which two periods."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from etdid.engine import Array

# The value of r in a cell (t, s, e), which is not a pre-trend cell and so has no period r.
POST = -1


@dataclass(frozen=True)
class Cells:
    """A list of the paper's cells (t, s, e) and pre-trend cells (t, s, r, e).

    A cell's movers go from the effective treatment 0 in period s to e in period t, and its stayers
    have 0 in both. The cell compares the change `sign * (Y[late] - Y[early])` between the two::

        cell                               late   early
        (t, s, e)                          t      s
        (t, s, r, e), pretrends="short"    r      the last period with outcomes before r
        (t, s, r, e), pretrends="long"     r      s, which may come after r

    Each attribute is an integer array of shape (cells,). Periods are positions, counted from 0.

    Attributes
    ----------
    t : array
        The period in which the movers have the effective treatment e.
    s : array
        The base period, in which movers and stayers are all comparison units.
    r : array
        The period that a pre-trend cell tests, or POST in any other cell.
    e : array
        The movers' effective treatment, as a code of `Paths`.
    late, early : array
        The two periods whose outcomes are differenced.
    sign : array
        1, or -1 where the estimate is negated, as for a move down under the rule "switch".
    """

    t: Array
    s: Array
    r: Array
    e: Array
    late: Array
    early: Array
    sign: Array

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, chosen: Array) -> "Cells":
        return Cells(*(column[chosen] for column in self.columns()))

    def columns(self) -> list[Array]:
        return [self.t, self.s, self.r, self.e, self.late, self.early, self.sign]

    @cached_property
    def signed_periods(self) -> tuple[Array, Array]:
        """The periods (added, subtracted) for which the signed change is Y[added] - Y[subtracted].

        They are (late, early), swapped in the cells whose sign is -1.
        """
        is_positive = self.sign > 0
        added = np.where(is_positive, self.late, self.early)
        subtracted = np.where(is_positive, self.early, self.late)
        return added, subtracted

    @property
    def first(self) -> Array:
        """The earliest period that each cell reads: the least of s, late and early."""
        return np.minimum(self.s, np.minimum(self.late, self.early))

    @property
    def is_pre(self) -> Array:
        return self.r != POST

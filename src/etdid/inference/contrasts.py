"""A table's rows under one method, and what their scores show of their variance."""

from dataclasses import dataclass, replace

import numpy as np

from etdid.engine import Array, Record, row_dots
from etdid.estimation.estimator import Effects
from etdid.inference.leverage import Regression
from etdid.inference.rows import Rows
from etdid.inference.targets import Target


@dataclass(frozen=True)
class Contrast:
    """A target under one method. `concentration` is that of each cell's mover clusters."""

    effects: Effects
    target: Target
    regression: Regression
    concentration: Array

    def __len__(self) -> int:
        return len(self.target)


@dataclass(frozen=True)
class Evidence(Record):
    """What each role's own scores show of each row's variance, by role and row.

    A cluster's size in a row is its squared weight in the estimate, summed over the row's cells.
    """

    variance: Array  # by table first, until `of` picks one
    size: Array
    size_squares: Array
    overlap: Array  # by cell: the clusters' weight as movers, times their weight as stayers
    hidden: Array  # by cell: the size of stayers whose noise no residual shows

    @classmethod
    def zeros(cls, n_tables: int, n_rows: int, n_cells: int) -> "Evidence":
        """Empty sums."""
        sizes, by_cell = np.zeros((2, 2, n_rows)), np.zeros((2, n_cells))
        return cls(np.zeros((n_tables, 2, n_rows)), *sizes, *by_cell)

    def of(self, table: int) -> "Evidence":
        """That for one of the tables."""
        return replace(self, variance=self.variance[table])

    def record(self, role: int, scores: list[Rows], sizes: Rows) -> None:
        """Add some clusters' scores in each table, and their sizes, in place."""
        for variance, (rows, score) in zip(self.variance, scores, strict=True):
            variance[role, rows] += row_dots(score, score)
        rows, size = sizes
        self.size[role, rows] += size.sum(axis=1)
        self.size_squares[role, rows] += row_dots(size, size)

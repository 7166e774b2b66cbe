"""Read columns at the periods that a fit needs: each unit's first, or all. Repeats are averaged."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.panel import values as vals
from etdid.panel.binding import Bound
from etdid.panel.evaluate import Factor
from etdid.panel.unit_rows import Layout


@dataclass(frozen=True)
class CovariateRows:
    """A value for each unit, or with `every_period` for each unit and period, unit by unit.

    Expressions are evaluated on `frame(...)`, and `mean` or `same` takes their values from those
    rows to the readings. `weight` weighs repeated rows.
    """

    layout: Layout
    every_period: bool
    weight: Array | None = None

    @cached_property
    def rows(self) -> Array | slice:
        """The rows that are read."""
        layout = self.layout
        if self.every_period:
            return slice(None)
        if layout.slots is None:
            return layout.first_rows()
        unit, period = np.divmod(layout.slots, len(layout.periods))
        return np.flatnonzero(period == layout.first_periods()[unit])

    def column(self, frame: pd.DataFrame, name: Hashable) -> pd.Series:
        """One column in those rows."""
        return frame[name].iloc[self.rows].reset_index(drop=True)

    def frame(self, frame: pd.DataFrame, bounds: Iterable[Bound]) -> pd.DataFrame:
        """What the expressions read in those rows, with a column for each lag."""
        inputs = {key: column for bound in bounds for key, column in bound.inputs.items()}
        columns = {
            key: self._lagged(frame[c.name], c.lag) if c.lag else self.column(frame, c.name)
            for key, c in inputs.items()
        }
        return pd.DataFrame(columns, copy=False)

    def describe(self, row: int) -> str:
        """Name one of those rows."""
        if self.every_period:
            return self.layout.describe_row(row)
        return self.layout.describe(row if self.layout.slots is None else self._places[row])

    def total(self, values: Array) -> Array:
        """The sum over each reading's rows."""
        if self.layout.slots is None:
            return self.layout.wide(values).ravel() if self.every_period else values
        return np.bincount(self._places, values, self._size)

    def mean(self, values: Array) -> Array:
        """The mean over each reading's rows that have a value, and NaN if none has."""
        if values.ndim > 1:
            return np.column_stack([self.mean(column) for column in values.T])
        if self.layout.slots is None:
            return self.total(values)
        known = ~np.isnan(values)
        weight = known * (1.0 if self.weight is None else self.weight[self.rows])
        with np.errstate(invalid="ignore"):
            return self.total(weight * np.where(known, values, 0)) / self.total(weight)

    def same(self, values: Array, what: str, remedy: str) -> Array:
        """The value that each reading's rows share, if they have one."""
        if self.layout.slots is None:
            return self.total(values)
        shared, known = np.full(self._size, np.nan), ~np.isnan(values)
        shared[self._places[known]] = values[known]
        differs = np.flatnonzero(known & (values != shared[self._places]))
        if len(differs):
            raise EtdidError(
                f'repeats="mean" cannot average {what}, which differs between the rows of '
                f"{self.describe(differs[0])}. {remedy}"
            )
        return shared

    def factor(self, values: Factor, label: str) -> Factor:
        """A covariate's readings: numbers are averaged, and categories must agree."""
        if not isinstance(values, pd.Categorical):
            return self.mean(values)
        remedy = 'For a category\'s share, write I(column == "value").'
        codes = self.same(np.where(values.codes < 0, np.nan, values.codes), label, remedy)
        return pd.Categorical.from_codes(
            np.nan_to_num(codes, nan=-1).astype(int), values.categories
        )

    @property
    def _size(self) -> int:
        return len(self.layout.units) * (len(self.layout.periods) if self.every_period else 1)

    @cached_property
    def _places(self) -> Array:
        slots = self.layout.row_slots()[self.rows]
        return slots if self.every_period else slots // len(self.layout.periods)

    def _lagged(self, column: pd.Series, lag: int) -> pd.Series:
        """For each row, the same unit's reading `lag` periods before."""
        earlier = np.where(self._places % len(self.layout.periods) >= lag, self._places - lag, -1)
        if vals.is_numeric(column):
            return pd.Series(np.append(self.mean(vals.numbers(column)), np.nan)[earlier])
        codes, distinct = vals.factorize(column)
        read = self.factor(pd.Categorical.from_codes(codes, range(len(distinct))), str(column.name))
        taken = np.append(read.codes, -1)[earlier]  # type: ignore[union-attr]
        return pd.Series(distinct.array.take(taken, allow_fill=True))

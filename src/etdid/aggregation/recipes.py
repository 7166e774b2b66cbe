"""What a user asked for, as a recipe that makes a table's rows from any estimates of the cells.

The jackknife, the permutation test and `compare_methods` apply a table's recipe to other fits, so
their rows are those that the same calls would give on those fits.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from etdid.aggregation.groupings import AGGREGATES, AVERAGE, COMBINATION
from etdid.aggregation.row_weights import (
    CellEstimates,
    Reweighting,
    RowWeights,
    average_target,
    cell_target,
    per_dose,
)
from etdid.aggregation.selection import AggregateOptions
from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.estimation.counts import count_members
from etdid.treatment.cell_options import Window, in_window


@dataclass(frozen=True, eq=False)
class TableRows:
    """A table's rows, made by a `recipe` from some estimates of the `cells`.

    `keys` identifies each row in every refit, and `shown` gives its place in the target.
    `members` marks the cells, failed or not, of each row of the target. Rows that combine those of
    a `parent` have the `weights` by which they do, as (rows, the parent's rows).
    """

    recipe: "Recipe"
    cells: CellEstimates
    row_weights: RowWeights
    shown: Array
    members: sparse.csc_array
    keys: tuple[Hashable, ...]
    parent: "TableRows | None" = None
    weights: Array | None = None

    @property
    def estimate(self) -> Array:
        """Each row's estimate, or NaN."""
        return np.asarray(self.row_weights.estimate[self.shown])

    @cached_property
    def is_pre(self) -> Array:
        """Whether each row holds only pre-trend cells."""
        return np.asarray((self.members @ ~self.cells.cells.is_pre)[self.shown] == 0)

    def estimates_of(self, keys: tuple[Hashable, ...]) -> Array:
        """Return the estimates of the rows with these keys, and NaN for any that it lacks."""
        if keys == self.keys:
            return self.estimate
        found = dict(zip(self.keys, self.estimate.tolist(), strict=True))
        return np.array([found.get(key, np.nan) for key in keys])

    def combined(
        self, recipe: "Recipe", keys: tuple[Hashable, ...], weights: Array, takes_in: Array
    ) -> "TableRows":
        """Return the rows `weights` @ these rows. Each is said to cover the rows it `takes_in`."""
        place = self.row_weights.picking(self.shown)
        target = self.row_weights.combined(sparse.csr_array(weights) @ place)
        members = sparse.csc_array((sparse.csr_array(takes_in * 1.0) @ place @ self.members).sign())
        shown = np.arange(len(keys))
        return TableRows(recipe, self.cells, target, shown, members, keys, self, weights)


class Recipe(ABC):
    """A way to make rows from cells. `by` names it, and is None for the cells themselves."""

    by: str | None
    selection: AggregateOptions

    @abstractmethod
    def apply(self, cells: CellEstimates) -> TableRows:
        """Return the rows, or raise EtdidError if these estimates cannot give any."""


@dataclass(frozen=True)
class EveryCell(Recipe):
    """A row for each cell that has movers."""

    by = None
    selection = AggregateOptions()

    def apply(self, cells: CellEstimates) -> TableRows:
        shown = np.flatnonzero(cells.has_movers)
        members = sparse.csc_array(sparse.diags_array(cells.has_movers * 1.0))
        return TableRows(self, cells, cell_target(cells), shown, members, tuple(shown.tolist()))


@dataclass(frozen=True)
class Grouped(Recipe):
    """Averages of cells, as `Result.aggregate` makes them."""

    by: str
    selection: AggregateOptions

    def apply(self, cells: CellEstimates) -> TableRows:
        if not cells.has_movers.any():  # as when a refit leaves out the only mover cluster
            raise EtdidError("There are no movers to average over.")
        chosen = self.selection.apply(cells.scheme, cells.cells, cells.has_movers, cells.ok)
        grouping = AGGREGATES[self.by](cells.scheme, cells.cells, chosen, self.selection)
        target = average_target(cells, grouping.group, grouping.row)
        if self.selection.per_dose:
            target = per_dose(cells, target, grouping.row_of_cell(), self.by == "event_time")
        keys = tuple(grouping.keys)
        return TableRows(self, cells, target, np.arange(len(keys)), grouping.members(), keys)


@dataclass(frozen=True)
class Derived(Recipe):
    """Rows that are made from those of a `parent` recipe."""

    parent: Recipe

    @property
    def selection(self) -> AggregateOptions:  # type: ignore[override]
        """The options of the aggregate that the rows come from."""
        return self.parent.selection

    def apply(self, cells: CellEstimates) -> TableRows:
        return self.from_rows(self.parent.apply(cells))

    @abstractmethod
    def from_rows(self, rows: TableRows) -> TableRows:
        """Return the new rows, given the parent's."""


@dataclass(frozen=True)
class Mean(Derived):
    """The mean of the post-treatment rows that have an estimate, as `Result.average` makes it."""

    window: Window = (None, None)
    by = AVERAGE

    def from_rows(self, rows: TableRows) -> TableRows:
        wanted = ~rows.is_pre
        if self.parent.by == "event_time":
            lags = np.array(rows.keys)
            wanted = wanted & (lags >= 0) & in_window(lags, self.window)
        chosen = wanted & ~np.isnan(rows.estimate)
        if not chosen.any():
            raise EtdidError("There is no post-treatment estimate to average. Widen window=.")
        if self.parent.by != "intensity":
            return rows.combined(self, (AVERAGE,), chosen[None] / chosen.sum(), wanted[None])

        # Effective treatments are weighed by their movers, and those weights are estimated.
        members = sparse.csc_array(sparse.diags_array(chosen * 1.0) @ rows.row_weights.members)
        size = count_members(rows.cells.blocks, members).mover_weight
        mean = rows.combined(self, (AVERAGE,), size[None] / size.sum(), wanted[None])
        deviation = np.where(chosen, rows.estimate - mean.estimate, 0)
        mix = rows.row_weights.mix
        mix = sparse.eye_array(len(size), format="csc") if mix is None else mix
        reweighting = Reweighting(
            members, mix, size / size.sum(), deviation, size.sum(), np.ones(1)
        )
        return replace(mean, row_weights=replace(mean.row_weights, reweighting=reweighting))


@dataclass(frozen=True)
class Combination(Derived):
    """Named linear combinations, each a mapping from the keys of the parent's rows to weights.

    A combination has no estimate if one of its rows has none.
    """

    forms: Mapping[Hashable, Mapping[Hashable, float]]
    by = COMBINATION

    def from_rows(self, rows: TableRows) -> TableRows:
        known = np.flatnonzero(~np.isnan(rows.estimate)).tolist()
        estimated = {rows.keys[i]: i for i in known}
        weights = np.zeros((len(self.forms), len(rows.keys)))
        for row, form in zip(weights, self.forms.values(), strict=True):
            if form.keys() <= estimated.keys():
                row[[estimated[key] for key in form]] = list(form.values())
        made = rows.combined(self, tuple(self.forms), weights, weights != 0)
        estimate = np.where(weights.any(axis=1), made.row_weights.estimate, np.nan)
        return replace(made, row_weights=replace(made.row_weights, estimate=estimate))

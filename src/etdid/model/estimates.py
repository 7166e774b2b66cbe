"""A table of a fit's cells, or of an aggregate. Its inference is made when first asked for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from etdid import limits
from etdid.aggregation.groupings import term
from etdid.aggregation.members import Members, count_members
from etdid.aggregation.recipes import Aggregate, Derived, EveryCell, Grouped, Recipe
from etdid.aggregation.selection import Selection, need_event_time
from etdid.aggregation.targets import Target
from etdid.engine import Array, ratio
from etdid.errors import EtdidError, listing
from etdid.estimation.blocks import MOVERS, ROLES, STAYERS
from etdid.estimation.forced import FORCED
from etdid.estimation.headcount import Headcount, count_heads
from etdid.estimation.screening import OK
from etdid.inference.bands import band_columns, pointwise_columns
from etdid.inference.joint_tests import Support
from etdid.inference.protocol import Estimand
from etdid.inference.uncertainty import Uncertainty
from etdid.model.fit import Fit
from etdid.model.options import Options
from etdid.model.study import Study

_EVERYTHING = Selection()


@dataclass(frozen=True, eq=False)
class Estimates:
    """A fit's rows with their inference. `parent` is the table whose rows they combine, if any."""

    fit: Fit
    estimand: Estimand
    parent: "Estimates | None" = None

    @property
    def rows(self) -> Aggregate:
        """How the rows are made from the cells."""
        return self.estimand.rows

    @property
    def target(self) -> Target:
        """The weights of the cells in the rows."""
        return self.rows.target

    @property
    def shown(self) -> Array:
        """The rows' places in the target."""
        return self.rows.shown

    @property
    def members(self) -> sparse.csc_array:
        """The cells, failed or not, of each row of the target."""
        return self.rows.members

    @property
    def by(self) -> str | None:
        """The aggregate's name, or None for a table of cells."""
        return self.rows.recipe.by

    @property
    def keys(self) -> tuple[Hashable, ...]:
        """What each row of an aggregate stands for, such as its event time."""
        return self.rows.keys

    @property
    def selection(self) -> Selection:
        """The options of `Result.aggregate`."""
        return self.rows.recipe.selection

    @property
    def study(self) -> Study:
        """The data behind the table."""
        return self.fit.study

    @property
    def options(self) -> Options:
        """The options of `atem`."""
        return self.fit.study.options

    @property
    def estimate(self) -> Array:
        """The estimates, by row."""
        return np.where(self.is_forced, 0.0, self.rows.estimate)

    @property
    def cells(self) -> Array:
        """The cells that the rows take in, failed or not."""
        return np.asarray(np.diff(self.members.indptr) > 0)

    @property
    def scope(self) -> Array:
        """The cells that cautions should cover: the fit's, unless some were chosen from them."""
        selection = self.selection
        is_whole = selection.window is None and selection.balanced is None and not self.parent
        return self.study.has_movers if is_whole else self.cells

    @cached_property
    def is_forced(self) -> Array:
        """The pre-trend rows that are zero by construction, and test nothing."""
        forced = self._by_row(self.fit.effects.status == FORCED) > 0
        return np.asarray(forced & np.isnan(self.rows.estimate))

    @cached_property
    def terms(self) -> list[str]:
        """The rows' names."""
        if self.by is None:
            return self.study.terms(self.shown)
        return [term(self.by, key) for key in self.keys]

    @property
    def is_pre(self) -> Array:
        """The rows that hold only pre-trend cells."""
        return self.rows.is_pre

    @cached_property
    def lost_share(self) -> Array:
        """The share of an average's mover weight, summed over its cells, that is not in it.

        Under balanced=, which is meant to fix the movers, that includes those who drop out.
        """
        if self.by is None:
            return np.zeros(len(self.shown))
        weight, absent = self.fit.effects.mover_weight, self.study.sample.sitting_out.weight
        if self.selection.balanced is not None:
            absent = absent + self.dropped_out
        lost = self._by_row(weight * self.fit.failed + absent)
        return np.where(self.is_forced, 0.0, ratio(lost, self._by_row(weight + absent)))

    @cached_property
    def dropped_out(self) -> Array:
        """By cell: the weight of the movers who are in other cells of its cohort, and not in it.

        They lack an outcome there, or have crossed their baseline. Pre-trends count only where
        balanced= spans them.
        """
        study, sample = self.study, self.study.sample
        may_leave = study.tally.outcome_gaps.any() or study.scheme.survey.crossing
        counted = self.cells & (~study.cells.is_pre | isinstance(self.selection.balanced, Sequence))
        if self.by is None or not (study.rule.has_cohorts and may_leave and counted.any()):
            return np.zeros(len(counted))
        cells = np.flatnonzero(counted)
        cohort = np.unique(study.cells.e[cells], return_inverse=True)[1]
        members = sparse.csc_array(
            (np.ones(len(cells)), (cohort, cells)), (cohort.max() + 1, len(counted))
        )
        with self.fit.working():
            whole = members.T @ count_members(sample.blocks, members).mover_weight
        missing = whole - self.fit.effects.mover_weight - sample.sitting_out.weight
        return np.asarray(missing * (missing > 1e-9 * whole) * counted)

    @property
    def dropout_share(self) -> Array:
        """The share of each row's cohorts' movers, summed over its cells, who are not in them."""
        dropped = self.dropped_out
        return ratio(self._by_row(dropped), self._by_row(dropped + self.fit.effects.mover_weight))

    @cached_property
    def status(self) -> Array:
        """OK, or why each row has no estimate or no interval."""
        if self.by is None:
            status = self.fit.effects.status[self.shown]
        else:
            status = np.full(len(self.shown), OK, dtype=object)
            status[np.isnan(self.estimate)] = "no dose: the movers are on average at their baseline"
            status[self._by_row(self.target.used) == 0] = "every cell failed"
            status[self.is_forced] = FORCED
        inference = self.fit.inference
        with self.fit.working():
            withheld = [inference.withheld(self.estimand)]
        if inference.measures_at_once:
            withheld.append(self.measured.withheld)
        for reasons in withheld:
            if reasons is not None:
                refused = (status == OK) & (reasons[self.shown] != "")
                status[refused] = reasons[self.shown][refused].tolist()
        return status

    @property
    def ok(self) -> Array:
        """The rows that have inference."""
        return np.asarray(self.status == OK)

    @cached_property
    def heads(self) -> Headcount:
        """The units behind the rows."""
        with self.fit.working():
            counted = self.fit.effects.steps.counted
            return count_heads(self.study.sample.blocks, self.target.used, counted)

    @cached_property
    def units(self) -> Members:
        """The distinct units in each row of the target."""
        sample, effects = self.study.sample, self.fit.effects
        if self.by is None:
            counts = sample.moments.units[list(ROLES)] - np.outer([0, 1], effects.stayers.trimmed)
            return Members(counts, effects.mover_weight)
        with self.fit.working():
            return count_members(sample.blocks, self.target.members, effects.steps)

    @cached_property
    def measured(self) -> Uncertainty:
        """The error of every row of the target, whether or not it is shown."""
        inference, parent, weights = self.fit.inference, self.parent, self.rows.weights
        found = None
        with self.fit.working():
            if parent and weights is not None and not self.target.reweighting:
                found = parent.combined_error(weights)
            found = found or inference.measure(self.estimand)
        return found.without_noise(found.std_error <= self.round_off)

    def combined_error(self, weights: Array) -> Uncertainty | None:
        """The error of the rows `weights` @ these, if it follows from theirs without a pass."""
        inference = self.fit.inference
        if not inference.is_linear or weights[:, ~self.ok].any():
            return None
        return inference.combined(self.uncertainty, weights[:, self.ok])

    @cached_property
    def round_off(self) -> Array:
        """For each row of the target, the size of the rounding error in its estimate."""
        in_cell = self.study.sample.round_off()
        return np.asarray(in_cell * abs(self.target.loadings).sum(axis=1))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The joint error of the `ok` rows."""
        return self.measured.take(self.shown[self.ok])

    @cached_property
    def pointwise(self) -> dict[str, Array]:
        """The numbers that need no band."""
        error, level = self.uncertainty, self.options.level
        numbers = pointwise_columns(self.tested_estimate, error.std_error, error.df, level)
        return self._spread(numbers) | {"estimate": self.estimate}

    @property
    def tested_estimate(self) -> Array:
        """The `ok` rows' estimates, with 0 for one that has no noise and is only rounding error."""
        estimate, round_off = self.estimate[self.ok], self.round_off[self.shown[self.ok]]
        return np.where(
            (self.uncertainty.std_error == 0) & (abs(estimate) <= round_off), 0, estimate
        )

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The tidy table."""
        if self.by is None:
            labels = self.study.cell_columns(self.shown)
        else:
            labels = {"term": self.terms, self.by: list(self.keys)}
        with self.fit.working():
            bands = band_columns(self.tested_estimate, self.uncertainty, self.options.level)
        counts = self.units.counts[:, self.shown]
        rest = {
            "n_movers": counts[MOVERS],
            "n_stayers": counts[STAYERS],
            "status": list(self.status),
        }
        if self.by is None and self.study.sample.grid.matched is not None:
            rest["n_unmatched"] = self.study.sample.sitting_out.units[self.shown]
        if self.lost_share.any():
            rest["lost_share"] = self.lost_share
        error = self.uncertainty
        if error.effective_movers is not None and error.borrowed_share is not None:
            rest |= self._spread(
                {"effective_movers": error.effective_movers, "borrowed_share": error.borrowed_share}
            )
        return pd.DataFrame({**labels, **self.pointwise, **self._spread(bands), **rest})

    @property
    def support(self) -> Support:
        """What the variance of the `ok` rows rests on."""
        movers, rows = self.estimand.most_movers, self.shown[self.ok]
        by_cohort = self.by is None and self.study.rule.has_cohorts
        family = self.study.cells.e[rows] if by_cohort else np.zeros(len(rows), dtype=int)
        return Support(family, movers[rows], self.study.sample.heads.clusters)

    def check_estimated(self, weights: Array, usable: Array) -> None:
        """Refuse rows of weights that take in a row that is not `usable`."""
        failed = np.array(self.terms)[weights.any(axis=0) & ~usable]
        if len(failed):
            raise EtdidError(f"{listing(failed, 3, '; ')} could not be estimated. Use other terms.")

    def settled(self) -> "Estimates":
        """Make now the passes that warnings need, and on Dask all that tables need."""
        needed = ["status", "heads", "units", "dropped_out"] if self.study.on_dask else ["status"]
        if self.study.on_dask and len(self.target) <= limits.TABLE_ROWS:
            needed.append("uncertainty")
        for name in needed:
            getattr(self, name)
        return self

    def _by_row(self, values: Array) -> Array:
        """Sum values of the cells within each row."""
        return np.asarray(self.members @ values)[self.shown]

    def _spread(self, columns: dict[str, Array]) -> dict[str, Array]:
        """Columns of the `ok` rows, with NaN in the others."""
        position = np.where(self.ok, np.cumsum(self.ok) - 1, -1)
        return {name: np.append(values, np.nan)[position] for name, values in columns.items()}


def tabulate(fit: Fit, by: str | None = None, selection: Selection = _EVERYTHING) -> Estimates:
    """Return a row for each cell that has movers, or with `by` for each average of cells."""
    if by is not None and selection.per_dose:
        need_event_time(fit.study.scheme, "per_dose=True")
        if len(fit.study.variables.treatments) > 1:
            raise EtdidError("per_dose=True needs one treatment. Combine them, as in et(d1 + d2).")
    counts_event_time = by == "event_time" or selection.window is not None
    fit = fit.on_clock(selection.calendar if counts_event_time else None)
    return follow(fit, EveryCell() if by is None else Grouped(by, selection))


def follow(fit: Fit, recipe: Recipe) -> Estimates:
    """Return the table that a recipe makes of a fit."""
    if isinstance(recipe, Derived):
        return derive(follow(fit, recipe.parent), recipe)
    with fit.working():
        return Estimates(fit, fit.inference.fitted.estimand(recipe)).settled()


def derive(parent: Estimates, recipe: Derived) -> Estimates:
    """Return the table that a recipe makes of its parent's rows."""
    fit = parent.fit
    with fit.working():
        estimand = fit.inference.fitted.with_rows(recipe.from_rows(parent.rows))
        return Estimates(fit, estimand, parent).settled()

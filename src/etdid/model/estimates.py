"""Tables whose rows are linear combinations of another's.

A table of a fit's cells, or of an aggregate. Its inference is made when first asked for.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from etdid import limits
from etdid.aggregation.groupings import term
from etdid.aggregation.recipes import (
    Combination,
    Derived,
    EveryCell,
    Grouped,
    Mean,
    Recipe,
    TableRows,
)
from etdid.aggregation.row_weights import RowWeights
from etdid.aggregation.selection import AggregateOptions, need_event_time
from etdid.engine import Array, ratio, remembered
from etdid.errors import EtdidError, PanelGoneError, listing, warn
from etdid.estimation.blocks import MOVERS, ROLES, STAYERS
from etdid.estimation.counts import Headcount, Members, count_heads, count_members
from etdid.estimation.screening import FORCED, OK
from etdid.inference.bands import band_columns, pointwise_columns
from etdid.inference.hypothesis_tests import Support, combined_df
from etdid.inference.protocol import FittedRows
from etdid.inference.restrictions import read_restrictions
from etdid.inference.uncertainty import Covariance, Uncertainty
from etdid.model.fit import Fit
from etdid.model.options import Options
from etdid.model.study import Study
from etdid.treatment.cell_options import Window, check_window

_EVERYTHING = AggregateOptions()


@dataclass(frozen=True, eq=False)
class Estimates:
    """A fit's rows with their inference. `parent` is the table whose rows they combine, if any."""

    fit: Fit
    fitted_rows: FittedRows
    parent: "Estimates | None" = None

    @property
    def rows(self) -> TableRows:
        """How the rows are made from the cells."""
        return self.fitted_rows.rows

    @property
    def row_weights(self) -> RowWeights:
        """The weights of the cells in the rows."""
        return self.rows.row_weights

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
    def selection(self) -> AggregateOptions:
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

    @remembered
    def find_lost_share(self) -> Array:
        """The share of an average's mover weight, summed over its cells, that is not in it.

        Under balanced=, which is meant to fix the movers, that includes those who drop out.
        """
        if self.by is None:
            return np.zeros(len(self.shown))
        weight, absent = self.fit.effects.mover_weight, self.study.sample.sitting_out.weight
        if self.selection.balanced is not None:
            absent = absent + self.count_dropouts()
        lost = self._by_row(weight * self.fit.failed + absent)
        return np.where(self.is_forced, 0.0, ratio(lost, self._by_row(weight + absent)))

    @remembered
    def count_dropouts(self) -> Array:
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

    def find_dropout_share(self) -> Array:
        """The share of each row's cohorts' movers, summed over its cells, who are not in them."""
        dropped = self.count_dropouts()
        return ratio(self._by_row(dropped), self._by_row(dropped + self.fit.effects.mover_weight))

    @cached_property
    def status(self) -> Array:
        """OK, or why each row has no estimate or no interval."""
        if self.by is None:
            status = self.fit.effects.status[self.shown]
        else:
            status = np.full(len(self.shown), OK, dtype=object)
            status[np.isnan(self.estimate)] = "no dose: the movers are on average at their baseline"
            status[self._by_row(self.row_weights.used) == 0] = "every cell failed"
            status[self.is_forced] = FORCED
        inference = self.fit.inference
        with self.fit.working():
            withheld = [inference.withheld(self.fitted_rows)]
        if inference.measures_at_once:
            withheld.append(self.estimate_full_uncertainty().withheld)
        for reasons in withheld:
            if reasons is not None:
                refused = (status == OK) & (reasons[self.shown] != "")
                status[refused] = reasons[self.shown][refused].tolist()
        return status

    @property
    def ok(self) -> Array:
        """The rows that have inference."""
        return np.asarray(self.status == OK)

    @remembered
    def count_units(self) -> Headcount:
        """The units behind the rows."""
        with self.fit.working():
            counted = self.fit.effects.nuisance.counted
            return count_heads(self.study.sample.blocks, self.row_weights.used, counted)

    @remembered
    def count_units_by_row(self) -> Members:
        """The distinct units in each row of the target."""
        sample, effects = self.study.sample, self.fit.effects
        if self.by is None:
            counts = sample.moments.units[list(ROLES)] - np.outer([0, 1], effects.stayers.trimmed)
            return Members(counts, effects.mover_weight)
        with self.fit.working():
            return count_members(
                sample.blocks,
                self.row_weights.members,
                None if effects.nuisance.trim is None else effects.nuisance.counted,
            )

    @remembered
    def estimate_full_uncertainty(self) -> Uncertainty:
        """The error of every row of the target, whether or not it is shown."""
        inference, parent, weights = self.fit.inference, self.parent, self.rows.weights
        found = None
        with self.fit.working():
            if parent and weights is not None and not self.row_weights.reweighting:
                found = parent.combined_error(weights)
            found = found or inference.measure(self.fitted_rows)
        return found.without_noise(found.std_error <= self.round_off)

    def combined_error(self, weights: Array) -> Uncertainty | None:
        """The error of the rows `weights` @ these, if it follows from theirs without a pass."""
        inference = self.fit.inference
        if not inference.is_linear or weights[:, ~self.ok].any():
            return None
        return inference.combined(self.estimate_uncertainty(), weights[:, self.ok])

    @cached_property
    def round_off(self) -> Array:
        """For each row of the target, the size of the rounding error in its estimate."""
        in_cell = self.study.sample.round_off()
        return np.asarray(in_cell * abs(self.row_weights.loadings).sum(axis=1))

    @remembered
    def estimate_uncertainty(self) -> Uncertainty:
        """The joint error of the `ok` rows."""
        return self.estimate_full_uncertainty().take(self.shown[self.ok])

    @remembered
    def pointwise_inference(self) -> dict[str, Array]:
        """The numbers that need no band."""
        error, level = self.estimate_uncertainty(), self.options.level
        numbers = pointwise_columns(self.estimates_for_tests(), error.std_error, error.df, level)
        return self._spread(numbers) | {"estimate": self.estimate}

    def estimates_for_tests(self) -> Array:
        """The `ok` rows' estimates, with 0 for one that has no noise and is only rounding error."""
        estimate, round_off = self.estimate[self.ok], self.round_off[self.shown[self.ok]]
        return np.where(
            (self.estimate_uncertainty().std_error == 0) & (abs(estimate) <= round_off), 0, estimate
        )

    @remembered
    def tidy(self) -> pd.DataFrame:
        """The tidy table."""
        if self.by is None:
            labels = self.study.cell_columns(self.shown)
        else:
            labels = {"term": self.terms, self.by: list(self.keys)}
        with self.fit.working():
            bands = band_columns(
                self.estimates_for_tests(), self.estimate_uncertainty(), self.options.level
            )
        counts = self.count_units_by_row().counts[:, self.shown]
        rest = {
            "n_movers": counts[MOVERS],
            "n_stayers": counts[STAYERS],
            "status": list(self.status),
        }
        if self.by is None and self.study.sample.grid.matched is not None:
            rest["n_unmatched"] = self.study.sample.sitting_out.units[self.shown]
        if self.find_lost_share().any():
            rest["lost_share"] = self.find_lost_share()
        error = self.estimate_uncertainty()
        if error.effective_movers is not None and error.borrowed_share is not None:
            rest |= self._spread(
                {"effective_movers": error.effective_movers, "borrowed_share": error.borrowed_share}
            )
        return pd.DataFrame({**labels, **self.pointwise_inference(), **self._spread(bands), **rest})

    @property
    def support(self) -> Support:
        """What the variance of the `ok` rows rests on."""
        movers, rows = self.fitted_rows.most_movers, self.shown[self.ok]
        by_cohort = self.by is None and self.study.rule.has_cohorts
        family = self.study.cells.e[rows] if by_cohort else np.zeros(len(rows), dtype=int)
        return Support(family, movers[rows], self.study.sample.headcount.clusters)

    def check_estimated(self, weights: Array, usable: Array) -> None:
        """Refuse rows of weights that take in a row that is not `usable`."""
        failed = np.array(self.terms)[weights.any(axis=0) & ~usable]
        if len(failed):
            raise EtdidError(f"{listing(failed, 3, '; ')} could not be estimated. Use other terms.")

    def settled(self) -> "Estimates":
        """Make now the passes that warnings need, and on Dask all that tables need."""
        _ = self.status
        if self.study.on_dask:
            self.count_units()
            self.count_units_by_row()
            self.count_dropouts()
            if len(self.row_weights) <= limits.TABLE_ROWS:
                self.estimate_uncertainty()
        return self

    def _by_row(self, values: Array) -> Array:
        """Sum values of the cells within each row."""
        return np.asarray(self.members @ values)[self.shown]

    def _spread(self, columns: dict[str, Array]) -> dict[str, Array]:
        """Columns of the `ok` rows, with NaN in the others."""
        position = np.where(self.ok, np.cumsum(self.ok) - 1, -1)
        return {name: np.append(values, np.nan)[position] for name, values in columns.items()}


def make_table(
    fit: Fit, by: str | None = None, selection: AggregateOptions = _EVERYTHING
) -> Estimates:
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
        return Estimates(fit, fit.inference.fitted.make_rows(recipe)).settled()


def derive(parent: Estimates, recipe: Derived) -> Estimates:
    """Return the table that a recipe makes of its parent's rows."""
    fit = parent.fit
    with fit.working():
        estimand = fit.inference.fitted.with_rows(recipe.from_rows(parent.rows))
        return Estimates(fit, estimand, parent).settled()


def headline_average(estimates: Estimates) -> Estimates:
    """The average effect that sums up a table."""
    if estimates.by is None:
        by = "pooled" if estimates.study.rule.has_event_time else "overall"
        return make_table(estimates.fit, by)
    return estimates if len(estimates.shown) == 1 else average(estimates, None)


def average(estimates: Estimates, window: Window | None) -> Estimates:
    """See `Result.average`."""
    if estimates.by is None:
        raise EtdidError(
            "average() takes the mean of an aggregate's rows. Call it on one, as in "
            'fit.aggregate("event_time").average(), or use aggregate("pooled").'
        )
    if window is not None and estimates.by != "event_time":
        if estimates.parent:
            raise EtdidError("These rows have no event times. Give window= to aggregate().")
        selection = replace(estimates.selection, window=check_window(window))
        estimates, window = make_table(estimates.fit, estimates.by, selection), None
    return derive(estimates, Mean(estimates.rows.recipe, check_window(window or (None, None))))


def for_other_fit(estimates: Estimates, fit: Fit) -> Estimates:
    """The same table for another fit of the same study."""
    return follow(fit, estimates.rows.recipe)


def combination(estimates: Estimates, rows: object) -> Estimates:
    """See `Result.combine`."""
    if not isinstance(rows, Mapping) or not rows:
        raise EtdidError(
            f'combine takes a dict of names and combinations, as in {{"twice": '
            f'"2 * {estimates.terms[0]}"}}.'
        )
    if estimates.row_weights.reweighting:
        raise EtdidError("This average has estimated weights. Combine the rows that it averages.")
    weights = np.vstack([_weights(estimates, name, form) for name, form in rows.items()])
    estimates.check_estimated(weights, ~np.isnan(estimates.rows.estimate))
    return derive(estimates, _recipe(estimates, tuple(rows), weights))


def uncertainty_of_sum(estimates: Estimates, weights: Array) -> Uncertainty:
    """Return the error that `combine` gives one weighted sum of a table's `ok` rows."""
    (chosen,) = np.nonzero(weights)
    if len(chosen) == 1:
        own = estimates.estimate_uncertainty().take(chosen)
        return _with_error(own, own.std_error * abs(weights[chosen]), own.df)
    every = np.zeros((1, len(estimates.ok)))
    every[0, estimates.ok] = weights
    if (found := estimates.combined_error(every)) is not None:
        return found
    try:
        return derive(estimates, _recipe(estimates, ("",), every)).estimate_full_uncertainty()
    except PanelGoneError:
        warn(
            "The Dask cluster has closed, so this standard error comes from the rows' covariance, "
            "and may differ from the one that combine() gives. Ask for it while the client is open."
        )
    error, covariance = (
        estimates.estimate_uncertainty(),
        estimates.estimate_uncertainty().covariance(),
    )
    df = combined_df(weights[None], covariance, error.df, estimates.support.family)
    return _with_error(error, np.sqrt([weights @ covariance @ weights]), df)


def _with_error(like: Uncertainty, std_error: Array, df: Array) -> Uncertainty:
    return Uncertainty(std_error, df, Covariance(std_error[None] ** 2), like.settings)


def _recipe(estimates: Estimates, names: tuple[Hashable, ...], weights: Array) -> Combination:
    forms = {
        name: {estimates.keys[i]: float(row[i]) for i in np.flatnonzero(row)}
        for name, row in zip(names, weights, strict=True)
    }
    return Combination(estimates.rows.recipe, forms)


def _weights(estimates: Estimates, name: object, form: object) -> Array:
    matrix, constant = read_restrictions(form, None, estimates.terms)
    if len(matrix) > 1 or constant.any() or not matrix.any() or "=" in _outside(form, estimates):
        raise EtdidError(
            f"{name!r} must be one weighted sum of terms, with no = and no constant, as in "
            f'"{estimates.terms[-1]} - {estimates.terms[0]}".'
        )
    return matrix


def _outside(form: object, estimates: Estimates) -> str:
    """A combination's text, less the terms' own names."""
    text = form if isinstance(form, str) else ""
    for name in estimates.terms:
        text = text.replace(name, "")
    return text

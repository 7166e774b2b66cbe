"""A table of a fit's cells, or of an aggregate. Its inference is made when first asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from etdid import limits
from etdid.engine import Array, ratio
from etdid.errors import EtdidError, listing
from etdid.estimation.blocks import MOVERS, ROLES, STAYERS
from etdid.estimation.forced import FORCED
from etdid.estimation.headcount import Headcount, count_heads
from etdid.estimation.screening import OK
from etdid.inference import bootstrap
from etdid.inference.aggregates import term
from etdid.inference.bands import band_columns, pointwise_columns
from etdid.inference.blending import unfunded
from etdid.inference.contrasts import Contrast
from etdid.inference.joint_tests import Support, combined_df
from etdid.inference.leverage import Regression
from etdid.inference.measuring import measure
from etdid.inference.members import Members, count_members
from etdid.inference.selection import Selection
from etdid.inference.targets import Target
from etdid.inference.uncertainty import Uncertainty
from etdid.model.fit import Fit
from etdid.model.options import Options
from etdid.model.study import Study


@dataclass(frozen=True, eq=False)
class Estimates:
    """`shown` gives the rows' places in the target, and `members` the cells of each of those.

    A table that combines the rows of a `parent` has the `weights` by which it does.
    """

    fit: Fit
    target: Target
    shown: Array
    members: sparse.csc_array
    by: str | None = None
    keys: tuple[object, ...] = ()  # an aggregate's, by row
    selection: Selection = Selection()
    parent: "Estimates | None" = None
    weights: Array | None = None
    company: "tuple[Company, int] | None" = None  # and its place there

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
        return np.where(self.is_forced, 0.0, self.target.estimate[self.shown])

    @property
    def cells(self) -> Array:
        """The cells that the rows take in, failed or not."""
        return np.asarray(np.diff(self.members.indptr) > 0)

    @cached_property
    def is_forced(self) -> Array:
        """The pre-trend rows that are zero by construction, and test nothing."""
        forced = self._by_row(self.fit.effects.status == FORCED) > 0
        return np.asarray(forced & np.isnan(self.target.estimate[self.shown]))

    @cached_property
    def terms(self) -> list[str]:
        """The rows' names."""
        if self.by is None:
            return self.study.terms(self.shown)
        return [term(self.by, key) for key in self.keys]

    @cached_property
    def is_pre(self) -> Array:
        """The rows that hold only pre-trend cells."""
        return np.asarray(self._by_row(~self.study.cells.is_pre) == 0)

    @cached_property
    def lost_share(self) -> Array:
        """The share of an average's mover weight, summed over its cells, that is not in it."""
        if self.by is None:
            return np.zeros(len(self.shown))
        weight, absent = self.fit.effects.mover_weight, self.study.sample.sitting_out.weight
        lost = self._by_row(weight * self.fit.failed + absent)
        return np.where(self.is_forced, 0.0, ratio(lost, self._by_row(weight + absent)))

    @cached_property
    def status(self) -> Array:
        """OK, or why each row has no estimate or no interval."""
        if self.by is None:
            status = self.fit.effects.status[self.shown]
        else:
            status = np.full(len(self.shown), OK, dtype=object)
            status[np.isnan(self.estimate)] = "no dose: every mover is back at its baseline"
            status[self._by_row(self.target.used) == 0] = "every cell failed"
            status[self.is_forced] = FORCED
        estimated = status == OK
        if self.fit.settings.kind == "bootstrap":
            collapsed = bootstrap.collapsed(self._measured.matrix, self._measured.std_error)
            reason = "no interval: too few clusters for the bootstrap's quartiles"
            status[estimated & collapsed[self.shown]] = reason
        with self.fit.working():
            alone = unfunded(self.fit.noise, self.contrast)[self.shown]
        status[estimated & alone] = "no interval: a lone mover, and no residuals to borrow"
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
        if self.company:
            return self.company[0].tables[0].units
        with self.fit.working():
            return count_members(
                sample, effects.steps, sparse.csc_array(self.target.squares.sign())
            )

    @cached_property
    def contrast(self) -> Contrast:
        """The rows' scores."""
        effects, sample = self.fit.effects, self.study.sample
        regression = Regression.of(sample.grid, sample.moments, effects.inverse_gram)
        return Contrast(
            effects, self.target, regression, sample.moments.cluster_concentration[MOVERS]
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The joint error of the `ok` rows."""
        return self._measured.take(self.shown[self.ok])

    @cached_property
    def pointwise(self) -> dict[str, Array]:
        """The numbers that need no band."""
        error = self.uncertainty
        level, estimate = self.options.level, self.estimate[self.ok]
        numbers = self._spread(pointwise_columns(estimate, error.std_error, error.df, level))
        return numbers | {"estimate": self.estimate}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The tidy table."""
        if self.by is None:
            labels = self.study.cell_columns(self.shown)
        else:
            labels = {"term": self.terms, self.by: list(self.keys)}
        with self.fit.working():
            bands = band_columns(self.estimate[self.ok], self.uncertainty, self.options.level)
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
        return pd.DataFrame({**labels, **self.pointwise, **self._spread(bands), **rest})

    @property
    def support(self) -> Support:
        """What the variance of the `ok` rows rests on."""
        target, rows = self.target, self.shown[self.ok]
        movers = target.mover_clusters
        if target.mix is not None:
            movers = (target.mix != 0).multiply(movers).max(axis=1).toarray().ravel()
        by_cohort = self.by is None and self.study.rule.has_cohorts
        family = self.study.cells.e[rows] if by_cohort else np.zeros(len(rows), dtype=int)
        return Support(family, movers[rows], self.study.sample.heads.clusters)

    def check_estimated(self, weights: Array) -> None:
        """Refuse rows of weights that take in a row without inference."""
        failed = np.array(self.terms)[weights.any(axis=0) & ~self.ok]
        if len(failed):
            raise EtdidError(f"{listing(failed, 3, '; ')} could not be estimated. Use other terms.")

    def settled(self) -> "Estimates":
        """Make now the passes that warnings need, and on Dask all that tables need."""
        needed = ["status", "heads", "units"] if self.study.on_dask else ["status"]
        if self.study.on_dask and len(self.target) <= limits.TABLE_ROWS:
            needed.append("uncertainty")
        for name in needed:
            getattr(self, name)
        return self

    @cached_property
    def _measured(self) -> Uncertainty:
        if self.parent and self.weights is not None and not self.target.reweighting:
            error, weights = self.parent.uncertainty, self.weights[:, self.parent.ok]
            df = combined_df(weights, error.covariance(), error.df, self.parent.support.family)
            return error.combined(weights, df)
        company, place = self.company or (Company((self,)), 0)
        return company.errors[place]

    def _by_row(self, values: Array) -> Array:
        """Sum values of the cells within each row."""
        return np.asarray(self.members @ values)[self.shown]

    def _spread(self, columns: dict[str, Array]) -> dict[str, Array]:
        """Columns of the `ok` rows, with NaN in the others."""
        position = np.where(self.ok, np.cumsum(self.ok) - 1, -1)
        return {name: np.append(values, np.nan)[position] for name, values in columns.items()}


@dataclass(frozen=True, eq=False)
class Company:
    """Tables that differ only in their outcome. Asking for one's errors measures them all."""

    tables: tuple[Estimates, ...]

    @cached_property
    def errors(self) -> list[Uncertainty]:
        """For every row of each one's target."""
        fit, noises = self.tables[0].fit, [table.fit.noise for table in self.tables]
        with fit.working():
            return measure(noises, [table.contrast for table in self.tables], fit.settings)

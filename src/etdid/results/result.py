"""The result of a fit or of an aggregate.

The members of a result that look beneath its estimates.

The hooks through which maketables reads a result.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from etdid.aggregation.selection import Balanced
from etdid.engine import Array
from etdid.errors import check_choice, check_fraction, require
from etdid.inference.bands import critical_values
from etdid.inference.hypothesis_tests import TestResult
from etdid.model import estimates as combinations
from etdid.model.estimates import Estimates
from etdid.report.exhibit import TableColumn
from etdid.report.style import Patterns, Style
from etdid.report.tables.layout import paper_table
from etdid.report.tables.summary import Summary
from etdid.report.tables.table import Table
from etdid.results import diagnostic_frames as diagnostics
from etdid.results import hypotheses as testing
from etdid.results import method_comparison
from etdid.results.aggregating import aggregate
from etdid.results.comparison import Comparison
from etdid.results.exports import Tabulated
from etdid.results.leave_one_out import LeaveOneOut, leave_one_out
from etdid.results.permutation_test import PermutationTest, permutation_test
from etdid.results.pretrend_power import PretrendPower, pretrend_power
from etdid.results.sensitivity import Sensitivity, sensitivity
from etdid.results.summaries import overview, summarise
from etdid.treatment.cell_options import Window
from etdid.wording.labels import make_exhibit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from etdid.report.plots.canvas import Panels


class Diagnosed:
    """Each method is a further pass over the data."""

    _estimates: Estimates

    def shares(self) -> pd.DataFrame:
        """For each cell, the shares of all units that move and that stay, with intervals."""
        with self._estimates.fit.working():
            return diagnostics.shares(self._estimates.fit)

    def balance(self) -> pd.DataFrame:
        """For each cell and covariate, the standardised difference `before` and `after` weighting.

        An OR fit has no propensity weights, so it reports those that IPW would use.
        """
        with self._estimates.fit.working():
            return diagnostics.balance(self._estimates.fit)

    def overlap(self) -> pd.DataFrame:
        """For each cell, the propensity's range, the largest weight and the effective stayers."""
        with self._estimates.fit.working():
            return diagnostics.overlap(self._estimates.fit)

    def influence(self) -> pd.DataFrame:
        """Each unit's score for each estimate, without the small-sample correction.

        A column's sum of squares, after summing within clusters, is the "analytic" variance,
        except in a row that rests on a lone mover or stayer. Its score cannot show its own noise,
        so the variance also holds a part borrowed from a model of the noise.
        This table has a row for each unit, so on Dask it is the one large thing that returns.
        """
        with self._estimates.fit.working():
            return diagnostics.influence(self._estimates)


class ReadByMaketables(ABC):
    """maketables does not escape labels, so those given here have no underscore."""

    _estimates: Estimates

    @property
    @abstractmethod
    def _model(self) -> TableColumn: ...

    @abstractmethod
    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Pointwise intervals."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table, interval = self._estimates.pointwise_inference(), self.conf_int(0.95)
        names = {"b": "estimate", "se": "std_error", "t": "statistic", "p": "p_value"}
        columns = pd.DataFrame({key: table[name] for key, name in names.items()}, interval.index)
        return columns.assign(ci95l=interval["lower"], ci95u=interval["upper"])

    @property
    def __maketables_depvar__(self) -> str:
        return self._model.main.outcome

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        main = self._model.main
        names = [main.outcome, *self._estimates.terms]
        return {name: name.replace("_", " ") for name in names if "_" in name} | dict(
            main.variable_labels
        )

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        options = self._estimates.options
        return {"vcov_type": options.inference, "clustervar": options.cluster}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {name.lower(): name for name in self._model.main.footer}

    def __maketables_stat__(self, key: str) -> object:
        footer = {name.lower(): text for name, text in self._model.main.footer.items()}
        return {
            "N": self._estimates.study.tally.rows,
            "se_type": footer["inference"],
            **footer,
        }.get(key)


@dataclass(frozen=True, repr=False, eq=False)
class Result(Tabulated, Diagnosed, ReadByMaketables):
    """Estimates with their inference, made by `atem` or `Result.aggregate`.

    It is immutable, and every table that it returns is a copy. Standard errors, bands and text are
    made when first asked for.
    """

    _estimates: Estimates

    def __post_init__(self) -> None:
        if self._estimates.study.on_dask:  # The summary must work after the client closes.
            _ = self._overview

    def tidy(self) -> pd.DataFrame:
        """One row for each estimate.

        `conf_low` and `conf_high` are pointwise; `band_low`, `band_high` and `p_uniform` hold
        for all the rows at once. `status` is "ok", or the reason for the row's NaNs. Under the
        default inference, `effective_movers` counts the mover clusters as if they were of one size,
        and `borrowed_share` is the share of the variance that is not the clusters' own.
        """
        return self._estimates.tidy().copy()

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return self._series(self._estimates.estimate, "parameter")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._estimates.pointwise_inference()["std_error"], "std_error")

    @property
    def tstats(self) -> pd.Series:
        """The t statistics."""
        return self._series(self._estimates.pointwise_inference()["statistic"], "tstat")

    @property
    def pvalues(self) -> pd.Series:
        """The pointwise p-values."""
        return self._series(self._estimates.pointwise_inference()["p_value"], "pvalue")

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance. Its diagonal is the squared standard errors."""
        ok, terms = self._estimates.ok, self.params.index
        covariance = (
            self._estimates.estimate_uncertainty().covariance()
        )  # First, as it may be refused.
        matrix = np.full((len(ok), len(ok)), np.nan)
        matrix[np.ix_(ok, ok)] = covariance
        return pd.DataFrame(matrix, terms, terms)

    @property
    def nobs(self) -> int:
        """The number of rows with an outcome, among the `n_units` units."""
        return self._estimates.study.tally.rows

    @property
    def n_units(self) -> int:
        """The number of units in the panel, less those dropped for missing values."""
        return self._estimates.study.tally.units

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Pointwise intervals (`lower`, `upper`), at the fit's level by default."""
        level = self._estimates.options.level if level is None else level
        check_fraction("level", level)
        half = self.std_errors * critical_values(level, self._estimates.pointwise_inference()["df"])
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def summary(self, full: bool = False) -> Summary:
        """The average effect, the event study, the pre-trend test, the sample and any cautions.

        It has at most 70 lines. `full=True` gives every row and every note.
        """
        check_choice("full", full, (False, True))
        with self._working():
            return summarise(self._estimates, *self._overview, full)

    def aggregate(
        self,
        by: str = "overall",
        *,
        balanced: Balanced = None,
        window: Window | None = None,
        calendar: bool | None = None,
        per_dose: bool | None = None,
    ) -> "Result":
        """Average the fit's cells. Inference allows for the estimated mover shares.

        An aggregate of an aggregate keeps the options that it is not given. False clears one.

        Parameters
        ----------
        by : {"overall", "time", "event_time", "intensity", "pooled", "direction"}
            "time" and "event_time" average over e by mover share, "intensity" over periods
            equally, "overall" the "time" rows equally, and "pooled" all cells by mover count.
            "direction" pools the moves up, and the moves down, of the rule "switch".
        balanced : int, (int, int) or True, optional
            For "event_time": keep only the cohorts estimated at every event time from 0 to this
            one, or over this span, or (True) at every post-treatment event time.
        window : (earliest, latest), optional
            Use only these event times. The band then covers them alone.
        calendar : bool, optional
            Count event time in the periods' own units, and not in observed periods.
        per_dose : bool, optional
            Divide by the movers' mean distance from their baseline treatment: for "event_time"
            summed from the move to t, and otherwise in t.
        """
        (estimates,) = aggregate(
            [self._estimates],
            by,
            balanced=balanced,
            window=window,
            calendar=calendar,
            per_dose=per_dose,
        )
        return Result(estimates)

    def average(self, *, window: Window | None = None) -> "Result":
        """The mean of this aggregate's post-treatment rows, or of those event times in `window`.

        Rows weigh equally, except that "intensity" rows weigh their movers.
        """
        with self._working():
            return Result(combinations.average(self._estimates, window))

    def combine(self, rows: Mapping[str, Any]) -> "Result":
        """A row for each linear combination, as in {"growth": "event_time(2) - event_time(0)"}.

        A combination is text, weights by term, or a weight for each row of `tidy()`.
        """
        with self._working():
            return Result(combinations.combination(self._estimates, rows))

    def sensitivity(
        self, restriction: str = "relative", *, bounds: Any = None, target: str | float = "average"
    ) -> Sensitivity:
        """Rambachan and Roth's (2023) intervals for an event study whose trends are not parallel.

        It works from contrasts with the base period, whatever `pretrends` was.

        Parameters
        ----------
        restriction : {"relative", "smooth"}
            Each later step in the violation is at most a bound times the largest one before
            treatment; or its slope changes by at most a bound each period.
        bounds : list of float, optional
            By default five, from 0.
        target : "average" or an event time
            The effect to bound.
        """
        with self._working():
            return sensitivity(self._estimates, restriction, bounds, target)

    def pretrend_power(self, power: float = 0.8) -> PretrendPower:
        """The linear trend that `pretrend_test` would catch this often, and the bias it brings."""
        with self._working():
            return pretrend_power(self._estimates, power)

    def pretrend_test(self, kind: str = "sup-t", *, window: Window | None = None) -> TestResult:
        """Test that every pre-trend estimate is zero.

        Parameters
        ----------
        kind : {"sup-t", "wald"}
            The largest t statistic, or the Wald statistic, which needs more movers.
        window : (earliest, latest), optional
            The event times to test.
        """
        with self._working():
            return testing.pretrend_test(self._estimates, kind, window)

    def test(self, restrictions: Any, value: Any = None) -> TestResult:
        """Wald test of linear restrictions on the estimates.

        Parameters
        ----------
        restrictions : str, list of str, dict or array
            Equations in the terms' names, such as "time(1981) = time(1982)"; or weights by term;
            or a matrix with a column for each row of `tidy()`.
        value : float or array, optional
            What the weighted sums equal under the null. By default 0.
        """
        with self._working():
            return testing.linear_test(self._estimates, restrictions, value)

    def leave_one_out(self) -> LeaveOneOut:
        """Refit without each cluster in turn, or without each unit if there are no clusters.

        These are the refits of `inference="jackknife"`, under any `inference`. They are kept for
        the fit's other tables, and are refused if they would take over an hour.

        Returns
        -------
        LeaveOneOut
            With `tidy()` (`left_out`, `term`, `estimate`), `plot()` and the table methods.
        """
        with self._working():
            return leave_one_out(self._estimates)

    def permutation_test(self, n_draws: int = 999, seed: int | None = 0) -> PermutationTest:
        """Deal whole treatment paths out among the clusters, within strata, and refit.

        It tests that treatment has no effect on any unit, by the t statistic of a result that has
        one row, or else of the average that the summary leads with. Only clusters that start with
        the same treatment swap paths. It is refused if it would take over an hour.

        Parameters
        ----------
        n_draws : int
            The number of deals.
        seed : int or None
            The same seed gives the same deals. None draws afresh.

        Returns
        -------
        PermutationTest
            With `pval`, `coverage` (how often the fit's own kind of interval held zero in the
            deals), `tidy()`, `plot()` and the table methods.
        """
        with self._working():
            return permutation_test(self._estimates, n_draws, seed)

    def compare_methods(self, twfe: bool = False, *, average: Patterns = "auto") -> Comparison:
        """OR, IPW and DR on the same sample, with average effects and tests of differences.

        `twfe=True` adds the two-way fixed effects coefficient, which is a different estimand.
        `average` is "overall", "pooled", "average" (the mean of the table's rows), a list of them,
        or None. By default it is "overall", after "pooled" under a rule that has event time.
        """
        check_choice("twfe", twfe, (False, True))
        with self._working():
            return method_comparison.compare_methods(self._estimates, twfe, average, Result)

    def plot(
        self,
        kind: str = "estimates",
        *,
        ax: "Panels" = None,
        intervals: str | None = "both",
        title: str | None = None,
        rename: Mapping[str, str] | None = None,
        keep: Patterns = None,
        drop: Patterns = None,
    ) -> "Figure":
        """Draw a matplotlib Figure.

        Parameters
        ----------
        kind : {"estimates", "cells", "trends", "overlap", "balance"}
            "cells" has a panel for each e, as "estimates" has up to a dozen cohorts; past that it
            draws the event study. "trends" shows the mean outcomes of movers and of reweighted
            stayers. "overlap" has a panel for each post-treatment cell.
        ax : Axes or array of Axes, optional
            Where to draw. A single Axes takes the estimates of every e together.
        intervals : {"both", "uniform", "pointwise", None}
            The bars around estimates.
        title : str, optional
            The figure's title.
        rename, keep, drop
            As in `to_latex`.
        """
        check_choice("kind", kind, ("estimates", "cells", "trends", "overlap", "balance"))
        require("matplotlib", "plot", "Plotting")
        from etdid.results import figures

        with self._working():
            style = Style(rename=rename, keep=keep, drop=drop)
            return figures.draw(self._estimates, kind, ax, intervals, title, style)

    @cached_property
    def _overview(self) -> tuple[Estimates, Estimates | None]:
        with self._working():
            return overview(self._estimates)

    @cached_property
    def _model(self) -> TableColumn:
        return TableColumn("Estimate", make_exhibit(self._estimates))

    def _table(self, style: Style) -> Table:
        return paper_table([self._model], style)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values.copy(), pd.Index(self._estimates.terms, name="term"), name=name)

    def _working(self) -> AbstractContextManager[None]:
        return self._estimates.fit.working()

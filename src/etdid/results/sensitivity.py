"""What an event study can say if trends are not parallel."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, check_choice, plural, require, show, warn
from etdid.inference.bands import critical_values
from etdid.model.contrasts_with_base import event_study, with_base
from etdid.model.estimates import Estimates, uncertainty_of_sum
from etdid.report.style import Style
from etdid.report.tables.layout import plain_table
from etdid.report.tables.summary import Summary, make_summary
from etdid.report.tables.table import Interval, Row, Table, fixed, percent
from etdid.results.exports import Tabulated
from etdid.sensitivity.event_study import EventStudy
from etdid.sensitivity.relative_magnitudes import relative_magnitudes
from etdid.sensitivity.smoothness import Measure, Smoothness
from etdid.wording.labels import UNEVEN_STEPS, needed_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from etdid.report.plots.canvas import Panels

_AXES = {
    "relative": "Bound, as a multiple of the largest pre-trend step",
    "smooth": "Bound on the change in slope",
}
_MEANINGS = {
    "relative": "no later step in the violation of parallel trends exceeds the bound times the "
    "largest one before treatment",
    "smooth": "the slope of the violation of parallel trends changes by at most the bound a period",
}


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Tabulated):
    """Rambachan and Roth's (2023) robust intervals, made by `Result.sensitivity`."""

    _study: EventStudy
    _restriction: str
    _given: tuple[float, ...] | None
    _level: float
    _target: str
    _outcome: str
    _remarks: tuple[str, ...]
    _measure: Measure | None

    def tidy(self) -> pd.DataFrame:
        """A row for each `bound`, with `conf_low` and `conf_high`."""
        return self._frame.copy()

    @cached_property
    def breakdown(self) -> float:
        """The least bound at which the interval holds zero; 0 if it does even at 0."""
        from scipy.optimize import brentq

        def excludes_zero(bound: float) -> float:
            low, high = self._interval(bound)
            return max(low, -high)

        low, high = 0.0, self._unit / 8
        if excludes_zero(low) <= 0:
            return 0.0
        while excludes_zero(high) > 0:
            low, high = high, 2 * high
        return float(brentq(excludes_zero, low, high, rtol=1e-5))

    def summary(self, full: bool = False) -> Summary:
        """The table as text."""
        title = f"Sensitivity to parallel trends: {self._outcome}"
        return make_summary(title, [], [self._table(Style())], [], full)

    def plot(self, *, ax: "Panels" = None, title: str | None = None) -> "Figure":
        """The intervals against the bound, beside the one under parallel trends."""
        require("matplotlib", "plot", "Plotting")
        from etdid.report.plots.checks import plot_sensitivity

        labels = _AXES[self._restriction], f"Effect on {self._outcome}, {self._target}", title
        return plot_sensitivity(
            self._frame, self._original, self.breakdown, self._level, labels, ax
        )

    def _table(self, style: Style) -> Table:
        digits = style.digits_for(np.array([self._study.std_error]))
        named = [("Parallel trends", *self._original)]
        named += [
            (f"Bound of {bound:.4g}", low, high) for bound, low, high in self._frame.to_numpy()
        ]
        rows = [Row(name, (Interval(fixed(a, digits), fixed(b, digits)),)) for name, a, b in named]
        verdict = f"It excludes zero up to a bound of {self.breakdown:.3g}."
        notes = [
            f"Rambachan and Roth's (2023) interval for the effect on {style.name(self._outcome)}, "
            f"{self._target}, if {_MEANINGS[self._restriction]}.",
            verdict if self.breakdown else "It holds zero even at a bound of 0.",
            *self._remarks,
        ]
        return plain_table(Row("", (f"{percent(self._level)} interval",)), rows, notes, style)

    @cached_property
    def _frame(self) -> pd.DataFrame:
        bounds = self._given or self._unit * np.array([0, 0.5, 1, 1.5, 2])
        rows = [(bound, *self._interval(bound)) for bound in bounds]
        return pd.DataFrame(rows, columns=["bound", "conf_low", "conf_high"])

    @cached_property
    def _unit(self) -> float:
        """A bound of a useful size. Under smoothness its bias is about one standard error."""
        if self._restriction == "relative":
            return 1.0
        return float(f"{self._study.std_error / self._smoothness.least_bias:.0e}")

    @cached_property
    def _smoothness(self) -> Smoothness:
        return Smoothness(self._study)

    @property
    def _original(self) -> tuple[float, float]:
        study = self._study
        half = study.std_error * critical_values(self._level, np.array([study.effect_df])).item()
        return study.effect - half, study.effect + half

    def _interval(self, bound: float) -> tuple[float, float]:
        if self._restriction == "smooth":
            return self._smoothness.interval(bound, self._level, self._measure)
        return relative_magnitudes(self._study, bound, self._level)


def sensitivity(
    estimates: Estimates, restriction: str, bounds: object, target: object
) -> Sensitivity:
    """See `Result.sensitivity`."""
    check_choice("restriction", restriction, tuple(_MEANINGS))
    given, contrasts = _bounds(bounds), with_base(estimates)
    study = event_study(contrasts, target)
    where = (
        "averaged over event times" if isinstance(target, str) else f"at event time {show(target)}"
    )
    outcome, labels = estimates.study.spec.outcome.label, estimates.study.variables.labels
    remarks, measure = needed_notes(estimates), None
    if not estimates.study.scheme.periods.is_even:
        remarks.append(UNEVEN_STEPS)
    if restriction == "smooth" and not estimates.fit.inference.is_linear:
        measure = partial(_error, contrasts)
    found = Sensitivity(
        study,
        restriction,
        given,
        estimates.options.level,
        where,
        labels.get(outcome, outcome),
        tuple(remarks + _overfitting(contrasts, study, restriction)),
        measure,
    )
    if restriction == "smooth" and found._smoothness.is_singular:
        raise EtdidError(
            "These estimates rest on too few clusters for so many event times, and a combination "
            "of them would seem free of noise. Narrow window= in aggregate()."
        )
    if measure and estimates.study.on_dask:  # Its tables must work after the client closes.
        _ = found._frame, found.breakdown
    return found


def _error(contrasts: Estimates, weights: Array) -> tuple[float, float]:
    """The standard error and degrees of freedom that `combine` gives a sum of the rows."""
    error = uncertainty_of_sum(contrasts, weights)
    return error.std_error.item(), error.df.item()


def _overfitting(contrasts: Estimates, study: EventStudy, restriction: str) -> list[str]:
    """Without degrees of freedom, "smooth" trusts the covariance on which it picks weights."""
    movers = int(contrasts.support.mover_clusters.max())
    if restriction != "smooth" or np.isfinite(study.least_df) or 5 * (study.n_pre - 1) <= movers:
        return []
    few = plural(movers, f"mover {contrasts.study.sample.sampled}")
    note = f"With {study.n_pre} earlier periods for {few}, these intervals are too narrow."
    warn(f'{note} Refit with inference="adjusted", which allows for that.')
    return [note]


def _bounds(bounds: Any) -> tuple[float, ...] | None:
    if bounds is None:
        return None
    listed = list(bounds) if isinstance(bounds, Iterable) else [bounds]
    if not listed or not all(isinstance(b, Real) and 0 <= float(b) < np.inf for b in listed):
        raise EtdidError(f"bounds must be numbers, 0 or more, as in [0.5, 1, 2], not {bounds!r}.")
    return tuple(map(float, listed))

"""What the pre-trend test could have noticed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, check_fraction, require
from etdid.model.estimates import Estimates, headline_average
from etdid.report.style import Style
from etdid.report.tables.layout import plain_table
from etdid.report.tables.summary import Summary, make_summary
from etdid.report.tables.table import Numeral, Row, Table, fixed, percent
from etdid.results.exports import Tabulated
from etdid.results.hypotheses import tested_rows
from etdid.sensitivity.power_curve import PowerCurve
from etdid.wording.labels import UNEVEN_STEPS, needed_notes
from etdid.wording.pitfalls import table_pitfalls

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from etdid.report.plots.canvas import Panels


@dataclass(frozen=True, repr=False, eq=False)
class PretrendPower(Tabulated):
    """Made by `Result.pretrend_power`.

    The test would catch a linear trend of `slope` a period with the chance `power`. That trend
    would add `bias` to the average effect.
    """

    power: float
    slope: float
    bias: float
    _effect: float
    _level: float
    _curve: PowerCurve
    _remarks: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """One row: `power`, `slope` and `bias`."""
        return pd.DataFrame({"power": [self.power], "slope": [self.slope], "bias": [self.bias]})

    def summary(self, full: bool = False) -> Summary:
        """The table as text."""
        return make_summary("Power of the pre-trend test", [], [self._table(Style())], [], full)

    def plot(self, *, ax: "Panels" = None, title: str | None = None) -> "Figure":
        """The test's power against the slope."""
        require("matplotlib", "plot", "Plotting")
        from etdid.report.plots.checks import plot_power

        slopes = np.linspace(0, self._curve.slope(max(self.power, 0.99)) * 1.1, 60)
        return plot_power(slopes, self._curve.power(slopes), (self.slope, self.power), title, ax)

    def _table(self, style: Style) -> Table:
        digits = style.digits_for(np.array([self.slope]))
        values = {
            "Slope, each period": self.slope,
            "Bias that it would cause": self.bias,
            "Estimated average effect": self._effect,
        }
        rows = [Row(name, (Numeral(fixed(value, digits)),)) for name, value in values.items()]
        note = (
            f"The sup-t pre-trend test at {percent(1 - self._level)} would catch a linear trend of "
            f"this slope, either way, {percent(self.power)} of the time."
        )
        return plain_table(Row("", ("Value",)), rows, [note, *self._remarks], style)


def pretrend_power(estimates: Estimates, power: float) -> PretrendPower:
    """See `Result.pretrend_power`."""
    check_fraction("power", power)
    tested, level = tested_rows(estimates, None), estimates.options.level
    uncertainty = estimates.estimate_uncertainty().take(np.flatnonzero(tested[estimates.ok]))
    signal = _drift(estimates)[tested]
    if not (uncertainty.std_error > 0).all() or not signal.any():
        raise EtdidError("These pre-trends have no noise, or no trend would move them.")
    curve, average = PowerCurve(uncertainty, signal, level), headline_average(estimates)
    slope = curve.slope(power)
    bias = slope * _drift(average).item()
    remarks = tuple(needed_notes(estimates if table_pitfalls(estimates) else average))
    if not (estimates.study.scheme.periods.is_even or estimates.selection.calendar):
        remarks += (UNEVEN_STEPS,)
    return PretrendPower(power, slope, bias, average.estimate.item(), level, curve, remarks)


def _drift(estimates: Estimates) -> Array:
    """What a trend of 1 a period, in the direction of the movers' effect, adds to each row."""
    cells, periods = estimates.study.cells, estimates.study.scheme.periods
    clock = periods.times(calendar=True) if estimates.selection.calendar else periods.elapsed()
    added = estimates.row_weights.loadings @ (clock[cells.late] - clock[cells.early])
    return np.asarray(added[estimates.shown])

"""Plot a sensitivity analysis, and a test's power."""

import pandas as pd
from matplotlib.figure import Figure

from etdid.engine import Array
from etdid.report.plots.canvas import COLORS, Panels, finish, make_panels
from etdid.report.tables.table import percent


def plot_sensitivity(
    intervals: pd.DataFrame,
    original: tuple[float, float],
    breakdown: float,
    level: float,
    labels: tuple[str, str, str | None],
    ax: Panels,
) -> Figure:
    """A bar for each bound, over the interval under parallel trends."""
    figure, (panel,) = make_panels(1, ax)
    bound, low, high = intervals.to_numpy().T
    panel.axhline(0, color="0.4", lw=0.8)
    middle, name = (low + high) / 2, f"Robust {percent(level)} interval"
    handles = [
        panel.errorbar(
            bound, middle, high - middle, fmt="none", color=COLORS[0], capsize=4, label=name
        ),
        panel.axhspan(*original, color="0.88", lw=0, zorder=0, label="Under parallel trends"),
    ]
    if 0 < breakdown <= 1.25 * bound.max():
        name = f"Breakdown, {breakdown:.3g}"
        handles.append(panel.axvline(breakdown, color=COLORS[1], ls="--", lw=1.2, label=name))
    return finish(figure, [panel], ax is None, labels, handles)  # type: ignore[arg-type]


def plot_power(
    slopes: Array, power: Array, marked: tuple[float, float], title: str | None, ax: Panels
) -> Figure:
    """A power curve, with the point that was asked for."""
    figure, (panel,) = make_panels(1, ax)
    panel.plot(slopes, power, color=COLORS[0])
    name = f"{percent(marked[1])} power at a slope of {marked[0]:.3g}"
    handles = panel.plot(*marked, "o", color=COLORS[1], label=name)
    panel.set(ylim=(0, 1.02), xlim=(0, slopes[-1]))
    labels = ("Slope of a linear trend, each period", "Chance that the test rejects", title)
    return finish(figure, [panel], ax is None, labels, handles)

"""Plot raw trends, a sensitivity analysis, and a test's power."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from etdid.engine import Array
from etdid.report.plots.canvas import (
    COLORS,
    REFERENCE,
    Look,
    Panels,
    finish,
    literal,
    make_panels,
    set_ticks,
)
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


@dataclass(frozen=True)
class Trend:
    """One panel: the movers' and the stayers' `means` at each `x`, and the reference `x`."""

    name: str
    x: Array
    means: Array
    reference: float


def plot_trends(
    trends: Sequence[Trend],
    ticks: Mapping[float, str],
    labels: tuple[str, str, str | None],
    ax: Panels,
) -> Figure:
    """The mean outcomes of movers and of stayers."""
    figure, axes = make_panels(len(trends), ax)
    looks: list[Look] = [
        {"label": "Movers", "color": COLORS[0], "marker": "o"},
        {
            "label": "Stayers, reweighted",
            "color": COLORS[2],
            "marker": "s",
            "mfc": "white",
            "ls": "--",
        },
    ]
    for panel, trend in zip(axes, trends, strict=True):
        handles, size = [], 4 if len(trend.x) * len(axes) < 70 else 0
        for means, look in zip(trend.means, looks, strict=True):
            known = ~np.isnan(means)
            handles += panel.plot(trend.x[known], means[known], ms=size, lw=1.4, **look)
        handles.append(panel.axvline(trend.reference, **REFERENCE))
        set_ticks(panel.xaxis, ticks, 72 if len(axes) == 1 else 30)
        panel.set_title(literal(trend.name, 28), fontsize=10)
    return finish(figure, axes, ax is None, labels, handles)

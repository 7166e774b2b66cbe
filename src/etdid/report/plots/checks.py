"""Plot the estimates without each cluster, and the draws of a permutation test.

Plot raw trends, a sensitivity analysis, and a test's power.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from etdid.engine import Array
from etdid.report.exhibit import Exhibit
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


_NAMED_CLUSTERS, _NAMED_EXTREMES, _NAMED_ROWS, _MANY_POINTS = 30, 2, 25, 5_000


def plot_left_out(
    exhibit: Exhibit,
    names: Sequence[str],
    refitted: Array,
    labels: tuple[str, str, str | None],
    ax: Panels,
) -> Figure:
    """Draw `refitted`, which is (rows, clusters). The first label is the word for a cluster."""
    figure, (panel,) = make_panels(1, ax)
    sampled, ylabel, title = labels
    panel.axhline(0, color="0.4", lw=0.8)
    if len(refitted) == 1:
        handles = _one_row(panel, exhibit, names, refitted[0], sampled)
        xlabel = f"The {sampled} left out, in order of the estimate"
    else:
        handles, xlabel = _many_rows(panel, exhibit, names, refitted, sampled), exhibit.axis
        xlabel = xlabel if exhibit.by else "Cell, in the order of tidy()"
    return finish(figure, [panel], ax is None, (xlabel, ylabel, title), handles)


def _one_row(
    panel: Axes, exhibit: Exhibit, names: Sequence[str], refits: Array, sampled: str
) -> list[Artist]:
    whole, order = exhibit.frame.iloc[0], np.argsort(refits)[: np.count_nonzero(~np.isnan(refits))]
    handles: list[Artist] = [
        *panel.plot(refits[order], "o", color=COLORS[0], ms=4, label=f"Without one {sampled}"),
        panel.axhline(whole["estimate"], color=COLORS[1], lw=1.2, ls="--", label="Whole sample"),
    ]
    if not np.isnan(whole["conf_low"]):
        name, ends = f"Its {percent(exhibit.level)} interval", whole[["conf_low", "conf_high"]]
        handles.append(panel.axhspan(*ends, color="0.92", lw=0, zorder=0, label=name))
    if len(order) <= _NAMED_CLUSTERS:
        panel.set_xticks(range(len(order)), [literal(names[i], 20) for i in order], rotation=90)
        return handles
    panel.set_xticks([])
    for rank in range(_NAMED_EXTREMES):  # Each label is set further out, so that none overlap.
        for place, side in ((rank, 1), (len(order) - 1 - rank, -1)):
            panel.annotate(
                literal(names[order[place]], 20),
                (place, refits[order[place]]),
                (side * 22, -side * (18 - 12 * rank)),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=8,
                arrowprops={"arrowstyle": "-", "color": "0.5", "lw": 0.6},
            )
    panel.margins(y=0.1)
    return handles


def _many_rows(
    panel: Axes, exhibit: Exhibit, names: Sequence[str], refitted: Array, sampled: str
) -> list[Artist]:
    frame, x = exhibit.frame, np.arange(1.0, len(refitted) + 1)
    if exhibit.by:
        x = np.array([line.position for line in exhibit.lines])
        set_ticks(panel.xaxis, {line.position: line.x for line in exhibit.lines}, 72)
    whole, beside = frame["estimate"].to_numpy(), x + 0.15 * np.diff(np.sort(x)).min()
    name = f"Whole sample, with its {percent(exhibit.level)} interval"
    half = np.nan_to_num(frame["conf_high"].to_numpy() - whole)
    handles: list[Artist] = [
        panel.errorbar(x, whole, half, fmt="o", color=COLORS[0], ms=4, lw=1, label=name),  # type: ignore[list-item]
        *panel.plot(
            beside.repeat(len(names)),
            refitted.ravel(),
            "_",
            color=COLORS[1],
            alpha=0.7,
            rasterized=refitted.size > _MANY_POINTS,
            label=f"Without one {sampled}",
        ),
    ]
    shifts = np.nan_to_num(np.abs(refitted - whole[:, None]))
    if len(refitted) <= _NAMED_ROWS and shifts.any():
        most = int((shifts**2).sum(axis=0).argmax())
        name = literal(f"Without {names[most]}, which matters most", 50)
        handles += panel.plot(
            beside, refitted[:, most], "D", color="black", mfc="none", ms=4, label=name
        )
    return handles


def plot_permutations(
    drawn: Array, observed: float, p_value: float, title: str | None, ax: Panels
) -> Figure:
    """Draw a histogram of the `drawn` t statistics, with a line at the `observed` one."""
    figure, (panel,) = make_panels(1, ax)
    drawn = drawn[np.isfinite(drawn)]
    counts, edges = np.histogram(drawn, min(40, max(len(drawn) // 10, 5)))
    name = "Treatment dealt at random"
    handles: list[Artist] = [panel.stairs(counts, edges, fill=True, color=COLORS[4], label=name)]
    if np.isfinite(observed):
        name = f"Real treatment: t = {observed:.2f}, p = {p_value:.3g}".replace("-", "\u2212")
        handles.append(panel.axvline(observed, color=COLORS[1], lw=1.6, label=name))
    return finish(figure, [panel], ax is None, ("t statistic", "Draws", title), handles)

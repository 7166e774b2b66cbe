"""Plot estimates with their intervals: a panel for each e, with any models overlaid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from etdid.errors import EtdidError, check_choice
from etdid.report.exhibit import Line, Model, Stage, TidyRow
from etdid.report.plots.canvas import (
    COLORS,
    MARKERS,
    Look,
    Panels,
    finish,
    literal,
    make_panels,
    set_ticks,
)
from etdid.report.style import Style
from etdid.report.tables.table import percent

# The tidy columns, the line's width, and its name.
_BARS = {
    "uniform": ("band", 0.9, "uniform band"),
    "pointwise": ("conf", 2.4, "pointwise interval"),
}
_Bar = tuple[str, float, str]
_REACH = 4
_GID = "etdid-interval"


@dataclass(frozen=True)
class _Point:
    panel: str
    series: str
    line: Line
    row: TidyRow
    pretrends: str


def plot_estimates(
    models: Sequence[Model], ax: Panels, intervals: str | None, title: str | None, style: Style
) -> Figure:
    """Draw each model's first exhibit. On a single given axis, the e's are overlaid too."""
    check_choice("intervals", intervals, ("both", "uniform", "pointwise", None))
    first = models[0].main
    style = replace(style, labels=first.variable_labels)
    points = _points(models, style, one_panel=isinstance(ax, Axes))
    titles = list(dict.fromkeys(point.panel for point in points))
    series = list(dict.fromkeys(point.series for point in points))
    figure, axes = make_panels(len(titles), ax)
    bars = [bar for name, bar in _BARS.items() if intervals in ("both", name)]
    ticks = {point.line.position: style.name(point.line.x) for point in points}
    for panel, name in zip(axes, titles, strict=True):
        _draw(
            panel,
            [point for point in points if point.panel == name],
            series,
            bars,
            len(ticks) * len(series) * (1 if len(axes) == 1 else 3),
        )
        set_ticks(panel.xaxis, ticks, 72 if len(axes) == 1 and ax is None else 30)
        panel.set_xlim(min(ticks) - 0.6, max(ticks) + 0.6)
        panel.set_title(literal(style.name(name), 60 if len(axes) == 1 else 28), fontsize=10)
    handles = _handles(points, series, bars, first.level) + _limit_height(axes, points, bars)
    outcomes = {model.main.outcome for model in models}
    ylabel = f"Effect on {style.name(first.outcome)}" if len(outcomes) == 1 else "Effect"
    return finish(figure, axes, ax is None, (style.name(first.axis), ylabel, title), handles)


def _points(models: Sequence[Model], style: Style, one_panel: bool) -> list[_Point]:
    exhibits = [model.main for model in models]
    if len({exhibit.axis for exhibit in exhibits}) > 1:
        raise EtdidError("These results have different axes. Plot fits, or aggregates of one kind.")
    shown = set(style.shown([line for exhibit in exhibits for line in exhibit.lines]))
    same_rule = len({exhibit.rule for exhibit in exhibits}) == 1
    overlay = one_panel and len({line.symbol for line in shown}) > 1
    # Results with different periods share an axis only through their labels.
    lines = sorted(shown, key=lambda line: (line.position, line.x))
    places = {x: float(i) for i, x in enumerate(dict.fromkeys(line.x for line in lines))}
    points = []
    for model, exhibit in zip(models, exhibits, strict=True):
        name = style.name(model.name) if len(models) > 1 else ""
        for line, row in zip(exhibit.lines, exhibit.frame.itertuples(), strict=True):
            if line in shown:
                panel = "" if overlay else line.group if same_rule else line.symbol
                series = f"{name} {line.symbol}".strip() if overlay else name
                placed = (
                    line if exhibit.by == "event_time" else replace(line, position=places[line.x])
                )
                points.append(_Point(panel, series, placed, row, exhibit.pretrends))
    return points


def _look(position: int, count: int, stage: Stage) -> Look:
    color = COLORS[position % len(COLORS)]
    marker = "s" if stage == "pre" and count == 1 else MARKERS[position % len(MARKERS)]
    fill = {"pre": "white", "anticipation": "0.7", "post": color}[stage]
    return {"color": color, "marker": marker, "mfc": fill, "ls": "none"}


def _draw(
    panel: Axes, points: list[_Point], series: list[str], bars: list[_Bar], crowding: int
) -> None:
    scale = float(np.clip(50 / crowding, 0.55, 1))
    panel.axhline(0, color="0.55", lw=0.8, zorder=1)
    pre = [point.line.position for point in points if point.line.stage != "post"]
    post = [point.line.position for point in points if point.line.stage == "post"]
    if pre and post and max(pre) < min(post):
        panel.axvline(min(post) - 0.5, color="0.55", lw=0.8, ls=":", zorder=1)
    for i, name in enumerate(series):
        shift = (i - (len(series) - 1) / 2) * min(0.22, 0.8 / len(series))
        for stage in get_args(Stage):
            chosen = [p for p in points if p.series == name and p.line.stage == stage]
            if not chosen:
                continue
            x, look = (
                np.array([p.line.position + shift for p in chosen]),
                _look(i, len(series), stage),
            )
            for column, width, _ in bars:
                low, high = (
                    [getattr(p.row, f"{column}_{end}") for p in chosen] for end in ("low", "high")
                )
                panel.vlines(
                    x, low, high, color=look["color"], lw=width * scale, zorder=2, gid=_GID
                )
            panel.plot(x, [p.row.estimate for p in chosen], ms=6 * scale, zorder=3, **look)
            failed = x[[p.row.status != "ok" for p in chosen]]
            if len(failed):  # At the foot of the panel, where it cannot be read as a zero effect.
                panel.plot(
                    failed,
                    [0.03] * len(failed),
                    "x",
                    color=look["color"],
                    ms=5 * scale,
                    transform=panel.get_xaxis_transform(),
                )


def _limit_height(axes: list[Axes], points: list[_Point], bars: list[_Bar]) -> list[Line2D]:
    """Keep a few very wide intervals from flattening the rest. Arrowheads show where they go on."""
    rows = [point.row for point in points if point.row.status == "ok"]
    if not bars or not rows:
        return []
    estimates = np.array([row.estimate for row in rows])
    halves = np.array([getattr(row, f"{bars[0][0]}_high") for row in rows]) - estimates
    reach = max(
        _REACH * np.median([row.conf_high - row.estimate for row in rows]), np.ptp(estimates)
    )
    if halves.max() <= 2 * reach or reach == 0:
        return []
    limits = estimates.min() - reach, estimates.max() + reach
    for panel in axes:
        segments = [
            s
            for lines in panel.collections
            if isinstance(lines, LineCollection) and lines.get_gid() == _GID
            for s in lines.get_segments()
            if len(s)
        ]
        panel.set_ylim(limits)
        for end, sign, marker in ((0, -1, 11), (1, 1, 10)):
            x = [s[end, 0] for s in segments if sign * (s[end, 1] - limits[end]) > 0]
            y = limits[end] - sign * 0.03 * (limits[1] - limits[0])
            panel.plot(x, [y] * len(x), ls="none", marker=marker, color="black", ms=4)
    return [Line2D([], [], label="Runs off the scale", marker=10, color="black", ls="none")]


def _handles(
    points: list[_Point], series: list[str], bars: list[_Bar], level: float
) -> list[Line2D]:
    handles = [
        Line2D([], [], label=literal(name or "Effect", 40), **_look(i, len(series), "post"))
        for i, name in enumerate(series)
    ]
    kinds = {point.series: point.pretrends for point in points if point.line.is_pre}
    mixed = len(set(kinds.values())) > 1
    for name, kind in list(kinds.items())[: None if mixed else 1]:
        label = f"Pre-trends, {name}: {kind}" if mixed else f"Pre-trends: {kind}"
        look = _look(series.index(name), len(series), "pre")
        handles.append(Line2D([], [], label=literal(label), **look))
    if any(point.line.stage == "anticipation" for point in points):
        look = _look(0, len(series), "anticipation")
        handles.append(Line2D([], [], label="Anticipation", **look))
    if any(point.row.status != "ok" for point in points):
        handles.append(Line2D([], [], label="Not estimated", marker="x", color="black", ls="none"))
    for _, width, name in bars:
        handles.append(Line2D([], [], label=f"{percent(level)} {name}", color="black", lw=width))
    return handles

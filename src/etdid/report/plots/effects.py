"""Plot estimates with their intervals: a panel for each e, with any models overlaid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from etdid.errors import EtdidError, check_choice
from etdid.report.exhibit import Line, Stage, TableColumn, TidyRow
from etdid.report.plots.canvas import (
    COLORS,
    DASHES,
    MARKERS,
    REFERENCE,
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
_MOST_BARS, _INK = 45, 0.18


@dataclass(frozen=True)
class _Point:
    panel: str
    series: str
    line: Line
    row: TidyRow
    pretrends: str
    reference: float | None


def plot_estimates(
    models: Sequence[TableColumn],
    ax: Panels,
    intervals: str | None,
    title: str | None,
    style: Style,
) -> Figure:
    """Draw each model's main exhibit. On a single given axis, the e's are overlaid too."""
    check_choice("intervals", intervals, ("both", "uniform", "pointwise", None))
    first = models[0].main
    style = replace(style, labels=first.variable_labels)
    points, ticks = _points(models, style, one_panel=isinstance(ax, Axes))
    panels: dict[str, list[_Point]] = {}
    for point in points:
        panels.setdefault(point.panel, []).append(point)
    series = list(dict.fromkeys(point.series for point in points))
    figure, axes = make_panels(len(panels), ax, most=np.inf)
    bars = [bar for name, bar in _BARS.items() if intervals in ("both", name)]
    crowding = len(ticks) * len(series) * (1 if len(axes) == 1 else 3)
    in_time = first.by in (None, "time", "event_time")
    ribbons = in_time and (crowding > _MOST_BARS or len(axes) > 12) and len(ticks) > 8
    for panel, (name, chosen) in zip(axes, panels.items(), strict=True):
        _mark_reference(panel, chosen)
        for i, own in enumerate(series):
            drawn = [point for point in chosen if point.series == own]
            _draw(panel, drawn, (i, len(series)), bars, None if ribbons else crowding)
        set_ticks(panel.xaxis, ticks, 72 if len(axes) == 1 and ax is None else 30)
        panel.set_xlim(min(ticks) - 0.6, max(ticks) + 0.6)
        panel.set_title(literal(style.name(name), 60 if len(axes) == 1 else 28), fontsize=10)
    handles = _handles(points, series, bars, first.level, ribbons)
    handles += _limit_height(axes, list(panels.values()), bars, arrows=not ribbons)
    outcomes = {model.main.outcome for model in models}
    ylabel = f"Effect on {style.name(first.outcome)}" if len(outcomes) == 1 else "Effect"
    return finish(figure, axes, ax is None, (style.name(first.axis), ylabel, title), handles)


def _points(
    models: Sequence[TableColumn], style: Style, one_panel: bool
) -> tuple[list[_Point], dict[float, str]]:
    """The estimates in their places, and the ticks of the axis."""
    exhibits = [model.main for model in models]
    if len({exhibit.axis for exhibit in exhibits}) > 1:
        raise EtdidError("These results have different axes. Plot fits, or aggregates of one kind.")
    shown = set(style.shown([line for exhibit in exhibits for line in exhibit.lines]))
    same_rule = len({exhibit.rule for exhibit in exhibits}) == 1
    overlay = one_panel and len({line.symbol for line in shown}) > 1
    # Results with different periods share an axis only through their labels.
    marks = {(line.x, line.position) for line in shown} | {line.base for line in shown if line.base}
    marks |= {(f"{e.reference:g}", e.reference) for e in exhibits if e.reference is not None}
    ordered = dict(sorted(marks, key=lambda mark: mark[::-1]))
    places = {x: float(i) for i, x in enumerate(ordered)}
    if exhibits[0].by == "event_time":
        places = ordered
    points = []
    for model, exhibit in zip(models, exhibits, strict=True):
        name = style.name(model.name) if len(models) > 1 else ""
        for line, row in zip(exhibit.lines, exhibit.frame.itertuples(), strict=True):
            if line in shown:
                panel = "" if overlay else line.group if same_rule else line.symbol
                series = f"{name} {line.symbol}".strip() if overlay else name
                reference = places[line.base[0]] if line.base else exhibit.reference
                placed = replace(line, position=places[line.x])
                points.append(_Point(panel, series, placed, row, exhibit.pretrends, reference))
    return points, {place: style.name(x) for x, place in places.items()}


def _look(position: int, count: int, stage: Stage, ribbons: bool = False) -> Look:
    color = COLORS[position % len(COLORS)]
    marker = "s" if stage == "pre" and count == 1 else MARKERS[position % len(MARKERS)]
    fill = {"pre": "white", "anticipation": "0.7", "post": color}[stage]
    if not ribbons:
        return {"color": color, "marker": marker, "mfc": fill, "ls": "none"}
    dashes = DASHES[position % len(DASHES)]
    if count == 1 and stage != "post":
        color, dashes = ("0.35", "-") if stage == "pre" else (color, "--")
    return {"color": color, "ls": dashes, "lw": 1.5 if stage == "post" else 0.9}


def _mark_reference(panel: Axes, points: list[_Point]) -> None:
    panel.axhline(0, color="0.55", lw=0.8, zorder=1)
    references = {point.reference for point in points}
    if len(references) == 1 and (reference := references.pop()) is not None:
        panel.axvline(reference, **REFERENCE)
        if all(point.line.position != reference for point in points):
            panel.plot(reference, 0, marker="d", ms=4, color="0.45", zorder=3)


def _draw(
    panel: Axes,
    points: list[_Point],
    series: tuple[int, int],
    bars: list[_Bar],
    crowding: int | None,
) -> None:
    """One series in one panel: as points with bars, or without a `crowding` as lines in ribbons."""
    (position, count), scale = series, float(np.clip(50 / (crowding or np.inf), 0.55, 1))
    shift = (position - (count - 1) / 2) * min(0.22, 0.8 / count) if crowding else 0
    for stage in get_args(Stage):
        chosen = [point for point in points if point.line.stage == stage]
        if not chosen:
            continue
        x, rows = np.array([p.line.position + shift for p in chosen]), [p.row for p in chosen]
        estimate = np.array([row.estimate for row in rows])
        look = _look(position, count, stage, ribbons=not crowding)
        # A point without a neighbour would vanish from a line.
        known = np.pad(~np.isnan(estimate), 1)
        alone = known[1:-1] if crowding else known[1:-1] & ~known[:-2] & ~known[2:]
        for column, width, _ in bars:
            low, high = (
                np.array([getattr(r, f"{column}_{end}") for r in rows]) for end in ("low", "high")
            )
            if not crowding:
                panel.fill_between(x, low, high, color=look["color"], alpha=_INK / count**0.5, lw=0)
            if alone.any():
                panel.vlines(
                    x[alone], low[alone], high[alone], color=look["color"], lw=width * scale
                )
        dots = {} if crowding else {"marker": ".", "markevery": alone.tolist()}
        panel.plot(x, estimate, ms=6 * scale if crowding else 5, zorder=3, **look, **dots)
        failed = x[[row.status != "ok" for row in rows]]
        if len(failed):  # At the foot of the panel, where it cannot be read as a zero effect.
            foot = {
                "transform": panel.get_xaxis_transform(),
                "color": look["color"],
                "ms": 5 * scale,
            }
            panel.plot(failed, [0.03] * len(failed), "x", **foot)


def _limit_height(
    axes: list[Axes], panels: list[list[_Point]], bars: list[_Bar], arrows: bool
) -> list[Artist]:
    """Keep a few very wide intervals from flattening the rest. Arrowheads show where bars go on."""
    rows = [point.row for points in panels for point in points if point.row.status == "ok"]
    if not bars or not rows:
        return []
    estimates = np.array([row.estimate for row in rows])
    ends = f"{bars[0][0]}_low", f"{bars[0][0]}_high"
    halves = np.array([getattr(row, ends[1]) for row in rows]) - estimates
    typical = np.median([row.conf_high - row.estimate for row in rows])
    reach = max(_REACH * typical, np.ptp(estimates), np.quantile(halves, 0.8, method="lower"))
    if halves.max() <= 2 * reach or reach == 0:
        return []
    limits = estimates.min() - reach, estimates.max() + reach
    for panel in axes:
        panel.set_ylim(limits)
    if not arrows:
        return []
    for panel, points in zip(axes, panels, strict=True):
        for end, limit, sign, marker in zip(ends, limits, (-1, 1), (11, 10), strict=True):
            x = [p.line.position for p in points if sign * (getattr(p.row, end) - limit) > 0]
            y = limit - sign * 0.03 * (limits[1] - limits[0])
            panel.plot(x, [y] * len(x), ls="none", marker=marker, color="black", ms=4)
    return [Line2D([], [], label="Runs off the scale", marker=10, color="black", ls="none")]


def _handles(
    points: list[_Point], series: list[str], bars: list[_Bar], level: float, ribbons: bool
) -> list[Artist]:
    def key(label: str, position: int, stage: Stage) -> Artist:
        return Line2D([], [], label=literal(label), **_look(position, len(series), stage, ribbons))

    handles = [key(name or "Effect", i, "post") for i, name in enumerate(series)]
    kinds = {point.series: point.pretrends for point in points if point.line.is_pre}
    mixed = len(set(kinds.values())) > 1
    for name, kind in list(kinds.items())[: None if mixed else 1]:
        label = f"Pre-trends, {name}: {kind}" if mixed else f"Pre-trends: {kind}"
        handles.append(key(label, series.index(name), "pre"))
    if any(point.line.stage == "anticipation" for point in points):
        handles.append(key("Anticipation", 0, "anticipation"))
    if any(point.row.status != "ok" for point in points):
        handles.append(Line2D([], [], label="Not estimated", marker="x", color="black", ls="none"))
    for layers, (_, width, name) in enumerate(bars, 1):
        label = f"{percent(level)} {name}"
        shade = Patch(label=label, color=COLORS[0], alpha=1 - (1 - _INK) ** layers, lw=0)
        handles.append(shade if ribbons else Line2D([], [], label=label, color=COLORS[0], lw=width))
    if len({(point.panel, point.reference) for point in points}) == len({p.panel for p in points}):
        handles += [Line2D([], [], **REFERENCE)] if points[0].reference is not None else []
    return handles

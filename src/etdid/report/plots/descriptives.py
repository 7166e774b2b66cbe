"""Plot propensity overlap, covariate balance and treatment paths."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from etdid.engine import Array, ratio
from etdid.report.plots.canvas import COLORS, Look, Panels, finish, literal, make_panels, set_ticks

_MOVERS: Look = {"fill": False, "edgecolor": "black", "linewidth": 1.3}
_STAYERS: Look = {"fill": True, "facecolor": "0.75"}
_MISSING = "#eecc66"
_MOST_COVARIATES = 30
_MOST_BANDS = 2_000


def plot_overlap(
    terms: Sequence[str], edges: Array, bins: Array, ax: Panels, title: str | None
) -> Figure:
    """For each cell, the movers' and the stayers' distribution of the propensity score."""
    figure, axes = make_panels(len(terms), ax)
    shares = ratio(bins, bins.sum(axis=2, keepdims=True))
    for i, (panel, term) in enumerate(zip(axes, terms, strict=True)):
        panel.stairs(shares[1, i], edges[i], **_STAYERS)
        panel.stairs(shares[0, i], edges[i], **_MOVERS)
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.set_title(literal(term, 30), fontsize=9)
    handles = [Patch(label="Movers", **_MOVERS), Patch(label="Stayers", **_STAYERS)]
    return finish(
        figure, axes, ax is None, ("Propensity score", "Share of the group", title), handles
    )


def plot_balance(balance: pd.DataFrame, ax: Panels, title: str | None) -> Figure:
    """Each covariate's standardised differences, a point for each cell."""
    worst = balance["before"].abs().groupby(balance["covariate"], sort=False).max()
    names = list(worst.index[worst.index.isin(worst.nlargest(_MOST_COVARIATES).index)])
    figure, (panel,) = make_panels(1, ax, size=(6.5, 1.6 + 0.4 * len(names)))
    shown = balance[balance["covariate"].isin(names)]
    row = shown["covariate"].map(names.index).to_numpy(dtype=float)
    panel.axvspan(-0.1, 0.1, color="0.92", lw=0)
    panel.axvline(0, color="0.55", lw=0.8)
    handles: list[Artist] = []
    looks: tuple[tuple[str, float, Look], ...] = (
        ("before", -0.15, {"marker": "o", "mfc": "none", "color": "black"}),
        ("after", 0.15, {"marker": "D", "color": COLORS[1]}),
    )
    for column, shift, look in looks:
        label = f"{column.capitalize()} weighting"
        handles += panel.plot(shown[column], row + shift, ls="none", ms=4.5, label=label, **look)
    panel.set_yticks(range(len(names)), [literal(name, 32) for name in names])
    panel.set_ylim(len(names) - 0.5, -0.5)
    handles.append(Patch(color="0.92", label="Within 0.1"))
    ylabel = f"The {len(names)} least balanced of {len(worst)}" if len(names) < len(worst) else ""
    labels = ("Standardised difference, movers less stayers, in each cell", ylabel, title)
    return finish(figure, [panel], ax is None, labels, handles)


def plot_paths(
    paths: Array,
    counts: Array,
    periods: Sequence[str],
    names: Sequence[str],
    ax: Panels,
    title: str | None,
) -> Figure:
    """A heat map for each treatment. `paths` is (paths, treatments, periods)."""
    treated = (np.nan_to_num(paths) != 0).any(axis=1)
    first = np.where(treated.any(axis=1), treated.argmax(axis=1), len(periods))
    order = np.lexsort((*~treated.T[::-1], -treated.sum(axis=1), first))
    # A band of the picture is one unit, or an even sample of them in a large panel.
    total, ends = counts.sum(), np.cumsum(counts[order])
    bands = order[
        np.searchsorted(ends, np.linspace(0, total, min(total, _MOST_BANDS), False), "right")
    ]
    figure, axes = make_panels(len(names), ax)
    handles: list[Artist] = []
    for i, (panel, name) in enumerate(zip(axes, names, strict=True)):
        values, extent = paths[bands, i], (-0.5, len(periods) - 0.5, total, 0)
        binary = np.isin(values[~np.isnan(values)], (0, 1)).all()
        scale, extend = _scale(values)
        image = panel.imshow(values, aspect="auto", interpolation="nearest", extent=extent, **scale)
        panel.spines[:].set_visible(True)
        set_ticks(panel.xaxis, dict(enumerate(periods)), 64 // len(names))
        panel.set_title(literal(name, 60 // len(names)), fontsize=10)
        if binary:
            handles = [
                Patch(facecolor=c, edgecolor="black", label=n)
                for c, n in ((COLORS[0], "Treated"), ("white", "Untreated"))
            ]
        else:
            figure.colorbar(image, ax=panel, extend=extend, ticks=MaxNLocator(6, integer=True))
    if np.isnan(paths).any():
        handles.append(Line2D([], [], marker="s", ms=9, ls="none", color=_MISSING, label="Missing"))
    return finish(figure, axes, ax is None, ("Period", "Units, by first treatment", title), handles)


def _scale(values: Array) -> tuple[Look, str]:
    """Colours that reach all but the largest twentieth of the doses, and which ends run over."""
    doses = np.abs(values[np.nan_to_num(values) != 0])
    top = np.quantile(doses, 0.95, method="lower") if len(doses) else 1.0
    signed = bool((values < 0).any())
    colours = [COLORS[1], "white", COLORS[0]] if signed else ["white", "#6699cc", COLORS[0]]
    shades = LinearSegmentedColormap.from_list("treatment", colours).with_extremes(bad=_MISSING)
    extend = "neither" if not (doses > top).any() else "both" if signed else "max"
    return {"cmap": shades, "vmin": -top if signed else 0, "vmax": top}, extend

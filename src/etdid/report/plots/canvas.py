"""Figures and panels, made without pyplot so that no global state is read or changed."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from etdid.errors import EtdidError

# Shapes carry every distinction, so that the colours may be printed in grey.
COLORS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#7b3294", "#8c6d31")
MARKERS = ("o", "^", "D", "v", "P", "X", "p", "*")
_MOST_PANELS = 64

Look = dict[str, Any]  # Keywords for matplotlib.
Panels = Axes | Sequence[Axes] | np.ndarray | None  # Where the user asks to draw.


class NotebookFigure(Figure):
    """A Figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def make_panels(
    count: int, ax: Panels, size: tuple[float, float] = (6.5, 4.0)
) -> tuple[Figure, list[Axes]]:
    """A new figure with this many panels, or the figure and panels that the user gave."""
    if ax is not None:
        axes = list(np.ravel(np.asarray(ax, dtype=object)))
        if not all(isinstance(item, Axes) for item in axes) or len(axes) < count:
            raise EtdidError(f"ax must be a matplotlib Axes or {count} of them. Or leave it out.")
        return axes[0].figure, axes[:count]
    if count > _MOST_PANELS:
        raise EtdidError(f"{count} panels would be unreadable. Plot an aggregate, or use keep=.")
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = size if count == 1 else (max(6.5, 2.5 * columns), 2.1 * rows + 0.9)
    figure = NotebookFigure(figsize=size, dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    axes = list(figure.subplots(rows, columns, sharey=True, squeeze=False).ravel())
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9 if count == 1 else 8)
    return figure, axes[:count]


def literal(text: object, width: int = 70) -> str:
    """Text wrapped to a width, with dollar signs kept from starting maths."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def set_ticks(axis: Axis, ticks: Mapping[float, str], room: int) -> None:
    """Label every k-th tick, so that the labels fit in `room` characters."""
    positions = sorted(ticks)
    longest = min(max(map(len, ticks.values())), 12)
    step = math.ceil(len(positions) / max(2, room // (longest + 2)))
    start = positions.index(0) % step if 0 in ticks else 0
    shown = positions[start::step]
    axis.set_ticks(shown, [literal(ticks[position], 12) for position in shown])
    axis.set_ticks(positions, minor=True)


def finish(
    figure: Figure,
    axes: list[Axes],
    owned: bool,
    labels: tuple[str, str, str | None],
    handles: Sequence[Artist],
) -> Figure:
    """Add the axis titles, the title and the legend: once on our figure, or on the user's axes."""
    xlabel, ylabel, title = labels
    if owned and len(axes) > 1:
        figure.supxlabel(literal(xlabel), fontsize=10)
        figure.supylabel(literal(ylabel, int(9 * figure.get_figheight())), fontsize=10)
    else:
        for panel in axes:
            panel.set(xlabel=literal(xlabel), ylabel=literal(ylabel, 40))
    if owned and handles:
        widths, room = (
            [len(str(handle.get_label())) + 9 for handle in handles],
            figure.get_figwidth() * 15,
        )
        across = len(handles) if sum(widths) < room else max(1, int(room // max(widths)))
        figure.legend(
            handles=handles, loc="outside upper center", ncols=min(len(handles), across),
            frameon=False, fontsize=9, title=literal(title) if title else None, title_fontsize=12,
        )  # fmt: skip
    elif title:
        (figure.suptitle if owned else axes[0].set_title)(literal(title))
    if handles and not owned:
        axes[0].legend(handles=handles, frameon=False, fontsize=8)
    return figure

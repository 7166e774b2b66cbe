"""Figures and panels, made without pyplot so that no global state is read or changed."""

import io
import math
import re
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

# Paul Tol's high- and medium-contrast colours, which differ in lightness too. Shapes and dashes
# repeat every distinction.
COLORS = ("#004488", "#bb5566", "#ddaa33", "#000000", "#6699cc", "#997700")
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "^", "D", "v", "P", "X", "p", "*")
_MOST_PANELS, _MANY_PANELS = 64, 16
_ROUND_STEPS = [step * 10**power for power in range(7) for step in (1, 2, 5)]

Look = dict[str, Any]  # Keywords for matplotlib.
REFERENCE: Look = {"color": "0.45", "lw": 0.9, "ls": ":", "zorder": 1, "label": "Reference period"}
Panels = Axes | Sequence[Axes] | np.ndarray | None  # Where the user asks to draw.


class NotebookFigure(Figure):
    """A Figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def make_panels(
    count: int, ax: Panels, size: tuple[float, float] = (6.5, 4.0), most: float = _MOST_PANELS
) -> tuple[Figure, list[Axes]]:
    """A new figure with this many panels, or the figure and panels that the user gave."""
    if ax is not None:
        axes = list(np.ravel(np.asarray(ax, dtype=object)))
        if not all(isinstance(item, Axes) for item in axes) or len(axes) < count:
            raise EtdidError(f"ax must be a matplotlib Axes or {count} of them. Or leave it out.")
        return axes[0].figure, axes[:count]
    if count > most:
        raise EtdidError(f"{count} panels would be unreadable. Plot an aggregate, or use keep=.")
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = size if count == 1 else (max(6.5, 2.5 * columns), 2.1 * rows + 0.9)
    # Fitting the layout takes seconds for many panels, which have room enough without it.
    many = count > _MANY_PANELS
    figure = NotebookFigure(figsize=size, dpi=130, layout=None if many else "constrained")
    FigureCanvasAgg(figure)
    axes = [figure.add_subplot(rows, columns, 1)]
    axes += [figure.add_subplot(rows, columns, i + 1, sharey=axes[0]) for i in range(1, count)]
    if many:
        width, height = size
        margins = 0.95 / width, 0.7 / height, 1 - 0.25 / width, 1 - 1.1 / height
        figure.subplots_adjust(*margins, wspace=0.12, hspace=0.5)
    for i, panel in enumerate(axes):
        panel.tick_params(labelleft=i % columns == 0)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9 if count == 1 else 8)
    return figure, axes


def literal(text: object, width: int = 70) -> str:
    """Text wrapped to a width, with dollar signs kept from starting maths."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def set_ticks(axis: Axis, ticks: Mapping[float, str], room: int) -> None:
    """Label round numbers, or else every k-th tick, so that the labels fit in `room` characters."""
    positions = sorted(ticks)
    longest = min(max(map(len, ticks.values())), 12)
    most = max(2, room // (longest + 2))
    shown = positions[:: math.ceil(len(positions) / most)]
    if len(positions) > most and all(re.fullmatch(r"-?\d+", text) for text in ticks.values()):
        for step in _ROUND_STEPS:
            rounded = [position for position in positions if int(ticks[position]) % step == 0]
            if len(rounded) <= most:
                shown = rounded if len(rounded) > 1 else shown
                break
    labels = [literal(ticks[position], 12) for position in shown]
    axis.set_ticks(shown, [re.sub(r"^-(?=\d)", "\u2212", label) for label in labels])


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
            handles=handles,
            loc="outside upper center" if figure.get_layout_engine() else "upper center",
            ncols=min(len(handles), across),
            frameon=False,
            fontsize=9,
            title=literal(title) if title else None,
            title_fontsize=12,
        )
    elif title:
        (figure.suptitle if owned else axes[0].set_title)(literal(title))
    if handles and not owned:
        axes[0].legend(handles=handles, frameon=False, fontsize=8)
    return figure

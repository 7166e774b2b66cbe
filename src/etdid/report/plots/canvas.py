"""What all plots share: figures and their panels, colours, ticks, titles and legends.

A plot starts with `make_panels` and ends with `add_titles_and_legend`. A panel here is one
matplotlib Axes, not a panel of data. Figures are made without pyplot, so that its global state is
neither read nor changed.
"""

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

# Keyword arguments that tell matplotlib how something looks, such as its colour and marker.
Appearance = dict[str, Any]
# The user's `ax` argument: the axes to draw on, or None for a new figure.
UserAxes = Axes | Sequence[Axes] | np.ndarray | None

# Paul Tol's high- and medium-contrast colours, which differ in lightness too.
BLUE = "#004488"
RED = "#bb5566"
YELLOW = "#ddaa33"
LIGHT_BLUE = "#6699cc"
# The colours, dashes and markers of successive series. Dashes and markers repeat every
# distinction that colour makes.
COLORS = (BLUE, RED, YELLOW, "#000000", LIGHT_BLUE, "#997700")
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "^", "D", "v", "P", "X", "p", "*")
# The dotted vertical line at the period that the others are compared with.
REFERENCE_LINE: Appearance = {
    "color": "0.45",
    "lw": 0.9,
    "ls": ":",
    "zorder": 1,
    "label": "Reference period",
}
# About how many characters of tick labels fit across a figure's only panel, or one of several.
WIDE_AXIS_CHARACTERS = 72
NARROW_AXIS_CHARACTERS = 30

# By default, a figure with more panels than this is refused as unreadable.
_MOST_PANELS = 64
# A figure with more panels than this gets fixed margins. Matplotlib's constrained layout takes
# seconds for so many, and they have room enough without it.
_MOST_CONSTRAINED_PANELS = 16
# The characters after which a tick's label wraps.
_TICK_CHARACTERS = 12
# The round distances between labelled ticks: 1, 2, 5, 10, 20, 50 and so on.
_ROUND_STEPS = [step * 10**power for power in range(7) for step in (1, 2, 5)]


class NotebookFigure(Figure):
    """A Figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        """Return the figure as the PNG image that a notebook shows."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def make_panels(
    n_panels: int,
    ax: UserAxes,
    size: tuple[float, float] = (6.5, 4.0),
    most_panels: float = _MOST_PANELS,
    panel_height: float = 2.1,
    shares_x: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and `n_panels` axes to draw on: the user's `ax`, or else new ones.

    New panels form a nearly square grid, or one row if there are at most three, and share their y
    axis. `size` is the width and height in inches of a new figure that has a single panel.
    """
    if ax is not None:
        axes = list(np.ravel(np.asarray(ax, dtype=object)))
        if not all(isinstance(item, Axes) for item in axes) or len(axes) < n_panels:
            raise EtdidError(
                f"ax must be a matplotlib Axes or {n_panels} of them. Or leave it out."
            )
        return axes[0].figure, axes[:n_panels]
    if n_panels > most_panels:
        raise EtdidError(f"{n_panels} panels would be unreadable. Plot an aggregate, or use keep=.")

    n_columns = n_panels if n_panels <= 3 else math.ceil(math.sqrt(n_panels))
    n_rows = math.ceil(n_panels / n_columns)
    if n_panels > 1:
        size = (max(6.5, 2.5 * n_columns), panel_height * n_rows + 0.9)
    has_fixed_margins = n_panels > _MOST_CONSTRAINED_PANELS
    figure = NotebookFigure(
        figsize=size, dpi=130, layout=None if has_fixed_margins else "constrained"
    )
    FigureCanvasAgg(figure)  # The canvas attaches itself to the figure.
    axes = [figure.add_subplot(n_rows, n_columns, 1)]
    for number in range(2, n_panels + 1):
        x_of = axes[0] if shares_x else None
        axes.append(figure.add_subplot(n_rows, n_columns, number, sharex=x_of, sharey=axes[0]))
    if has_fixed_margins:
        width, height = size  # Dividing by these turns margins in inches into shares.
        figure.subplots_adjust(
            left=0.95 / width,
            bottom=0.7 / height,
            right=1 - 0.25 / width,
            top=1 - 1.1 / height,
            wspace=0.12,
            hspace=0.5,
        )
    for i, panel in enumerate(axes):
        panel.tick_params(labelleft=i % n_columns == 0)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9 if n_panels == 1 else 8)
    return figure, axes


def add_titles_and_legend(
    figure: Figure,
    axes: list[Axes],
    handles: Sequence[Artist],
    *,
    xlabel: str,
    ylabel: str,
    title: str | None,
    is_new_figure: bool,
) -> Figure:
    """Add the axis labels, any title, and a legend of the `handles`, and return the figure.

    A figure that `make_panels` created gets each of them once. On the user's figure they stay with
    the given axes: every panel gets the axis labels, and the first the title and the legend.
    """
    if is_new_figure and len(axes) > 1:
        figure.supxlabel(wrap_label(xlabel), fontsize=10)
        figure.supylabel(wrap_label(ylabel, width=int(9 * figure.get_figheight())), fontsize=10)
    else:
        for panel in axes:
            panel.set(xlabel=wrap_label(xlabel), ylabel=wrap_label(ylabel, width=40))

    if not is_new_figure:
        if title:
            axes[0].set_title(wrap_label(title))
        if handles:
            axes[0].legend(handles=handles, frameon=False, fontsize=8)
    elif handles:
        _add_legend_above(figure, handles, title)
    elif title:
        figure.suptitle(wrap_label(title))
    return figure


def set_ticks(axis: Axis, ticks: Mapping[float, str], n_characters: int) -> None:
    """Label as many of the `ticks`, which map positions to text, as fit in `n_characters`.

    If not all fit, whole numbers are labelled at a round step, such as 1980, 1985, 1990. Of other
    ticks, every k-th is labelled.
    """
    positions = sorted(ticks)
    longest = min(max(map(len, ticks.values())), _TICK_CHARACTERS)
    most_labels = max(2, n_characters // (longest + 2))
    labelled = positions[:: math.ceil(len(positions) / most_labels)]
    are_whole_numbers = all(re.fullmatch(r"-?\d+", text) for text in ticks.values())
    if len(positions) > most_labels and are_whole_numbers:
        for step in _ROUND_STEPS:
            multiples = [position for position in positions if int(ticks[position]) % step == 0]
            if len(multiples) <= most_labels:
                if len(multiples) > 1:
                    labelled = multiples
                break
    labels = [wrap_label(ticks[position], width=_TICK_CHARACTERS) for position in labelled]
    axis.set_ticks(labelled, [re.sub(r"^-(?=\d)", "\N{MINUS SIGN}", label) for label in labels])


def wrap_label(text: object, width: int = 70) -> str:
    """Return text wrapped to `width` characters, with dollar signs kept from starting maths."""
    lines = (textwrap.fill(line, width) for line in str(text).splitlines())
    return "\n".join(lines).replace("$", r"\$")


def _add_legend_above(figure: Figure, handles: Sequence[Artist], title: str | None) -> None:
    """Put a legend above the panels and under any title, in as many columns as fit across."""
    # Widths are in characters. A handle's symbol and spacing take about 9, and an inch holds 15.
    widths = [len(str(handle.get_label())) + 9 for handle in handles]
    figure_width = figure.get_figwidth() * 15
    if sum(widths) < figure_width:
        n_columns = len(handles)
    else:
        n_columns = max(1, int(figure_width // max(widths)))
    figure.legend(
        handles=handles,
        loc="outside upper center" if figure.get_layout_engine() else "upper center",
        ncols=min(len(handles), n_columns),
        frameon=False,
        fontsize=9,
        title=wrap_label(title) if title else None,
        title_fontsize=12,
    )

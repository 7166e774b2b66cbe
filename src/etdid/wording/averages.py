"""What each aggregate says about itself."""

from dataclasses import dataclass

import numpy as np

from etdid.errors import listing, show
from etdid.model.estimates import Estimates


@dataclass(frozen=True)
class Words:
    """`axis` titles its plot, and `heading` its rows beside others. `name` is for a single row."""

    meaning: str
    heading: str
    axis: str = ""
    name: str = ""
    weighing: str = ""


AVERAGES = {
    "time": Words("Each period averages its cells by mover share.", "By period", "Period"),
    "event_time": Words(
        "Each event time averages its cohorts by mover share.",
        "By event time",
        "Periods since first treatment",
    ),
    "intensity": Words(
        "Each effective treatment averages its periods equally.",
        "By effective treatment",
        "Effective treatment",
    ),
    "overall": Words(
        "The overall effect averages cells by mover share, then periods equally.",
        "Averages",
        name="Overall effect",
        weighing="periods weighted equally",
    ),
    "pooled": Words(
        "The pooled effect averages all post-treatment cells by mover count.",
        "Averages",
        name="Pooled effect",
        weighing="movers weighted equally",
    ),
}


def averaging(estimates: Estimates) -> str:
    """What an aggregate averages."""
    text, scheme, cells = (
        AVERAGES[estimates.by or ""].meaning,
        estimates.study.scheme,
        estimates.study.cells,
    )
    if estimates.by != "event_time" and scheme.is_anticipation(cells).any():
        text += " Anticipation periods are left out."
    if estimates.balanced is not None:
        used = cells[estimates.row_of_cell >= 0]
        cohorts = listing((show(scheme.intensities[code]) for code in np.unique(used.e)), 8)
        text += f" Balanced on the cohorts {cohorts}"
        if estimates.by != "event_time":
            text += f", up to event time {scheme.event_times(used).max()}"
        text += "."
    return text


def left_out_of_average(estimates: Estimates) -> str:
    """The failed cells that an aggregate does without, by name."""
    terms = estimates.study.terms((estimates.row_of_cell >= 0) & ~estimates.fit.effects.ok)
    return f"The average leaves out failed cells: {listing(terms, 8, '; ')}." if terms else ""

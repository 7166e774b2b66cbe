"""What each aggregate says about itself."""

from dataclasses import dataclass

import numpy as np

from etdid.aggregation.groupings import AVERAGE, COMBINATION
from etdid.errors import listing, show
from etdid.model.estimates import Estimates
from etdid.model.study import Study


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
        "{periods} since {event}",
    ),
    "intensity": Words(
        "Each effective treatment averages its periods equally.",
        "By effective treatment",
        "Effective treatment",
    ),
    "direction": Words(
        "Each direction averages its post-treatment cells by mover count.",
        "By direction",
        "Direction of the move",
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
    AVERAGE: Words("", "Averages", name="Average effect"),
    COMBINATION: Words("Each row combines the estimates of another table.", "Combinations"),
}


def averaging(estimates: Estimates) -> str:
    """What an aggregate averages."""
    meaning = AVERAGES[estimates.by or ""].meaning or f"The {weighing(estimates)}."
    if estimates.options.weights is not None:
        meaning = meaning.replace("by mover count", "by mover weight")
    return " ".join([meaning, *selection_notes(estimates)])


def selection_notes(estimates: Estimates) -> list[str]:
    """What an aggregate's options did to it."""
    scheme, selection, notes = estimates.study.scheme, estimates.selection, []
    used, by_event_time = estimates.study.cells[estimates.cells], estimates.by == "event_time"
    if estimates.by not in (None, "event_time", COMBINATION):
        if scheme.is_anticipation(estimates.study.cells).any():
            notes.append("Anticipation periods are left out.")
        if selection.window or estimates.options.window:
            lags = scheme.event_times(used, selection.calendar)
            notes.append(f"Over event times {show(lags.min())} to {show(lags.max())}.")
    if selection.calendar:
        notes.append(f"Event time is in {scheme.periods.unit or 'calendar unit'}s.")
    if divisor := estimates.row_weights.divisor:
        notes.append(
            f"Per unit of treatment {'since the move' if divisor.summed else 'in the period'}."
        )
    if selection.balanced is not None:
        separator = "; " if scheme.rule.direction_of(1) else ", "
        cohorts = listing(map(scheme.name, np.unique(used.e).tolist()), 8, separator)
        last = show(scheme.event_times(used, selection.calendar).max())
        reach = "" if by_event_time else f", up to event time {last}"
        notes.append(f"Balanced on the cohorts {cohorts}{reach}.")
    return notes


def weighing(estimates: Estimates) -> str:
    """What a single row weighs, for its label."""
    parent, weights = estimates.parent, estimates.options.weights
    if estimates.by == "pooled" and weights is not None:
        return f"movers weighted by {weights}"
    if estimates.by != AVERAGE or parent is None or estimates.rows.weights is None:
        return AVERAGES[estimates.by or ""].weighing
    keys = [show(key) for key, w in zip(parent.keys, estimates.rows.weights[0], strict=True) if w]
    span = keys[0] if len(keys) == 1 else f"{keys[0]} to {keys[-1]}"
    return {
        "event_time": f"mean of event times {span}",
        "time": f"mean of periods {span}",
        "intensity": "mean of effective treatments, by their movers",
    }.get(parent.by or "", f"mean of {listing(keys)}")


def axis_title(study: Study, by: str | None, calendar: bool = False) -> str:
    """What the rows of an aggregate run over."""
    if by is None:
        return "Period"
    periods = study.scheme.periods
    name = "Time" if calendar else "Periods"
    if periods.unit and (calendar or np.allclose(np.diff(periods.clock), 1)):
        name = f"{periods.unit.capitalize()}s"
    return AVERAGES[by].axis.format(periods=name, event=study.rule.event)

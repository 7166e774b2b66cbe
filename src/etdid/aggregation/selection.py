"""The options of `Result.aggregate`, and the cells that they leave."""

from dataclasses import dataclass, replace

import numpy as np

from etdid.engine import Array
from etdid.errors import EtdidError, check_choice, is_whole, show
from etdid.treatment.cell_options import Window, check_window, in_window
from etdid.treatment.cells import Cells
from etdid.treatment.scheme import Scheme

Balanced = int | tuple[int, int] | None


@dataclass(frozen=True)
class AggregateOptions:
    """See `Result.aggregate`. With `calendar`, event times are on the periods' own clock."""

    balanced: Balanced = None
    window: Window | None = None
    calendar: bool = False
    per_dose: bool = False

    def updated(
        self, by: str, balanced: Balanced, window: object, calendar: object, per_dose: object
    ) -> "AggregateOptions":
        """With the options that the user gave, where None keeps one and False clears it."""
        check_choice("calendar", calendar, (None, True, False))
        check_choice("per_dose", per_dose, (None, True, False))
        new = self
        if balanced is not None:
            new = replace(new, balanced=None if balanced is False else balanced)
            if new.balanced is not None and by != "event_time":
                raise EtdidError('balanced applies only to by="event_time". Remove it.')
        if window is not None:
            new = replace(new, window=None if window is False else check_window(window))
        if calendar is not None:
            new = replace(new, calendar=bool(calendar))
            if calendar and by != "event_time" and new.window is None:
                raise EtdidError('calendar applies only to by="event_time" or a window. Remove it.')
        return new if per_dose is None else replace(new, per_dose=bool(per_dose))

    def apply(self, scheme: Scheme, cells: Cells, chosen: Array, ok: Array) -> Array:
        """Those of the chosen cells that the options keep."""
        if self.balanced is None and self.window is None:
            return chosen
        need_event_time(scheme, "window=" if self.balanced is None else 'by="event_time"')
        lag = scheme.event_times(cells, self.calendar)
        if self.window is not None:
            if not in_window(lag[chosen], self.window).any():
                raise EtdidError(
                    f"No cell lies in window={self.window}: event times run from "
                    f"{show(lag[chosen].min())} to {show(lag[chosen].max())}. Choose among them."
                )
            chosen = chosen & in_window(lag, self.window)
        if self.balanced is not None:
            chosen = self._balance(scheme, cells, chosen, ok)
        return chosen

    def _balance(self, scheme: Scheme, cells: Cells, chosen: Array, ok: Array) -> Array:
        """The cells of the cohorts that have an estimate at every event time of the span."""
        lag, cohort = scheme.event_times(cells, self.calendar), cells.e
        low, high, earliest = _span(self.balanced, lag[chosen & (lag >= 0)])
        # Contrasts with the base have no row for the base itself, which is no gap.
        with_base = cells.is_pre.any() and (cells.early == cells.s)[cells.is_pre].all()
        base = scheme.base_times(cells, self.calendar)
        covered: dict[int, set[float]] = {}
        for e in np.unique(cohort[ok]).tolist():
            own = ok & (cohort == e)
            times = np.r_[lag[own], base[own] if with_base else []]
            first, last = scheme.since_move(
                np.array([0, len(scheme.periods) - 1]), np.array([e, e]), self.calendar
            )
            if first <= low and high <= last:
                covered[e] = set(times[(low <= times) & (times <= high)].tolist())
        needed = high - low + 1
        if self.calendar:  # Its event times need not be whole numbers in a row.
            needed = max(len(set().union(*covered.values())), 1)
        whole = [e for e, times in covered.items() if len(times) >= needed]
        if not whole:
            raise EtdidError(
                f"No cohort has an estimate at every event time from {show(low)} to {show(high)}. "
                "Give balanced= a shorter span."
            )
        return np.asarray(chosen & np.isin(cohort, whole) & (lag >= earliest) & (lag <= high))


def need_event_time(scheme: Scheme, what: str) -> None:
    """Refuse an option under a rule that does not date its moves."""
    if not scheme.rule.has_event_time:
        raise EtdidError(
            f'{what} needs the rule "event" or "switch", where e is the period of a move. '
            'Use by="time" or by="intensity", or refit with et(d, "event").'
        )


def _span(balanced: object, post_lags: Array) -> tuple[float, float, float]:
    """The event times that a cohort must cover, and the earliest one to show."""
    if balanced is True and len(post_lags):
        return post_lags.min(), post_lags.max(), -np.inf
    if is_whole(balanced, allow_bool=True) and balanced >= 0:
        return 0, int(balanced), -np.inf
    match balanced:
        case [first, last] if is_whole(first, True) and is_whole(last, True) and first <= last:
            return first, last, first
    raise EtdidError(
        f"balanced={balanced!r} is not an option. Use the last event time, as in balanced=2, "
        "a pair (first, last), or True for every post-treatment event time."
    )

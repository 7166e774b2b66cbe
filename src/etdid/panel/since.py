"""since(g): an absorbing treatment from a column of first treatment periods."""

import datetime as dt
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, Guess, listing, show
from etdid.files.numerals import MISSING_MARKS
from etdid.panel.periods import Periods, date_clock, date_readings, order_periods
from etdid.panel.unit_rows import Layout
from etdid.panel.values import factorize

# What a 0 becomes under a date format in Stata and SAS, in SPSS, and in Excel.
_ZERO_DATES = tuple(
    map(dt.date.fromisoformat, ["1960-01-01", "1582-10-14", "1899-12-30", "1899-12-31"])
)
_UNIX_ZERO = dt.date(1970, 1, 1)  # The same in R and pandas, but a likely date for a real law too.


class Start(NamedTuple):
    """Where one value of g falls among the periods."""

    position: float  # of the first treated period; the number of periods if never; NaN if missing
    lead: float = 0.0  # how long before that period it is, on their clock, if it lies between two
    reading: Literal["", "never", "inside", "zero date", "unix zero"] = ""


class Since(NamedTuple):
    """The treatment as (units, periods), each unit's `Start.lead`, and g's distinct values."""

    treated: Array
    lead: Array
    values: frozenset[Hashable]


def treated_since(column: pd.Series, layout: Layout) -> Since:
    """Return the treatment, which is known in absent rows too."""
    periods, (codes, values) = layout.periods, factorize(column)
    calendar = Calendar(periods, str(column.name))
    starts = np.array([*(calendar.start(value)[:2] for value in values.tolist()), (np.nan, 0)])
    known = np.flatnonzero(~np.isnan(starts[codes, 0]))
    unit, (position, lead) = layout.row_slots()[known] // len(periods), starts[codes[known]].T
    first, leads = np.full(len(layout.units), float(len(periods))), np.zeros(len(layout.units))
    first[unit] = position
    differs = unit[first[unit] != position]
    if len(differs):
        raise EtdidError(
            f"since({column.name}) needs one first treatment period for each unit, but "
            f"{layout.describe(differs[0])} has several. Correct it, or pass the treatment itself."
        )
    np.maximum.at(leads, unit[lead > 0], lead[lead > 0])
    treated = np.asarray(np.arange(len(periods)) >= first[:, None])
    return Since(treated, leads, frozenset(values.tolist()))


@dataclass(frozen=True)
class FirstPeriods:
    """What the values of g came to, over the whole data."""

    name: str
    starts: dict[Hashable, Start]

    @classmethod
    def of(cls, values: Iterable[Hashable], periods: Periods, name: str) -> "FirstPeriods":
        """Place each of the distinct values."""
        calendar = Calendar(periods, name)
        return cls(name, {value: calendar.start(value) for value in sorted(values, key=show)})

    def read_as(self, reading: str) -> list[str]:
        """Return the values that were read in one way, as text."""
        return [show(value) for value, start in self.starts.items() if start.reading == reading]

    @property
    def between(self) -> list[tuple[int, float]]:
        """The position and the lead of each date that lies between two periods."""
        return sorted({(int(s.position), s.lead) for s in self.starts.values() if s.lead})

    def guesses(self) -> list[Guess]:
        """Return the doubts about dates that a zero may have become."""
        found = []
        if zeros := self.read_as("zero date"):
            note = (
                f"In {self.name}, {zeros[0]} is read as never treated: it is a 0 shown as a date."
            )
            found.append(Guess(note, "If those units were treated from then, drop them."))
        if zeros := self.read_as("unix zero"):
            note = f"In {self.name}, {zeros[0]} is read as a real date."
            found.append(Guess(note, "If it is a 0 for the never treated, make it missing."))
        return found


@dataclass(frozen=True)
class Calendar:
    """Places first treatment dates among some periods. `name` is their column's."""

    periods: Periods
    name: str

    def start(self, value: object) -> Start:
        """Return where one value falls, or refuse it."""
        text, labels = show(value).strip(), self._labels
        if text.lower() in MISSING_MARKS:
            return Start(np.nan)
        if text == "0" and "0" in labels:
            raise EtdidError(
                f"In since({self.name}), 0 could mean never treated or the period 0. Make it "
                "missing for the never treated, and number the periods from 1."
            )
        if text.lower() in ("0", "inf", "infinity"):
            return Start(len(labels), reading="never")
        if text in labels:
            return Start(labels.index(text))
        try:
            if found := self._dated(value) or self._by_order(value):
                return found
        except (ValueError, TypeError):
            pass
        raise EtdidError(
            f"since({self.name}) cannot place {value!r} among the periods ({listing(labels)}). "
            "Write it as the time column does, or as 0 or missing for the never treated."
        )

    @cached_property
    def _labels(self) -> list[str]:
        return [show(label) for label in self.periods.labels]

    def _by_order(self, value: object) -> Start | None:
        """For a value that is written as the periods are."""
        periods = self.periods
        ordered = order_periods([*periods.stored, value], self.name, None)
        if [period for period in ordered.stored if period is not value] != list(periods.stored):
            return None
        at = next(i for i, period in enumerate(ordered.stored) if period is value)
        if at in (0, len(periods)):
            return Start(at)
        before, own, after = ordered.clock[at - 1 : at + 2]
        step = periods.clock[at] - periods.clock[at - 1]
        return Start(at, round(step * (after - own) / (after - before), 6))

    def _dated(self, value: Any) -> Start | None:
        """For a date among periods that are dates. One inside a period starts that period."""
        labels, example = self.periods.labels, self.periods.labels[0]
        if isinstance(value, Real):
            return None
        if isinstance(example, pd.Period):
            period = pd.Period(value, example.freq)
            places, own = [label.ordinal for label in labels], period.ordinal
            return self._placed(places, own, period.start_time, is_inside=False)
        if isinstance(example, dt.date):
            dates = [pd.Timestamp(label) for label in labels]
            date = value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)
        elif isinstance(example, str) and (read := self._as_dates(value)):
            *dates, date = read
        else:
            return None
        number = _period_numbering(dates)
        places, own = [number(label) for label in dates], number(date)
        return self._placed(places, own, date, own in places and date > dates[places.index(own)])

    def _as_dates(self, value: object) -> list[pd.Timestamp]:
        """Text periods, and then the value, as dates in the layout that gave the periods' clock."""
        is_text = isinstance(value, str)
        for dates in date_readings([*self.periods.labels, *[value] * is_text]):
            if date_clock(dates[: len(self.periods)]) == list(self.periods.clock):
                return dates if is_text else [*dates, pd.Timestamp(value)]
        return []

    def _placed(self, places: list[int], own: int, date: pd.Timestamp, is_inside: bool) -> Start:
        """`places` and `own` number the periods, and the date, in periods of one length."""
        at = int(np.searchsorted(places, own))
        if at == 0 and own < places[0] and date.date() in (*_ZERO_DATES, _UNIX_ZERO):
            is_zero = date.date() != _UNIX_ZERO
            return Start(len(places), reading="zero date") if is_zero else Start(0, 0, "unix zero")
        if at in (0, len(places)) or places[at] == own:
            return Start(at, reading="inside" if is_inside else "")
        step = self.periods.clock[at] - self.periods.clock[at - 1]
        return Start(at, round(step * (places[at] - own) / (places[at] - places[at - 1]), 6))


def _period_numbering(labels: list[pd.Timestamp]) -> Any:
    """Return a function that numbers the period in which a date lies.

    Labels on the first of a month open periods of 1, 3, 6 or 12 months, and those on the last close
    them. Mondays open weeks. Any other label stands for its month, day or moment alone.
    """
    first = labels[0]
    months = np.array([label.year * 12 + label.month for label in labels])
    spacing = int(np.gcd.reduce(np.diff(months))) if np.diff(months).all() else 0
    opens = all(label.is_month_start for label in labels)
    if spacing and (opens or all(label.is_month_end for label in labels)):
        length = next(length for length in (12, 6, 3, 1) if spacing % length == 0)
        origin = months[0] if opens else months[0] - length + 1
        return lambda date: int(date.year * 12 + date.month - origin) // length
    if spacing and min(np.diff(labels)) >= pd.Timedelta(days=27):
        return lambda date: date.year * 12 + date.month
    if all(label == label.normalize() for label in labels):
        length = 7 if all(label.weekday() == 0 for label in labels) else 1
        return lambda date: (date.toordinal() - first.toordinal()) // length
    return lambda date: (date - first).value

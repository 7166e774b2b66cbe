"""Put period labels in time order, or refuse where that order is not certain."""

import datetime as dt
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from etdid.errors import EtdidError, listing, plain, show

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)
}
_PER_YEAR = {"q": 4, "m": 12, "h": 2, "s": 2, "w": 53}
_UNITS = {"y": "year", "q": "quarter", "m": "month", "w": "week", "d": "day"}
_DAY = 86_400
_CLOCK = re.compile(r"[ t]+0?0:00(:00(\.0+)?)?z?$|[ t]+12:00(:00)? ?am$")


@dataclass(frozen=True)
class Periods:
    """The observed periods in time order. `stored` holds them as the time column does.

    `clock` gives their places in time, counted in `unit`s, which is empty if it is not known.
    """

    labels: tuple[Any, ...]
    stored: tuple[Any, ...]
    clock: tuple[float, ...]
    unit: str

    @property
    def is_even(self) -> bool:
        """Whether they are evenly spaced."""
        steps = np.diff(self.clock)
        return bool(np.allclose(steps, steps[0], rtol=1e-2, atol=0))

    def __len__(self) -> int:
        return len(self.labels)

    def position(self, label: object, argument: str) -> int:
        """Where a period named by the user stands; its printed form names it too."""
        wanted = show(pd.Timestamp(label) if isinstance(label, np.datetime64) else label)
        for position, known in enumerate(self.labels):
            if wanted == show(known):
                return position
        raise EtdidError(
            f"{argument} names the period {label!r}, which is not in the data. "
            f"Use one of {listing(map(show, self.labels), 12)}."
        )


def order_periods(values: Sequence[Any], name: str, ranking: Sequence[Any] | None) -> Periods:
    """Order the distinct values of the time column. `ranking` is a declared order, if any."""
    stored = list(dict.fromkeys(values))
    if len(stored) < 2:
        raise EtdidError(
            f"The time column {name!r} has fewer than two periods. "
            "Pass a long panel, with one row for each unit and period."
        )
    clock = _clock(stored, name) if ranking is None else _declared(stored, name, list(ranking))
    order = np.argsort(clock, kind="stable")
    steps = np.diff(np.asarray(clock)[order])
    ordered = [stored[i] for i in order]
    if (steps == 0).any():
        i = int(np.argmin(steps))
        raise EtdidError(
            f"{ordered[i]!r} and {ordered[i + 1]!r} in {name!r} read as the same period. "
            "Give each period one spelling."
        )
    labels = tuple(plain(float(str(v)) if isinstance(v, np.float32) else v) for v in ordered)
    times = np.asarray(clock)[order].tolist()
    return Periods(labels, tuple(ordered), tuple(times), _unit(labels, times, name))


def _unit(labels: Sequence[Any], clock: list[float], name: str) -> str:
    """What one step of the clock is, where the labels or the column's name make that plain."""
    first = labels[0]
    if isinstance(first, pd.Period):
        return _UNITS.get(first.freqstr.partition("-")[0].lower(), "")
    if isinstance(first, dt.timedelta):
        return "day"
    if isinstance(first, dt.date):
        days = (pd.Timestamp(labels[-1]) - pd.Timestamp(first)).total_seconds() / _DAY
        step = days / (clock[-1] - clock[0])
        return "year" if step > 300 else "month" if step > 20 else "day"
    if isinstance(first, str) and (found := re.fullmatch(r"\d{4}\W?([qmw])\d+", first.lower())):
        return _UNITS[found[1]]
    if list(labels) != clock:
        return ""
    return name.lower() if name.lower() in _UNITS.values() else ""


def _declared(values: list[Any], name: str, ranking: list[Any]) -> list[float]:
    """Follow a declared order, unless it is only the alphabet and the labels say otherwise."""
    declared = [float(ranking.index(value)) for value in values]
    if not all(isinstance(value, str) for value in ranking):
        numbers = all(isinstance(value, Real) for value in ranking) and ranking == sorted(ranking)
        return values if numbers else declared
    readings = list(_readings(values)) if ranking == sorted(ranking) else []
    if readings and not any(_same_order(declared, reading) for reading in readings):
        raise EtdidError(
            f"The categories of {name!r} are in alphabetical order ({listing(ranking)}), which is "
            "not their order in time. Reorder them, or convert the column to text."
        )
    return declared


def _clock(values: list[Any], name: str) -> list[Any]:
    """A number for each period that rises with time."""
    if all(isinstance(value, Real) for value in values) and np.isfinite(values).all():
        return values if all(type(v) is int for v in values) else [float(v) for v in values]
    if all(isinstance(value, pd.Period) for value in values):
        return [value.ordinal for value in values]
    if all(isinstance(value, dt.timedelta) for value in values):
        return [value.total_seconds() / _DAY for value in values]
    if all(isinstance(value, dt.date) for value in values):
        return _date_clock([pd.Timestamp(value) for value in values])
    readings = list(_readings(values))
    shown = listing(map(repr, map(show, values)))
    if not readings:
        raise EtdidError(
            f"The order of the periods in {name!r} is not certain: {shown}. Use numbers, dates "
            "such as 2001-03-31, or pd.Categorical(..., categories=[...], ordered=True)."
        )
    if not all(_same_order(readings[0], other) for other in readings):
        raise EtdidError(
            f"The dates in {name!r} are ambiguous ({shown}): their order depends on whether the "
            "day or the month comes first. Write them as 2001-03-31, or use pd.to_datetime."
        )
    return min(readings, key=lambda clock: np.ptp(np.diff(np.sort(clock))))


def _same_order(first: list[float], second: list[float]) -> bool:
    return bool((np.argsort(first, kind="stable") == np.argsort(second, kind="stable")).all())


def _date_clock(dates: list[pd.Timestamp]) -> list[float]:
    """Count days; or, where no two dates are close, months or years, which differ in length."""
    local = [date.tz_localize(None) for date in dates]
    daily = all(date == date.normalize() for date in local)  # Whole days ignore summer time.
    days = [date.timestamp() / _DAY for date in (local if daily else dates)]
    months = [float(date.year * 12 + date.month) for date in dates]
    if np.diff(np.sort(days)).min() < 27 or len(set(months)) < len(months):
        return days
    return [float(date.year) for date in dates] if len({m % 12 for m in months}) == 1 else months


def _readings(values: list[Any]) -> Iterator[list[float]]:
    """Every way of reading all the labels as points in time."""
    words = [_CLOCK.sub("", show(value).strip().lower()) for value in values]
    readers: tuple[Callable[[list[str]], list[float]], ...] = (_numbers, _subperiods, _counted)
    for reader in readers:
        try:
            yield reader(words)
            return
        except ValueError:
            continue
    found = False
    for layout in ("ymd", "dmy", "mdy", "my", "ym"):
        try:
            yield _dates(words, layout)
            found = True
        except ValueError:
            continue
    if not found:
        yield from _years_or_timestamps(words)


def _matches(pattern: str, words: list[str]) -> list[re.Match[str]]:
    matches = [match for word in words if (match := re.fullmatch(pattern, word))]
    if len(matches) < len(words):
        raise ValueError(pattern)
    return matches


def _numbers(words: list[str]) -> list[float]:
    return [float(match[0]) for match in _matches(r"[-+]?\d+(\.\d+)?", words)]


def _subperiods(words: list[str]) -> list[float]:
    """2001Q1, 2001m10 and Q1 2001."""
    flipped = [re.sub(r"^([a-z]\d+)\W*(\d{4})$", r"\2\1", word) for word in words]
    matches = _matches(r"(\d{4})\W?([qmhsw])(\d{1,2})", flipped)
    if len({match[2] for match in matches}) > 1:
        raise ValueError("mixed frequencies")
    return [int(m[1]) * _PER_YEAR[m[2]] + float(m[3]) for m in matches]


def _counted(words: list[str]) -> list[float]:
    """The same words around one number, as in 'wave 10'. In 't-1' the dash may be a minus."""
    matches = _matches(r"(\D*)(\d+)(\D*)", words)
    stem = matches[0][1]
    if len({(m[1], m[3]) for m in matches}) > 1 or re.fullmatch(r".?\s*-\s*|.*\s-", stem):
        raise ValueError("no common stem")
    return [float(match[2]) for match in matches]


def _dates(words: list[str], layout: str) -> list[float]:
    rows = [re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", w)) for w in words]
    fields = [dict(zip(layout, row, strict=True)) for row in rows]
    years = _full_years([field["y"] for field in fields], short=layout[-1] == "y")
    months = [_MONTHS.get(field["m"]) or int(field["m"]) for field in fields]
    days = [int(field.get("d", 1)) for field in fields]
    if "d" not in layout and len(fields[0]["y"]) == 2 and not fields[0]["m"].isalpha():
        raise ValueError("01/02 could be anything")
    if max(months + days) > 31:
        raise ValueError("not a date")
    return _date_clock([pd.Timestamp(*date) for date in zip(years, months, days, strict=True)])


def _full_years(texts: list[str], short: bool) -> list[int]:
    """Read years. Two-digit ones must fit in half a century, which tells 99 from 00."""
    years = [int(text) for text in texts]
    if all(len(text) == 4 for text in texts):
        return years
    if short and all(len(text) == 2 for text in texts):
        for start in sorted(set(years)):
            if all((year - start) % 100 < 50 for year in years):
                return [2000 + start + (year - start) % 100 for year in years]
    raise ValueError("not years")


def _years_or_timestamps(words: list[str]) -> Iterator[list[float]]:
    """Spans such as 2001/02, and ISO timestamps."""
    if all(re.fullmatch(r"\d{4}[-/–](\d\d){1,2}", word) for word in words):
        starts = sorted(word[:4] for word in words)
        if all(a != b for a, b in pairwise(starts)):
            yield [float(word[:4]) for word in words]
        return
    try:
        yield _date_clock([pd.Timestamp(dt.datetime.fromisoformat(w.upper())) for w in words])
    except ValueError:
        return

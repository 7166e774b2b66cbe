"""Put period labels in time order, or refuse where that order is not certain.

Read period labels as points in time. A reading gives each label a number that rises with it.
"""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, Guess, listing, plain, show

Clock = list[float]

DAY = 86_400
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)
}
_LAYOUTS = ("ymd", "dmy", "mdy", "my", "ym")
_PER_YEAR = {"q": 4, "t": 4, "m": 12, "h": 2, "s": 2, "w": 52}
_MIDNIGHT = re.compile(r"[ t]+0?0:00(:00(\.0+)?)?z?$|[ t]+12:00(:00)? ?am$")
_DATABANK = re.compile(r" \[yr\w+\]$")  # The World Bank writes 2001 [YR2001].
_YEAR_STEM = r"(?:[fsac]y|yr?|year|['’])?\s*'?"
_MONTH, _YEAR = r"(0?[1-9]|1[0-2])", r"((?:18|19|20)\d\d)"


def same_order(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether two readings put the labels in one order."""
    return bool((np.argsort(first, kind="stable") == np.argsort(second, kind="stable")).all())


def date_clock(dates: list[pd.Timestamp]) -> Clock:
    """Count days; or, where no two dates are close, months or years, which differ in length."""
    daily = len({date.time() for date in dates}) == 1  # Whole days ignore summer time.
    days = [(date.tz_localize(None) if daily else date).timestamp() / DAY for date in dates]
    months = [float(date.year * 12 + date.month) for date in dates]
    if np.diff(np.sort(days)).min() >= 27 and len(set(months)) == len(months):
        yearly = len({month % 12 for month in months}) == 1
        return [float(date.year) for date in dates] if yearly else months
    if daily and all(date.day_of_year % 7 == 1 and date.day_of_year < 359 for date in dates):
        # These are Stata's weeks, which start afresh on 1 January.
        return [float(date.year * 364 + date.day_of_year) for date in dates]
    return days


def readings(values: Sequence[object]) -> list[Clock]:
    """Every way of reading all the labels as points in time."""
    words = _words(values)
    for reader in (_dotted_months, _short_years, _numbers, _subperiods, _counted):
        if clock := _attempt(reader, words):
            return packed_readings(words, clock) if reader in (_numbers, _counted) else [clock]
    found = [_attempt(_dates, words, layout) for layout in _LAYOUTS]
    if not any(found):
        found = [_attempt(_spans, words) or _attempt(_timestamps, words)]
    return [clock for clock in found if clock]


def date_readings(values: Sequence[object]) -> Iterator[list[pd.Timestamp]]:
    """Yield every way of reading all the labels as dates."""
    for layout in _LAYOUTS:
        with suppress(ValueError):
            yield _as_dates(_words(values), layout)


def _words(values: Sequence[object]) -> list[str]:
    return [_DATABANK.sub("", _MIDNIGHT.sub("", show(v).strip().lower())) for v in values]


def packed_readings(labels: Sequence[object], plain: Clock) -> list[Clock]:
    """Numbers' own order, unless their digits are dates in another, as 122001 before 12002."""
    if len(labels) < 2:
        return [plain]
    found = [
        _attempt(reader, (re.sub(r"^[a-z\s]*", "", show(label)) for label in labels))
        for reader in (_month_years, _packed_spans)
    ]
    if all(10**6 < value < 10**8 for value in plain):
        digits = [f"{int(value):08}" for value in plain]
        dates = [f"{text[:2]}/{text[2:4]}/{text[4:]}" for text in digits]
        if all(re.fullmatch(_YEAR, text[4:]) for text in digits):
            found += [_attempt(_dates, dates, layout) for layout in ("dmy", "mdy")]
    clocks = [clock for clock in found if clock]
    return [plain] if all(same_order(plain, clock) for clock in clocks) else clocks


def _attempt(reader: Callable[..., Clock], *arguments: object) -> Clock:
    """The reading, or an empty one if the labels do not fit it."""
    try:
        return reader(*arguments)
    except ValueError:
        return []


def _matches(pattern: str, words: Iterable[str]) -> list[re.Match[str]]:
    matches = []
    for word in words:
        if not (match := re.fullmatch(pattern, word)):
            raise ValueError(pattern)
        matches.append(match)
    return matches


def _numbers(words: list[str]) -> Clock:
    return [float(match[0]) for match in _matches(r"[-+]?\d+(\.\d+)?", words)]


def _dotted_months(words: list[str]) -> Clock:
    """2001.9 and 2001.10. Decimal years would not have both a 0.9 and a 0.10."""
    matches = _matches(rf"{_YEAR}\.{_MONTH}", words)
    if not any(match[2] == "10" for match in matches):
        raise ValueError("they may be fractions")
    return [int(match[1]) * 12.0 + int(match[2]) for match in matches]


def _month_years(words: Iterable[str]) -> Clock:
    """112001 and 11.2001. As a number, 11.2010 has lost its last zero."""
    matches = _matches(rf"{_MONTH}(?:{_YEAR}|\.(19\d{{0,2}}|2|20[0-4]?\d))", words)
    years = [match[2] or match[3] for match in matches]
    if max(map(len, years)) < 4:
        raise ValueError("they may be fractions")
    return [int(y.ljust(4, "0")) * 12.0 + int(m[1]) for y, m in zip(years, matches, strict=True)]


def _short_years(words: list[str]) -> Clock:
    """FY99 and FY00. Without such a prefix, they are years only if they are close and even."""
    matches = _matches(rf"({_YEAR_STEM})(\d\d)", words)
    years = _full_years([match[2] for match in matches], short=True)
    steps = set(np.diff(np.sort(years)).tolist())
    is_marked = re.match(r"[fsac]y|['’]", matches[0][1])
    if not is_marked and (len(steps) > 1 or max(steps, default=0) > 10):
        raise ValueError("they may be counts")
    return [float(year) for year in years]


def _packed_spans(words: Iterable[str]) -> Clock:
    """9899 and 9900. As a number, 0001 has lost its zeros."""
    digits = [match[0].zfill(4) for match in _matches(r"\d{1,4}", words)]
    return _spans([f"{text[:2]}/{text[2:]}" for text in digits])


def _spans(words: list[str]) -> Clock:
    """Years that straddle two, as 2001/02, FY2001-2002 and 98/99."""
    matches = _matches(rf"{_YEAR_STEM}(\d\d|\d{{4}})[-/–](\d\d|\d{{4}})", words)
    starts = _full_years([match[1] for match in matches], short=True)
    if any(len(m[1]) == 2 and (int(m[1]) + 1) % 100 != int(m[2]) for m in matches):
        raise ValueError("01/05 could be anything")
    if any(earlier == later for earlier, later in pairwise(sorted(starts))):
        raise ValueError("not one for each year")
    return [float(start) for start in starts]


def _subperiods(words: list[str]) -> Clock:
    """2001Q1, 2001m10, 2001T3, Q1 2001, 3Q2001 and 3Q01."""
    flipped = [re.sub(r"^(\d\d?)([a-z])\W*(\d{4})$", r"\3\2\1", word) for word in words]
    flipped = [re.sub(r"^([1-4])(q)\W*(\d\d)$", r"\3\2\1", word) for word in flipped]
    flipped = [re.sub(r"^([a-z]\d+)\W*(\d{4})$", r"\2\1", word) for word in flipped]
    flipped = [re.sub(r"^(q[1-4])\W+(\d\d)$", r"\2\1", word) for word in flipped]
    matches = _matches(r"(\d{4}|\d\d(?=q[1-4]$))\W?([qtmhsw])(\d{1,2})", flipped)
    if len({match[2] for match in matches}) > 1:
        raise ValueError("mixed frequencies")
    years = _full_years([match[1] for match in matches], short=True)
    parts = [int(match[3]) for match in matches]
    per_year = max(_PER_YEAR[matches[0][2]], max(parts) - min(*parts, 1) + 1)
    return [float(year * per_year + part) for year, part in zip(years, parts, strict=True)]


def _counted(words: list[str]) -> Clock:
    """The same words around one number, as in 'wave 10'. In 't-1' the dash may be a minus."""
    matches = _matches(r"(\D*)(\d+)(\D*)", words)
    stem = matches[0][1]
    if len({(m[1], m[3]) for m in matches}) > 1 or re.fullmatch(r".?\s*-\s*|.*\s-", stem):
        raise ValueError("no common stem")
    return [float(match[2]) for match in matches]


def _dates(words: list[str], layout: str) -> Clock:
    return date_clock(_as_dates(words, layout))


def _as_dates(words: list[str], layout: str) -> list[pd.Timestamp]:
    rows = [re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", w)) for w in words]
    fields = [dict(zip(layout, row, strict=True)) for row in rows]
    years = _full_years([field["y"] for field in fields], short=layout[-1] == "y")
    months = [_MONTHS.get(field["m"]) or int(field["m"]) for field in fields]
    days = [int(field.get("d", 1)) for field in fields]
    if "d" not in layout and len(fields[0]["y"]) == 2 and not fields[0]["m"].isalpha():
        raise ValueError("01/02 could be anything")
    if max(months + days) > 31:
        raise ValueError("not a date")
    return [pd.Timestamp(*date) for date in zip(years, months, days, strict=True)]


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


def _timestamps(words: list[str]) -> Clock:
    return date_clock([pd.Timestamp(dt.datetime.fromisoformat(word.upper())) for word in words])


_UNITS = {"y": "year", "q": "quarter", "m": "month", "w": "week", "d": "day"}
_YEAR_NAME = re.compile(r"year|yr|^fy", re.IGNORECASE)


@dataclass(frozen=True)
class Periods:
    """The observed periods in time order. `stored` holds them as the time column does.

    `clock` gives their places in time, counted in `unit`s, which is empty if it is not known.
    A subgroup that has no rows in some periods keeps the `whole` data's, and counts time by them.
    """

    labels: tuple[Any, ...]
    stored: tuple[Any, ...]
    clock: tuple[float, ...]
    unit: str
    whole: "Periods | None" = None

    @property
    def is_even(self) -> bool:
        """Whether they are evenly spaced."""
        steps = np.diff((self.whole or self).clock)
        return bool(np.allclose(steps, steps[0], rtol=1e-2, atol=0))

    def __len__(self) -> int:
        return len(self.labels)

    def times(self, calendar: bool) -> Array:
        """Their places on the clock, or else their positions among all the data's periods."""
        if calendar:
            return np.array(self.clock)
        return np.searchsorted(self.whole.clock, self.clock) if self.whole else np.arange(len(self))

    def first_from(self, moments: Array) -> Array:
        """The position, among all the data's periods, of the first at or after each moment."""
        return np.searchsorted((self.whole or self).clock, moments - 1e-6)

    def elapsed(self) -> Array:
        """Their true places in time, counted in the shortest step from one period to the next."""
        if self.is_even:
            return self.times(calendar=False) * 1.0
        return np.asarray(self.times(calendar=True) / np.diff((self.whole or self).clock).min())

    def part(self, stored: Sequence[Any], name: str) -> "Periods":
        """Return those of the periods that a subgroup holds."""
        _check_several(held := set(stored), name)
        at = [i for i, period in enumerate(self.stored) if period in held]
        if len(at) == len(self):
            return self
        labels, own, clock = (
            tuple(x[i] for i in at) for x in (self.labels, self.stored, self.clock)
        )
        return Periods(labels, own, clock, self.unit, self)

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
    _check_several(stored, name)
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
    labels = tuple(map(_label, ordered))
    times = np.asarray(clock)[order].tolist()
    return Periods(labels, tuple(ordered), tuple(times), _unit(labels, times, name))


def _check_several(stored: Sized, name: str) -> None:
    if len(stored) < 2:
        raise EtdidError(
            f"The time column {name!r} has fewer than two periods. "
            "Pass a long panel, with one row for each unit and period."
        )


def _unit(labels: Sequence[Any], clock: list[float], name: str) -> str:
    """What one step of the clock is, where the labels or the column's name make that plain."""
    first = labels[0]
    if isinstance(first, pd.Period):
        return _UNITS.get(first.freqstr.partition("-")[0].lower(), "")
    if isinstance(first, dt.timedelta):
        return "day"
    if isinstance(first, dt.date):
        days = (pd.Timestamp(labels[-1]).timestamp() - pd.Timestamp(first).timestamp()) / DAY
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
    clocks = readings(values) if ranking == sorted(ranking) else []
    if clocks and not any(same_order(declared, clock) for clock in clocks):
        raise EtdidError(
            f"The categories of {name!r} are in alphabetical order ({listing(ranking)}), which is "
            "not their order in time. Reorder them, or convert the column to text."
        )
    return declared


def _clock(values: list[Any], name: str) -> list[Any]:
    """A number for each period that rises with time."""
    if all(isinstance(value, pd.Period) for value in values):
        return [value.ordinal for value in values]
    if all(isinstance(value, dt.timedelta) for value in values):
        return [value.total_seconds() / DAY for value in values]
    if all(isinstance(value, dt.date) for value in values):
        return date_clock([pd.Timestamp(value) for value in values])
    if all(isinstance(value, Real) for value in values) and np.isfinite(values).all():
        numbers = values if all(type(v) is int for v in values) else [float(v) for v in values]
        clocks = packed_readings([_label(value) for value in values], numbers)
    else:
        clocks = readings(values)
    if not clocks:
        raise _not_certain(values, name)
    if not all(same_order(clocks[0], other) for other in clocks):
        raise EtdidError(
            f"The dates in {name!r} are ambiguous ({_shown(values)}): their order depends on "
            "whether the day or the month comes first. Write them as 2001-03-31, or use "
            "pd.to_datetime."
        )
    return min(clocks, key=lambda clock: np.ptp(np.diff(np.sort(clock))))


def _label(value: object) -> object:
    if isinstance(value, str):
        return str(value)
    return plain(float(str(value)) if isinstance(value, np.float32) else value)


def _shown(values: Sequence[object]) -> str:
    return listing(map(repr, map(show, values)))


def _not_certain(values: Sequence[object], name: str, why: str = "") -> EtdidError:
    return EtdidError(
        f"The order of the periods in {name!r} is not certain: {_shown(values)}.{why} Use numbers "
        "that rise with time, dates such as 2001-03-31, or "
        "pd.Categorical(..., categories=[...], ordered=True)."
    )


def doubt_of_order(periods: Periods, name: str) -> Guess | None:
    """Refuse, or doubt, numbers that are probably dates which have lost some of their digits."""
    if not isinstance(periods.labels[0], str | Real):
        return None
    clock = np.array(periods.clock, dtype=float)
    months = set(np.round(clock % 1 * 100, 1).tolist())  # 2001.9 gives 90, and 2001.11 gives 11.
    unpadded = months <= {11, 12, *range(10, 100, 10)} and months & {11, 12} and max(months) > 12
    if unpadded and clock[0] > 1800 and clock[-1] < 2100:
        raise _not_certain(periods.labels, name, " As months, .11 would follow .9.")
    early = clock < 50
    if clock[0] < 0 or clock[-1] > 99 or (clock % 1).any() or early.all() or not early.any():
        return None
    steps = np.diff(np.sort(np.where(early, clock + 100, clock)))
    if np.diff(clock).max() <= 50 or steps.max() > 10:
        return None
    if _YEAR_NAME.search(name) or (len(steps) > 1 and np.ptp(steps) == 0):
        raise _not_certain(periods.labels, name, " As years, 0 would follow 99.")
    has_outlier = steps.max() > 5 and min(early.sum(), (~early).sum()) < 2
    if has_outlier and not re.match(r"0\d", str(periods.labels[0])):  # as in days 0, 7 and 90
        return None
    first, last = show(periods.labels[0]), show(periods.labels[-1])
    return Guess(
        f"In {name}, {first} is read as earlier than {last}.",
        "If these are years, write them with four digits. If not, make the column an ordered "
        "pd.Categorical.",
    )

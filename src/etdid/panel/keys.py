"""Catch unit and time columns that cannot be what the user meant, before they cost much."""

import datetime as dt
import re
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, Guess, show
from etdid.files.words import lookalikes
from etdid.panel import values as vals

_TIME_WORDS = re.compile(
    r"t|time|periods?|years?|yr|[fs]year|fy|quarter|qtr|month|week|day|date|wave|round|age|hour|"
    r"minute|ym|yq|[mq]date|jahr|ann[eé]e|anno|a[nñ]o"
)
_UNIT_WORDS = re.compile(
    r"i|[a-z]{0,8}id|nr|unit|state|county|country|city|region|district|firm|plant|bank|school|"
    r"person|individual|household|fips|iso|code|gvkey|permno|name"
)
_YEARS = (1800, 2100)
_MANY_PERIODS = 1_000
_COSTLY_GAPS = 20_000_000
ROUND_DATES = (
    "Round timestamps or interview dates to the months, years or waves: periods that units share."
)


def _named_like(name: Hashable, words: re.Pattern[str]) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
    return any(map(words.fullmatch, re.findall(r"[^\W\d_]+", spaced)))


def could_be_periods(unit: pd.Series, time: Hashable) -> bool:
    """Whether the unit ids are dates or years. They are not looked at if `time` is well named."""
    if _named_like(time, _TIME_WORDS):
        return False
    if unit.empty or vals.is_dated(unit):
        return True
    return vals.is_numeric(unit) and _is_dated(unit.max()) and _is_dated(unit.min())


def swapped(
    unit: Hashable, time: Hashable, unit_is_dated: bool, periods: Sequence[object]
) -> Guess | None:
    """The doubt if the units look like periods and the periods do not. Shape is no evidence."""
    named_as_time = _named_like(unit, _TIME_WORDS)
    if _named_like(unit, _UNIT_WORDS) or not (named_as_time or unit_is_dated):
        return None
    if _named_like(time, _TIME_WORDS) or all(map(_is_dated, periods)):
        return None
    guess = Guess(
        f"The units {unit} and the periods {time} look swapped.",
        f"Pass unit={time!r}, time={unit!r}. If they are right, name the time column 'period'.",
    )
    if len(periods) > _MANY_PERIODS or (named_as_time and _named_like(time, _UNIT_WORDS)):
        raise EtdidError(str(guess))
    return guess


def _is_dated(period: object) -> bool:
    if isinstance(period, Real):
        return _YEARS[0] <= float(period) <= _YEARS[1]
    if isinstance(period, dt.date | dt.timedelta | pd.Period):
        return True
    return bool(re.search(r"(?<![0-9])(18|19|20)[0-9]{2}(?![0-9])", str(period)))


def check_periods_are_shared(n_periods: int, n_rows: int, time: Hashable) -> None:
    """Refuse timestamps before anything is laid out by period."""
    if n_periods > _MANY_PERIODS and n_periods > n_rows / 2:
        who = "No two" if n_periods == n_rows else "Few"
        raise EtdidError(
            f"{who} units share a period: {time!r} has {n_periods:,} values in {n_rows:,} rows. "
            + ROUND_DATES
        )


def check_visits_are_shared(slots: Array, n_units: int, n_periods: int, time: Hashable) -> None:
    """Refuse interview dates, where a few units share each date and hardly any share two.

    A rotating panel is as sparse, but its units return after the same number of periods.
    """
    if n_periods <= 100 or len(slots) > n_units * n_periods / 20:
        return
    unit, period = np.divmod(np.unique(slots), n_periods)
    again = unit[1:] == unit[:-1]
    earlier, later = period[:-1][again], period[1:][again]
    if len(later) < 100 or np.bincount(later - earlier).max() > len(later) / 10:
        return
    pairs = len(np.unique(earlier * n_periods + later))
    if pairs > len(later) / 2 or n_units * n_periods > _COSTLY_GAPS:
        raise EtdidError(
            f"Few units share their periods: {time!r} has {n_periods:,} values, and a unit is seen "
            f"in about {len(unit) / n_units:.0f} of them, at uneven intervals. {ROUND_DATES}"
        )


def split_units(units: pd.Index) -> list[Guess]:
    """The doubt if two ids differ only in what cannot be seen, such as a no-break space."""
    groups = lookalikes(units.tolist()) if units.inferred_type == "string" else []
    return [
        Guess(
            f"In {show(units.name)}, {ascii(first)} and {ascii(second)} are read as two units.",
            "If they are one, give them one spelling.",
        )
        for first, second, *_ in groups[:1]
    ]

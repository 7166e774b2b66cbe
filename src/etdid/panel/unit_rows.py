"""Find each unit's row in each period, without pivoting the frame.

Catch unit and time columns that cannot be what the user meant, before they cost much.
"""

import datetime as dt
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from etdid import limits
from etdid.engine import Array
from etdid.errors import EtdidError, Guess, listing, plural, show
from etdid.files.column_types import lookalikes
from etdid.panel import values as vals
from etdid.panel.periods import Periods
from etdid.panel.values import factorize, is_numeric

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


@dataclass(frozen=True)
class Layout:
    """Units in sorted order, and `rows[unit, period]`: a row number, or -1 where there is none.

    `rows` is None for a balanced frame that is already sorted, which reshapes without a copy.
    Where rows repeat, `rows` names one of each, and `slots` gives every row's place in it.
    """

    units: pd.Index
    periods: Periods
    rows: Array | None
    slots: Array | None = None

    def wide(self, values: Array) -> Array:
        """Row values as (units, periods), NaN where there is no row."""
        if self.rows is None:
            return values.reshape(len(self.units), len(self.periods))
        if len(values) == self.rows.size:
            return values[self.rows]
        return np.append(values, np.nan)[self.rows]

    def first_periods(self) -> Array:
        """The position of each unit's first period."""
        if self.rows is None:
            return np.zeros(len(self.units), dtype=int)
        return np.asarray((self.rows >= 0).argmax(axis=1))

    def first_rows(self) -> Array | slice:
        """Each unit's earliest row."""
        if self.rows is None:
            return slice(None, None, len(self.periods))
        return self.rows[np.arange(len(self.units)), self.first_periods()]

    def varying(self, column: pd.Series) -> Array:
        """The units for which a column takes more than one value. Missing values do not count."""
        if is_numeric(column) and isinstance(column.dtype, np.dtype):
            values = np.asarray(column)
        else:
            codes = pd.factorize(column)[0]
            values = np.where(codes < 0, np.nan, codes)
        first = values[self.first_rows()][:, None]
        if self.slots is not None:
            unit = self.slots // len(self.periods)
            return np.unique(unit[np.abs(values - first[unit, 0].astype(float)) > 0])
        wide = self.wide(values)
        differs = wide != first
        if not differs.any():
            return np.empty(0, dtype=int)
        return np.flatnonzero((differs & ~np.isnan(wide) & ~np.isnan(first)).any(axis=1))

    def describe(self, unit: int, period: int | None = None) -> str:
        """Name a unit, or a unit in a period, in the user's labels."""
        when = "" if period is None else f" in period {show(self.periods.labels[period])}"
        return f"unit {show(self.units[unit])}{when}"

    def describe_row(self, row: int) -> str:
        """Name the unit and period of a row."""
        return self.describe(*divmod(int(self.row_slots()[row]), len(self.periods)))

    def row_slots(self) -> Array:
        """Each row's place in the flattened (units, periods)."""
        if self.rows is None:
            return np.arange(len(self.units) * len(self.periods))
        if self.slots is not None:
            return self.slots
        filled = np.flatnonzero(self.rows >= 0)
        slots = np.empty_like(filled)
        slots[self.rows.ravel()[filled]] = filled
        return slots


def find_layout(
    frame: pd.DataFrame, unit: Hashable, time: Hashable, periods: Periods, may_repeat: bool
) -> Layout:
    """Index a long frame, refusing missing ids."""
    units = _sorted_units(frame[unit], frame[time], periods)
    if units is not None:
        return Layout(units.rename(unit), periods, None)
    codes, units = identify(frame[unit], "unit")
    _check_density(len(units), len(periods), len(frame), time)
    time_codes, seen = identify(frame[time], "time", sort=False)
    position = {value: i for i, value in enumerate(periods.stored)}
    codes *= len(periods)
    codes += np.array([position[value] for value in distinct(seen)], dtype=int)[time_codes]
    check_visits_are_shared(codes, len(units), len(periods), time)
    index = np.int32 if len(frame) < 2**31 else np.int64
    rows: Array = np.full(len(units) * len(periods), -1, dtype=index)
    rows[codes] = np.arange(len(frame), dtype=index)
    layout = Layout(units.rename(unit), periods, rows.reshape(len(units), len(periods)))
    if np.count_nonzero(rows >= 0) < len(frame):
        if may_repeat:
            return replace(layout, slots=codes)
        repeated = np.unique(codes[rows[codes] != np.arange(len(frame))])
        first = (layout.describe(*divmod(int(code), len(periods))) for code in repeated[:5])
        raise EtdidError(
            f"Some ({unit}, {time}) pairs are repeated in more than one row ({len(repeated):,} in "
            f'all): {listing(first)}. Drop the duplicates, average them with repeats="mean", '
            "or check unit= and time=."
        )
    return layout


def distinct(values: pd.Index) -> list[object]:
    """Distinct values as hashable objects; float32 keeps its type so that it prints as typed."""
    if values.dtype == np.float32:
        return list(values.to_numpy())
    return [float(value) if isinstance(value, Decimal) else value for value in values.tolist()]


def identify(column: pd.Series, role: str, sort: bool = True) -> tuple[Array, pd.Index]:
    """Number a column's distinct values in sorted order, refusing blanks."""
    codes, values = factorize(column)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.categories.dtype)
    blank: Any = (
        np.flatnonzero(values.str.strip() == "") if values.inferred_type == "string" else []
    )
    if len(blank) or codes.min(initial=0) < 0:
        missing = np.count_nonzero((codes < 0) | np.isin(codes, blank))
        raise EtdidError(
            f"The {role} column {column.name!r} is missing in {plural(missing, 'row')}. "
            "Fill it in, or drop those rows, such as a row of totals or of measurement units."
        )
    if not sort or values.is_monotonic_increasing:
        return codes, values
    order = (values.astype(str) if values.inferred_type.startswith("mixed") else values).argsort()
    rank = np.empty_like(order, dtype=np.intp)
    rank[order] = np.arange(len(order))
    return rank[codes], values[order]


def _sorted_units(unit: pd.Series, time: pd.Series, periods: Periods) -> pd.Index | None:
    """The units, if the frame is balanced and sorted by numeric unit and time."""
    size = len(periods)
    plain = all(isinstance(c.dtype, np.dtype) and c.dtype.kind in "iuf" for c in (unit, time))
    if not plain or len(unit) % size or not np.array_equal(time[:size], periods.stored):
        return None
    ids, times = np.asarray(unit), np.asarray(time)
    first = ids[::size].copy()
    if not (first[1:] > first[:-1]).all() or not (times[size:] == times[:-size]).all():
        return None
    changes = np.count_nonzero(ids[1:] != ids[:-1])
    if changes != len(first) - 1 or not (ids[size - 1 :: size] == first).all():
        return None
    return pd.Index(first)


def _check_density(n_units: int, n_periods: int, n_rows: int, time: Hashable) -> None:
    if n_units * n_periods - n_rows > limits.EMPTY_UNIT_PERIODS:
        raise EtdidError(
            f"{n_units:,} units by {n_periods:,} periods is far more than the {n_rows:,} rows. "
            f"Check {time!r}. {ROUND_DATES}"
        )

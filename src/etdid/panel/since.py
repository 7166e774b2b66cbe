"""since(g): an absorbing treatment from a column of first treatment periods."""

import datetime as dt
from numbers import Real

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, listing, show
from etdid.files.numerals import MISSING_MARKS
from etdid.panel.layout import Layout
from etdid.panel.periods import Periods, order_periods
from etdid.panel.values import factorize


def treated_since(column: pd.Series, layout: Layout) -> Array:
    """The treatment as (units, periods), known in absent rows too."""
    periods = layout.periods
    codes, values = factorize(column)
    starts = np.array([*(_start(value, periods, column) for value in values.tolist()), np.nan])[
        codes
    ]
    known = np.flatnonzero(~np.isnan(starts))
    unit = layout.row_slots()[known] // len(periods)
    first = np.full(len(layout.units), float(len(periods)))
    first[unit] = starts[known]
    differs = unit[first[unit] != starts[known]]
    if len(differs):
        raise EtdidError(
            f"since({column.name}) needs one first treatment period for each unit, but "
            f"{layout.describe(differs[0])} has several. Correct it, or pass the treatment itself."
        )
    return np.asarray(np.arange(len(periods)) >= first[:, None])


def _start(value: object, periods: Periods, column: pd.Series) -> float:
    """The position of the first period from this one on; their number if never; NaN if missing."""
    text, labels = show(value).strip(), [show(label) for label in periods.labels]
    if text.lower() in MISSING_MARKS:
        return np.nan
    if text == "0" and "0" in labels:
        raise EtdidError(
            f"In since({column.name}), 0 could mean never treated or the period 0. Make it missing "
            "for the never treated, and number the periods from 1."
        )
    if text.lower() in ("0", "inf", "infinity"):
        return len(periods)
    if text in labels:
        return labels.index(text)
    example = periods.labels[0]
    try:
        if isinstance(example, pd.Period | dt.date) and not isinstance(value, Real):
            return _dated(value, periods)
        ordered = order_periods([*periods.stored, value], str(column.name), None).stored
        if [period for period in ordered if period is not value] == list(periods.stored):
            return next(i for i, period in enumerate(ordered) if period is value)
    except (ValueError, TypeError):
        pass
    raise EtdidError(
        f"since({column.name}) cannot place {value!r} among the periods ({listing(labels)}). "
        "Write it as the time column does, or as 0 or missing for the never treated."
    )


def _dated(value: object, periods: Periods) -> int:
    example = periods.labels[0]
    if isinstance(example, pd.Period):
        return sum(label < pd.Period(value, example.freq) for label in periods.labels)
    return sum(pd.Timestamp(label) < pd.Timestamp(value) for label in periods.labels)

"""From the user's table to shards of validated Panels, in memory or on Dask."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import pandas as pd

from etdid.arrays import Sums, merge
from etdid.data import values as vals
from etdid.data.evaluate import Evaluator
from etdid.data.frames import Source
from etdid.data.layout import distinct, identify
from etdid.data.panel import Request, build_panel
from etdid.data.periods import Periods, order_periods
from etdid.data.shards import LocalShards, Shards
from etdid.errors import EtdidError, listing


@dataclass(frozen=True)
class Loaded:
    """Panels, their common periods, and the merged tally of what was left out."""

    panels: Shards
    periods: Periods
    tally: Sums


def load(source: Source, request: Request) -> Loaded:
    """Survey the whole table, then reshape each shard by what the survey found."""
    frame = source.select(request.columns)
    rows: Shards = LocalShards(frame)
    if source.is_dask:
        from etdid.data import on_dask

        rows = on_dask.partitions(frame)
    surveys = rows.collect(_survey, request)
    n_rows = sum(survey["rows"] for survey in surveys)
    if not n_rows:
        raise EtdidError("The data have no rows. Check any filter that was applied to them.")
    periods = _periods(surveys, request, source)
    text = {name: merge(survey["text"][name] for survey in surveys) for name in surveys[0]["text"]}
    evaluator = Evaluator(text, source.value_codes, by_parts=source.is_dask)
    if source.is_dask:
        panels: Shards = on_dask.build_panels(frame, n_rows, request, periods, evaluator)
    else:
        panels = rows.map(build_panel, request, periods, evaluator)
    tally = merge(panels.collect(attrgetter("tally")))
    if not tally["units"]:
        raise EtdidError(
            f"Nothing is estimable, because every unit was left out: {dropped_in_words(tally)}. "
            "Drop that covariate or option, or complete the data."
        )
    _check_is_panel(tally, request)
    return Loaded(panels, periods, tally)


def _check_is_panel(tally: Sums, request: Request) -> None:
    """Refuse data in which no unit can be compared with another, or with itself."""
    if tally["units"] > 1 and (tally["units"] - tally["outcome_gaps"]).max() < 2:
        raise EtdidError(
            f"No two units share a period: each value of {request.time!r} has one outcome at "
            "most. Round timestamps or interview dates to the months, years or waves that units "
            "share."
        )
    if not tally["units_seen_twice"]:
        raise EtdidError(
            f"Each unit has an outcome in one period only, and etdid needs a panel. Check that "
            f"{request.unit!r} names the same unit over time. For repeated cross-sections, average "
            "the rows of each group, such as a state, in each period, and use the groups as units."
        )


def dropped_in_words(tally: Sums) -> str:
    """How many units were dropped, and why."""
    return listing(f"{count:,} {reason}" for reason, count in tally["dropped"].items() if count)


def _survey(frame: pd.DataFrame, request: Request) -> Sums:
    time = frame[request.time]
    ordered = isinstance(time.dtype, pd.CategoricalDtype) and time.dtype.ordered
    return {
        "rows": len(frame),
        "periods": distinct(identify(_without_repeats(time), "time", sort=False)[1]),
        "ranking": time.dtype.categories.tolist() if ordered else None,
        "text": {
            name: vals.survey_text(frame[name])
            for name in request.value_columns
            if not vals.is_numeric(frame[name]) and not vals.is_dated(frame[name])
        },
    }


def _without_repeats(time: pd.Series) -> pd.Series:
    """One cycle of a numeric column that repeats itself, as it does in a sorted panel."""
    if isinstance(time.dtype, np.dtype) and time.dtype.kind in "iuf" and len(time):
        values = np.asarray(time)
        again = np.flatnonzero(values[:10_000] == values[0])
        if len(again) > 1 and (values[again[1] :] == values[: -again[1]]).all():
            return time[: again[1]]
    return time


def _periods(surveys: list[Sums], request: Request, source: Source) -> Periods:
    values = [value for survey in surveys for value in survey["periods"]]
    rankings = [survey["ranking"] for survey in surveys if survey["rows"]]
    if any(ranking != rankings[0] for ranking in rankings):
        raise EtdidError(
            f"The categories of {request.time!r} differ between partitions. "
            "Give them all the same ordered pd.CategoricalDtype."
        )
    ranking = rankings[0]
    # Stata's `encode` numbers labels alphabetically, which says nothing about time.
    coded = list(source.value_codes.get(request.time, ()))
    if ranking is None and coded != sorted(coded):
        ranking = coded
    return order_periods(values, str(request.time), ranking)

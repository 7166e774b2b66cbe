"""From the user's table to shards of validated Panels, in memory or on Dask."""

from collections.abc import Hashable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from etdid.engine import LocalShards, Record, Shards, merged_by, total
from etdid.errors import EtdidError
from etdid.panel import values as vals
from etdid.panel.build import Panel, build_panel
from etdid.panel.evaluate import Evaluator
from etdid.panel.layout import distinct, identify
from etdid.panel.periods import Periods, order_periods
from etdid.panel.request import Request
from etdid.panel.source import Source
from etdid.panel.tally import Tally

Texts = dict[Hashable, vals.TextSurvey]


@dataclass(frozen=True)
class Loaded:
    """Panels, their common periods, and the merged tally of what was left out."""

    panels: Shards[Panel]
    periods: Periods
    tally: Tally


def _by_column(first: Texts, second: Texts) -> Texts:
    return {name: first[name] + second[name] for name in first}


@dataclass(frozen=True)
class _Survey(Record):
    """What must be known of every row before any is reshaped."""

    rows: int
    periods: list[object]
    rankings: list[list[object] | None]  # each shard's declared order of the periods
    text: Texts = merged_by(_by_column)


def load(source: Source, request: Request) -> Loaded:
    """Survey the whole table, then reshape each shard by what the survey found."""
    frame = source.select(request.columns)
    rows: Shards[pd.DataFrame] = LocalShards(frame)
    if source.is_dask:
        from etdid.panel import on_dask

        rows = on_dask.partitions(frame)
    survey = total(rows.collect(_survey, request))
    if not survey.rows:
        raise EtdidError("The data have no rows. Check any filter that was applied to them.")
    periods = _periods(survey, request, source)
    evaluator = Evaluator(survey.text, source.value_codes, by_parts=source.is_dask)
    panels: Shards[Panel]
    if source.is_dask:
        panels = on_dask.build_panels(frame, survey.rows, request, periods, evaluator)
    else:
        panels = rows.map(build_panel, request, periods, evaluator)
    tally: Tally = total(panels.collect(attrgetter("tally")))
    _check_is_panel(tally, request)
    return Loaded(panels, periods, tally)


def _check_is_panel(tally: Tally, request: Request) -> None:
    """Refuse data in which no unit can be compared with another, or with itself."""
    if not tally.units:
        remedy = "Drop that covariate or option, or complete the data."
        if tally.lacking_covariates:
            remedy += ' covariates_at="base" reads covariates in later periods.'
        raise EtdidError(
            f"Nothing is estimable, because every unit was left out: {tally.dropped_in_words()}. "
            + remedy
        )
    if tally.units > 1 and tally.outcomes.max() < 2:
        raise EtdidError(
            f"No two units share a period: each value of {request.time!r} has one outcome at "
            "most. Round timestamps or interview dates to the months, years or waves that units "
            "share."
        )
    if not tally.units_seen_twice:
        raise EtdidError(
            f"Each unit has an outcome in one period only, and etdid needs a panel. Check that "
            f"{request.unit!r} names the same unit over time. For repeated cross-sections, make "
            'the units a group, such as the state, and pass repeats="mean".'
        )


def _survey(frame: pd.DataFrame, request: Request) -> _Survey:
    time = frame[request.time]
    ordered = isinstance(time.dtype, pd.CategoricalDtype) and time.dtype.ordered
    ranking = time.dtype.categories.tolist() if ordered else None
    return _Survey(
        rows=len(frame),
        periods=distinct(identify(_without_repeats(time), "time", sort=False)[1]),
        rankings=[ranking] if len(frame) else [],
        text={
            name: vals.survey_text(frame[name])
            for name in request.value_columns
            if not vals.is_numeric(frame[name]) and not vals.is_dated(frame[name])
        },
    )


def _without_repeats(time: pd.Series) -> pd.Series:
    """One cycle of a numeric column that repeats itself, as it does in a sorted panel."""
    if isinstance(time.dtype, np.dtype) and time.dtype.kind in "iuf" and len(time):
        values = np.asarray(time)
        again = np.flatnonzero(values[:10_000] == values[0])
        if len(again) > 1 and (values[again[1] :] == values[: -again[1]]).all():
            return time[: again[1]]
    return time


def _periods(survey: _Survey, request: Request, source: Source) -> Periods:
    ranking = survey.rankings[0]
    if any(other != ranking for other in survey.rankings):
        raise EtdidError(
            f"The categories of {request.time!r} differ between partitions. "
            "Give them all the same ordered pd.CategoricalDtype."
        )
    # Stata's `encode` numbers labels alphabetically, which says nothing about time.
    coded: list[Any] = list(source.value_codes.get(request.time, ()))
    if ranking is None and coded != sorted(coded):
        ranking = coded
    return order_periods(survey.periods, str(request.time), ranking)

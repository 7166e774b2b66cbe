"""From the user's table to shards of validated Panels, in memory or on Dask."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from operator import and_, attrgetter
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from etdid.engine import LocalShards, Record, Shards, merged_by, total
from etdid.errors import EtdidError, Guess
from etdid.files.labelled import Label
from etdid.panel import unit_rows as keys
from etdid.panel.binding import Request
from etdid.panel.build import Panel, build_panel
from etdid.panel.column_kinds import ColumnKind, ValueSurvey, decide_kind, survey_values
from etdid.panel.evaluate import Evaluator
from etdid.panel.partition_types import Storage, survey_storage
from etdid.panel.periods import Periods, doubt_of_order, order_periods
from etdid.panel.since import FirstPeriods
from etdid.panel.source import Source
from etdid.panel.tally import Tally
from etdid.panel.unit_rows import distinct, identify
from etdid.panel.values import without_dictionary

Found = TypeVar("Found", bound=Record)
Clock = tuple[Periods, Guess | None]  # Periods in order, and any doubt of that order.


@dataclass(frozen=True)
class LoadedPanels:
    """Panels, their common periods, what was left out, and what was assumed."""

    panels: Shards[Panel]
    periods: Periods
    tally: Tally
    notes: tuple[str, ...]
    guesses: tuple[Guess, ...]
    swapped: Guess | None  # It is among the guesses, and may explain a later error.
    descriptions: Mapping[str, str]
    first_periods: tuple[FirstPeriods, ...]  # for each treatment that is given as since(g)


def _by_column(
    first: dict[Hashable, Found], second: dict[Hashable, Found]
) -> dict[Hashable, Found]:
    return {name: first[name] + second[name] for name in first}


@dataclass(frozen=True)
class _Survey(Record):
    """What must be known of every row before any is reshaped."""

    rows: int
    periods: list[object]
    rankings: list[list[object] | None]  # each shard's declared order of the periods
    unit_is_dated: bool = merged_by(and_)
    values: dict[Hashable, ValueSurvey] = merged_by(_by_column)
    storage: dict[Hashable, Storage] = merged_by(_by_column)


def load(source: Source, request: Request, clock: Clock | None = None) -> LoadedPanels:
    """Survey the whole table, decide what each column is, and reshape each shard by that.

    A subgroup's periods are a part of those of the whole data, which are its `clock`.
    """
    table = source.select(request.columns)
    rows = _shards(table.frame, source.is_dask)
    with explained_by(*table.guesses):
        survey = total(rows.collect(_survey, request, source.is_dask))
    if not survey.rows:
        raise EtdidError("The data have no rows. Check any filter that was applied to them.")
    stored = list(dict.fromkeys(survey.periods))
    swapped = keys.swapped(request.unit, request.time, survey.unit_is_dated, stored)
    kinds = {name: decide_kind(name, found) for name, found in survey.values.items()}
    evaluator = Evaluator(kinds, by_parts=source.is_dask)
    panels: Shards[Panel]
    with explained_by(swapped, *table.guesses):
        keys.check_periods_are_shared(len(stored), survey.rows, request.time)
        periods, order = clock or _periods(stored, survey.rankings, str(request.time))
        periods = periods.part(stored, str(request.time))
        if source.is_dask:
            from etdid.panel import dask_panels as on_dask

            frame = on_dask.with_common_types(table.frame, survey.storage, request)
            panels = on_dask.build_panels(frame, survey.rows, request, periods, evaluator)
        else:
            panels = rows.map(build_panel, request, periods, evaluator)
        tally: Tally = total(panels.collect(attrgetter("tally")))
        _check_is_panel(tally, request)
    firsts = [
        FirstPeriods.of(values, periods, str(bound.columns[0]))
        for bound, values in zip(request.treatments, tally.read.first_periods, strict=True)
        if bound.since
    ]
    zero_dates = [guess for first in firsts for guess in first.guesses()]
    notes, doubts = _remarks(kinds, request)
    guesses = [*table.guesses, swapped, order, *tally.read.guesses[:1], *doubts, *zero_dates]
    return LoadedPanels(
        panels=panels,
        periods=periods,
        tally=tally,
        notes=(*table.notes, *notes),
        guesses=tuple(guess for guess in guesses if guess),
        swapped=swapped,
        descriptions=table.descriptions,
        first_periods=tuple(firsts),
    )


def whole_clock(source: Source, time: Hashable) -> Clock:
    """Return the periods of all the rows, by which every subgroup counts time."""
    parts = _shards(source.select([time]).frame, source.is_dask).collect(_distinct_periods, time)
    stored = list(dict.fromkeys(period for periods, *_ in parts for period in periods))
    keys.check_periods_are_shared(len(stored), sum(rows for *_, rows in parts), time)
    return _periods(
        stored, [ranking for _, rankings, _ in parts for ranking in rankings], str(time)
    )


def _shards(frame: Any, is_dask: bool) -> Shards[pd.DataFrame]:
    if not is_dask:
        return LocalShards(frame)
    from etdid.panel import dask_panels as on_dask

    return on_dask.partitions(frame)


@contextmanager
def explained_by(*guesses: Guess | None) -> Iterator[None]:
    """Add these doubts to any error about the input, which they may have caused."""
    try:
        yield
    except EtdidError as error:
        if not any(guesses):
            raise
        raise EtdidError(" ".join(map(str, [error, *filter(None, guesses)]))) from None


def _remarks(
    kinds: Mapping[Hashable, ColumnKind], request: Request
) -> tuple[list[str], list[Guess]]:
    """The notes and the doubts about how the expressions read their columns."""
    notes, guesses = [], {}
    for role, bound in request.uses:
        for name in () if bound.since else bound.columns:
            if note := kinds[name].note(bound, role):
                notes.append(note)
            if guess := kinds[name].guess(bound, role):
                guesses[guess.note] = guess
    return notes, list(guesses.values())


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
            f"most. {keys.ROUND_DATES}"
        )
    if not tally.units_seen_twice:
        raise EtdidError(
            f"Each unit has an outcome in one period only, and etdid needs a panel. Check that "
            f"{request.unit!r} names the same unit over time. For repeated cross-sections, make "
            'the units a group, such as the state, and pass repeats="mean".'
        )


def _survey(frame: pd.DataFrame, request: Request, is_part: bool) -> _Survey:
    columns = {name: without_dictionary(frame[name]) for name in request.columns}
    periods, rankings, _ = _distinct_periods(frame, request.time)
    return _Survey(
        rows=len(frame),
        periods=periods,
        rankings=rankings,
        unit_is_dated=keys.could_be_periods(columns[request.unit], request.time),
        values={name: survey_values(columns[name]) for name in request.value_columns},
        storage={name: survey_storage(column) for name, column in columns.items() if is_part},
    )


def _distinct_periods(
    frame: pd.DataFrame, name: Hashable
) -> tuple[list[object], list[list[object] | None], int]:
    """One shard's periods, its declared order of them in a list, and its number of rows."""
    time = without_dictionary(frame[name])
    ordered = isinstance(time.dtype, pd.CategoricalDtype) and time.dtype.ordered
    ranking = time.dtype.categories.tolist() if ordered else None
    periods = distinct(identify(_without_repeats(time), "time", sort=False)[1])
    return periods, [ranking] if len(frame) else [], len(frame)


def _without_repeats(time: pd.Series) -> pd.Series:
    """One cycle of a numeric column that repeats itself, as it does in a sorted panel."""
    if isinstance(time.dtype, np.dtype) and time.dtype.kind in "iuf" and len(time):
        values = np.asarray(time)
        again = np.flatnonzero(values[:10_000] == values[0])
        if len(again) > 1 and (values[again[1] :] == values[: -again[1]]).all():
            return time[: again[1]]
    return time


def _periods(stored: list[object], rankings: list[list[object] | None], name: str) -> Clock:
    """The periods in order, and any doubt of that order."""
    ranking = rankings[0]
    if any(other != ranking for other in rankings):
        raise EtdidError(
            f"The categories of {name!r} differ between partitions. "
            "Give them all the same ordered pd.CategoricalDtype."
        )
    labels = [value for value in stored if isinstance(value, Label)]
    if ranking is None and len(labels) == len(stored):
        coded = sorted(labels, key=attrgetter("code"))
        # Stata's `encode` numbers labels alphabetically, which says nothing about time.
        ranking = None if coded == sorted(coded) else list(coded)
    periods = order_periods(stored, name, ranking)
    return periods, doubt_of_order(periods, name) if ranking is None else None

"""Split the rows by the values of one column."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from etdid import limits
from etdid.errors import EtdidError, plural, show, warn
from etdid.panel.load import Clock, whole_clock
from etdid.panel.source import Source
from etdid.panel.unit_rows import identify


@dataclass(frozen=True)
class Subgroup:
    """The rows in which a column has one value. `notes` say what the split did to the rest."""

    column: str
    value: str
    notes: tuple[str, ...]
    clock: Clock  # the periods of the whole data

    def __str__(self) -> str:
        return f"{self.column} = {self.value}"


def split_by(
    source: Source, by: Hashable, unit: Hashable | None, time: Hashable
) -> Iterator[tuple[Subgroup, Source]]:
    """A narrowed source's rows for each value, in order. A `unit` should keep to one value."""

    def computed(value: Any) -> Any:
        return value.compute() if source.is_dask else value

    frame = source.table.frame
    column = frame[by]
    counts = computed(column.value_counts(dropna=False, sort=False))
    counts = counts[counts > 0]
    blank = counts.index.isna() | (counts.index.astype(object).map(str).str.strip() == "")
    values = _ordered(counts.index[~blank], by)
    notes = []
    if blank.any():
        notes.append(f"{plural(int(counts[blank].sum()), 'row')} with no {by} fall in no subgroup.")
        warn(f"{notes[-1]} To keep them, give them a value.")
    if unit is not None and unit != by:
        rows = frame[column.isin(values)][list(dict.fromkeys([unit, time, by]))].drop_duplicates()
        n_values, n_rows, n_periods = (
            computed(part[unit].value_counts())
            for part in (
                rows[[unit, by]].drop_duplicates(),
                rows,
                rows[[unit, time]].drop_duplicates(),
            )
        )
        # A unit with several values in one period is in several groups at once, by design.
        if changing := int(((n_values > 1) & (n_rows - n_periods == 0)).sum()):
            notes.append(f"{by} changes over time for {plural(changing, 'unit')}, split by row.")
            warn(f"{notes[-1]} To keep units whole, use each one's first value.")
    clock = whole_clock(source.rows(column.isin(values)), time)
    for value in values:
        yield Subgroup(str(by), show(value), tuple(notes), clock), source.rows(column.isin([value]))


def _ordered(values: pd.Index, by: Hashable) -> list[object]:
    if not 0 < len(values) <= limits.SUBGROUPS:
        raise EtdidError(
            f"by={by!r} has {plural(len(values), 'value')}, and needs from 1 to "
            f"{limits.SUBGROUPS}. Name a column of groups, or cut this one into some, as "
            "pd.qcut does."
        )
    if len(set(map(show, values))) < len(values):
        raise EtdidError(f"by={by!r} holds a value both as a number and as text. Convert it.")
    if isinstance(values, pd.CategoricalIndex):
        return list(values.sort_values())
    return list(identify(values.to_series(), "by")[1])

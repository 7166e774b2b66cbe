"""Accept any supported table and pick out the columns that a fit needs.

Recognise a panel with a column for each period, and write the line that makes it long.
"""

import os
import re
import sys
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import pandas as pd

from etdid.errors import EtdidError, listing, require, suggestion
from etdid.files.read import DataFile
from etdid.files.reader import (
    FILE_NOTES,
    LABELLED_CODES,
    VARIABLE_LABELS,
    FileTable,
    ReadOptions,
    fold,
    index_levels,
)
from etdid.panel.values import with_quiet_nans, without_dictionary

_YEAR = r"(?:1[5-9]|2[01])[0-9]{2}"
_PERIOD = re.compile(rf"{_YEAR}(?:[-/ ]?[QqMm]?[0-9]{{1,2}}| \[YR[0-9]+\]|-[0-9-]+)?")
_STUB = re.compile(r"(.*?[^\W\d_])([_. ]?)([0-9]{1,4})")
_INDICATORS = ("Indicator Code", "Series Code")  # The World Bank has a row for each.


def reshaping(names: Sequence[Hashable], unit: Hashable | None, time: Hashable | None) -> str:
    """A sentence for an error if these columns look wide, and otherwise nothing."""
    if names and names[-1] == f"column_{len(names)}":  # Each line ends in a delimiter.
        names = names[:-1]
    period = time if isinstance(time, str) else "year"
    line = _melt(names, period) or _wide_to_long(names, unit, period)
    if not line:
        return ""
    return (
        " The panel looks wide, with columns for each period, and must be long. Load it as a "
        f"pandas frame named data, as etdid.read_panel does, and reshape it with:\n    {line}"
    )


def _melt(names: Sequence[Hashable], period: str) -> str:
    ids = [name for name in names if not _PERIOD.fullmatch(str(name).strip())]
    if len(names) - len(ids) < 2 or not ids:
        return ""
    line = f"data = data.melt(id_vars={ids!r}, var_name={period!r}, value_name='value')"
    for indicator in set(_INDICATORS).intersection(ids):
        units = [name for name in ids if not str(name).startswith(("Indicator ", "Series "))]
        line += (
            f".pivot(index={[*units, period]!r}, columns={indicator!r}, values='value')"
            ".reset_index()"
        )
    return line


def _wide_to_long(names: Sequence[Hashable], unit: Hashable | None, period: str) -> str:
    """x1, x2, x3 alone may be covariates. Years, or two stubs with the same numbers, are not."""
    suffixes = defaultdict(list)
    for name in names:
        if found := _STUB.fullmatch(str(name)):
            suffixes[found[1], found[2]].append(found[3])
    repeated = {stub: numbers for stub, numbers in suffixes.items() if len(numbers) > 1}
    stubs = [
        stub
        for stub, numbers in repeated.items()
        if all(re.fullmatch(_YEAR, number) for number in numbers)
        or list(repeated.values()).count(numbers) > 1
    ]
    if not stubs:
        return ""
    separators = {separator for _, separator in stubs}
    stubnames = [stem + separator if len(separators) > 1 else stem for stem, separator in stubs]
    between = f", sep={stubs[0][1]!r}" if len(separators) == 1 and stubs[0][1] else ""
    unit = unit if unit in names else names[0]
    return (
        f"data = pd.wide_to_long(data, {stubnames!r}, i={unit!r}, j={period!r}{between})"
        ".reset_index()"
    )


@dataclass(frozen=True)
class Source:
    """The user's table or file, not yet copied or read, and the names of its columns."""

    table: Any
    names: tuple[Hashable, ...]
    index: tuple[Hashable, ...] = ()
    from_file: bool = False
    is_dask: bool = False

    def find(self, name: Hashable) -> Hashable | None:
        """The column with this name. A file's headers match whatever their case."""
        if name in self.names or not self.from_file:
            return name if name in self.names else None
        alike = [known for known in self.names if fold(known) == fold(name)]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: Any, argument: str) -> Hashable:
        """The column that an argument names, or an error."""
        if not isinstance(name, Hashable):
            raise EtdidError(
                f"{argument} must be the name of one column, not a {type(name).__name__}. "
                "Add the values to the data as a column and pass its name."
            )
        found = self.find(name)
        if found is None:
            raise self.unknown(name, argument)
        return found

    def unknown(self, name: Hashable, place: str) -> EtdidError:
        """The error for a column that is not there."""
        return EtdidError(
            f"The data have no column {name!r} (named in {place}).{suggestion(name, self.names)} "
            f"The columns are {listing(self.names, 20)}."
        )

    def keys(self, unit: Any, time: Any) -> tuple[Hashable, Hashable]:
        """The unit and time columns; a two-level index supplies those not named."""
        if len(self.index) == 2:
            spare = [level for level in self.index if level not in (unit, time)]
            unit = spare[0] if unit is None else unit
            time = spare[-1] if time is None else time
        try:
            if unit is None or time is None:
                raise EtdidError(
                    'Name the unit and time columns, as in unit="id", time="year", '
                    "or give the data a two-level (unit, time) index."
                )
            keys = self.column(unit, "unit="), self.column(time, "time=")
        except EtdidError as error:
            if not isinstance(time, Hashable) or self.find(time) is not None:
                raise
            raise EtdidError(f"{error}{reshaping(self.names, unit, time)}") from None
        if keys[0] == keys[1]:
            raise EtdidError(f"unit and time are both {unit!r}. Name two different columns.")
        return keys

    def select(self, wanted: Iterable[Hashable]) -> FileTable:
        """Just these columns, in a pandas or Dask frame. Values in memory are not copied."""
        names = list(dict.fromkeys(wanted))
        for name in names:
            if self.names.count(name) > 1:
                raise EtdidError(f"The data have two columns named {name!r}. Rename or drop one.")
        if isinstance(self.table, FileTable):
            return replace(self.table, frame=self.table.frame[names])
        if self.is_dask:
            indexed = any(name not in self.table.columns for name in names)
            return FileTable((self.table.reset_index() if indexed else self.table)[names])
        if isinstance(self.table, DataFile):
            read = self.table.read(names)
            return replace(read, frame=_pick(read.frame, names))
        if isinstance(self.table, pd.DataFrame):
            attrs = self.table.attrs
            notes, descriptions = attrs.get(FILE_NOTES, ()), attrs.get(VARIABLE_LABELS, {})
            return FileTable(
                _pick(self.table, names), tuple(notes), descriptions=dict(descriptions)
            )
        require("pyarrow", "io", "Reading a polars or Arrow table")
        chosen = self.table.select(names)
        chosen = chosen.collect() if isinstance(chosen, nw.LazyFrame) else chosen
        frame = _pick(chosen.to_pandas(), names)  # Arrow restores an index that pandas stored.
        for name, kind in chosen.schema.items():
            if kind == nw.Categorical and not nw.is_ordered_categorical(chosen[name]):
                frame[name] = frame[name].cat.as_unordered()
        return FileTable(frame)

    def narrowed(self, wanted: Iterable[Hashable]) -> "Source":
        """A source for several fits, in which these columns have been read."""
        return replace(self, table=self.select(wanted))

    def rows(self, chosen: Any) -> "Source":
        """Some rows of a narrowed source."""
        return replace(self, table=replace(self.table, frame=self.table.frame[chosen]))


def _pick(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Columns and index levels, as the columns of a frame with a fresh index."""
    columns = {}
    for name in names:
        if name in frame.columns:
            values = frame[name]
        else:
            values = frame.index.get_level_values(index_levels(frame).index(name))
        column = pd.Series(values.array, dtype=values.dtype, copy=False)
        columns[name] = with_quiet_nans(without_dictionary(column))
    picked, codes = pd.DataFrame(columns, copy=False), frame.attrs.get(LABELLED_CODES, {})
    if labelled := {name: codes[name] for name in names if name in codes}:
        picked.attrs[LABELLED_CODES] = labelled
    return picked


def open_source(data: Any) -> Source:
    """Wrap a pandas, polars, Arrow or Dask table, or read a file's header."""
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        data = DataFile(data, ReadOptions())
    if isinstance(data, DataFile):
        return Source(data, _names(data.names, data.index), data.index, from_file=True)
    if isinstance(data, pd.DataFrame):
        index = index_levels(data)
        return Source(data, _names(data.columns, index), index, FILE_NOTES in data.attrs)
    dask = sys.modules.get("dask.dataframe")
    if dask and isinstance(data, dask.DataFrame):
        index = () if data.index.name is None else (data.index.name,)
        return Source(data, _names(data.columns, index), is_dask=True)
    table = nw.from_native(data, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame) and hasattr(data, "__arrow_c_stream__"):
        require("pyarrow", "io", "Reading an Arrow stream")
        table = None if isinstance(data, pd.Series) else nw.from_arrow(data, backend="pyarrow")
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise EtdidError(
            f"data must be a pandas, polars, Arrow or Dask table, or a file's path, not "
            f"{type(data).__name__}. Convert it with pd.DataFrame(data)."
        )
    return Source(table, tuple(table.collect_schema().names()))


def _names(columns: Collection[Hashable], index: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    return (*columns, *(level for level in index if level not in columns))

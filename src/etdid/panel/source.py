"""Accept any supported table and pick out the columns that a fit needs."""

import os
import sys
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import narwhals as nw
import pandas as pd

from etdid.errors import EtdidError, listing, require, suggestion
from etdid.files.header import AMBIGUOUS
from etdid.files.read import FILE_NOTES, VALUE_CODES, VARIABLE_LABELS, read_file


@dataclass(frozen=True)
class Source:
    """The user's table, not yet copied, and what is known about its columns."""

    table: Any
    names: tuple[Hashable, ...]
    index: tuple[Hashable, ...] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_dask: bool = False

    @property
    def variable_labels(self) -> dict[str, str]:
        """Descriptions of columns, as a Stata file carries them."""
        return dict(self.attrs.get(VARIABLE_LABELS, {}))

    @property
    def value_codes(self) -> dict[Hashable, dict[str, float]]:
        """For each labelled Stata column, the number behind each label."""
        return dict(self.attrs.get(VALUE_CODES, {}))

    @property
    def file_notes(self) -> list[str]:
        """What was skipped or assumed in reading the file."""
        return list(self.attrs.get(FILE_NOTES, []))

    def find(self, name: Hashable) -> Hashable | None:
        """The column with this name. A file's headers match whatever their case."""
        if name in self.names or FILE_NOTES not in self.attrs:
            return name if name in self.names else None
        alike = [known for known in self.names if _fold(known) == _fold(name)]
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
        if unit is None or time is None:
            raise EtdidError(
                'Name the unit and time columns, as in unit="id", time="year", '
                "or give the data a two-level (unit, time) index."
            )
        keys = self.column(unit, "unit="), self.column(time, "time=")
        if keys[0] == keys[1]:
            raise EtdidError(f"unit and time are both {unit!r}. Name two different columns.")
        return keys

    def select(self, wanted: Iterable[Hashable]) -> Any:
        """A pandas or Dask frame of just these columns. Their values are not copied."""
        names = list(dict.fromkeys(wanted))
        for name in names:
            if name in self.attrs.get(AMBIGUOUS, {}):
                raise EtdidError(self.attrs[AMBIGUOUS][name])
            if self.names.count(name) > 1:
                raise EtdidError(f"The data have two columns named {name!r}. Rename or drop one.")
        if self.is_dask:
            indexed = any(name not in self.table.columns for name in names)
            return (self.table.reset_index() if indexed else self.table)[names]
        if isinstance(self.table, pd.DataFrame):
            return pd.DataFrame({name: self._series(name) for name in names}, copy=False)
        require("pyarrow", "io", "Reading a polars or Arrow table")
        chosen = self.table.select(names)
        chosen = chosen.collect() if isinstance(chosen, nw.LazyFrame) else chosen
        frame = chosen.to_pandas()
        for name, kind in chosen.schema.items():
            if kind == nw.Categorical and not nw.is_ordered_categorical(chosen[name]):
                frame[name] = frame[name].cat.as_unordered()
        return frame

    def _series(self, name: Hashable) -> pd.Series:
        if name in self.table.columns:
            values = self.table[name]
        else:
            values = self.table.index.get_level_values(self.index.index(name))
        return pd.Series(values.array, dtype=values.dtype, copy=False)


def _fold(name: Hashable) -> str:
    return str(name).strip().casefold()


def open_source(data: Any) -> Source:
    """Wrap a pandas, polars, Arrow or Dask table, or read a path."""
    if isinstance(data, str | os.PathLike):
        data = read_file(data)
    if isinstance(data, pd.DataFrame):
        levels = data.index.names
        index = tuple(
            name if name is not None else f"level_{i}"
            for i, name in enumerate(levels)
            if name is not None or len(levels) == 2
        )
        return Source(data, _names(data, index), index, data.attrs)
    dask = sys.modules.get("dask.dataframe")
    if dask and isinstance(data, dask.DataFrame):
        index = () if data.index.name is None else (data.index.name,)
        return Source(data, _names(data, index), is_dask=True)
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


def _names(data: Any, index: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    return (*data.columns, *(level for level in index if level not in data.columns))

"""Accept any supported table or file, and pick out the columns that a fit needs.

`open_source` wraps the data in a `Source`, which knows the names of the columns but reads none of
them until `Source.select` is called. When the time column is not found, the helpers at the end
check whether the panel is wide, and if so add to the error a line of code that makes it long.
"""

import os
import re
import sys
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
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
from etdid.panel.row_origin import RowOrigin, find_origin
from etdid.panel.values import with_quiet_nans, without_dictionary

# A year from 1500 to 2199.
_YEAR = r"(?:1[5-9]|2[01])[0-9]{2}"
# A column name that is a period: 2001, 2001Q3, 2001-03-31 or the World Bank's 2001 [YR2001].
_PERIOD_NAME = re.compile(rf"{_YEAR}(?:[-/ ]?[QqMm]?[0-9]{{1,2}}| \[YR[0-9]+\]|-[0-9-]+)?")
# A column name such as wage_1980, in three groups: the stem, the separator and the number.
_NUMBERED_NAME = re.compile(r"(.*?[^\W\d_])([_. ]?)([0-9]{1,4})")
# The World Bank's files have a row for each country and variable, which these columns name.
_INDICATOR_COLUMNS = ("Indicator Code", "Series Code")
# The column in which `Source.with_row_numbers` numbers the rows of a Dask frame.
ROW_NUMBER = "etdid: row number"
# The numbers of each partition's rows start so far apart.
_ROW_NUMBERS_PER_PARTITION = 2**36


def open_source(data: Any) -> "Source":
    """Return a `Source` for a pandas, polars, Arrow or Dask table, or for a file.

    Of a file, only the names of the columns are needed at this point.
    """
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        data = DataFile(data, ReadOptions())
    if isinstance(data, DataFile):
        return Source(data, _all_names(data.names, data.index), index=data.index, from_file=True)
    if isinstance(data, pd.DataFrame):
        index = index_levels(data)
        from_file = FILE_NOTES in data.attrs
        return Source(data, _all_names(data.columns, index), index=index, from_file=from_file)
    dask = sys.modules.get("dask.dataframe")  # A user with a Dask frame has imported it already.
    if dask and isinstance(data, dask.DataFrame):
        index = () if data.index.name is None else (data.index.name,)
        return Source(data, _all_names(data.columns, index), is_dask=True)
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


@dataclass(frozen=True)
class Source:
    """The user's table or file, not yet copied or read, and the names of its columns.

    Attributes
    ----------
    table
        A pandas, Dask or narwhals frame, or a `DataFile`. After `narrowed`, it is a `FileTable`.
    names
        The names of the columns, followed by those of the index levels.
    index
        The names of the index levels. If there are two, they can stand for the unit and the time.
    from_file
        Whether the data are a file, or a frame that `read_panel` read from one.
    origin
        Which rows the data are, if a fit needs to remember that.
    """

    table: Any
    names: tuple[Hashable, ...]
    index: tuple[Hashable, ...] = ()
    from_file: bool = False
    is_dask: bool = False
    origin: RowOrigin | None = None

    def find(self, name: Hashable) -> Hashable | None:
        """Return the column's name as the data spell it, or None if there is no such column.

        A file's header matches whatever its case and padding, provided that only one does.
        """
        if name in self.names:
            return name
        if not self.from_file:
            return None
        matches = [header for header in self.names if fold(header) == fold(name)]
        return matches[0] if len(matches) == 1 else None

    def column(self, name: Any, argument: str) -> Hashable:
        """Return the name of the column that an `argument`, such as "unit=", names, or raise."""
        if not isinstance(name, Hashable):
            raise EtdidError(
                f"{argument} must be the name of one column, not a {type(name).__name__}. "
                "Add the values to the data as a column and pass its name."
            )
        column_name = self.find(name)
        if column_name is None:
            raise self.no_column_error(name, argument)
        return column_name

    def no_column_error(self, name: Hashable, named_in: str) -> EtdidError:
        return EtdidError(
            f"The data have no column {name!r} (named in {named_in})."
            f"{suggestion(name, self.names)} The columns are {listing(self.names, 20)}."
        )

    def keys(self, unit: Any, time: Any) -> tuple[tuple[Hashable, ...], Hashable]:
        """Return the names of the unit columns and of the time column, given unit= and time=.

        A two-level index supplies whichever of them is None. A list names several unit columns.
        """
        listed = unit if isinstance(unit, list) else [unit]
        if not listed:
            raise EtdidError('unit= is an empty list. Name a column, as in unit="id".')
        if len(self.index) == 2:
            unused_levels = [level for level in self.index if level not in (*listed, time)]
            if unit is None:
                unit = listed[0] = unused_levels[0]
            if time is None and unused_levels:
                time = unused_levels[-1]
        try:
            if unit is None or time is None:
                raise EtdidError(
                    'Name the unit and time columns, as in unit="id", time="year", '
                    "or give the data a two-level (unit, time) index."
                )
            if not all(isinstance(name, Hashable) for name in listed) or (
                len(listed) > len(self.names)
            ):
                raise EtdidError(
                    "unit= must be the name of one column, or a list of names. "
                    "Add the values to the data as a column and pass its name."
                )
            unit_columns = tuple(dict.fromkeys(self.column(name, "unit=") for name in listed))
            time_column = self.column(time, "time=")
        except EtdidError as error:
            if not isinstance(time, Hashable) or self.find(time) is not None:
                raise
            # There is no time column, so the periods may be in the names of the columns.
            raise EtdidError(f"{error}{_reshaping_advice(self.names, unit, time)}") from None
        if unit_columns == (time_column,):
            raise EtdidError(f"unit and time are both {time!r}. Name two different columns.")
        if time_column in unit_columns:
            raise EtdidError(f"unit= lists the time column {time!r}. Remove it from the list.")
        return unit_columns, time_column

    def unit_name(self, unit_columns: tuple[Hashable, ...]) -> Hashable:
        """Return the one unit column's name or, for several, a new one such as "(state, age)"."""
        if len(unit_columns) == 1:
            return unit_columns[0]
        name = f"({', '.join(map(str, unit_columns))})"
        while name in self.names:
            name = f"({name})"
        return name

    def select(self, wanted: Iterable[Hashable]) -> FileTable:
        """Return just these columns, in a pandas or Dask frame, with any notes from their file.

        This is where a file is read. The values of a pandas frame are not copied.
        """
        names = list(dict.fromkeys(wanted))
        for name in names:
            if self.names.count(name) > 1:
                raise EtdidError(f"The data have two columns named {name!r}. Rename or drop one.")
        if isinstance(self.table, FileTable):
            numbers = [ROW_NUMBER] if ROW_NUMBER in self.table.frame.columns else []
            return replace(self.table, frame=self.table.frame[names + numbers])
        if self.is_dask:
            needs_index = any(name not in self.table.columns for name in names)
            frame = self.table.reset_index() if needs_index else self.table
            return FileTable(frame[names])
        if isinstance(self.table, DataFile):
            file_table = self.table.read(names)
            return replace(file_table, frame=_pick_columns(file_table.frame, names))
        if isinstance(self.table, pd.DataFrame):
            return FileTable(
                _pick_columns(self.table, names),
                notes=tuple(self.table.attrs.get(FILE_NOTES, ())),
                descriptions=dict(self.table.attrs.get(VARIABLE_LABELS, {})),
            )
        return FileTable(_narwhals_to_pandas(self.table, names))

    def narrowed(self, wanted: Iterable[Hashable]) -> "Source":
        """Return a source in which these columns have been read, so that fits can share them."""
        return replace(self, table=self.select(wanted))

    def with_origin(self) -> "Source":
        """Return a source that records which rows it has. This one must not be `narrowed`."""
        return replace(self, origin=find_origin(self.table, self.is_dask))

    def with_row_numbers(self) -> "Source":
        """Return a source whose rows have numbers that survive `filter_rows` and `select`.

        This one must be `narrowed`. In memory, the frame's index already holds each row's position.
        A Dask frame gets the column `ROW_NUMBER`.
        """
        frame = self.table.frame
        if not self.is_dask or ROW_NUMBER in frame.columns:
            return self
        meta = _number_rows(frame._meta)
        numbered = frame.map_partitions(_number_rows, meta=meta, enforce_metadata=False)
        return replace(self, table=replace(self.table, frame=numbered))

    def filter_rows(self, mask: Any) -> "Source":
        """Return a source with only the rows in a boolean mask. This one must be `narrowed`."""
        return replace(self, table=replace(self.table, frame=self.table.frame[mask]))


def _number_rows(frame: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
    start = _first_row_number(**(partition_info or {}))
    return frame.assign(**{ROW_NUMBER: start + np.arange(len(frame), dtype=np.int64)})


def _first_row_number(number: int = 0, **_: object) -> int:
    """Return where the row numbers start in a partition, given the fields of Dask's information."""
    return number * _ROW_NUMBERS_PER_PARTITION


def _all_names(columns: Collection[Hashable], index: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """Return the names of the columns, and then of the index levels that are not columns too."""
    return (*columns, *(level for level in index if level not in columns))


def _pick_columns(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Return the named columns and index levels as the columns of a frame with a fresh index.

    The frame's record of which numbers had value labels in their file is carried over.
    """
    columns = {}
    for name in names:
        if name in frame.columns:
            values = frame[name]
        else:
            values = frame.index.get_level_values(index_levels(frame).index(name))
        column = pd.Series(values.array, dtype=values.dtype, copy=False)
        columns[name] = with_quiet_nans(without_dictionary(column))
    picked = pd.DataFrame(columns, copy=False)
    all_codes = frame.attrs.get(LABELLED_CODES, {})
    if labelled_codes := {name: all_codes[name] for name in names if name in all_codes}:
        picked.attrs[LABELLED_CODES] = labelled_codes
    return picked


def _narwhals_to_pandas(table: Any, names: list[Hashable]) -> pd.DataFrame:
    """Return the named columns of a polars or Arrow table, wrapped by narwhals, in pandas."""
    require("pyarrow", "io", "Reading a polars or Arrow table")
    selected = table.select(names)
    if isinstance(selected, nw.LazyFrame):
        selected = selected.collect()
    # Arrow restores an index that pandas stored, so some of the names may be index levels again.
    frame = _pick_columns(selected.to_pandas(), names)
    for name, dtype in selected.schema.items():
        if dtype == nw.Categorical and not nw.is_ordered_categorical(selected[name]):
            frame[name] = frame[name].cat.as_unordered()
    return frame


def _reshaping_advice(
    names: Sequence[Hashable], unit: Hashable | None, time: Hashable | None
) -> str:
    """Return advice to add to an error if these columns look like a wide panel, and else ""."""
    if names and names[-1] == f"column_{len(names)}":
        # Each line of the file ends in a delimiter, which makes a last column without a name.
        names = names[:-1]
    time_name = time if isinstance(time, str) else "year"
    code = _melt_code(names, time_name) or _wide_to_long_code(names, unit, time_name)
    if not code:
        return ""
    return (
        " The panel looks wide, with columns for each period, and must be long. Load it as a "
        f"pandas frame named data, as etdid.read_panel does, and reshape it with:\n    {code}"
    )


def _melt_code(names: Sequence[Hashable], time_name: str) -> str:
    """Return a line of code that stacks columns named like 2001 and 2002, or "" if none are."""
    id_names = [name for name in names if not _PERIOD_NAME.fullmatch(str(name).strip())]
    n_periods = len(names) - len(id_names)
    if n_periods < 2 or not id_names:
        return ""
    code = f"data = data.melt(id_vars={id_names!r}, var_name={time_name!r}, value_name='value')"
    unit_names = [name for name in id_names if not str(name).startswith(("Indicator ", "Series "))]
    for indicator in set(_INDICATOR_COLUMNS).intersection(id_names):
        code += (
            f".pivot(index={[*unit_names, time_name]!r}, columns={indicator!r}, values='value')"
            ".reset_index()"
        )
    return code


def _wide_to_long_code(names: Sequence[Hashable], unit: Hashable | None, time_name: str) -> str:
    """Return a line of code that stacks columns named like y1980 and y1981, or "" if none are.

    The columns x1, x2 and x3 alone may be covariates. So the numbers count as periods only if they
    are years, or if two stems have the same numbers, as in y1, y2, d1 and d2.
    """
    numbers_by_stub = defaultdict(list)  # A stub is a stem and its separator: ("wage", "_").
    for name in names:
        if match := _NUMBERED_NAME.fullmatch(str(name)):
            stem, separator, number = match.groups()
            numbers_by_stub[stem, separator].append(number)
    repeated = {stub: numbers for stub, numbers in numbers_by_stub.items() if len(numbers) > 1}
    stubs = []
    for stub, numbers in repeated.items():
        are_years = all(re.fullmatch(_YEAR, number) for number in numbers)
        if are_years or list(repeated.values()).count(numbers) > 1:
            stubs.append(stub)
    if not stubs:
        return ""
    separators = {separator for _, separator in stubs}
    if len(separators) == 1:
        separator = separators.pop()
        stubnames = [stem for stem, _ in stubs]
        sep_argument = f", sep={separator!r}" if separator else ""
    else:
        stubnames = [stem + separator for stem, separator in stubs]
        sep_argument = ""
    unit = unit if unit in names else names[0]
    return (
        f"data = pd.wide_to_long(data, {stubnames!r}, i={unit!r}, j={time_name!r}{sep_argument})"
        ".reset_index()"
    )

"""Give a column one type in all of Dask's partitions, so that a shuffle changes no value."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from operator import or_

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from etdid.engine import Record, merged_by
from etdid.errors import show
from etdid.panel import values as vals

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_SIMPLE = {"integer", "floating", "boolean", "string"}
_DATES = {"date", "datetime", "datetime64", "timedelta", "timedelta64", "period"}
TEXT = "string[pyarrow]"


@dataclass(frozen=True)
class Storage(Record):
    """The types that a column has in the partitions, and those of the values inside."""

    dtypes: frozenset[object] = merged_by(or_)
    values: frozenset[str] = merged_by(or_)


def survey_storage(column: pd.Series) -> Storage:
    """Survey one partition's column. A type that Arrow may not give back counts as object."""
    if column.empty:
        return Storage(frozenset(), frozenset())
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    inner = column.cat.categories if declared else column
    values = infer_dtype(inner if inner.dtype == object else inner[:0])
    is_plain = vals.is_numeric(column) or vals.is_dated(column)
    is_stable = (is_plain and values != "decimal") or (declared and values in _SIMPLE)
    dtype = column.dtype if is_stable else np.dtype(object)
    return Storage(frozenset([dtype]), frozenset([values] if column.notna().any() else []))


def common_type(found: Storage, is_id: bool) -> object:
    """The type that holds every partition's values, or None to leave them as they are."""
    if len(found.dtypes) == 1 and np.dtype(object) not in found.dtypes:
        return next(iter(found.dtypes))
    if found.values == {"integer"}:
        return "Int64"
    if found.values <= _NUMBERS and not (is_id and "decimal" in found.values):
        return "float64"
    return None if found.values <= _DATES else TEXT


def with_types(frame: pd.DataFrame, types: Mapping[Hashable, object]) -> pd.DataFrame:
    """A partition with its columns in their common types."""
    return pd.DataFrame({name: _cast(frame[name], types[name]) for name in frame}, copy=False)


def _cast(column: pd.Series, dtype: object) -> pd.Series:
    column = vals.without_dictionary(column)
    if dtype is not None and column.dtype == dtype:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if dtype is None:
        return column.infer_objects()
    if dtype == "float64":
        return pd.Series(vals.numbers(column).astype(float), column.index)
    if dtype == TEXT and infer_dtype(column) != "string":
        column = column.astype(object).map(show, na_action="ignore")
    return column.astype(dtype)

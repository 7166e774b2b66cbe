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
_TEXT = "string[pyarrow]"


@dataclass(frozen=True)
class Storage(Record):
    """The types that a column has in the partitions, and those of the values inside."""

    dtypes: frozenset[object] = merged_by(or_)
    values: frozenset[str] = merged_by(or_)


def survey_storage(column: pd.Series) -> Storage:
    """Survey one partition's column. A type that Arrow may not give back counts as object."""
    if column.empty:
        return Storage(frozenset(), frozenset())
    inner = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    values = infer_dtype(inner.dropna()[:1] if inner.dtype != object else inner)
    is_stable = (vals.is_numeric(column) or vals.is_dated(column)) and values != "decimal"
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
    if found.values <= {*_NUMBERS, "string", "mixed", "mixed-integer"}:
        return _TEXT
    return None


def with_types(frame: pd.DataFrame, types: Mapping[Hashable, object]) -> pd.DataFrame:
    """A partition with its columns in their common types."""
    return pd.DataFrame({name: _cast(frame[name], types[name]) for name in frame}, copy=False)


def _cast(column: pd.Series, dtype: object) -> pd.Series:
    column = vals.without_dictionary(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if dtype is None or column.dtype == dtype:
        return column
    if dtype == "float64":
        return pd.Series(vals.numbers(column).astype(float), column.index)
    if dtype == _TEXT and infer_dtype(column) != "string":
        column = column.astype(object).map(show, na_action="ignore")
    return column.astype(dtype)

"""Give a column one type in all of Dask's partitions, so that a shuffle changes no value.

Partitions of one frame may disagree: a column can hold integers in one and text in the next.
`survey_storage` records what each partition has, `common_type` chooses a type from the merged
surveys, and `with_types` converts a partition to it.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from operator import or_

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from etdid.engine import Record, merged_by
from etdid.errors import show
from etdid.panel.values import is_dated, is_numeric, to_numbers, without_dictionary

# The type of a column that is neither all numbers nor all dates.
TEXT = "string[pyarrow]"
# What pandas' `infer_dtype` calls values that are numbers, and those that are dates or durations.
_NUMBER_TYPES = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_DATE_TYPES = {"date", "datetime", "datetime64", "timedelta", "timedelta64", "period"}
# What it calls the categories that survive a trip through Arrow, which Dask's shuffle may use.
_STABLE_CATEGORY_TYPES = {"integer", "floating", "boolean", "string"}


@dataclass(frozen=True)
class StorageSurvey(Record):
    """How one column is stored in some partitions.

    Attributes
    ----------
    dtypes
        The column's dtypes in the partitions that have rows.
    value_types
        What pandas' `infer_dtype` calls the values, such as "integer" or "string", in the
        partitions where some are not missing.
    """

    dtypes: frozenset[object] = merged_by(or_)
    value_types: frozenset[str] = merged_by(or_)


def survey_storage(column: pd.Series) -> StorageSurvey:
    """Return how one partition stores a column. A dtype that Arrow may change counts as object."""
    if column.empty:
        return StorageSurvey(dtypes=frozenset(), value_types=frozenset())
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    values = column.cat.categories if is_categorical else column
    # Only objects have to be looked at. For any other dtype an empty slice gives the answer.
    value_type = infer_dtype(values if values.dtype == object else values[:0])
    if is_categorical:
        is_stable = value_type in _STABLE_CATEGORY_TYPES
    else:
        is_stable = (is_numeric(column) or is_dated(column)) and value_type != "decimal"
    return StorageSurvey(
        dtypes=frozenset([column.dtype if is_stable else np.dtype(object)]),
        value_types=frozenset([value_type] if column.notna().any() else []),
    )


def common_type(survey: StorageSurvey, is_id: bool) -> object:
    """Return the dtype that holds every partition's values, or None for dates of mixed types.

    Ids that are Decimals become text, because a float could merge two long ones.
    """
    if len(survey.dtypes) == 1 and np.dtype(object) not in survey.dtypes:
        return next(iter(survey.dtypes))
    if survey.value_types == {"integer"}:
        return "Int64"
    if survey.value_types <= _NUMBER_TYPES and not (is_id and "decimal" in survey.value_types):
        return "float64"
    return None if survey.value_types <= _DATE_TYPES else TEXT


def with_types(frame: pd.DataFrame, types: Mapping[Hashable, object]) -> pd.DataFrame:
    return pd.DataFrame({name: _cast(frame[name], types[name]) for name in frame}, copy=False)


def _cast(column: pd.Series, dtype: object) -> pd.Series:
    """Return the column in this dtype or, if that is None, in the one that pandas infers."""
    column = without_dictionary(column)
    if dtype is not None and column.dtype == dtype:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if dtype is None:
        return column.infer_objects()
    if dtype == "float64":
        return pd.Series(to_numbers(column).astype(float), column.index)
    if dtype == TEXT and infer_dtype(column) != "string":
        # `show` writes 1.0 as "1", so that it matches a 1 or a "1" in another partition.
        column = column.astype(object).map(show, na_action="ignore")
    return column.astype(dtype)

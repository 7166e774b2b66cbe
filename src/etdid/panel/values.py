"""Convert a column of any storage type to plain numbers, plain labels or hashes.

The same data can arrive as NumPy, nullable, categorical, Arrow or text columns. These functions
give one result for all of them, so that no estimate depends on how the data were stored.
"""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.files.numerals import MISSING_MARKS

# The numbers for which the words "true" and "false" stand.
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# A number in lower case, with a decimal point and no grouping: 12, -.5, 1e-3 or inf.
_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?)")
# The most distinct float32 values that are widened by way of their text, which is slow.
_MOST_WIDENED_AS_TEXT = 100_000
# The bit of a float64 that is set in a quiet NaN and clear in a signalling one.
_QUIET_BIT = 1 << 51


def is_numeric(column: pd.Series) -> bool:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or types.is_complex_dtype(dtype):
        return False
    return types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)


def is_dated(column: pd.Series) -> bool:
    """Return whether the column's type is a date, a duration or a pandas period."""
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def to_numbers(column: pd.Series) -> Array:
    """Return the column as numbers, shape (rows,), with NaN for what is missing or no number.

    A column of NumPy numbers keeps its type and is not copied. Any other becomes float64.
    """
    if not is_numeric(column):
        codes, distinct = pd.factorize(column)
        # A missing value has the code -1, which picks the NaN at the end.
        return np.array([*map(parse_number, distinct.tolist()), np.nan], dtype=float)[codes]
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column)
    return column.to_numpy(dtype=float, na_value=np.nan)


def parse_number(value: object) -> float:
    """Return the number that a value's text spells, or NaN: " 1.5" gives 1.5, and "True" 1."""
    text = str(value).strip().lower()
    return float(text) if _NUMBER.fullmatch(text) else _TRUTH_VALUES.get(text, np.nan)


def to_labels(column: pd.Series, holds_numbers: bool) -> pd.Series:
    """Return the column as Python objects, with None where it is missing or blank.

    If the column `holds_numbers`, marks such as "NA" and "." are missing too. Among words they are
    kept, since "NA" may be Namibia.
    """
    codes, distinct = pd.factorize(column)
    marks = MISSING_MARKS if holds_numbers else {""}
    labels = [None if str(value).strip().lower() in marks else value for value in distinct.tolist()]
    label_of_code = np.fromiter([*labels, None], dtype=object, count=len(labels) + 1)
    return pd.Series(label_of_code[codes], dtype=object)


def factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's code (-1 if missing) and the distinct values, in order of appearance.

    Values that cannot be hashed, such as lists, are refused with an error that names the column.
    """
    try:
        return pd.factorize(column)
    except TypeError:
        raise EtdidError(
            f"The column {column.name!r} holds lists or the like. Use numbers or text."
        ) from None


def codes_with_nan(categorical: pd.Categorical) -> Array:
    """Return the categories' codes as floats, shape (rows,), with NaN where one is missing."""
    return np.where(categorical.codes < 0, np.nan, categorical.codes)


def integer_codes(codes: Array) -> Array:
    """Return float codes as the integers that pandas uses, with -1 in place of NaN."""
    return np.nan_to_num(codes, nan=-1).astype(int)


def without_dictionary(column: pd.Series) -> pd.Series:
    """Return an Arrow dictionary column as a pandas categorical, and any other as it is."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow_type, "index_type"):
        return column
    import pyarrow as pa

    return pd.Series(pa.array(column).to_pandas().array, column.index, name=column.name)


def with_quiet_nans(column: pd.Series) -> pd.Series:
    """Return the column with any signalling NaN replaced by an ordinary, quiet one.

    R's NA is a signalling NaN, of which NumPy would warn at every step of arithmetic.
    """
    if column.dtype != np.float64:
        return column
    values = np.asarray(column)
    is_nan = np.isnan(values)
    if not is_nan.any() or (values.view(np.int64)[is_nan] & _QUIET_BIT).all():
        return column
    return pd.Series(np.where(is_nan, np.nan, values), column.index, name=column.name, copy=False)


def widen_float32(values: Array) -> Array:
    """Return float32 values as the float64 decimals that they print as; other types are kept.

    A stored 0.1 then equals 0.1, where a plain cast gives 0.10000000149. A column with very many
    distinct values is continuous, and gets the plain cast.
    """
    if values.dtype != np.float32:
        return values
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    if len(distinct) > _MOST_WIDENED_AS_TEXT:
        return values.astype(float)
    return distinct.astype(str).astype(float)[codes]


def id_keys(ids: pd.Index) -> Array:
    """Return a uint64 hash of each id, shape (ids,), that does not depend on how it is stored.

    The id 7 has one hash, whether it is an integer, the float 7.0 or a category.
    """
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.categories.dtype)
    if ids.dtype == object:
        ids = ids.infer_objects()
    if ids.dtype.kind in "iub":
        return pd.util.hash_array(ids.to_numpy().astype(np.int64))
    if ids.dtype.kind == "f":
        # A whole number is hashed as that integer, and any other float by its bits.
        values = ids.to_numpy(dtype=float)
        is_whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
        as_integers = np.where(is_whole, values, 0).astype(np.int64)
        return pd.util.hash_array(np.where(is_whole, as_integers, values.view(np.int64)))
    return pd.util.hash_array(ids.astype(str).to_numpy(dtype=object), categorize=False)


def joined_keys(first: Array, second: Array) -> Array:
    """Return one uint64 hash for each pair of hashes, in their broadcast shape.

    `first` is hashed again before the two are combined, so that (a, b) differs from (b, a).
    """
    return pd.util.hash_array(first.ravel()).reshape(first.shape) ^ second

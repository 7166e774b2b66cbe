"""Record which rows of the user's table a fit's respondents are, so that two fits can be matched.

Respondents have no id column. In a pandas frame each is known by its index label, and elsewhere
only by its row number. Neither proves that two fits mean the same person, since a table can be
filtered or sorted and then numbered afresh. `model/same_respondents.py` checks that.
"""

import uuid
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.files.read import DataFile
from etdid.panel.values import id_keys

_N_PROBES = 500
_FEWEST_NAMED = 100  # more than the states and periods by which two tables may both be sorted


@dataclass(frozen=True, eq=False)
class RowOrigin:
    """What a fit under cluster=False remembers of the table that it was given."""

    table: Hashable  # equal for two fits only if they read the very same table
    numbering: Hashable  # equal if their rows are named in the same way
    keys: Array | None = None  # a hash of each row's label, or None if that is its number
    # The *probes* are the rows with the lowest keys, so a subset of a table has some of the same.
    probes: Array = field(default_factory=lambda: np.zeros(0, dtype=np.uint64))  # their keys
    values: Mapping[Hashable, Array] = field(default_factory=dict)  # theirs, by numeric column
    leading: Mapping[Hashable, Array] = field(default_factory=dict)  # those of the first rows

    def agrees_with(self, other: "RowOrigin", outcomes: Collection[Hashable]) -> bool:
        """Return whether a column of both tables shows that their labels mean the same people.

        It may be one of the `outcomes` if it is equal throughout, or any column with so many
        distinct and equal values that it all but names the respondents.
        """
        _, here, there = np.intersect1d(self.probes, other.probes, return_indices=True)
        for name in self.values.keys() & other.values.keys():
            pairs = np.array([self.values[name][here], other.values[name][there]])
            first, second = pairs[:, ~np.isnan(pairs).any(axis=0)]
            n_equal = len(np.unique(first[first == second]))
            is_same_outcome = name in outcomes and (first == second).all()
            if n_equal > (1 if is_same_outcome else max(0.8 * len(first), _FEWEST_NAMED)):
                return True
        return False


def find_origin(table: Any, is_dask: bool) -> RowOrigin:
    """Return the origin of the rows of a file, or of a pandas, Dask or narwhals frame."""
    by_number = (None,)  # like the names of a pandas frame's default index
    if is_dask:  # Rows are numbered within each partition.
        return RowOrigin(table._name, table.npartitions)
    if isinstance(table, DataFile):
        return RowOrigin(
            (table.file.resolve(), table.file.stat().st_mtime_ns, repr(table.options)), by_number
        )
    if isinstance(table, nw.LazyFrame):
        return RowOrigin(uuid.uuid4(), by_number)

    numbers = pd.RangeIndex(len(table))
    labels = table.index if isinstance(table, pd.DataFrame) and table.index.is_unique else numbers
    keys = id_keys(labels) if labels.nlevels == 1 else pd.util.hash_pandas_object(labels).to_numpy()
    rows = np.argpartition(keys, _N_PROBES)[:_N_PROBES] if len(keys) > _N_PROBES else numbers
    own_keys = None if labels.equals(numbers) else keys
    values, leading = _numbers_in(table, rows), _numbers_in(table, numbers[:_N_PROBES])
    return RowOrigin(uuid.uuid4(), tuple(labels.names), own_keys, keys[rows], values, leading)


def _numbers_in(table: Any, rows: Array | pd.Index) -> dict[Hashable, Array]:
    if isinstance(table, pd.DataFrame):
        return {
            name: column.to_numpy(float, na_value=np.nan)
            for name, column in table.iloc[rows].items()
            if column.dtype.kind in "iufb"
        }
    columns = table[rows.tolist()].iter_columns()
    numeric = [own for own in columns if own.dtype.is_numeric() or own.dtype == nw.Boolean]
    return {column.name: column.cast(nw.Float64).to_numpy() for column in numeric}

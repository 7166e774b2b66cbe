"""Matrices in which most rows are zero, stored as the positions and values of the other rows.

A table can have thousands of rows, and a given cluster takes part in few of them. So the scores of
some clusters are kept as `SparseRows`, and not as a full array of (rows of the table, clusters).
"""

import numpy as np
from scipy import sparse

from etdid.engine.arrays import Array

# The distinct positions of the rows that are present, and their values as (positions, columns).
SparseRows = tuple[Array, Array]

_FEW_ROWS = 24  # up to which a dense product is faster than a sparse one


def combine(weights: sparse.csc_array | None, positions: Array, values: Array) -> SparseRows:
    """Return weights[:, positions] @ values, without the rows that take in no position.

    `values` has a row for each position, or a single row that serves for all of them. If `weights`
    is None, it stands for the identity matrix. SciPy's own indexing gives the same result, and is
    too slow for the many small products of a pass.
    """
    if weights is None:
        return positions, values

    # List the nonzero entries of the chosen columns, in the order of `positions`.
    starts = weights.indptr[positions]
    counts = weights.indptr[positions + 1] - starts
    ends = counts.cumsum()
    column = np.arange(len(positions)).repeat(counts)
    entries = np.arange(len(column)) + (starts + counts - ends)[column]
    entry_weight = weights.data[entries]
    entry_row = weights.indices[entries]

    # Number the rows that have any entry.
    is_present = np.bincount(entry_row) > 0
    rows = np.flatnonzero(is_present)
    row = (is_present.cumsum() - 1)[entry_row]

    if len(values) == 1:
        return rows, np.bincount(row, entry_weight)[:, None] * values
    shape = (len(rows), len(positions))
    if len(rows) > _FEW_ROWS:
        return rows, sparse.csc_array((entry_weight, row, np.append(0, ends)), shape) @ values
    dense = np.zeros(shape)
    np.add.at(dense, (row, column), entry_weight)
    return rows, dense @ values


class RowSum:
    """A running sum of `SparseRows`, each a part of a matrix of (n_rows, n_columns).

    The full matrix is made only when a second part arrives, so a single part is never copied.
    """

    def __init__(self, n_rows: int, n_columns: int) -> None:
        self._first: SparseRows = np.empty(0, dtype=int), np.empty((0, n_columns))
        self._is_present = np.zeros(n_rows, dtype=bool)
        self._sum: Array | None = None

    def add(self, rows: Array, values: Array) -> None:
        """Add a row of `values` at each of the distinct positions `rows`."""
        first_rows, first_values = self._first
        if self._sum is None and not len(first_rows):
            self._first = rows, values
        elif len(rows):
            if self._sum is None:
                self._sum = np.zeros((len(self._is_present), first_values.shape[1]))
                self._sum[first_rows] = first_values
            if not self._is_present[rows].any():
                self._sum[rows] = values
            elif (np.diff(rows) == 1).all():  # Adding to a slice needs no copy.
                self._sum[rows[0] : rows[-1] + 1] += values
            else:
                self._sum[rows] += values
        self._is_present[rows] = True

    def total(self) -> SparseRows:
        """Return the rows that were added to, in increasing order, and their sums."""
        if self._sum is None:
            rows, values = self._first
            if (rows[1:] > rows[:-1]).all():
                return self._first
            order = np.argsort(rows)
            return rows[order], values[order]
        rows = np.flatnonzero(self._is_present)
        return rows, self._sum if self._is_present.all() else self._sum[rows]


def drain_into_matrix(parts: list[SparseRows], n_rows: int) -> Array:
    """Return the parts side by side as (n_rows, columns), and empty the list to free their memory.

    Columns of zeros are dropped. The others are put in an order that depends on their values alone,
    so that random draws made from the matrix do not depend on ids, or on how the panel was cut.
    """
    arbitrary_weights = np.sin(np.arange(1, n_rows + 1))
    sort_keys = np.concatenate([arbitrary_weights[rows] @ values for rows, values in parts])
    is_nonzero = np.concatenate([values.any(axis=0) for _, values in parts])
    places = np.argsort(np.lexsort((sort_keys, ~is_nonzero)))
    transposed = np.zeros((len(sort_keys), n_rows))
    while parts:
        rows, values = parts.pop()
        places, last_places = np.split(places, [len(places) - values.shape[1]])
        transposed[last_places[:, None], rows] = values.T
    return transposed[: np.count_nonzero(is_nonzero)].T


def values_at(part: SparseRows, rows: Array) -> Array:
    """Return the values at the sorted positions `rows`, with zeros where the part has none."""
    present, values = part
    if len(present) == len(rows) and (present == rows).all():
        return values
    filled = np.zeros((len(rows), values.shape[1]))
    is_asked_for = np.isin(present, rows)
    filled[np.searchsorted(rows, present[is_asked_for])] = values[is_asked_for]
    return filled


def as_slice(positions: Array) -> Array | slice:
    """Return sorted, distinct positions as a slice if they have no gap, which spares a copy."""
    if len(positions) and positions[-1] - positions[0] == len(positions) - 1:
        return slice(positions[0], positions[-1] + 1)
    return positions

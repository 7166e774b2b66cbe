"""Arrays of which only some rows are present, as when a tile's units touch few of a table's."""

import numpy as np
from scipy import sparse

from etdid.engine.arrays import Array

Rows = tuple[Array, Array]  # distinct positions, and a row of values for each

EACH = slice(None)
_FEW_ROWS = 24  # Up to here, a dense product beats a sparse one.


def combine(
    matrix: sparse.csc_array | None, index: Array, values: Array, source: Array | slice = EACH
) -> Rows:
    """`matrix[:, index] @ values[source]`, less the rows that are zero. One row may serve all."""
    if matrix is None:
        return index, values[source]
    starts = matrix.indptr[index]
    counts = matrix.indptr[index + 1] - starts
    column, ends = np.arange(len(index)).repeat(counts), counts.cumsum()
    entries = np.arange(len(column)) + (starts + counts - ends)[column]
    weights, owner = matrix.data[entries], matrix.indices[entries]
    present = np.bincount(owner) > 0
    rows, position = np.flatnonzero(present), (present.cumsum() - 1)[owner]
    if len(values) == 1:
        return rows, np.bincount(position, weights)[:, None] * values
    if len(rows) > _FEW_ROWS:
        part = sparse.csc_array((weights, position, np.append(0, ends)), (len(rows), len(index)))
        return rows, part @ values[source]
    dense = np.zeros((len(rows), len(values)))
    np.add.at(dense, (position, np.arange(len(values))[source][column]), weights)
    return rows, dense @ values


class RowSum:
    """A running sum of parts of an array of `n_rows` by `width`. A lone part is not copied."""

    def __init__(self, n_rows: int, width: int) -> None:
        self._first: Rows = np.empty(0, dtype=int), np.empty((0, width))
        self._present = np.zeros(n_rows, dtype=bool)
        self._sum: Array | None = None

    def add(self, rows: Array, values: Array) -> None:
        """Add values to some of the rows."""
        if self._sum is None and not len(self._first[0]):
            self._first = rows, values
        elif len(rows):
            if self._sum is None:
                self._sum = np.zeros((len(self._present), self._first[1].shape[1]))
                self._sum[self._first[0]] = self._first[1]
            if not self._present[rows].any():
                self._sum[rows] = values
            elif (np.diff(rows) == 1).all():
                self._sum[rows[0] : rows[-1] + 1] += values
            else:
                self._sum[rows] += values
        self._present[rows] = True

    def total(self) -> Rows:
        """The rows that were added to, in order, and their sums."""
        if self._sum is None:
            rows, values = self._first
            if (rows[1:] > rows[:-1]).all():
                return self._first
            order = np.argsort(rows)
            return rows[order], values[order]
        rows = np.flatnonzero(self._present)
        return rows, self._sum if self._present.all() else self._sum[rows]


def as_matrix(parts: list[Rows], size: int) -> Array:
    """The parts as (rows, clusters), which uses them up.

    Clusters are ordered by a mix of their values, so that no draw depends on ids or partitions.
    """
    mix = np.sin(np.arange(1, size + 1))
    keys = np.concatenate([mix[rows] @ scores for rows, scores in parts])
    used = np.concatenate([scores.any(axis=0) for _, scores in parts])
    place = np.argsort(np.lexsort((keys, ~used)))
    matrix = np.zeros((len(keys), size))
    while parts:
        rows, scores = parts.pop()
        place, own = np.split(place, [len(place) - scores.shape[1]])
        matrix[own[:, None], rows] = scores.T
    return matrix[: np.count_nonzero(used)].T


def spread(part: Rows, rows: Array) -> Array:
    """Return the part's values at the sorted positions `rows`, with zeros where it has none.

    Any other positions that it has are left out.
    """
    present, values = part
    if len(present) == len(rows) and (present == rows).all():
        return values
    filled = np.zeros((len(rows), values.shape[1]))
    asked = np.isin(present, rows)
    filled[np.searchsorted(rows, present[asked])] = values[asked]
    return filled


def as_slice(positions: Array) -> Array | slice:
    """Return sorted, distinct positions as a slice if they have no gap, which spares a copy."""
    if len(positions) and positions[-1] - positions[0] == len(positions) - 1:
        return slice(positions[0], positions[-1] + 1)
    return positions

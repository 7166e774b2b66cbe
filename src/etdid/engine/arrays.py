"""The array type, and the operations that every numerical stage uses."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

_LONG_ROW, _LARGE = 1_000, 100_000


def ratio(top: ArrayLike, bottom: ArrayLike) -> Array:
    """Divide, with 0 wherever the denominator is 0."""
    nonzero = np.not_equal(bottom, 0)
    if nonzero.all():
        return np.asarray(np.divide(top, bottom, dtype=float))
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=nonzero)


def row_dots(left: Array, right: Array) -> Array:
    """The dot product of each row of one matrix with the same row of another."""
    if left.size < _LARGE:
        return np.vecdot(left, right)
    return np.asarray(np.einsum("...j,...j->...", left, right))  # Lets other threads run.


def row_counts(values: Array) -> Array:
    """How many entries of each row are not zero."""
    if values.shape[1] < _LONG_ROW:
        return np.asarray(np.count_nonzero(values, axis=1))
    return np.array([np.count_nonzero(row) for row in values != 0], dtype=int)

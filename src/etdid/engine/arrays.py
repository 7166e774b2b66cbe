"""The array type, and two operations that every numerical stage uses."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def ratio(top: ArrayLike, bottom: ArrayLike) -> Array:
    """Divide, with 0 wherever the denominator is 0."""
    nonzero = np.not_equal(bottom, 0)
    out = np.zeros(np.broadcast(top, bottom).shape)
    return np.divide(top, bottom, out=out, where=True if nonzero.all() else nonzero)


def row_dots(left: Array, right: Array) -> Array:
    """The dot product of each row of one matrix with the same row of another."""
    return np.vecdot(left, right) if left.size < 50000 else np.einsum("...j,...j->...", left, right)

"""Types shared by every numerical stage, and the merging of partial results."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Sums = dict[str, Any]


def merge(parts: Iterable[Sums]) -> Sums:
    """Add partial results key by key, in order. Lists join; keys starting 'max_' keep the top."""
    total: Sums = {}
    for part in parts:
        for key, value in part.items():
            if key not in total:
                total[key] = value
            elif key.startswith("max_"):
                total[key] = np.maximum(total[key], value)
            else:
                total[key] = total[key] + value
    return total


def ratio(top: Any, bottom: Any) -> Array:
    """Divide, with 0 wherever the denominator is 0."""
    out = np.zeros(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))


def row_dots(left: Array, right: Array) -> Array:
    """The dot product of each row of one matrix with the same row of another."""
    return np.vecdot(left, right)

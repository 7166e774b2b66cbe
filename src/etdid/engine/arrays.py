"""The array type, and the array operations that every numerical stage uses.

The operations on large matrices work through a strip of rows at a time. NumPy cannot be interrupted
inside one call, so this is what keeps Ctrl-C prompt on a table with thousands of rows.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from etdid.engine.threads import checkpoint, each

Array = NDArray[Any]

_STRIP = 512  # rows of a large matrix that are handled in one call
_RIDGE = 1e-9  # lets a singular covariance be factorised, and keeps draws continuous in the data
_LONG_ROW = 1_000  # entries from which counting each row on its own is faster
_LARGE_ARRAY = 100_000  # entries from which it pays to let other threads run during a call


def ratio(top: ArrayLike, bottom: ArrayLike) -> Array:
    """Return top / bottom, with 0 wherever the denominator is 0."""
    nonzero = np.not_equal(bottom, 0)
    if nonzero.all():
        return np.asarray(np.divide(top, bottom, dtype=float))
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=nonzero)


def row_dots(left: Array, right: Array) -> Array:
    """Return the sum of left * right over the last axis, without storing the products."""
    if left.size < _LARGE_ARRAY:
        return np.vecdot(left, right)
    return np.einsum("...j,...j->...", left, right)  # Unlike vecdot, it lets other threads run.


def row_counts(values: Array) -> Array:
    if values.shape[1] < _LONG_ROW:
        return np.count_nonzero(values, axis=1)
    return np.array([np.count_nonzero(row) for row in values != 0], dtype=int)


def matrix_product(matrix: Array, values: Array, lower: bool = False) -> Array:
    """Return matrix @ values. With `lower`, the matrix is lower triangular, which saves work."""
    product = np.empty((len(matrix), values.shape[1]))
    for rows in _strips(len(matrix)):
        checkpoint()
        inner = slice(rows.stop if lower else None)
        product[rows] = matrix[rows, inner] @ values[inner]
    return product


def add_products(total: Array, rows: Array, scores: Array) -> None:
    """Add scores @ scores.T to the given rows and columns of the square `total`, in place."""
    for strip in _strips(len(rows)):
        checkpoint()
        products = np.dot(scores[strip], scores[: strip.stop].T)
        total[rows[strip, None], rows[: strip.stop]] += products
        total[rows[: strip.start, None], rows[strip]] += products[:, : strip.start].T


def cholesky(matrix: Array) -> Array:
    """Overwrite a covariance matrix with its lower Cholesky factor, and return that.

    The diagonal is first raised by a relative 1e-9, so the matrix may be singular.
    """
    np.fill_diagonal(matrix, matrix.diagonal() * (1 + _RIDGE))
    for columns in _strips(len(matrix)):
        finished = matrix[columns, : columns.start]
        matrix[columns, columns] = np.linalg.cholesky(
            matrix[columns, columns] - finished @ finished.T
        )
        matrix[columns, columns.stop :] = 0
        strips_below = _strips(len(matrix), columns.stop)
        list(each(partial(_fill_factor_below, matrix, columns), strips_below, "Factorising"))
    return matrix


def _fill_factor_below(matrix: Array, columns: slice, rows: slice) -> None:
    """Fill in the factor at these rows and columns, given its earlier columns and the diagonal."""
    finished = slice(columns.start)
    remainder = matrix[rows, columns] - matrix[rows, finished] @ matrix[columns, finished].T
    diagonal = matrix[columns, columns]
    matrix[rows, columns] = linalg.solve_triangular(diagonal, remainder.T, lower=True).T


def _strips(stop: int, start: int = 0) -> list[slice]:
    return [slice(first, min(first + _STRIP, stop)) for first in range(start, stop, _STRIP)]

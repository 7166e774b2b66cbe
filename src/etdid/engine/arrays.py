"""Products and factors of large matrices, a strip at a time, so that Ctrl-C is prompt.

The array type, and the operations that every numerical stage uses.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from etdid.engine.threads import checkpoint, each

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


_STRIP = 512
_RIDGE = 1e-9  # Lets a singular table be factorised, and keeps draws continuous in the data.


def _strips(stop: int, start: int = 0) -> list[slice]:
    return [slice(first, min(first + _STRIP, stop)) for first in range(start, stop, _STRIP)]


def times(matrix: Array, values: Array, lower: bool = False) -> Array:
    """matrix @ values. If it is `lower`, most of the zeros above the diagonal are skipped."""
    product = np.empty((len(matrix), values.shape[1]))
    for rows in _strips(len(matrix)):
        checkpoint()
        inner = slice(rows.stop if lower else None)
        product[rows] = matrix[rows, inner] @ values[inner]
    return product


def add_products(total: Array, rows: Array, scores: Array) -> None:
    """Add scores @ scores.T to those rows and columns of `total`."""
    for part in _strips(len(rows)):
        checkpoint()
        products = np.dot(scores[part], scores[: part.stop].T)
        total[rows[part, None], rows[: part.stop]] += products
        total[rows[: part.start, None], rows[part]] += products[:, : part.start].T


def cholesky(matrix: Array) -> Array:
    """The lower factor of a covariance with the ridge, which takes the matrix's place."""
    np.fill_diagonal(matrix, matrix.diagonal() * (1 + _RIDGE))
    for columns in _strips(len(matrix)):
        done = matrix[columns, : columns.start]
        corner = np.linalg.cholesky(matrix[columns, columns] - done @ done.T)
        matrix[columns, columns], matrix[columns, columns.stop :] = corner, 0
        below = _strips(len(matrix), columns.stop)
        list(each(partial(_eliminate, matrix, columns), below, "Factorising"))
    return matrix


def _eliminate(matrix: Array, columns: slice, rows: slice) -> None:
    done = slice(columns.start)
    rest = matrix[rows, columns] - matrix[rows, done] @ matrix[columns, done].T
    corner = matrix[columns, columns]
    matrix[rows, columns] = linalg.solve_triangular(corner, rest.T, lower=True).T

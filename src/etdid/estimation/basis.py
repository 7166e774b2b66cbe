"""A well-conditioned basis for the covariates, so that their scale and origin cannot matter."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import norm, solve_triangular

from etdid.arrays import Array, Sums, ratio

_REDUNDANT = 1e-7
_CHUNK = 4_096


@dataclass(frozen=True)
class Basis:
    """raw = center + backward @ working, and working = forward @ (raw - center).

    Dense columns are centred and made orthonormal in order, so that column j still stands for
    covariate j. Sparse ones, such as dummies, are only rescaled and keep their zeros.
    """

    center: Array
    forward: Array
    backward: Array

    def working(self, raw: Array) -> Array:
        """Raw (columns, units) in this basis."""
        return np.asarray(self.forward @ (raw - self.center[:, None]))


def column_sums(raw: Array) -> Sums:
    """What `dense_columns` and `make_basis` need from one shard."""
    return {
        "sum": raw.sum(axis=1),
        "nonzero": np.array([np.count_nonzero(row) for row in raw]),
        "max_size": np.maximum(raw.max(axis=1, initial=0), -raw.min(axis=1, initial=0)),
    }


def dense_columns(sums: Sums) -> tuple[Array, Array]:
    """Which columns are dense, and the centre of every column."""
    dense = sums["nonzero"] > sums["nonzero"][0] / 2
    dense[0] = False
    return dense, np.where(dense, sums["sum"] / sums["nonzero"][0], 0.0)


def triangles(raw: Array, dense: Array, center: Array) -> list[Array]:
    """One shard's R factor of the centred dense columns. A Gram matrix would square the error."""
    step = max(_CHUNK, 8 * len(raw))
    chunks = (raw[dense, i : i + step] - center[dense, None] for i in range(0, raw.shape[1], step))
    factors = [_triangle(chunk.T) for chunk in chunks]
    return [_triangle(np.vstack(factors))] if len(factors) > 1 else factors


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def make_basis(sums: Sums, factors: list[Array]) -> Basis:
    """Combine the shards' sums and R factors."""
    dense, center = dense_columns(sums)
    forward, backward = np.diag(ratio(~dense, sums["max_size"])), np.diag(~dense * sums["max_size"])
    stacked = np.vstack(factors) / np.sqrt(sums["nonzero"][0])
    loadings, kept = _gram_schmidt(stacked, 1e-14 * sums["max_size"][dense])
    columns = np.flatnonzero(dense)
    backward[np.ix_(columns, columns)] = loadings
    if kept.any():
        inverse = solve_triangular(loadings[np.ix_(kept, kept)], np.eye(kept.sum()), lower=True)
        forward[np.ix_(columns[kept], columns[kept])] = inverse
    return Basis(center, forward, backward)


def _gram_schmidt(matrix: Array, rounding: Array) -> tuple[Array, Array]:
    """Each column's loadings on the orthonormalised ones, skipping those that add nothing."""
    size = matrix.shape[1]
    directions, loadings = np.zeros((size, len(matrix))), np.zeros((size, size))
    for j, column in enumerate(matrix.T):
        rest = column
        for _ in range(2):
            along = directions[:j] @ rest
            loadings[j, :j] += along
            rest = rest - along @ directions[:j]
        length = norm(rest)
        if length > max(_REDUNDANT * norm(column), rounding[j]):
            directions[j], loadings[j, j] = rest / length, length
    return loadings, np.diagonal(loadings) > 0

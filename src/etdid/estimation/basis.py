"""A well-conditioned basis for the covariates, so that their scale and origin cannot matter."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import norm, solve_triangular

from etdid.engine import Array, Record, merged_by, ratio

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

    def raw(self, means: Array) -> Array:
        """Means of the working columns, on their last axis, as means of the raw ones."""
        return np.asarray(means @ self.backward.T + self.center)

    def working(self, raw: Array) -> Array:
        """Raw (columns, units) in this basis."""
        return np.asarray(self.forward @ (raw - self.center[:, None]))


@dataclass(frozen=True)
class ColumnSums(Record):
    """What a basis needs to know of each raw column. The first is the intercept."""

    sum: Array
    nonzero: Array
    size: Array = merged_by(np.maximum)

    @classmethod
    def of(cls, raw: Array) -> "ColumnSums":
        """The sums of one shard."""
        size = np.maximum(raw.max(axis=1, initial=0), -raw.min(axis=1, initial=0))
        return cls(raw.sum(axis=1), np.array([np.count_nonzero(row) for row in raw]), size)

    @property
    def n_units(self) -> int:
        """The number of readings summed."""
        return max(int(self.nonzero[0]), 1)

    @property
    def dense(self) -> Array:
        """The columns, other than the intercept, that are mostly nonzero."""
        return np.r_[False, self.nonzero[1:] > self.n_units / 2]

    @property
    def center(self) -> Array:
        """The mean of each dense column, and 0 for the rest."""
        return np.where(self.dense, self.sum / self.n_units, 0.0)


def triangles(raw: Array, sums: ColumnSums) -> list[Array]:
    """One shard's R factor of the centred dense columns. A Gram matrix would square the error."""
    if not raw[0].all():  # Readings that are incomplete are zero throughout.
        raw = raw[:, raw[0] > 0]
    dense, center, step = sums.dense, sums.center, max(_CHUNK, 8 * len(raw))
    chunks = (raw[dense, i : i + step] - center[dense, None] for i in range(0, raw.shape[1], step))
    factors = [_triangle(chunk.T) for chunk in chunks]
    return [_triangle(np.vstack(factors))] if len(factors) > 1 else factors


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def make_basis(sums: ColumnSums, factors: list[Array]) -> Basis:
    """Combine the shards' sums and R factors."""
    dense, center = sums.dense, sums.center
    forward, backward = np.diag(ratio(~dense, sums.size)), np.diag(~dense * sums.size)
    stacked = np.vstack([np.zeros((0, dense.sum())), *factors]) / np.sqrt(sums.n_units)
    loadings, kept = _gram_schmidt(stacked, 1e-14 * sums.size[dense])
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

"""Small matrix work, done for every cell at once."""

from dataclasses import dataclass

import numpy as np

from etdid.arrays import Array, ratio

_MOST_PAIRS = 2_000
_REDUNDANT = 1e-10
_RIDGE = 1e-14


@dataclass(frozen=True)
class Columns:
    """Covariates as (columns, units), and the pairs of columns whose product is not all zero."""

    values: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, values: Array) -> "Columns":
        """Find the pairs. Dummies of one factor never meet, which spares most of the products."""
        nonzero = values != 0
        if nonzero.all():
            meets = np.ones((len(values), len(values)), dtype=bool)
        else:
            pattern = nonzero.astype(np.float32)
            meets = pattern @ pattern.T > 0
        left, right = np.nonzero(np.triu(meets))
        return cls(values, left.astype(np.int16), right.astype(np.int16))

    def grams(self, weights: Array) -> Array:
        """X' diag(w) X for each row w of `weights`."""
        x = self.values
        if self._one_by_one(len(weights)):
            return np.stack([(x * row) @ x.T for row in weights])
        out = np.zeros((len(weights), len(x), len(x)))
        out[:, self.left, self.right] = out[:, self.right, self.left] = weights @ self._products().T
        return out

    def quadratic(self, matrices: Array) -> Array:
        """x' A x for each symmetric matrix A and each unit."""
        x = self.values
        if self._one_by_one(len(matrices)):
            return np.stack([((matrix @ x) * x).sum(axis=0) for matrix in matrices])
        packed = matrices[:, self.left, self.right] * np.where(self.left == self.right, 1, 2)
        return np.asarray(packed @ self._products())

    def _one_by_one(self, count: int) -> bool:
        return count == 1 or len(self.left) > _MOST_PAIRS

    def _products(self) -> Array:
        products = self.values[self.left]
        products *= self.values[self.right]
        return products


def _unit_diagonal(grams: Array, keep: Array) -> tuple[Array, Array]:
    """The kept columns' correlation form, with the identity elsewhere, and the scales used."""
    scale = ratio(keep, np.sqrt(np.abs(np.diagonal(grams, axis1=1, axis2=2))))
    scaled = grams * scale[:, :, None] * scale[:, None, :]
    index = np.arange(grams.shape[1])
    scaled[:, index, index] = 1 + _RIDGE
    return scaled, scale


def independent(grams: Array) -> Array:
    """Which columns of each Gram matrix are not combinations of the columns before them."""
    diagonal = np.diagonal(grams, axis1=1, axis2=2)
    keep = diagonal > 1e-24 * diagonal[:, :1]
    scaled, _ = _unit_diagonal(grams, keep)
    root = np.zeros_like(scaled)
    for j in range(grams.shape[1]):
        rest = scaled[:, j:, j] - (root[:, j:, :j] @ root[:, j, :j, None])[:, :, 0]
        keep[:, j] &= rest[:, 0] > _REDUNDANT
        root[:, j:, j] = rest * ratio(keep[:, j], np.sqrt(np.abs(rest[:, 0])))[:, None]
    return np.asarray(keep)


def inverses(grams: Array, keep: Array) -> Array:
    """The inverse of each matrix over its kept columns, with zeros elsewhere."""
    scaled, scale = _unit_diagonal(grams, keep)
    return np.asarray(np.linalg.inv(scaled) * scale[:, :, None] * scale[:, None, :])


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])

"""A tile's covariates, and their products with weights and coefficients."""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array

_MOST_PAIRS = 2_000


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

    def predict(self, coefficients: Array) -> Array:
        """x'b for each row b of `coefficients` and each unit."""
        return np.asarray(coefficients @ self.values)

    def totals(self, values: Array, weight: Array | None = None) -> Array:
        """X'v for each row v of `values`, with an optional weight for each unit."""
        return np.asarray(values @ (self.values if weight is None else self.values * weight).T)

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

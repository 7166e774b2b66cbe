"""A tile's covariates and strata, and their products with weights and coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from etdid.engine import Array, row_dots
from etdid.estimation.linalg import Grams, Inverse

_MOST_PAIRS = 2_000


@dataclass(frozen=True)
class Columns:
    """X: a dummy for each of `n_strata`, then the covariates. See `linalg` for the layout.

    `values` is (columns, units), with the constant first. `left` and `right` are the pairs of its
    rows whose product is not all zero. `stratum` has one entry if all the units share it.
    Sums over units use np.dot, which lets other threads run even where `@` would not.
    """

    values: Array
    left: Array
    right: Array
    stratum: Array
    n_strata: int

    @classmethod
    def of(cls, values: Array, stratum: Array, n_strata: int) -> "Columns":
        """Find the pairs. Dummies of one factor never meet, which spares most of the products."""
        nonzero = values != 0
        if nonzero.all():
            meets = np.ones((len(values), len(values)), dtype=bool)
        else:
            pattern = nonzero.astype(np.float32)
            meets = pattern @ pattern.T > 0
        left, right = np.nonzero(np.triu(meets))
        # A unit without a stratum is in no cell, so it can stand in any.
        stratum = np.where(stratum < 0, max(stratum.max(), 0), stratum)
        stratum = stratum[:1].copy() if (stratum == stratum[0]).all() else stratum
        return cls(values, left.astype(np.int16), right.astype(np.int16), stratum, n_strata)

    def predict(self, coefficients: Array) -> Array:
        """x'b for each row b of `coefficients` and each unit."""
        if len(self.stratum) == 1:
            return _product(coefficients[:, self._own], self.values)
        predicted = coefficients.take(self.stratum, axis=1)
        if len(self.values) > 1:
            predicted += _product(coefficients[:, self.n_strata :], self.values[1:])
        return predicted

    def totals(self, values: Array, weight: Array | None = None) -> Array:
        """X'v for each row v of `values`, with an optional weight for each unit."""
        x = self.values if weight is None else self.values * weight
        totals = np.zeros((len(values), self.n_strata + len(x) - 1))
        totals[:, self._own] = np.dot(values, x.T)
        if len(self.stratum) > 1:
            totals[:, : self.n_strata] = self._by_stratum(values, x[:1])[:, :, 0]
        return totals

    def grams(self, weights: Array) -> Grams:
        """X' diag(w) X for each row w of `weights`."""
        x = self.values
        if self._one_by_one(len(weights)):
            pooled = np.stack([np.dot(x * row, x.T) for row in weights])
        else:
            pooled, packed = (
                np.zeros((len(weights), len(x), len(x))),
                np.dot(weights, self._products().T),
            )
            pooled[:, self.left, self.right] = pooled[:, self.right, self.left] = packed
        if len(self.stratum) > 1:
            return Grams(pooled, self._by_stratum(weights, x))
        strata = np.zeros((len(weights), self.n_strata, len(x)))
        strata[:, self.stratum[0]] = pooled[:, 0]
        return Grams(pooled, strata)

    @cached_property
    def plain_grams(self) -> Grams:
        """`grams` with every weight 1."""
        return self.grams(np.ones((1, self.values.shape[1])))

    def deviations(self, inverse: Inverse) -> Array:
        """The covariates less their stratum's means in each cell, as (cells, covariates, units)."""
        return np.asarray(self.values[1:] - inverse.means[:, self.stratum].swapaxes(1, 2))

    def quadratic(self, inverse: Inverse) -> Array:
        """x' (X'X)^-1 x for each cell and unit."""
        x = self.values[1:]
        if len(self.stratum) > 1 or self._one_by_one(len(inverse.within)):
            cells = (inverse[np.array([i])] for i in range(len(inverse.within)))
            spreads = [_spread(self.deviations(cell)[0], cell.within[0]) for cell in cells]
            return np.asarray(inverse.sizes[:, self.stratum] + np.array(spreads))
        means = inverse.means[:, self.stratum[0]]
        pulled = (inverse.within @ means[:, :, None])[:, :, 0]
        full = np.zeros((len(means), len(x) + 1, len(x) + 1))
        full[:, 0, 0] = inverse.sizes[:, self.stratum[0]] + row_dots(means, pulled)
        full[:, 0, 1:], full[:, 1:, 1:] = -pulled, inverse.within
        packed = full[:, self.left, self.right] * np.where(self.left == self.right, 1, 2)
        return np.asarray(packed @ self._products())

    @cached_property
    def _own(self) -> Array:
        """Where the first unit's intercept and the slopes stand in a vector of coefficients."""
        return np.r_[self.stratum[0], self.n_strata + np.arange(len(self.values) - 1)]

    def _by_stratum(self, weights: Array, x: Array) -> Array:
        """The totals of the rows of x in each stratum, as (rows of weights, strata, rows of x)."""
        width, n_units = x.shape
        places = (self.stratum[:, None] * width + np.arange(width)).ravel()
        starts = np.arange(n_units + 1) * width
        spread = sparse.csc_array((x.T.ravel(), places, starts), (self.n_strata * width, n_units))
        return np.asarray(spread @ weights.T).T.reshape(len(weights), self.n_strata, width)

    def _one_by_one(self, count: int) -> bool:
        return count == 1 or len(self.left) > _MOST_PAIRS

    def _products(self) -> Array:
        x = self.values
        if len(self.left) < len(x) * (len(x) + 1) // 2:
            products = x[self.left]
            return np.asarray(np.multiply(products, x[self.right], out=products))
        products, stop = np.empty((len(self.left), x.shape[1])), 0
        for i, row in enumerate(x):
            start, stop = stop, stop + len(x) - i
            np.multiply(row, x[i:], out=products[start:stop])
        return products


def _product(left: Array, right: Array) -> Array:
    """left @ right, which NumPy is slow to take over a single column."""
    return np.asarray(left * right if len(right) == 1 else left @ right)


def _spread(deviations: Array, within: Array) -> Array:
    return np.asarray(((within @ deviations) * deviations).sum(axis=0))

"""The joint sampling error of a table's rows."""

from dataclasses import dataclass

import numpy as np

from etdid import limits
from etdid.engine import Array, ratio
from etdid.errors import EtdidError
from etdid.inference import bootstrap
from etdid.inference.added import Added
from etdid.inference.matrices import add_products
from etdid.inference.settings import Settings


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors and degrees of freedom, and the rows' joint error in one of three forms.

    `matrix` is their covariance, or the bootstrap's draws, or, for a large table of fewer clusters
    than rows, the clusters' scores. Then the covariance is their cross-product plus `added`.
    """

    settings: Settings
    std_error: Array
    df: Array
    matrix: Array
    borrowed: Array  # by role and row: the share of the variance that is borrowed
    unseen: Array  # by row: the share that no score shows
    added: Added | None = None

    @property
    def is_bootstrap(self) -> bool:
        """Whether `matrix` holds draws."""
        return self.settings.kind == "bootstrap"

    def covariance(self) -> Array:
        """The covariance; under the bootstrap, the draws' correlation with its standard errors."""
        if not self.is_bootstrap and self.added is None:
            return self.matrix
        check_rows(size := len(self.df))
        products = np.zeros((size, size)) if self.added is None else self.added.toarray()
        add_products(products, np.arange(size), self.matrix)
        if self.is_bootstrap:
            scale = ratio(self.std_error, np.sqrt(np.diag(products)))
            products *= scale
            products *= scale[:, None]
        return products

    def take(self, rows: Array) -> "Uncertainty":
        """The same for some of the rows."""
        if len(rows) == len(self.df):
            return self
        is_square = not self.is_bootstrap and self.added is None
        return Uncertainty(
            self.settings,
            self.std_error[rows],
            self.df[rows],
            self.matrix[np.ix_(rows, rows)] if is_square else self.matrix[rows],
            self.borrowed[:, rows],
            self.unseen[rows],
            None if self.added is None else self.added.take(rows),
        )

    def combined(self, weights: Array, df: Array) -> "Uncertainty":
        """The same for linear combinations of the rows."""
        if self.is_bootstrap:
            matrix = weights @ self.matrix
            std_error = bootstrap.standard_errors(matrix)
        else:
            matrix = weights @ self.covariance() @ weights.T
            std_error = np.sqrt(np.maximum(np.diag(matrix), 0))
        parts = (weights * self.std_error) ** 2
        share = ratio(parts, parts.sum(axis=1, keepdims=True)).T
        return Uncertainty(
            self.settings, std_error, df, matrix, self.borrowed @ share, self.unseen @ share
        )


def check_rows(size: int) -> None:
    """Refuse a table that is too long to have standard errors."""
    if size > limits.TABLE_ROWS:
        raise EtdidError(
            f"A table of all {size:,} cells would pass the limit of {limits.TABLE_ROWS:,} rows. "
            'Ask for an average, as with aggregate("event_time"), or refit with window=(-5, 5).'
        )

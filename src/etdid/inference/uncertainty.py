"""The joint sampling error of a table's rows, by each of the three kinds of inference."""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample
from etdid.inference import bootstrap
from etdid.inference.borrowing import Borrowed
from etdid.inference.contrasts import Contrast, Differences
from etdid.inference.freedom import degrees_of_freedom
from etdid.inference.settings import Settings


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors and degrees of freedom, with a covariance or else the bootstrap's draws."""

    settings: Settings
    std_error: Array
    df: Array
    matrix: Array  # (rows, rows), or (rows, draws) under the bootstrap
    borrows: Array

    @property
    def is_bootstrap(self) -> bool:
        """Whether `matrix` holds draws."""
        return self.settings.kind == "bootstrap"

    def covariance(self) -> Array:
        """The covariance; under the bootstrap, the draws' correlation with its standard errors."""
        if not self.is_bootstrap:
            return self.matrix
        products = self.matrix @ self.matrix.T
        scale = ratio(self.std_error, np.sqrt(np.diag(products)))
        return np.asarray(products * scale * scale[:, None])

    def take(self, rows: Array) -> "Uncertainty":
        """The same for some of the rows."""
        if len(rows) == len(self.df):
            return self
        matrix = self.matrix[rows] if self.is_bootstrap else self.matrix[np.ix_(rows, rows)]
        std_error, df, borrows = self.std_error[rows], self.df[rows], self.borrows[rows]
        return Uncertainty(self.settings, std_error, df, matrix, borrows)


@dataclass(frozen=True)
class _Products(Record):
    scores: Array  # (rows, rows)
    powers: Array  # see `WorkingModel.power_sums`


def measure(
    sample: Sample, contrast: Contrast | Differences, settings: Settings, borrowed: Borrowed | None
) -> Uncertainty:
    """Sum the scores' cross-products, or their bootstrap draws, and add what is borrowed."""
    size = len(contrast)
    df, borrows = np.full(size, np.inf), np.zeros(size, dtype=bool)
    if settings.kind == "bootstrap":
        matrix = bootstrap.draw(sample, contrast, settings, borrowed)
        std_error = bootstrap.standard_errors(matrix)
    else:
        sums = sample.blocks.total("Scores", _products, contrast, settings.kind == "adjusted")
        matrix, df = sums.scores, degrees_of_freedom(sums.powers)
        if borrowed:
            matrix[np.ix_(borrowed.rows, borrowed.rows)] += borrowed.root @ borrowed.root.T
        std_error = np.sqrt(np.diag(matrix))
    if borrowed:
        rows = borrowed.rows
        borrows[rows] = True
        if settings.kind == "adjusted":
            part = ratio(row_dots(borrowed.root, borrowed.root), std_error[rows] ** 2)
            df[rows] = 1 / np.maximum(part / borrowed.df + (1 - part) / df[rows], 1e-12)
    return Uncertainty(settings, std_error, df, matrix, borrows)


def _products(block: Block, contrast: Contrast | Differences, adjusted: bool) -> _Products:
    products, powers = np.zeros((len(contrast), len(contrast))), np.zeros((3, len(contrast)))
    for clusters in block.cluster_sets():
        (rows, scores), sums = contrast.scores(clusters, adjusted)
        products[np.ix_(rows, rows)] += scores @ scores.T
        powers += sums
    return _Products(products, powers)

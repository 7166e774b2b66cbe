"""The joint sampling error of a table's rows, by each of the three kinds of inference."""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, ratio
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample
from etdid.inference import bootstrap
from etdid.inference.blending import blend
from etdid.inference.contrasts import Contrast, Differences, Evidence
from etdid.inference.noise import Noise
from etdid.inference.settings import Settings


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors and degrees of freedom, with a covariance or else the bootstrap's draws."""

    settings: Settings
    std_error: Array
    df: Array
    matrix: Array  # (rows, rows), or (rows, draws) under the bootstrap
    borrowed: Array  # by role and row: the share of the variance that is borrowed
    unseen: Array  # by row: the share that no score shows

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
        std_error, df, unseen = self.std_error[rows], self.df[rows], self.unseen[rows]
        return Uncertainty(self.settings, std_error, df, matrix, self.borrowed[:, rows], unseen)

    def combined(self, weights: Array, df: Array) -> "Uncertainty":
        """The same for linear combinations of the rows."""
        if self.is_bootstrap:
            matrix = weights @ self.matrix
            std_error = bootstrap.standard_errors(matrix)
        else:
            matrix = weights @ self.matrix @ weights.T
            std_error = np.sqrt(np.maximum(np.diag(matrix), 0))
        parts = (weights * self.std_error) ** 2
        share = ratio(parts, parts.sum(axis=1, keepdims=True)).T
        return Uncertainty(
            self.settings, std_error, df, matrix, self.borrowed @ share, self.unseen @ share
        )


@dataclass(frozen=True)
class _Products(Record):
    scores: Array  # (rows, rows)
    evidence: Evidence


def measure(noise: Noise, contrast: Contrast, settings: Settings) -> Uncertainty:
    """Sum the scores' cross-products, or their bootstrap draws, and add what is borrowed."""
    if settings.kind == "bootstrap":
        matrix = bootstrap.draw(noise.sample, contrast, settings)
        blended = blend(noise, contrast, None, np.ones(len(contrast)))
        bootstrap.add_noise(matrix, blended.added, settings)
        std_error = bootstrap.standard_errors(matrix)
    else:
        adjusted = settings.kind == "adjusted"
        sums = noise.sample.blocks.total(
            "Scores", _products, contrast, adjusted, len(noise.sample.grid)
        )
        matrix = sums.scores
        blended = blend(noise, contrast, sums.evidence if adjusted else None, np.diag(matrix))
        root, added = np.sqrt(blended.keep), blended.added.tocoo()
        matrix *= root
        matrix *= root[:, None]
        matrix[added.row, added.col] += added.data
        std_error = np.sqrt(np.diag(matrix))
    shares = ratio(blended.borrowed, std_error**2), ratio(blended.unseen, std_error**2)
    return Uncertainty(settings, std_error, blended.df, matrix, *shares)


def difference_errors(sample: Sample, differences: Differences, settings: Settings) -> Array:
    """Standard errors of differences between methods, in which a lone mover's noise cancels."""
    if settings.kind == "bootstrap":
        return bootstrap.standard_errors(bootstrap.draw(sample, differences, settings))
    adjusted = settings.kind == "adjusted"
    sums = sample.blocks.total("Scores", _products, differences, adjusted, len(sample.grid))
    return np.sqrt(np.diag(sums.scores))


def _products(
    block: Block, contrast: Contrast | Differences, adjusted: bool, n_cells: int
) -> _Products:
    size = len(contrast)
    sums = _Products(np.zeros((size, size)), Evidence.zeros(size, n_cells))
    for clusters in block.cluster_sets():
        rows, scores = contrast.scores(clusters, sums.evidence if adjusted else None)
        sums.scores[np.ix_(rows, rows)] += scores @ scores.T
    return sums

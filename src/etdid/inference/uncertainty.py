"""The joint sampling error of a table's rows, by each of the three kinds of inference."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from etdid import limits
from etdid.engine import Array, Record, ratio, row_dots
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample
from etdid.inference import bootstrap
from etdid.inference.blending import blend
from etdid.inference.contrasts import Contrast, Differences, Evidence
from etdid.inference.matrices import add_products
from etdid.inference.noise import Noise
from etdid.inference.rows import Rows
from etdid.inference.settings import Settings

_SMALL_TABLE = 1_000  # Up to so many rows, factorising their covariance takes no time.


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
    added: sparse.csr_array | None = None

    @property
    def is_bootstrap(self) -> bool:
        """Whether `matrix` holds draws."""
        return self.settings.kind == "bootstrap"

    def covariance(self) -> Array:
        """The covariance; under the bootstrap, the draws' correlation with its standard errors."""
        if not self.is_bootstrap and self.added is None:
            return self.matrix
        _check_rows(size := len(self.df))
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
            None if self.added is None else self.added[rows][:, rows],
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


@dataclass(frozen=True)
class _Products(Record):
    scores: Array  # (rows, rows)
    evidence: Evidence


@dataclass(frozen=True)
class _Scores(Record):
    parts: list[Rows]  # one for each set of clusters
    evidence: Evidence


def measure(noise: Noise, contrast: Contrast, settings: Settings) -> Uncertainty:
    """Sum the scores' cross-products, or their bootstrap draws, and add what is borrowed."""
    sample, size, added = noise.sample, len(contrast), None
    adjusted = settings.kind == "adjusted"
    if settings.kind != "bootstrap":
        _check_rows(size)
    if settings.kind == "bootstrap":
        matrix = bootstrap.draw(sample, contrast, settings)
        blended = blend(noise, contrast, None, np.ones(size))
        bootstrap.add_noise(matrix, blended.added, settings)
        std_error = bootstrap.standard_errors(matrix)
    elif size > max(sample.heads.clusters, _SMALL_TABLE):
        found = sample.blocks.total("Scores", _scores, contrast, adjusted, len(sample.grid))
        matrix = _side_by_side(found.parts, size)
        own = row_dots(matrix, matrix)
        blended = blend(noise, contrast, found.evidence if adjusted else None, own)
        matrix *= np.sqrt(blended.keep)[:, None]
        added = sparse.csr_array(blended.added)
        std_error = np.sqrt(own * blended.keep + added.diagonal())
    else:
        sums = sample.blocks.total("Scores", _products, contrast, adjusted, len(sample.grid))
        matrix = sums.scores
        blended = blend(noise, contrast, sums.evidence if adjusted else None, np.diag(matrix))
        root, entries = np.sqrt(blended.keep), blended.added.tocoo()
        matrix *= root
        matrix *= root[:, None]
        matrix[entries.row, entries.col] += entries.data
        std_error = np.sqrt(np.diag(matrix))
    borrowed, unseen = ratio(blended.borrowed, std_error**2), ratio(blended.unseen, std_error**2)
    return Uncertainty(settings, std_error, blended.df, matrix, borrowed, unseen, added)


def _check_rows(size: int) -> None:
    if size > limits.TABLE_ROWS:
        raise EtdidError(
            f"A table of all {size:,} cells would pass the limit of {limits.TABLE_ROWS:,} rows. "
            'Ask for an average, as with aggregate("event_time"), or refit with window=(-5, 5).'
        )


def _side_by_side(parts: list[Rows], size: int) -> Array:
    """The scores as (rows, clusters), which uses up the parts.

    Clusters are ordered by a mix of their scores, so that no draw depends on ids or partitions.
    """
    mix = np.sin(np.arange(1, size + 1))
    keys = np.concatenate([mix[rows] @ scores for rows, scores in parts])
    used = np.concatenate([scores.any(axis=0) for _, scores in parts])
    place = np.argsort(np.lexsort((keys, ~used)))
    matrix = np.zeros((len(keys), size))
    while parts:
        rows, scores = parts.pop()
        place, own = np.split(place, [len(place) - scores.shape[1]])
        matrix[own[:, None], rows] = scores.T
    return matrix[: np.count_nonzero(used)].T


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
        add_products(sums.scores, rows, scores)
    return sums


def _scores(block: Block, contrast: Contrast, adjusted: bool, n_cells: int) -> _Scores:
    evidence = Evidence.zeros(len(contrast), n_cells)
    sets = block.cluster_sets()
    return _Scores(
        [contrast.scores(each, evidence if adjusted else None) for each in sets], evidence
    )

"""The joint sampling error of a table's rows, by each of the three kinds of inference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from etdid import limits
from etdid.engine import Array, Record, ratio, row_dots
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample
from etdid.inference import bootstrap
from etdid.inference.blending import Blend, blend
from etdid.inference.contrasts import Contrast, Evidence
from etdid.inference.matrices import add_products
from etdid.inference.noise import Noise
from etdid.inference.rows import Rows
from etdid.inference.scores import Differences, Scorer, keep_scores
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
    scores: Array  # (tables, rows, rows)
    evidence: Evidence


def can_share_a_pass(n_tables: int, n_rows: int, settings: Settings) -> bool:
    """Whether tables are small enough to `measure` together, though only one was asked for."""
    draws = n_tables * n_rows * settings.n_boot if settings.kind == "bootstrap" else 0
    return n_rows <= _SMALL_TABLE and draws <= limits.CELLS_TIMES_BOOTSTRAP_DRAWS


def measure(
    noises: Sequence[Noise], contrasts: Sequence[Contrast], settings: Settings
) -> list[Uncertainty]:
    """For tables that differ only in their outcome: one pass, and then what each borrows."""
    sample, size, tables = noises[0].sample, len(contrasts[0]), zip(noises, contrasts, strict=True)
    if settings.kind == "bootstrap":
        draws = bootstrap.draw(sample, Scorer(contrasts), settings)
        return [_from_draws(*table, settings, draws[i]) for i, table in enumerate(tables)]
    check_rows(size)
    if size > max(sample.heads.clusters, _SMALL_TABLE):
        return [_from_scores(*table, settings) for table in tables]
    sums = _sum_products(sample, Scorer(contrasts), settings)
    return [
        _from_products(*table, settings, sums.scores[i], sums.evidence.of(i))
        for i, table in enumerate(tables)
    ]


def _from_draws(noise: Noise, contrast: Contrast, settings: Settings, draws: Array) -> Uncertainty:
    blended = blend(noise, contrast, None, np.ones(len(contrast)))
    bootstrap.add_noise(draws, blended.added, settings)
    return _uncertainty(settings, bootstrap.standard_errors(draws), draws, blended)


def _from_scores(noise: Noise, contrast: Contrast, settings: Settings) -> Uncertainty:
    adjusted = settings.kind == "adjusted"
    kept = keep_scores(noise.sample, contrast, adjusted)
    matrix = _side_by_side(kept.parts, len(contrast))
    own = row_dots(matrix, matrix)
    blended = blend(noise, contrast, kept.evidence.of(0) if adjusted else None, own)
    matrix *= np.sqrt(blended.keep)[:, None]
    added = sparse.csr_array(blended.added)
    std_error = np.sqrt(own * blended.keep + added.diagonal())
    return replace(_uncertainty(settings, std_error, matrix, blended), added=added)


def _from_products(
    noise: Noise, contrast: Contrast, settings: Settings, matrix: Array, evidence: Evidence
) -> Uncertainty:
    adjusted = settings.kind == "adjusted"
    blended = blend(noise, contrast, evidence if adjusted else None, np.diag(matrix))
    root, entries = np.sqrt(blended.keep), blended.added.tocoo()
    matrix *= root
    matrix *= root[:, None]
    matrix[entries.row, entries.col] += entries.data
    return _uncertainty(settings, np.sqrt(np.diag(matrix)), matrix, blended)


def _uncertainty(
    settings: Settings, std_error: Array, matrix: Array, blended: Blend
) -> Uncertainty:
    borrowed, unseen = ratio(blended.borrowed, std_error**2), ratio(blended.unseen, std_error**2)
    return Uncertainty(settings, std_error, blended.df, matrix, borrowed, unseen)


def check_rows(size: int) -> None:
    """Refuse a table that is too long to have standard errors."""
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
        return bootstrap.standard_errors(bootstrap.draw(sample, differences, settings)[0])
    return np.sqrt(np.diag(_sum_products(sample, differences, settings).scores[0]))


def _sum_products(sample: Sample, scorer: Scorer | Differences, settings: Settings) -> _Products:
    adjusted = settings.kind == "adjusted"
    return sample.blocks.total("Scores", _kernel, scorer, adjusted, len(sample.grid))


def _kernel(block: Block, scorer: Scorer | Differences, adjusted: bool, n_cells: int) -> _Products:
    n_tables, size = scorer.shape
    sums = _Products(np.zeros((n_tables, size, size)), Evidence.zeros(n_tables, size, n_cells))
    for clusters in block.cluster_sets():
        tables = scorer.scores(clusters, sums.evidence if adjusted else None)
        for products, (rows, scores) in zip(sums.scores, tables, strict=True):
            add_products(products, rows, scores)
    return sums

"""From the scores to a table's Uncertainty, by each of the three kinds of inference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from etdid import limits
from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample
from etdid.inference import bootstrap
from etdid.inference.blending import Blend, blend
from etdid.inference.contrasts import Contrast, Evidence
from etdid.inference.matrices import add_products
from etdid.inference.noise import Noise
from etdid.inference.rows import as_matrix
from etdid.inference.scores import Differences, Scorer, keep_scores
from etdid.inference.settings import Settings
from etdid.inference.uncertainty import Uncertainty, check_rows

_SMALL_TABLE = 1_000  # Up to so many rows, factorising their covariance takes no time.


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
    matrix = as_matrix(kept.parts, len(contrast))
    own = row_dots(matrix, matrix)
    blended = blend(noise, contrast, kept.evidence.of(0) if adjusted else None, own, factored=True)
    matrix *= np.sqrt(blended.keep)[:, None]
    std_error = np.sqrt(own * blended.keep + blended.added.diagonal())
    return replace(_uncertainty(settings, std_error, matrix, blended), added=blended.added)


def _from_products(
    noise: Noise, contrast: Contrast, settings: Settings, matrix: Array, evidence: Evidence
) -> Uncertainty:
    adjusted = settings.kind == "adjusted"
    blended = blend(noise, contrast, evidence if adjusted else None, np.diag(matrix))
    root, entries = np.sqrt(blended.keep), blended.added.matrix.tocoo()
    matrix *= root
    matrix *= root[:, None]
    matrix[entries.row, entries.col] += entries.data
    return _uncertainty(settings, np.sqrt(np.diag(matrix)), matrix, blended)


def _uncertainty(
    settings: Settings, std_error: Array, matrix: Array, blended: Blend
) -> Uncertainty:
    borrowed, unseen = ratio(blended.borrowed, std_error**2), ratio(blended.unseen, std_error**2)
    return Uncertainty(settings, std_error, blended.df, matrix, borrowed, unseen)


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

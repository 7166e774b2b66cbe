"""The paper's Procedure 4.1, the multiplier bootstrap."""

import math

import numpy as np
from scipy import special

from etdid import limits
from etdid.engine import Array, ratio, row_dots
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample
from etdid.inference.added import Added
from etdid.inference.multipliers import multiplied_sums
from etdid.inference.scores import Differences, Scorer
from etdid.inference.settings import Settings

_DRAW_ENTRIES = 4_000_000


def draw(sample: Sample, scorer: Scorer | Differences, settings: Settings) -> Array:
    """Step 1: R* = the sum over clusters of V* times the score, as (tables, rows, draws)."""
    size = math.prod(scorer.shape)
    if size * settings.n_boot > limits.CELLS_TIMES_BOOTSTRAP_DRAWS:
        raise EtdidError(
            f"{settings.n_boot:,} bootstrap draws of {size:,} cells would not fit in "
            'memory. Lower n_boot, or use inference="analytic", which keeps no draws.'
        )
    out = np.empty((*scorer.shape, settings.n_boot))
    step = 2 * int(np.clip(_DRAW_ENTRIES // size // 2, 512, 4_096))
    for start in range(0, settings.n_boot, step):
        draws = range(start, min(start + step, settings.n_boot))
        out[:, :, start : draws.stop] = sample.blocks.total(
            "Bootstrap", _kernel, scorer, settings, draws
        )
    return out


def add_noise(draws: Array, covariance: Added, settings: Settings) -> None:
    """Add normal draws with this covariance, for the noise that no score shows."""
    if covariance.matrix.nnz:
        covariance.root().add_to(draws, settings.generator(1))


def standard_errors(draws: Array) -> Array:
    """Step 2: the interquartile range of R*, over that of the standard normal."""
    step = max(1, _DRAW_ENTRIES // draws.shape[1])
    parts = (draws[i : i + step] for i in range(0, len(draws), step))
    low, high = np.hstack([np.quantile(part, [0.25, 0.75], axis=1) for part in parts])
    return np.asarray((high - low) / (2 * special.ndtri(0.75)))


def max_t(draws: Array, std_error: Array) -> Array:
    """Step 3: each draw's largest |R*| / SE. A quantile of these is the band's critical value."""
    largest = np.zeros(draws.shape[1])
    for row, factor in zip(draws, ratio(1.0, std_error), strict=True):
        np.maximum(largest, np.abs(row) * factor, out=largest)
    return largest


def collapsed(draws: Array, std_error: Array) -> Array:
    """The rows whose draws take so few values that their quartiles coincide."""
    return np.asarray(std_error < 1e-3 * np.sqrt(row_dots(draws, draws) / draws.shape[1]))


def _kernel(block: Block, scorer: Scorer | Differences, settings: Settings, draws: range) -> Array:
    total = np.zeros((*scorer.shape, len(draws)))
    for clusters in block.cluster_sets():
        (rows, *_), scores = zip(*scorer.scores(clusters), strict=True)
        if len(rows):
            stacked = scores[0] if len(scores) == 1 else np.vstack(scores)
            sums = multiplied_sums(stacked, clusters.ids, settings.multiplier, settings.seed, draws)
            total[:, rows] += sums.reshape(len(scores), len(rows), len(draws))
    return total

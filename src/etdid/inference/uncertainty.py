"""The joint sampling error of a table's rows, by each of the three kinds of inference."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from etdid import limits
from etdid.arrays import Array, Sums, ratio, row_dots
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample
from etdid.inference.borrowing import Borrowed
from etdid.inference.contrasts import Contrast, Differences
from etdid.inference.freedom import degrees_of_freedom
from etdid.inference.multipliers import multiplied_sums

_DRAW_ENTRIES = 4_000_000


@dataclass(frozen=True)
class Settings:
    """How to make inference. `seed` is always a number, so that every table of a fit agrees."""

    kind: str
    multiplier: str
    n_boot: int
    seed: int

    def generator(self, *stream: int) -> np.random.Generator:
        """An independent random stream for one purpose."""
        return np.random.Generator(np.random.SFC64([self.seed, *stream]))


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors and degrees of freedom, with a covariance or else the bootstrap's draws."""

    settings: Settings
    std_error: Array
    df: Array
    matrix: Array  # (rows, rows), or (rows, draws) under the bootstrap
    borrows: Array
    refusals: Array  # why a row can have no interval, or ""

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
        chosen = {
            name: getattr(self, name)[rows] for name in ("std_error", "df", "borrows", "refusals")
        }
        return replace(self, matrix=matrix, **chosen)


def measure(
    sample: Sample, contrast: Contrast | Differences, settings: Settings, borrowed: Borrowed | None
) -> Uncertainty:
    """Sum the scores' cross-products, or their bootstrap draws, and add what is borrowed."""
    size = len(contrast)
    df, borrows = np.full(size, np.inf), np.zeros(size, dtype=bool)
    refusals = np.full(size, "", dtype=object)
    if settings.kind == "bootstrap":
        matrix = _bootstrap(sample, contrast, settings, borrowed)
        # Procedure 4.1: the interquartile range, rescaled by the normal's.
        std_error = _interquartile_ranges(matrix) / (2 * special.ndtri(0.75))
        collapsed = std_error < 1e-3 * np.sqrt(row_dots(matrix, matrix) / settings.n_boot)
        refusals[collapsed] = "no interval: too few clusters for the bootstrap's quartiles"
    else:
        sums = sample.blocks.total("Scores", _products, contrast, settings.kind == "adjusted")
        matrix, df = sums["products"], degrees_of_freedom(sums["powers"])
        if borrowed:
            matrix[np.ix_(borrowed.rows, borrowed.rows)] += borrowed.root @ borrowed.root.T
        std_error = np.sqrt(np.diag(matrix))
    if borrowed:
        rows = borrowed.rows
        borrows[rows] = True
        refusals[rows[borrowed.unfunded]] = "no interval: a lone mover, and no residuals to borrow"
        if settings.kind == "adjusted":
            part = ratio(row_dots(borrowed.root, borrowed.root), std_error[rows] ** 2)
            df[rows] = 1 / np.maximum(part / borrowed.df + (1 - part) / df[rows], 1e-12)
    return Uncertainty(settings, std_error, df, matrix, borrows, refusals)


def _products(block: Block, contrast: Contrast | Differences, adjusted: bool) -> Sums:
    products, powers = np.zeros((len(contrast), len(contrast))), np.zeros((3, len(contrast)))
    for sheet in block.sheets():
        (rows, scores), sums = contrast.scores(sheet, adjusted)
        products[np.ix_(rows, rows)] += scores @ scores.T
        powers += sums
    return {"products": products, "powers": powers}


def _bootstrap(
    sample: Sample, contrast: Contrast | Differences, settings: Settings, borrowed: Borrowed | None
) -> Array:
    if len(contrast) * settings.n_boot > limits.CELLS_TIMES_BOOTSTRAP_DRAWS:
        raise EtdidError(
            f"{settings.n_boot:,} bootstrap draws of {len(contrast):,} cells would not fit in "
            'memory. Lower n_boot, or use inference="analytic", which keeps no draws.'
        )
    out = np.empty((len(contrast), settings.n_boot))
    step = 2 * int(np.clip(_DRAW_ENTRIES // len(contrast) // 2, 512, 4_096))
    rng = settings.generator(1)
    for start in range(0, settings.n_boot, step):
        draws = range(start, min(start + step, settings.n_boot))
        part = out[:, draws.start : draws.stop]
        part[:] = sample.blocks.total("Bootstrap", _draws, contrast, settings, draws)["draws"]
        if borrowed:
            noise = rng.standard_normal((borrowed.root.shape[1], len(draws)))
            part[borrowed.rows] += borrowed.root @ noise
    return out


def _draws(
    block: Block, contrast: Contrast | Differences, settings: Settings, draws: range
) -> Sums:
    total = np.zeros((len(contrast), len(draws)))
    for sheet in block.sheets():
        rows, scores = contrast.scores(sheet, adjusted=False)[0]
        if len(rows):
            total[rows] += multiplied_sums(
                scores, sheet.ids, settings.multiplier, settings.seed, draws
            )
    return {"draws": total}


def _interquartile_ranges(draws: Array) -> Array:
    step = max(1, _DRAW_ENTRIES // draws.shape[1])
    parts = (draws[i : i + step] for i in range(0, len(draws), step))
    return np.concatenate([np.diff(np.quantile(p, [0.25, 0.75], axis=1), axis=0)[0] for p in parts])

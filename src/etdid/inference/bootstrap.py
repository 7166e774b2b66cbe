"""The paper's Procedure 4.1, the multiplier bootstrap.

Bootstrap multipliers that depend only on the seed, the unit's id and the draw's number.

Each id has its own SplitMix64 stream, so row order, threads and partitions change no draw.
"""

import numpy as np
import pandas as pd
from scipy import special

from etdid import limits
from etdid.engine import Array, ratio, row_dots
from etdid.engine.arrays import cholesky, times
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block
from etdid.inference.score_based import ScoreBased
from etdid.inference.scores import Terms, cluster_scores
from etdid.inference.uncertainty import Draws, InferenceOptions, Uncertainty, is_long
from etdid.panel.values import id_keys

MULTIPLIERS = ("mammen", "rademacher", "normal", "webb")

_GOLDEN = (5**0.5 + 1) / 2
# The low value, the high value, and the probability of the high one.
_TWO_POINT = {"mammen": (1 - _GOLDEN, _GOLDEN, 1 - _GOLDEN / 5**0.5), "rademacher": (-1, 1, 0.5)}
_WEBB = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_UNITS, _DRAWS = 256, 512


def multiplied_sums(scores: Array, ids: pd.Index, kind: str, seed: int, draws: range) -> Array:
    """sum_i V_ib * scores[:, i] for each draw b, as (rows, draws). `draws` starts even."""
    keys = _mix(id_keys(ids) ^ np.uint64(seed))
    out = np.zeros((len(scores), len(draws)))
    for first in range(0, len(draws), _DRAWS):
        part = draws[first : first + _DRAWS]
        steps = np.arange(part.start // 2 + 1, (part.stop + 1) // 2 + 1, dtype=np.uint64) * _GAMMA
        total = np.zeros((len(scores), 2 * len(steps)))
        for start in range(0, len(keys), _UNITS):
            bits = _mix(keys[start : start + _UNITS, None] + steps).view(np.uint32)
            total += scores[:, start : start + _UNITS] @ _variates(bits, kind)
        out[:, first : first + len(part)] = total[:, : len(part)]
    if kind in _TWO_POINT:
        low, high, _ = _TWO_POINT[kind]
        out *= high - low
        out += low * scores.sum(axis=1, keepdims=True)
    return out


def _variates(bits: Array, kind: str) -> Array:
    """Multipliers from uniform 32-bit integers; for two-point kinds, whether each is high."""
    if kind in _TWO_POINT:
        return np.asarray((bits < np.uint32(round(_TWO_POINT[kind][2] * 2**32))).astype(float))
    if kind == "webb":
        return _WEBB.take(bits // np.uint32(2**32 // 6 + 1))
    return np.asarray(special.ndtri((bits + 0.5) / 2**32))


def _mix(state: Array) -> Array:
    scratch = np.empty_like(state)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= np.right_shift(state, np.uint64(shift), out=scratch)
        state *= np.uint64(factor)
    state ^= np.right_shift(state, np.uint64(31), out=scratch)
    return state


_DRAW_ENTRIES = 4_000_000
_COLLAPSED = "no interval: too few clusters for the bootstrap's quartiles"


class Bootstrap(ScoreBased):
    """Draw R* = the sum over clusters of a random multiplier times the cluster's score.

    A standard error is the interquartile range of R*, over that of the standard normal. The band's
    critical value is a quantile of the largest |R*| / SE, which `bands.draw_maxima` finds.
    """

    name = "bootstrap"
    measures_at_once = is_linear = takes_multipliers = True

    def describe(self) -> str:
        settings = self.settings
        draws = f"{settings.n_boot:,} {settings.multiplier.capitalize()} draws"
        return f"the paper's Procedure 4.1; {draws}"

    def from_scores(self, terms: Terms) -> Uncertainty:
        draws = self._draw(terms)
        std_error = _standard_errors(draws)
        unseen = self.unseen(terms, joint=not is_long(len(draws)))
        if unseen is None:
            return self._uncertainty(std_error, draws)
        variance = _add_noise(draws, unseen, self.settings.generator(1))
        std_error = np.sqrt(std_error**2 + variance)
        return self._uncertainty(std_error, draws, ratio(variance, std_error**2))

    def combined(self, parent: Uncertainty, weights: Array) -> Uncertainty | None:
        if np.any(parent.unseen_share) or not isinstance(parent.joint, Draws):
            return None
        draws = weights @ parent.joint.draws
        return self._uncertainty(_standard_errors(draws), draws)

    def _draw(self, terms: Terms) -> Array:
        """Step 1: R*, as (rows, draws)."""
        size, n_boot = len(terms[0].row_weights), self.settings.n_boot
        if size * n_boot > limits.CELLS_TIMES_BOOTSTRAP_DRAWS:
            raise EtdidError(
                f"{n_boot:,} bootstrap draws of {size:,} cells would not fit in "
                'memory. Lower n_boot, or use inference="analytic", which keeps no draws.'
            )
        out, blocks = np.empty((size, n_boot)), self.fitted.sample.blocks
        step = 2 * int(np.clip(_DRAW_ENTRIES // size // 2, 512, 4_096))
        for start in range(0, n_boot, step):
            draws = range(start, min(start + step, n_boot))
            out[:, start : draws.stop] = blocks.total(
                "Bootstrap", _kernel, terms, self.settings, draws
            )
        return out

    def _uncertainty(
        self, std_error: Array, draws: Array, unseen_share: Array | None = None
    ) -> Uncertainty:
        # Draws that take very few values can have quartiles that coincide.
        collapsed = std_error < 1e-3 * np.sqrt(row_dots(draws, draws) / draws.shape[1])
        withheld, df = np.where(collapsed, _COLLAPSED, ""), np.full(len(draws), np.inf)
        return Uncertainty(std_error, df, Draws(draws), self.settings, withheld, unseen_share)


def _standard_errors(draws: Array) -> Array:
    """Step 2: the interquartile range of R*, over that of the standard normal."""
    step = max(1, _DRAW_ENTRIES // draws.shape[1])
    parts = (draws[i : i + step] for i in range(0, len(draws), step))
    low, high = np.hstack([np.quantile(part, [0.25, 0.75], axis=1) for part in parts])
    return np.asarray((high - low) / (2 * special.ndtri(0.75)))


def _add_noise(draws: Array, unseen: Array, rng: np.random.Generator) -> Array:
    """Add normal noise to the draws in place, and return its variance in each row.

    `unseen` is its covariance, or in a long table only the variances.
    """
    variance = unseen if unseen.ndim == 1 else np.diag(unseen)
    rows = np.flatnonzero(variance)
    noise = rng.standard_normal((len(rows), draws.shape[1]))
    if unseen.ndim == 1:
        draws[rows] += noise * np.sqrt(variance[rows, None])
    else:
        draws[rows] += times(cholesky(unseen[np.ix_(rows, rows)]), noise, lower=True)
    return variance


def _kernel(block: Block, terms: Terms, settings: InferenceOptions, draws: range) -> Array:
    total = np.zeros((len(terms[0].row_weights), len(draws)))
    for clusters in block.cluster_sets():
        rows, scores = cluster_scores(clusters, terms)
        if len(rows):
            ids, kind = clusters.ids, settings.multiplier
            total[rows] += multiplied_sums(scores, ids, kind, settings.seed, draws)
    return total

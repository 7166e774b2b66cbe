"""Bootstrap multipliers that depend only on the seed, the unit's id and the draw's number.

Each id has its own SplitMix64 stream, so row order, threads and partitions change no draw.
"""

import numpy as np
import pandas as pd
from scipy import special

from etdid.engine import Array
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

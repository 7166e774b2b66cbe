"""Small matrix work, done for every cell at once."""

import numpy as np

from etdid.engine import Array, ratio

_REDUNDANT = 1e-10
_RIDGE = 1e-14


def _unit_diagonal(grams: Array, keep: Array) -> tuple[Array, Array]:
    """The kept columns' correlation form, with the identity elsewhere, and the scales used."""
    scale = ratio(keep, np.sqrt(np.abs(np.diagonal(grams, axis1=1, axis2=2))))
    scaled = grams * scale[:, :, None] * scale[:, None, :]
    index = np.arange(grams.shape[1])
    scaled[:, index, index] = 1 + _RIDGE
    return scaled, scale


def independent(grams: Array) -> Array:
    """Which columns of each Gram matrix are not combinations of the columns before them."""
    diagonal = np.diagonal(grams, axis1=1, axis2=2)
    keep = diagonal > 1e-24 * diagonal[:, :1]
    scaled, _ = _unit_diagonal(grams, keep)
    root = np.zeros_like(scaled)
    for j in range(grams.shape[1]):
        rest = scaled[:, j:, j] - (root[:, j:, :j] @ root[:, j, :j, None])[:, :, 0]
        keep[:, j] &= rest[:, 0] > _REDUNDANT
        root[:, j:, j] = rest * ratio(keep[:, j], np.sqrt(np.abs(rest[:, 0])))[:, None]
    return np.asarray(keep)


def inverses(grams: Array, keep: Array) -> Array:
    """The inverse of each matrix over its kept columns, with zeros elsewhere."""
    scaled, scale = _unit_diagonal(grams, keep)
    return np.asarray(np.linalg.inv(scaled) * scale[:, :, None] * scale[:, None, :])


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])

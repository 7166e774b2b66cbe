"""The small-sample correction: undo the shrinkage of residuals.

This is not in the paper. docs/inference.md derives it and gives its measured coverage.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from etdid.arrays import Array, ratio
from etdid.estimation.blocks import Pieces, Sheet, Tile
from etdid.estimation.effects import Effects
from etdid.estimation.grid import STAYERS, Grid

_FLOOR = 1e-6


def shrinkage(share: Array, concentration: Array) -> Array:
    """The standard deviation of a deviation from a weighted mean, relative to its error's.

    With shares w and equal variances, the deviation keeps 1 - 2 w + sum(w^2) of the variance.
    """
    kept = share * -2
    kept += 1 + concentration[:, None]
    if kept.min(initial=1) < _FLOOR:
        np.maximum(kept, _FLOOR, out=kept)
    return np.asarray(np.sqrt(kept, out=kept))


class Leverage(NamedTuple):
    """The stayers' place in their regression, with a row for each distinct set of stayers."""

    leads: Array  # a cell that has each set
    row: Array  # each cell's set
    weight: Array
    share: Array  # of the set's weight
    kept: Array  # the share of its variance that a cluster's mean residual keeps


def stayer_leverage(effects: Effects, sheet: Sheet, cells: Array) -> Leverage:
    """The leverage of each unit or cluster among the stayers of these cells."""
    grid = effects.steps.grid
    _, first, row = np.unique(grid.stayer_twin[cells], return_index=True, return_inverse=True)
    leads = cells[first]
    if sheet.clustered:
        wanted = np.isin(np.arange(len(grid)), leads)
        found, pieces = sheet.gather(STAYERS, partial(_weighted_columns, grid), wanted)
        sums = pieces["columns"][np.searchsorted(found, leads)]
        weight = sums[:, 0]
        leverage = ratio(((effects.inverse_gram[leads] @ sums) * sums).sum(axis=1), weight)
    else:
        tile = sheet.tiles[0]
        weight = tile.weights(grid, STAYERS, leads)
        leverage = tile.designs[0].quadratic(effects.inverse_gram[leads]) * weight
    share = weight / effects.weight[STAYERS, leads, None]
    others = ratio(effects.weight_concentration[leads, None] - share**2, share * (1 - share))
    kept = (1 - leverage) * (1 - leverage + leverage * others)
    return Leverage(
        leads, row, np.broadcast_to(weight, kept.shape), share, np.maximum(kept, _FLOOR)
    )


def _weighted_columns(grid: Grid, tile: Tile, cells: Array) -> Pieces:
    return {"columns": tile.weights(grid, STAYERS, cells)[:, None] * tile.designs[0].values}


def correct_stayers(effects: Effects, sheet: Sheet, cells: Array, pieces: Pieces) -> Array:
    """The stayers' scores, corrected for the regression's slopes and for the weighted mean."""
    score = pieces["score"]
    if effects.rank.max() > 1:
        leads, row, weight, share, kept = stayer_leverage(effects, sheet, cells)
        beyond_mean = shrinkage(share, effects.weight_concentration[leads]) / np.sqrt(kept)
        # Only the cluster's mean residual is shrunk by its leverage, so only that part grows.
        extra = ratio(beyond_mean - 1, weight)[row]
        extra *= pieces["residual"]
        extra *= pieces["load"]
        score -= extra
    score /= shrinkage(pieces["share"], effects.odds_concentration[cells])
    return score

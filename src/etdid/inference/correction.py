"""The small-sample correction: undo the shrinkage of residuals, and find degrees of freedom.

This is not in the paper. docs/inference.md derives it and gives its measured coverage.
"""

from functools import partial

import numpy as np

from etdid.arrays import Array, ratio
from etdid.estimation.blocks import Pieces, Sheet, Tile
from etdid.estimation.effects import Effects
from etdid.estimation.grid import STAYERS, Grid

_FLOOR = 1e-6
# Degrees of freedom match the statistic's tail near the root of this, between the usual
# pointwise and uniform critical values.
_TAIL = 6.0


def inflation(share: Array, concentration: Array) -> Array:
    """The factor that restores a deviation from a weighted mean to its error's variance.

    With shares w and equal variances, the deviation keeps 1 - 2 w + sum(w^2) of the variance.
    """
    kept = share * -2
    kept += 1 + concentration[:, None]
    np.maximum(kept, _FLOOR, out=kept)
    np.sqrt(kept, out=kept)
    return np.asarray(np.reciprocal(kept, out=kept))


def stayer_leverage(effects: Effects, sheet: Sheet, cells: Array) -> tuple[Array, Array, Array]:
    """Each cluster's weight among the stayers, and the variance that its mean residual keeps.

    Both have a row for each distinct set of stayers; the third array gives each cell's row.
    """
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
    return np.broadcast_to(weight, kept.shape), np.maximum(kept, _FLOOR), row


def _weighted_columns(grid: Grid, tile: Tile, cells: Array) -> Pieces:
    return {"columns": tile.weights(grid, STAYERS, cells)[:, None] * tile.designs[0].values}


def correct_stayers(effects: Effects, sheet: Sheet, cells: Array, pieces: Pieces) -> Array:
    """The stayers' scores, corrected for the regression's slopes and for the weighted mean."""
    score = pieces["score"]
    if effects.rank.max() > 1:
        weight, kept, row = stayer_leverage(effects, sheet, cells)
        leads = cells[np.unique(row, return_index=True)[1]]
        share = weight / effects.weight[STAYERS, leads, None]
        beyond_mean = 1 / (np.sqrt(kept) * inflation(share, effects.weight_concentration[leads]))
        # Only the cluster's mean residual is shrunk by its leverage, so only that part grows.
        extra = ratio(beyond_mean - 1, weight)[row]
        extra *= pieces["residual"]
        extra *= pieces["load"]
        score -= extra
    score *= inflation(pieces["share"], effects.odds_concentration[cells])
    return score


def degrees_of_freedom(powers: Array) -> Array:
    """Degrees of freedom from the first three power sums of a variance estimate's components.

    The estimate is taken to be a constant plus a scaled chi-square with the same three moments,
    and the result is the t distribution with the same tail. With n equal parts this is n - 1,
    like Satterthwaite's formula; where one part dominates it is larger, and closer to the truth.
    """
    first, second, third = np.where(powers[2] > 0, powers, 1.0)
    scale = third / (second * first)
    shortfall = second / first**2 / scale * _shortfall(_TAIL * scale)
    # Solve _shortfall(y) = shortfall for y = _TAIL / df. It is concave, so Newton rises to it.
    y = 2 * shortfall
    for _ in range(8):
        value = _shortfall(y)
        y -= (value - shortfall) * y / (y / (1 + y) - value)
    return np.where(powers[2] > 0, np.maximum(_TAIL / y, 1.0), np.inf)


def _shortfall(y: Array) -> Array:
    """1 - log(1 + y) / y, by its series where that difference would lose its digits."""
    return np.where(y < 1e-4, y * (1 / 2 - y * (1 / 3 - y / 4)), 1 - np.log1p(y) / y)

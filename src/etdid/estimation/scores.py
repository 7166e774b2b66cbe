"""Each unit's contribution to the error of each cell's estimate, first steps included."""

import numpy as np

from etdid.arrays import Array
from etdid.estimation.blocks import Pieces, Tile
from etdid.estimation.effects import Effects
from etdid.estimation.grid import MOVERS, STAYERS
from etdid.estimation.links import LINKS


def mover_scores(effects: Effects, tile: Tile, cells: Array) -> Pieces:
    """The movers' `score`, and their `share` of each cell's mover weight."""
    steps = effects.steps
    scale = 1 / effects.weight[MOVERS, cells, None]
    weight = tile.weights(steps.grid, MOVERS, cells)
    score = steps.residuals(tile, cells, less=effects.residual_means[MOVERS])
    score *= scale
    if effects.feedback.any():
        slope = LINKS[steps.link].odds(-steps.index(tile, cells))[1]
        slope *= effects.feedback[cells] @ tile.designs[-1].values
        score -= slope
    if not tile.is_plain(MOVERS):
        score *= weight
    return {"score": score, "share": weight * scale}


def stayer_scores(effects: Effects, tile: Tile, cells: Array) -> Pieces:
    """The stayers' `score`, `share` of the odds, `load` in the estimate and weighted `residual`."""
    steps = effects.steps
    share, score, _ = steps.odds(tile, cells)
    share *= 1 / effects.total_odds[cells, None]
    residual = steps.residuals(tile, cells)
    load = effects.imbalance[cells] @ tile.designs[0].values
    load += share
    score *= effects.feedback[cells] @ tile.designs[-1].values
    scratch = load * residual
    score -= scratch
    score += np.multiply(share, effects.residual_means[STAYERS, cells, None], out=scratch)
    pieces = {"score": score, "share": share, "load": load, "residual": residual}
    if not tile.is_plain(STAYERS):
        weight = tile.weights(steps.grid, STAYERS, cells)
        for piece in pieces.values():
            piece *= weight
    return pieces

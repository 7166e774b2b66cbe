"""Count the distinct units and clusters behind some cells."""

from dataclasses import dataclass

import numpy as np

from etdid.arrays import Array, Sums
from etdid.estimation.blocks import Block, Tile
from etdid.estimation.effects import FirstSteps
from etdid.estimation.grid import MOVERS, STAYERS
from etdid.estimation.sample import Sample


@dataclass(frozen=True)
class Headcount:
    """A unit can be a stayer in one cell and a mover in another, and counts once among `units`."""

    units: int
    movers: int
    stayers: int
    clusters: int


def count_heads(sample: Sample, steps: FirstSteps, chosen: Array) -> Headcount:
    """The units that carry weight in at least one of the chosen cells."""
    return Headcount(*sample.blocks.total("Counts", _kernel, steps, chosen)["counts"].tolist())


def counted(steps: FirstSteps, tile: Tile, role: int, cells: Array) -> Array:
    """`Tile.members`, less the stayers who are trimmed."""
    members = tile.members(steps.grid, role, cells)
    if role == STAYERS and steps.trim is not None:
        return np.asarray(members & (steps.odds(tile, cells)[0] > 0))
    return members


def _kernel(block: Block, steps: FirstSteps, chosen: Array) -> Sums:
    counts, clusters = np.zeros(4, dtype=int), set()
    for tile in block.tiles:
        has_role = np.zeros((2, len(tile)), dtype=bool)
        for role in (MOVERS, STAYERS):
            cells = tile.cells[role][chosen[tile.cells[role]]]
            if len(cells):
                has_role[role] = counted(steps, tile, role, cells).any(axis=0)
        used = has_role.any(axis=0)
        counts[:3] += [used.sum(), *has_role.sum(axis=1)]
        if tile.cluster is not None:
            clusters.update(tile.cluster[used].tolist())
    counts[3] = counts[0] if block.clusters is None else len(clusters)
    return {"counts": counts}

"""The distinct units in each row of an aggregate, however many of its cells they are in."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from etdid.engine import Array, Record, row_counts
from etdid.estimation.blocks import MOVERS, ROLES, Block
from etdid.estimation.blocks.tile import Tile
from etdid.estimation.first_steps import FirstSteps
from etdid.estimation.sample import Sample
from etdid.inference.rows import combine


@dataclass(frozen=True)
class Members(Record):
    """Sums over each row's distinct units."""

    counts: Array  # by role and row
    mover_weight: Array


def count_members(sample: Sample, steps: FirstSteps, members: sparse.csc_array) -> Members:
    """`members` marks the cells of each row."""
    return sample.blocks.total("Counts", _kernel, steps, members, light=True)


def in_rows(tile: Tile, role: int, steps: FirstSteps, members: sparse.csc_array) -> Array:
    """Whether each unit has the role in some cell of each row, as (rows, units).

    It has a single column if that serves for every unit.
    """
    alike = tile.roles[role].full.all() and steps.trim is None
    found = np.zeros((members.shape[0], 1 if alike else len(tile)), dtype=bool)
    for side in tile.sides(role, np.diff(members.indptr) > 0):
        counted = steps.counted(side)[:, : found.shape[1]]
        if len(counted) == 1:
            found[combine(members, side.cells, np.ones((1, 1)))[0]] |= counted
        else:
            rows, times = combine(members, side.cells, counted * 1.0)
            found[rows] |= times > 0
    return found


def _kernel(block: Block, steps: FirstSteps, members: sparse.csc_array) -> Members:
    sums = Members(np.zeros((2, members.shape[0]), dtype=int), np.zeros(members.shape[0]))
    for tile in block.tiles:
        for role in ROLES:
            found = in_rows(tile, role, steps, members)
            sums.counts[role] += row_counts(found) * (len(tile) // found.shape[1])
            if role == MOVERS:
                weights = tile.unit_weights().reshape(found.shape[1], -1).sum(axis=1)
                sums.mover_weight[:] += found @ weights
    return sums

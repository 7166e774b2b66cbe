"""The distinct units and clusters in each row of an aggregate, however many cells they are in.

Count the distinct units and clusters behind some cells.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from etdid.engine import Array, Blocks, Record, Shards, row_counts
from etdid.engine.sparse_rows import RowSum, combine
from etdid.estimation.blocks import MOVERS, ROLES, Block, Side
from etdid.estimation.blocks.tiles import Tile


@dataclass(frozen=True)
class Headcount(Record):
    """A unit can be a stayer in one cell and a mover in another, and counts once among `units`."""

    units: int
    movers: int
    stayers: int
    clusters: int


def count_heads(
    blocks: Shards[list[Block]],
    wanted: Array | None = None,
    counted: Callable[[Side], Array] = Side.members,
) -> Headcount:
    """The units that are `counted` in at least one of the `wanted` cells."""
    return blocks.total("Counts", _kernel, wanted, counted, light=True)


def roles_held(
    tile: Tile, wanted: Array | None = None, counted: Callable[[Side], Array] = Side.members
) -> Array:
    """Whether each unit is `counted` in each role in some `wanted` cell, as (roles, units)."""
    has_role = np.zeros((2, len(tile)), dtype=bool)
    for role in ROLES:
        for side in tile.sides(role, wanted):
            has_role[role] |= counted(side).any(axis=0)
    return has_role


def _kernel(block: Block, wanted: Array | None, counted: Callable[[Side], Array]) -> Headcount:
    counts, clusters = np.zeros(3, dtype=int), set()
    for tile in block.tiles:
        has_role = roles_held(tile, wanted, counted)
        used = has_role.any(axis=0)
        counts += [np.count_nonzero(units) for units in (used, *has_role)]
        if tile.cluster is not None:
            clusters.update(tile.cluster[used].tolist())
    units, movers, stayers = counts.tolist()
    return Headcount(units, movers, stayers, units if block.clusters is None else len(clusters))


@dataclass(frozen=True)
class Members(Record):
    """Sums over each row's distinct units."""

    counts: Array  # by role and row
    mover_weight: Array


def count_members(
    blocks: Blocks, members: sparse.csc_array, counted: Callable[[Side], Array] | None = None
) -> Members:
    """`members` marks the cells of each row. Stayers whom the `steps` trim are not counted."""
    return blocks.total("Counts", _unit_kernel, members, counted, light=True)


def count_mover_clusters(blocks: Blocks, members: sparse.csc_array) -> Array:
    """Return how many clusters hold a mover in some cell of each row of `members`."""
    return blocks.total("Counts", _cluster_kernel, members, light=True)


def in_rows(
    tile: Tile, role: int, members: sparse.csc_array, counted: Callable[[Side], Array] | None = None
) -> Array:
    """Whether each unit has the role in some cell of each row, as (rows, units).

    It has a single column if that serves for every unit.
    """
    alike = tile.roles[role].full.all() and counted is None
    found = np.zeros((members.shape[0], 1 if alike else len(tile)), dtype=bool)
    for side in tile.sides(role, np.diff(members.indptr) > 0):
        marks = (counted or Side.members)(side)[:, : found.shape[1]]
        if len(marks) == 1:
            found[combine(members, side.cells, np.ones((1, 1)))[0]] |= marks
        else:
            rows, times = combine(members, side.cells, marks * 1.0)
            found[rows] |= times > 0
    return found


def _unit_kernel(
    block: Block, members: sparse.csc_array, counted: Callable[[Side], Array] | None
) -> Members:
    sums = Members(np.zeros((2, members.shape[0]), dtype=int), np.zeros(members.shape[0]))
    for tile in block.tiles:
        for role in ROLES:
            found = in_rows(tile, role, members, counted)
            sums.counts[role] += row_counts(found) * (len(tile) // found.shape[1])
            if role == MOVERS:
                weights = tile.unit_weights().reshape(found.shape[1], -1).sum(axis=1)
                sums.mover_weight[:] += found @ weights
    return sums


def _cluster_kernel(block: Block, members: sparse.csc_array) -> Array:
    counts, wanted = np.zeros(members.shape[0], dtype=int), np.diff(members.indptr) > 0
    for clusters in block.cluster_sets():
        weights = RowSum(members.shape[0], len(clusters.ids))
        for found in clusters.sums(MOVERS, Side.weights, wanted):
            weights.add(*combine(members, *found))
        rows, weight = weights.total()
        counts[rows] += row_counts(weight)
    return counts

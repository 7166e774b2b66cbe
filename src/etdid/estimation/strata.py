"""Exact matching: number the strata, and find those that hold both movers and stayers."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etdid.engine import Array, Record, Shards
from etdid.estimation.blocks import MOVERS, ROLES, STAYERS, Block, Grid
from etdid.estimation.blocks.grid import NO_STRATUM
from etdid.panel.values import id_keys, joined_keys
from etdid.treatment.scheme import PanelWithPaths


def find_strata(mapped: Shards[PanelWithPaths]) -> Array:
    """The sorted keys of all the strata. Without within= or baselines there is one."""
    keys = np.unique(np.concatenate(mapped.collect(_distinct_keys)))
    return keys if len(keys) else np.zeros(1, dtype=np.uint64)


def number_strata(mapped: PanelWithPaths, strata: Array) -> Array:
    """Each unit's stratum, in one row or in one for each period."""
    keys, known = _keys(mapped)
    codes = np.searchsorted(strata, keys) if len(strata) > 1 else 0
    return np.where(known, codes, NO_STRATUM).astype(np.int32 if len(strata) > 1 else np.int8)


def _distinct_keys(mapped: PanelWithPaths) -> Array:
    keys, known = _keys(mapped)
    if keys.size == 1:
        return keys.ravel()
    return np.asarray(pd.unique(np.broadcast_to(keys, known.shape)[known]))


def _keys(mapped: PanelWithPaths) -> tuple[Array, Array]:
    """A hash of all that a unit is matched on, and whether that and its covariates are known."""
    panel, baselines = mapped.panel, mapped.baselines
    keys = np.zeros((1, 1), dtype=np.uint64) if panel.within is None else panel.within.T
    if baselines is None:
        return keys, panel.complete.T
    hashed = id_keys(pd.Index(np.nan_to_num(baselines).ravel())).reshape(baselines.shape)
    return joined_keys(keys, hashed), panel.complete.T & ~np.isnan(baselines)


@dataclass(frozen=True)
class SittingOut:
    """The movers who sit out each cell."""

    unmatched: Array  # whose stratum has no stayer
    incomplete: Array  # who lack a covariate in its base period
    weight: Array  # of them all

    @classmethod
    def nobody(cls, n_cells: int) -> "SittingOut":
        """Where there is nothing to match on."""
        return cls(np.zeros(n_cells, dtype=int), np.zeros(n_cells, dtype=int), np.zeros(n_cells))

    @property
    def units(self) -> Array:
        """How many there are."""
        return np.asarray(self.unmatched + self.incomplete)


@dataclass(frozen=True)
class _Census(Record):
    """By cell and stratum, with NO_STRATUM last."""

    units: Array  # by role first
    mover_weight: Array


def match(
    blocks: Shards[list[Block]], grid: Grid, n_strata: int
) -> tuple[Shards[list[Block]], Grid, SittingOut]:
    """Give a role in a cell only to units whose stratum holds both roles there."""
    census = blocks.total("Matching", _kernel, grid, n_strata)
    movers, stayers = (census.units[role][grid.twins[role]] for role in ROLES)
    matched = (movers > 0) & (stayers > 0)
    if n_strata == 1:  # Then a cell without stayers fails as such, and keeps its movers.
        matched[:] = True
    matched[:, NO_STRATUM] = False
    weight = np.where(matched, 0, census.mover_weight[grid.twins[MOVERS]]).sum(axis=1)
    left = np.where(matched, 0, movers).astype(int)
    grid = grid.with_matches(matched)
    return (
        regrid(blocks, grid),
        grid,
        SittingOut(left[:, :-1].sum(axis=1), left[:, -1], weight),
    )


def _kernel(block: Block, grid: Grid, n_strata: int) -> _Census:
    shape = (len(grid), n_strata + 1)
    census = _Census(np.zeros((2, *shape)), np.zeros(shape))
    for role in (MOVERS, STAYERS):
        for side in block.sides(role, grid.leads(role)):
            stratum = side.tile.traits.stratum[side.reading] % shape[1]
            rows, units = np.nonzero(members := side.members())
            places, size = rows * shape[1] + stratum[units], len(members) * shape[1]
            census.units[role, side.cells] += np.bincount(places, None, size).reshape(-1, shape[1])
            if role == MOVERS:
                weight = np.bincount(places, side.tile.unit_weights()[units], size)
                census.mover_weight[side.cells] += weight.reshape(-1, shape[1])
    return census


def regrid(blocks: Shards[list[Block]], grid: Grid) -> Shards[list[Block]]:
    """The same blocks, with their roles in another grid."""
    return blocks.map(_reassign, grid)


def _reassign(blocks: list[Block], grid: Grid) -> list[Block]:
    return [replace(block, tiles=tuple(tile.on(grid) for tile in block.tiles)) for block in blocks]

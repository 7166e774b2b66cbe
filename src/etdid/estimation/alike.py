"""Find out whether two fits rest on the same data, and subtract one's outcome from the other's."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from etdid.engine import Array
from etdid.estimation.blocks import Block
from etdid.estimation.blocks.tile import Tile
from etdid.estimation.sample import Sample, with_blocks
from etdid.estimation.strata import regrid
from etdid.panel.values import id_keys


def alike(first: Sample, second: Sample) -> tuple[bool, bool]:
    """Return whether two samples agree in all but the outcome, and whether in that too."""
    if first is second:
        return True, True
    if _layout(first) != _layout(second):
        return False, False
    one, other = (sample.blocks.collect(_digests) for sample in (first, second))
    same_design = [design for design, _ in one] == [design for design, _ in other]
    return same_design, one == other


def outcome_difference(first: Sample, second: Sample) -> Sample:
    """Return the first sample, with the second's outcome subtracted from its own.

    The two must be `alike` in all but their outcomes.
    """
    blocks = first.blocks.paired(_subtract, second.blocks)
    largest = first.largest_outcome + second.largest_outcome
    grid = first.grid.without_matches()
    return with_blocks(replace(first, largest_outcome=largest), regrid(blocks, grid), grid)


def _layout(sample: Sample) -> tuple[object, ...]:
    """What can be compared without a pass over the data."""
    cells, rule = _digest(sample.grid.cells.columns()), sample.grid.rule
    return type(sample.blocks), cells, rule.describe(), sample.heads, sample.n_strata


def _digests(blocks: list[Block]) -> tuple[bytes, bytes]:
    tiles = [tile for block in blocks for tile in block.tiles]
    clusters = [id_keys(block.clusters) for block in blocks if block.clusters is not None]
    design = _digest([*clusters, *(part for tile in tiles for part in _design(tile))])
    return design, _digest(tile.outcome for tile in tiles)


def _design(tile: Tile) -> Iterable[Array | None]:
    traits = tile.traits
    yield from (id_keys(tile.units), tile.cluster, tile.weight, tile.treatment)
    yield from (traits.paths.codes, traits.seen, traits.stratum, traits.may_stay)
    yield from (columns.values for models in tile.designs for columns in models)


def _digest(arrays: Iterable[Array | None]) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(b"none" if array is None else np.ascontiguousarray(array).data)
    return digest.digest()


def _subtract(blocks: list[Block], others: list[Block]) -> list[Block]:
    def subtracted(tile: Tile, other: Tile) -> Tile:
        return replace(tile, outcome=tile.outcome - other.outcome)

    return [
        replace(block, tiles=tuple(map(subtracted, block.tiles, other.tiles)))
        for block, other in zip(blocks, others, strict=True)
    ]

"""Find out whether two fits rest on the same data, and subtract one's outcome from the other's.

The sample as blocks, with the sums that every method starts from.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from etdid import limits
from etdid.engine import Array, Record, Shards, merged_by, total
from etdid.errors import EtdidError
from etdid.estimation.basis import Basis, ColumnSums, make_basis, triangles
from etdid.estimation.blocks import MOVERS, Block, Grid
from etdid.estimation.blocks.cutting import Units, make_blocks
from etdid.estimation.blocks.grid import make_grid
from etdid.estimation.blocks.sums import Moments, sum_moments
from etdid.estimation.blocks.tiles import Tile
from etdid.estimation.counts import Headcount, count_heads
from etdid.estimation.models import PerModel
from etdid.estimation.strata import SittingOut, find_strata, match, number_strata, regrid
from etdid.panel.design import Design
from etdid.panel.tally import Tally
from etdid.panel.values import id_keys
from etdid.treatment.cells import Cells
from etdid.treatment.scheme import PanelWithPaths, Scheme

_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class Sample:
    """`headcount` counts the units in any cell."""

    blocks: Shards[list[Block]]
    grid: Grid
    designs: PerModel[Design]
    bases: PerModel[Basis]
    moments: Moments
    headcount: Headcount
    sitting_out: SittingOut
    n_strata: int
    clustered: bool
    weighted: bool
    by_base: bool  # whether covariates are read in each cell's base period
    largest_outcome: float  # its largest absolute value, which sets the round-off

    @property
    def has_movers(self) -> Array:
        """Whether each cell has movers, even if they all sit out. Those cells get a row."""
        return np.asarray(self.moments.units[MOVERS] + self.sitting_out.units > 0)

    @property
    def sampled(self) -> str:
        """The word for what is sampled independently."""
        return "cluster" if self.clustered else "unit"

    def round_off(self) -> float:
        """The size below which a change in the outcome cannot be told from rounding error."""
        return _ROUND_OFF * self.largest_outcome

    @property
    def stratified(self) -> bool:
        """Whether there is more than one stratum."""
        return self.n_strata > 1


@dataclass(frozen=True)
class _Survey(Record):
    columns: PerModel[ColumnSums]
    units: int
    weight: float
    weighted: bool = merged_by(max)
    largest_outcome: float = merged_by(max)


def make_sample(
    mapped: Shards[PanelWithPaths],
    scheme: Scheme,
    cells: Cells,
    tally: Tally,
    designs: PerModel[Design],
    clustered: bool,
) -> Sample:
    """Build the covariates, cut the shards into blocks, match, and take the first sums."""
    strata = find_strata(mapped)
    _check_size(len(cells), max(len(design.names) for design in designs), len(strata))
    units = mapped.map(_units, scheme.survey.levels, designs, strata)
    survey = total(units.collect(_survey))
    by_base, varies = units.collect(_shape)[0]
    bases = survey.columns.map(make_basis, total(units.collect(_triangles, survey.columns)))
    grid = make_grid(cells, scheme, tally, varies)
    blocks = units.map(make_blocks, grid, bases, survey.weight / survey.units)
    del units  # So that Dask's workers can free it.
    sums = _first_sums(blocks, grid, designs, len(strata), by_base)
    return Sample(
        **sums._asdict(),
        designs=designs,
        bases=bases,
        n_strata=len(strata),
        clustered=clustered,
        weighted=survey.weighted,
        by_base=by_base,
        largest_outcome=survey.largest_outcome,
    )


def with_cells(sample: Sample, scheme: Scheme, cells: Cells, tally: Tally) -> Sample:
    """Return the sample of the same units in other cells."""
    grid = make_grid(cells, scheme, tally, sample.grid.by_base)
    return with_blocks(sample, regrid(sample.blocks, grid), grid)


def with_blocks(sample: Sample, blocks: Shards[list[Block]], grid: Grid) -> Sample:
    """Return the sample with other blocks, whose roles are those of `grid` before any matching."""
    sums = _first_sums(blocks, grid, sample.designs, sample.n_strata, sample.by_base)
    return replace(sample, **sums._asdict())


class _FirstSums(NamedTuple):
    """The fields of `Sample` that depend on who has which role."""

    blocks: Shards[list[Block]]
    grid: Grid
    moments: Moments
    headcount: Headcount
    sitting_out: SittingOut


def _first_sums(
    blocks: Shards[list[Block]],
    grid: Grid,
    designs: PerModel[Design],
    n_strata: int,
    by_base: bool,
) -> _FirstSums:
    sitting_out = SittingOut.nobody(len(grid))
    if by_base or n_strata > 1:
        blocks, grid, sitting_out = match(blocks, grid, n_strata)
    widths = designs.map(lambda design: len(design.names))
    moments = sum_moments(blocks, grid, widths, n_strata)
    return _FirstSums(blocks, grid, moments, count_heads(blocks), sitting_out)


def _check_size(n_cells: int, width: int, n_strata: int) -> None:
    if n_cells * width**2 > limits.CELLS_TIMES_SQUARED_COLUMNS:
        raise EtdidError(
            f"{n_cells:,} cells with {width:,} covariate columns each would not fit in "
            "memory. Use fewer covariates, or fewer cells (window, cap, bins or cells)."
        )
    if n_cells * n_strata * width > limits.CELLS_TIMES_STRATA_TIMES_COLUMNS:
        raise EtdidError(
            f"{n_cells:,} cells with {n_strata:,} strata each would not fit in memory. Round a "
            "continuous treatment, use coarser within= columns, or ask for fewer cells (window)."
        )


def _units(
    mapped: PanelWithPaths, levels: Array, designs: PerModel[Design], strata: Array
) -> Units:
    panel = mapped.panel
    matrices = designs.map(lambda design: design.matrix(panel))
    for matrix in matrices:
        matrix[:, ~panel.complete.ravel()] = 0
    paths, stratum = mapped.paths.recoded(levels), number_strata(mapped, strata)
    return Units(panel, paths, mapped.may_stay, matrices, stratum, len(strata))


def _shape(units: Units) -> tuple[bool, bool]:
    """The outcomes' count, and whether covariates, and they or strata, depend on the base."""
    return units.panel.complete.shape[1] > 1, len(units.stratum) > 1


def _survey(units: Units) -> _Survey:
    weight, count = units.panel.weight, len(units.panel.units)
    summed = count if weight is None else float(np.sum(weight))
    outcome = units.panel.outcome
    largest = max(
        np.fmax.reduce(outcome, None, initial=0), -np.fmin.reduce(outcome, None, initial=0)
    )
    columns = units.designs.map(ColumnSums.of)
    return _Survey(columns, count, summed, weight is not None, float(largest))


def _triangles(units: Units, sums: PerModel[ColumnSums]) -> PerModel[list[Array]]:
    return units.designs.map(triangles, sums)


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
    return type(sample.blocks), cells, rule.describe(), sample.headcount, sample.n_strata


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

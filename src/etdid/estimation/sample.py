"""The sample as blocks, with the sums that every method starts from."""

from dataclasses import dataclass

import numpy as np

from etdid import limits
from etdid.engine import Array, Record, Shards, total
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block, Grid
from etdid.estimation.blocks.basis import Basis, ColumnSums, make_basis, triangles
from etdid.estimation.blocks.cutting import Units, make_blocks
from etdid.estimation.headcount import Headcount
from etdid.estimation.models import Models
from etdid.estimation.moments import Moments
from etdid.panel.design import Design
from etdid.treatment.scheme import Mapped


@dataclass(frozen=True)
class Sample:
    """`heads` counts the units that enter any cell."""

    blocks: Shards[list[Block]]
    grid: Grid
    designs: Models[Design]
    bases: Models[Basis]
    moments: Moments
    heads: Headcount
    clustered: bool


@dataclass(frozen=True)
class _Scales(Record):
    columns: Models[ColumnSums]
    weight: float


def cut_blocks(
    mapped: Shards[Mapped], levels: Array, grid: Grid, designs: Models[Design]
) -> tuple[Shards[list[Block]], Models[Basis]]:
    """Build the covariates, choose their bases, and cut the shards into blocks."""
    width = max(len(design.names) for design in designs)
    if len(grid) * width**2 > limits.CELLS_TIMES_SQUARED_COLUMNS:
        raise EtdidError(
            f"{len(grid):,} cells with {width:,} covariate columns each would not fit in "
            "memory. Use fewer covariates, or fewer cells (window, cap, bins or cells)."
        )
    units = mapped.map(_units, levels, designs)
    scales = total(units.collect(_scales))
    bases = scales.columns.map(make_basis, total(units.collect(_triangles, scales.columns)))
    mean_weight = scales.weight / scales.columns.outcome.n_units
    return units.map(make_blocks, grid, bases, mean_weight), bases


def _units(mapped: Mapped, levels: Array, designs: Models[Design]) -> Units:
    matrices = designs.map(lambda design: design.matrix(mapped.panel))
    return Units(mapped.panel, mapped.paths.recoded(levels), matrices)


def _scales(units: Units) -> _Scales:
    weight = units.panel.weight
    summed = len(units.panel.units) if weight is None else float(np.sum(weight))
    return _Scales(units.designs.map(ColumnSums.of), summed)


def _triangles(units: Units, sums: Models[ColumnSums]) -> Models[list[Array]]:
    return units.designs.map(triangles, sums)

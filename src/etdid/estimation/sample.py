"""The sample as blocks, with the sums that every method starts from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from etdid import limits
from etdid.arrays import Array, Sums, merge
from etdid.data.design import Design, Term
from etdid.data.shards import Shards
from etdid.errors import EtdidError
from etdid.estimation.basis import Basis, column_sums, dense_columns, make_basis, triangles
from etdid.estimation.cutting import Units, make_blocks
from etdid.estimation.grid import Grid
from etdid.estimation.moments import Moments
from etdid.treatment.mapped import Mapped


@dataclass(frozen=True)
class Sample:
    """`names` and `bases` describe the outcome model first and the propensity model last."""

    blocks: Shards
    grid: Grid
    names: tuple[list[str], ...]
    terms: tuple[tuple[Term, ...], ...]
    bases: tuple[Basis, ...]
    moments: Moments
    clustered: bool


def cut_blocks(
    mapped: Shards, levels: Array, grid: Grid, designs: Sequence[tuple[Design, list[str]]]
) -> tuple[Shards, tuple[Basis, ...]]:
    """Build the covariates, choose their bases, and cut the shards into blocks."""
    width = max(len(names) for _, names in designs)
    if len(grid) * width**2 > limits.CELLS_TIMES_SQUARED_COLUMNS:
        raise EtdidError(
            f"{len(grid):,} cells with {width:,} covariate columns each would not fit in "
            "memory. Use fewer covariates, or fewer cells (window, cap, bins or cells)."
        )
    recipes = [design for design, _ in designs]
    units = mapped.map(_units, levels, recipes)
    surveys = units.collect(_survey)
    sums = [merge(survey["designs"][i] for survey in surveys) for i in range(len(designs))]
    factors = units.collect(_triangles, sums)
    bases = tuple(
        make_basis(total, [factor for shard in factors for factor in shard[i]])
        for i, total in enumerate(sums)
    )
    mean_weight = sum(survey["weight"] for survey in surveys) / sums[0]["nonzero"][0]
    return units.map(make_blocks, grid, bases, mean_weight), bases


def _units(mapped: Mapped, levels: Array, designs: Sequence[Design]) -> Units:
    matrices = tuple(design.matrix(mapped.panel) for design in designs)
    return Units(mapped.panel, mapped.paths.recoded(levels), matrices)


def _survey(units: Units) -> Sums:
    weight = units.panel.weight
    return {
        "designs": [column_sums(design) for design in units.designs],
        "weight": len(units.panel.units) if weight is None else np.sum(weight),
    }


def _triangles(units: Units, sums: list[Sums]) -> list[list[Array]]:
    pairs = zip(units.designs, sums, strict=True)
    return [triangles(design, *dense_columns(total)) for design, total in pairs]

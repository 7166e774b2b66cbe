"""Find the pre-trends that matching on lagged outcomes forces to zero."""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import MOVERS, ROLES, STAYERS, Block
from etdid.estimation.models import Method, Models
from etdid.estimation.sample import Sample
from etdid.estimation.screening import Kept, Verdicts

FORCED = "zero by construction: the covariates hold this change in the outcome"


@dataclass(frozen=True)
class _Changes(Record):
    """Each cell's weighted sums over its movers and stayers."""

    squares: Array
    cross: Models[Array]


def screen_forced(sample: Sample, method: Method, kept: Kept, verdicts: Verdicts) -> None:
    """Mark the pre-trend cells whose change in outcome a model's covariates predict exactly."""
    wanted = sample.grid.cells.is_pre & verdicts.ok
    if not sample.by_base or not wanted.any():
        return
    grams = sample.moments.grams.map(lambda by_role: by_role[MOVERS] + by_role[STAYERS])
    shapes = grams.map(lambda gram: gram.totals.shape)
    sums = sample.blocks.total("Pre-trends", _kernel, wanted, shapes)
    for used, gram, cross, keep in (
        (method.regresses, grams.outcome, sums.cross.outcome, kept.outcome),
        (method.reweights, grams.propensity, sums.cross.propensity, kept.propensity),
    ):
        keep = keep & gram.independent()
        spread = sums.squares - ratio(cross[:, : sample.n_strata] ** 2, gram.sizes).sum(axis=1)
        unexplained = sums.squares - row_dots(cross, gram.inverse(keep).solve(cross))
        free = sample.moments.units[list(ROLES)].sum(axis=0) - np.count_nonzero(gram.sizes, axis=1)
        exact = (unexplained < 1e-9 * spread) & (spread > 1e-12 * sums.squares)
        verdicts.fail(wanted & used & exact & (free > keep.sum(axis=1)), FORCED)


def _kernel(block: Block, wanted: Array, shapes: Models[tuple[int, ...]]) -> _Changes:
    sums = _Changes(np.zeros(len(wanted)), shapes.map(np.zeros))
    for role in ROLES:
        for side in block.sides(role, wanted):
            change = side.changes()
            weighted = change * side.weights()
            sums.squares[side.cells] += row_dots(weighted, change)
            for cross, columns in zip(sums.cross, side.designs, strict=True):
                cross[side.cells] += columns.totals(weighted)
    return sums

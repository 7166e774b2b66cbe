"""Effects per unit of treatment: divide each row by the same average of its movers' doses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import MOVERS, Block
from etdid.estimation.estimator import Effects
from etdid.estimation.influence import mover_shares
from etdid.estimation.sample import Sample
from etdid.inference.targets import Divisor, Target


@dataclass(frozen=True)
class _Doses(Record):
    mean: Array  # by cell
    guessed: int


def per_dose(
    sample: Sample, effects: Effects, target: Target, row_of_cell: Array, summed: bool
) -> Target:
    """The score of a / b is (the score of a, less a / b times the score of b) / b."""
    assert target.pool is not None
    doses = sample.blocks.total("Doses", _kernel, effects, target.used, summed)
    divisor = target.loadings() @ doses.mean
    estimate = np.where(divisor > 0, ratio(target.estimate, divisor), np.nan)
    effect = np.where(target.used, np.nan_to_num(estimate)[row_of_cell], 0.0)
    scale = sparse.diags_array(ratio(1.0, divisor))
    return replace(
        target,
        mix=sparse.csc_array(scale if target.mix is None else scale @ target.mix),
        excess=target.excess + effect * (target.pool @ doses.mean)[target.group],
        estimate=estimate,
        divisor=Divisor(summed, effect, doses.guessed),
    )


def _kernel(block: Block, effects: Effects, used: Array, summed: bool) -> _Doses:
    mean, count = np.zeros(len(used)), 0
    for tile in block.tiles:
        unsure = np.zeros(len(tile), dtype=bool)
        for side in tile.sides(MOVERS, used):
            doses, guessed = side.doses(summed)
            mean[side.cells] += row_dots(mover_shares(effects, side), doses)
            unsure |= (guessed & side.members()).any(axis=0)
        count += int(unsure.sum())
    return _Doses(mean, count)

"""Find whether it matters that each unit's respondents weigh what they did in its first period.

A thin first wave can leave a large state with next to no weight. To see what that does, the pooled
effect is found twice from the units' mean outcomes, without covariates or strata: with the weights
that the fit uses, and with each unit's total weight in each cell's later period.
"""

from typing import NamedTuple

import numpy as np

from etdid.engine import Array, Shards, checkpoint, ratio
from etdid.treatment.cells import Cells
from etdid.treatment.paths import Paths
from etdid.treatment.rule import Rule
from etdid.treatment.scheme import PanelWithPaths, Scheme

# A shift matters if it is this many standard errors, and if at least this share of the weight
# changes hands. The second keeps a rough error that happens to be tiny from raising an alarm.
_LEAST_ERRORS = 0.5
_LEAST_MOVED = 0.05
_MASK_ENTRIES = 1_000_000  # of cells times units, at a time


class WeightShift(NamedTuple):
    """How the pooled effect would change under the weights of the cells' own periods."""

    change: float
    first_is_unused: bool  # whether the survey's first period is in no effect cell


class _Units(NamedTuple):
    """One shard's units. In a triple difference, `mean` is the eligible's less the others'."""

    paths: Paths
    may_stay: Array
    is_eligible: Array  # whether the unit has eligible respondents, whose weight is then its own
    mean: Array  # (periods, units), with NaN in a gap
    totals: Array  # (2, periods, units): the weight as rescaled, and as given


def find_weight_shift(
    shards: Shards[PanelWithPaths], scheme: Scheme, cells: Cells
) -> WeightShift | None:
    """Return the shift, or None if it is too small to matter."""
    cells = cells[~cells.is_pre]
    parts = shards.collect(_summarise_units, scheme.survey.levels)
    is_eligible = np.concatenate([part.is_eligible for part in parts])
    mean = np.hstack([part.mean for part in parts])
    totals = np.concatenate([part.totals for part in parts], axis=2)

    # Sums over cells, each times its movers' weight. The first axis is that of `totals`.
    effect, mover_weight = np.zeros((2, 2))
    scores, unit_weights = np.zeros(len(is_eligible)), np.zeros((2, 2, len(is_eligible)))
    step = max(_MASK_ENTRIES // len(is_eligible), 1)
    for start in range(0, len(cells), step):
        checkpoint()
        some = cells[np.arange(start, min(start + step, len(cells)))]
        change = (mean[some.t] - mean[some.s]) * some.sign[:, None]
        movers, stayers = _roles(scheme.rule, some, parts) & ~np.isnan(change)
        change, weight = np.nan_to_num(change), totals[:, some.t]
        size = (weight * (movers & is_eligible)).sum(axis=2) * stayers.any(axis=1)
        mover_weight += size.sum(axis=1)
        for role, (has_role, sign) in enumerate([(movers, 1), (stayers, -1)]):
            for is_of_kind in [is_eligible] if is_eligible.all() else [is_eligible, ~is_eligible]:
                share = weight * (has_role & is_of_kind)
                share = ratio(share, share.sum(axis=2, keepdims=True))
                group_mean = (share * change).sum(axis=2)
                effect += sign * (size * group_mean).sum(axis=1)
                scores += sign * size[0] @ (share[0] * (change - group_mean[0, :, None]))
                unit_weights[role] += np.einsum("wc,wcu->wu", size, share)
    if not mover_weight.all():
        return None
    as_rescaled, as_given = effect / mover_weight
    moved = abs(np.diff(unit_weights / mover_weight[:, None], axis=1)).sum(axis=2).max() / 2
    std_error = np.linalg.norm(scores) / mover_weight[0]
    rounding = 1e-9 * np.nanmax(abs(mean))
    if moved < _LEAST_MOVED or abs(as_given - as_rescaled) <= _LEAST_ERRORS * std_error + rounding:
        return None
    return WeightShift(float(as_given - as_rescaled), scheme.observed[0] < cells.s.min())


def _roles(rule: Rule, cells: Cells, parts: list[_Units]) -> Array:
    """Return who moves and who stays, as (2, cells, units)."""
    by_part = [
        [rule.movers(cells, part.paths), rule.stayers(cells, part.paths) & part.may_stay]
        for part in parts
    ]
    return np.concatenate(by_part, axis=2)


def _summarise_units(shard: PanelWithPaths, levels: Array) -> _Units:
    people, shape = shard.panel.respondents, shard.panel.outcome.shape
    assert people is not None and people.weight is not None and people.given_totals is not None
    totals = np.array([people.group_totals(people.weight, shape), people.given_totals])
    means = ratio(people.group_totals(people.weight * people.outcome, shape), totals[0])
    is_eligible = totals[0, :, -1].sum(axis=1) > 0
    contrast = means[:, -1] - means[:, :-1].sum(axis=1)
    return _Units(
        paths=shard.paths.recoded(levels),
        may_stay=np.ones_like(is_eligible) if shard.may_stay is None else shard.may_stay,
        is_eligible=is_eligible,
        mean=np.where(np.isnan(shard.panel.outcome), np.nan, contrast).T,
        totals=np.where(is_eligible[:, None], totals[:, :, -1], totals[:, :, 0]).swapaxes(1, 2),
    )

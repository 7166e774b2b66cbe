"""Mean outcomes of movers and of reweighted stayers, for the figure of raw trends."""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, ratio, row_dots
from etdid.estimation.blocks import ROLES, STAYERS, Block
from etdid.estimation.estimator import Effects
from etdid.estimation.first_steps import FirstSteps
from etdid.estimation.sample import Sample


@dataclass(frozen=True)
class Trends:
    """Each cohort's mean outcome in its base period, and its mean change from there.

    A cohort is the cells with one e and s. Its earliest cell gives the periods up to the base, and
    each later cell its own t, so that a change in the stayers causes no jump.
    """

    first: Array  # each cohort's earliest cell
    level: Array  # (roles, cohorts)
    change: Array  # (roles, cohorts, periods), NaN where there is none
    weight: Array  # (cohorts, periods): the movers'


@dataclass(frozen=True)
class _Sums(Record):
    """By role and cell; the last two are by role, cohort and period."""

    weight: Array
    change: Array
    level: Array
    seen: Array
    path: Array


def mean_outcomes(sample: Sample, effects: Effects, wanted: Array, n_periods: int) -> Trends:
    """From the `wanted` cells, none of which is a pre-trend."""
    cells, chosen = sample.grid.cells, np.flatnonzero(wanted)
    chosen = chosen[np.argsort(cells.t[chosen], kind="stable")]
    key = cells.e[chosen] * n_periods + cells.s[chosen]
    _, first, cohort = np.unique(key, return_index=True, return_inverse=True)
    first, opens = chosen[first], np.full(len(cells), -1)
    opens[first] = np.arange(len(first))
    sums = sample.blocks.total("Trends", _kernel, effects.steps, wanted, opens, n_periods)
    untreated = [sample.grid.rule.last_pretrend(cells.s[i], cells.e[i]) for i in first]
    before = (np.arange(n_periods) <= np.array(untreated)[:, None]) & (sums.seen > 0).all(axis=0)
    change = np.where(before, ratio(sums.path, sums.seen), np.nan)
    weight = np.where(before, sums.seen[0], 0)
    change[:, cohort, cells.t[chosen]] = ratio(sums.change, sums.weight)[:, chosen]
    weight[cohort, cells.t[chosen]] = sums.weight[0, chosen]
    return Trends(first, ratio(sums.level, sums.weight)[:, first], change, weight)


def _kernel(block: Block, steps: FirstSteps, wanted: Array, opens: Array, n_periods: int) -> _Sums:
    by_cell, by_period = (2, len(wanted)), (2, opens.max() + 1, n_periods)
    sums = _Sums(*np.zeros((3, *by_cell)), *np.zeros((2, *by_period)))
    for role in ROLES:
        for side in block.sides(role, wanted):
            tile, cells, place = side.tile, side.tile.grid.cells[side.cells], (role, side.cells)
            odds = steps.odds(side) if role == STAYERS else np.ones((len(cells), 1))
            weight, outcome = side.weights() * odds, tile.outcome
            base = outcome[cells.s]
            sums.weight[place] += weight.sum(axis=1)
            sums.change[place] += row_dots(weight, outcome[cells.t] - base)
            sums.level[place] += row_dots(weight, base + tile.level)
            seen = np.ones_like(outcome) if tile.traits.seen is None else tile.traits.seen * 1.0
            first = opens[side.cells] >= 0
            cohorts, weight = opens[side.cells[first]], weight[first]
            sums.seen[role, cohorts] += weight @ seen.T
            sums.path[role, cohorts] += weight @ outcome.T - (weight * base[first]) @ seen.T
    return sums

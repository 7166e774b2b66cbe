"""Mean outcomes of movers and of reweighted stayers, for the figure of raw trends.

Sums behind shares(), balance(), overlap() and the propensity plot.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from etdid.engine import Array, Record, merged_by, ratio, row_dots
from etdid.estimation.blocks import MOVERS, ROLES, STAYERS, Block, Side
from etdid.estimation.blocks.tiles import Tile
from etdid.estimation.estimator import Effects
from etdid.estimation.first_steps import FirstSteps
from etdid.estimation.links import LINKS
from etdid.estimation.sample import Sample

_ROLES = {"mover": MOVERS, "stayer": STAYERS}


@dataclass(frozen=True)
class _Sizes(Record):
    """Sums of the clusters' weights: alone, squared, and times their weight by role and cell."""

    total: float
    squares: float
    products: Array


def share_columns(sample: Sample, level: float) -> dict[str, Array]:
    """Each role's share of all units, with Wilson intervals at the effective sample size."""
    moments = sample.moments
    sums = sample.blocks.total("Shares", _share_kernel, len(sample.grid))
    share = moments.weight[list(ROLES)] / sums.total
    spread = (
        moments.cluster_squares[list(ROLES)] - 2 * share * sums.products + share**2 * sums.squares
    )
    size = ratio(share * (1 - share) * sums.total**2, np.maximum(spread, 0))
    size = np.where(size > 0, size, sums.total**2 / sums.squares)
    pull = special.ndtri((1 + level) / 2) ** 2 / size
    center = (share + pull / 2) / (1 + pull)
    half = np.sqrt(np.abs(pull * share * (1 - share) + pull**2 / 4)) / (1 + pull)
    columns = {}
    for name, role in _ROLES.items():
        columns[f"{name}_share"] = share[role]
        columns[f"{name}_low"] = np.clip(center - half, 0, share)[role]
        columns[f"{name}_high"] = np.clip(center + half, np.minimum(share, 1), 1)[role]
    return columns


def _share_kernel(block: Block, n_cells: int) -> _Sizes:
    total, squares, products = 0.0, 0.0, np.zeros((2, n_cells))
    for clusters in block.cluster_sets():
        size = clusters.total(Tile.unit_weights)
        total += size.sum()
        squares += float(size @ size)
        for role in ROLES:
            for cells, weight in clusters.sums(role, Side.weights):
                products[role, cells] += weight @ size
    return _Sizes(total, squares, products)


def balance_columns(sample: Sample, effects: Effects) -> tuple[list[str], dict[str, Array]]:
    """The covariates' names, and their means and standardised differences as (cells, names)."""
    names: list[str] = []
    parts = []
    for design, basis, grams, weighted in zip(
        sample.designs, sample.bases, sample.moments.grams, effects.stayers.columns, strict=True
    ):
        pooled = grams.pooled[list(ROLES)]
        moments = ratio(pooled, pooled[:, :, :1, :1])
        means = moments[:, :, 0]
        centred = moments - means[:, :, :, None] * means[:, :, None, :]
        variance = row_dots(basis.backward @ centred, basis.backward).mean(axis=0)
        odds = effects.stayers.odds[:, None]
        raw = basis.raw(
            np.array([*means, ratio(np.c_[odds, weighted[:, sample.n_strata :]], odds)])
        )
        # A column that is constant in a cell has only rounding error for its gap and its spread.
        noise = 1e-12 * row_dots(basis.backward, basis.backward)
        gaps = np.where((raw[0] - raw[1:]) ** 2 > noise, raw[0] - raw[1:], 0.0)
        gaps = np.where(
            gaps == 0, 0.0, gaps / np.sqrt(np.where(variance > noise, variance, np.nan))
        )
        new = [j for j, name in enumerate(design.names) if j and name not in names]
        names += [design.names[j] for j in new]
        parts.append(np.concatenate([raw, gaps])[:, :, new])
    keys = ("mover_mean", "stayer_mean", "weighted_stayer_mean", "before", "after")
    columns = dict(zip(keys, np.concatenate(parts, axis=2), strict=True))
    for key in ("weighted_stayer_mean", "after"):
        columns[key][~effects.ok] = np.nan
    return names, columns


@dataclass(frozen=True)
class _Overlap(Record):
    """Each cell's squared stayer odds, and the range of its index by role."""

    squares: Array
    lowest: Array = merged_by(np.minimum)
    highest: Array = merged_by(np.maximum)


def overlap_columns(sample: Sample, effects: Effects) -> dict[str, Array]:
    """The range of the propensity in each role, and how concentrated the stayers' weights are."""
    sums = sample.blocks.total("Overlap", _overlap_kernel, effects.nuisance, len(sample.grid))
    probability, stayers = LINKS[effects.nuisance.link].probability, effects.stayers
    columns = {}
    for name, role in _ROLES.items():
        columns[f"{name}_min"] = probability(sums.lowest[role])
        columns[f"{name}_max"] = probability(sums.highest[role])
    columns["max_weight"] = ratio(stayers.largest, stayers.odds)
    columns["effective_stayers"] = ratio(stayers.odds**2, sums.squares)
    return {name: np.where(effects.ok, values, np.nan) for name, values in columns.items()}


def _overlap_kernel(block: Block, steps: FirstSteps, n_cells: int) -> _Overlap:
    shape = (2, n_cells)
    sums = _Overlap(np.zeros(n_cells), np.full(shape, np.inf), np.full(shape, -np.inf))
    for role in ROLES:
        for side in block.sides(role):
            index, members, place = steps.index(side), side.members(), (role, side.cells)
            lowest = index.min(axis=1, where=members, initial=np.inf)
            highest = index.max(axis=1, where=members, initial=-np.inf)
            sums.lowest[place] = np.minimum(sums.lowest[place], lowest)
            sums.highest[place] = np.maximum(sums.highest[place], highest)
            if role == STAYERS:
                odds = steps.odds(side) * side.weights()
                sums.squares[side.cells] += row_dots(odds, odds)
    return sums


def propensity_histograms(sample: Sample, effects: Effects, cells: Array, edges: Array) -> Array:
    """The weight in each bin of the propensity, as (role, cell, bin), for the sorted cells."""
    wanted = np.isin(np.arange(len(sample.grid)), cells)
    return sample.blocks.total("Overlap", _histogram_kernel, effects.nuisance, wanted, edges)


def _histogram_kernel(block: Block, steps: FirstSteps, wanted: Array, edges: Array) -> Array:
    bins, position = np.zeros((2, len(edges), edges.shape[1] - 1)), np.cumsum(wanted) - 1
    for role in ROLES:
        for side in block.sides(role, wanted):
            scores = LINKS[steps.link].probability(steps.index(side))
            weights = np.broadcast_to(side.weights(), scores.shape)
            for i, score, weight in zip(position[side.cells], scores, weights, strict=True):
                bins[role, i] += np.histogram(score, edges[i], weights=weight)[0]
    return bins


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
    sums = sample.blocks.total("Trends", _kernel, effects.nuisance, wanted, opens, n_periods)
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

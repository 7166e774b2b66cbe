"""Sums behind shares(), balance(), overlap() and the propensity plot."""

from functools import partial

import numpy as np
from scipy import special

from etdid.arrays import Array, Sums, ratio, row_dots
from etdid.estimation.blocks import Block, Pieces, Sheet, Tile
from etdid.estimation.effects import Effects
from etdid.estimation.grid import MOVERS, STAYERS, Grid
from etdid.estimation.links import LINKS
from etdid.estimation.sample import Sample

_ROLES = {"mover": MOVERS, "stayer": STAYERS}


def share_columns(sample: Sample, level: float) -> dict[str, Array]:
    """Each role's share of all units, with Wilson intervals at the effective sample size."""
    moments = sample.moments
    sums = sample.blocks.total("Shares", _share_kernel, sample.grid)
    share = moments.weight / sums["total"]
    spread = moments.cluster_squares - 2 * share * sums["products"] + share**2 * sums["squares"]
    size = ratio(share * (1 - share) * sums["total"] ** 2, np.maximum(spread, 0))
    size = np.where(size > 0, size, sums["total"] ** 2 / sums["squares"])
    pull = special.ndtri((1 + level) / 2) ** 2 / size
    center = (share + pull / 2) / (1 + pull)
    half = np.sqrt(np.abs(pull * share * (1 - share) + pull**2 / 4)) / (1 + pull)
    columns = {}
    for name, role in _ROLES.items():
        columns[f"{name}_share"] = share[role]
        columns[f"{name}_low"] = np.clip(center - half, 0, share)[role]
        columns[f"{name}_high"] = np.clip(center + half, np.minimum(share, 1), 1)[role]
    return columns


def _share_kernel(block: Block, grid: Grid) -> Sums:
    sums: Sums = {"total": 0.0, "squares": 0.0, "products": np.zeros((2, len(grid)))}
    for sheet in block.sheets():
        size = _cluster_weights(sheet)
        sums["total"] += size.sum()
        sums["squares"] += size @ size
        for role in (MOVERS, STAYERS):
            cells, pieces = sheet.gather(role, partial(_weights, grid, role))
            if pieces:
                sums["products"][role, cells] += pieces["weight"] @ size
    return sums


def _weights(grid: Grid, role: int, tile: Tile, cells: Array) -> Pieces:
    return {"weight": tile.weights(grid, role, cells)}


def _cluster_weights(sheet: Sheet) -> Array:
    weight = np.concatenate([tile.unit_weights()[0] for tile in sheet.tiles])
    clusters = [tile.cluster for tile in sheet.tiles if tile.cluster is not None]
    return np.bincount(np.concatenate(clusters), weight) if clusters else weight


def balance_columns(sample: Sample, effects: Effects) -> tuple[list[str], dict[str, Array]]:
    """The covariates' names, and their means and standardised differences as (cells, names)."""
    names: list[str] = []
    parts = []
    for i, basis in enumerate(sample.bases):
        grams = sample.moments.grams[i]
        moments = ratio(grams, grams[:, :, :1, :1])
        means = moments[:, :, 0]
        centred = moments - means[:, :, :, None] * means[:, :, None, :]
        variance = row_dots(basis.backward @ centred, basis.backward).mean(axis=0)
        raw = np.array([*means, effects.stayer_means[i]]) @ basis.backward.T + basis.center
        # A column that is constant in a cell has only rounding error for its gap and its spread.
        noise = 1e-12 * row_dots(basis.backward, basis.backward)
        gaps = np.where((raw[0] - raw[1:]) ** 2 > noise, raw[0] - raw[1:], 0.0)
        gaps = np.where(
            gaps == 0, 0.0, gaps / np.sqrt(np.where(variance > noise, variance, np.nan))
        )
        new = [j for j, name in enumerate(sample.names[i]) if j and name not in names]
        names += [sample.names[i][j] for j in new]
        parts.append(np.concatenate([raw, gaps])[:, :, new])
    keys = ("mover_mean", "stayer_mean", "weighted_stayer_mean", "before", "after")
    columns = dict(zip(keys, np.concatenate(parts, axis=2), strict=True))
    for key in ("weighted_stayer_mean", "after"):
        columns[key][~effects.ok] = np.nan
    return names, columns


def overlap_columns(sample: Sample, effects: Effects) -> dict[str, Array]:
    """The range of the propensity in each role, and how concentrated the stayers' weights are."""
    sums = sample.blocks.total("Overlap", _overlap_kernel, effects)
    probability = LINKS[effects.steps.link].probability
    columns = {}
    for name, role in _ROLES.items():
        columns[f"{name}_min"] = probability(-sums["max_negated"][role])
        columns[f"{name}_max"] = probability(sums["max_index"][role])
    columns["max_weight"] = effects.largest_weight
    columns["effective_stayers"] = ratio(effects.total_odds**2, sums["squares"])
    return {name: np.where(effects.ok, values, np.nan) for name, values in columns.items()}


def _overlap_kernel(block: Block, effects: Effects) -> Sums:
    steps = effects.steps
    highest, lowest = np.full((2, 2, len(steps.grid)), -np.inf)
    squares = np.zeros(len(steps.grid))
    for tile in block.tiles:
        for role in (MOVERS, STAYERS):
            cells = tile.cells[role]
            if not len(cells):
                continue
            index, members = steps.index(tile, cells), tile.members(steps.grid, role, cells)
            for extreme, values in ((highest, index), (lowest, -index)):
                found = values.max(axis=1, where=members, initial=-np.inf)
                extreme[role, cells] = np.maximum(extreme[role, cells], found)
            if role == STAYERS:
                odds = steps.odds(tile, cells)[0] * tile.weights(steps.grid, role, cells)
                squares[cells] += row_dots(odds, odds)
    return {"max_index": highest, "max_negated": lowest, "squares": squares}


def propensity_histograms(sample: Sample, effects: Effects, cells: Array, edges: Array) -> Array:
    """The weight in each bin of the propensity, as (role, cell, bin), for the chosen cells."""
    return np.asarray(
        sample.blocks.total("Overlap", _histogram_kernel, effects, cells, edges)["bins"]
    )


def _histogram_kernel(block: Block, effects: Effects, chosen: Array, edges: Array) -> Sums:
    steps = effects.steps
    bins = np.zeros((2, len(chosen), edges.shape[1] - 1))
    for tile in block.tiles:
        for role in (MOVERS, STAYERS):
            for i in np.flatnonzero(np.isin(chosen, tile.cells[role])):
                cell = chosen[i : i + 1]
                score = LINKS[steps.link].probability(steps.index(tile, cell))
                weight = tile.weights(steps.grid, role, cell)
                bins[role, i] += np.histogram(score, edges[i], weights=weight)[0]
    return {"bins": bins}

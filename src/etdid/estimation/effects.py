"""Estimate every cell's effect.

There is one estimator, the doubly robust one. OR is that estimator with an intercept alone in
the propensity model, and IPW with an intercept alone in the outcome model.
"""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.arrays import Array, Sums, ratio, row_dots
from etdid.estimation.blocks import Block, Pieces, Tile
from etdid.estimation.grid import MOVERS, STAYERS, Grid
from etdid.estimation.linalg import apply, inverses
from etdid.estimation.links import LINKS
from etdid.estimation.propensity import fit_propensity
from etdid.estimation.sample import Sample
from etdid.estimation.screening import screen_columns, screen_counts, screen_propensity


@dataclass(frozen=True)
class FirstSteps:
    """Each cell's outcome regression and propensity model, in the working basis."""

    grid: Grid
    link: str
    trim: float | None
    outcome: Array
    propensity: Array

    def residuals(self, tile: Tile, cells: Array, less: Array | None = None) -> Array:
        """The change in outcome, less its prediction and any constant for each cell."""
        coefficients = self.outcome[cells]
        if less is not None:
            coefficients[:, 0] += less[cells]
        change = tile.changes(self.grid, cells)
        change -= coefficients @ tile.designs[0].values
        return change

    def index(self, tile: Tile, cells: Array) -> Array:
        """The propensity model's linear index."""
        return np.asarray(self.propensity[cells] @ tile.designs[-1].values)

    def odds(self, tile: Tile, cells: Array) -> tuple[Array, Array, Array | None]:
        """As `Link.odds`, for stayers, with no odds on those who are trimmed."""
        odds, slope, growth = LINKS[self.link].odds(self.index(tile, cells))
        if self.trim is not None:
            odds[odds > self.trim / (1 - self.trim)] = 0
        return odds, slope, growth


@dataclass(frozen=True)
class Effects:
    """The estimates, and all that their scores need. Arrays are indexed by cell.

    Writing u for the residual and ws for a stayer's share of the odds, a stayer's weight in
    the estimate is ws + w x'`imbalance`, and z'`feedback` is the effect of the propensity step.
    """

    steps: FirstSteps
    status: Array
    ok: Array
    estimate: Array
    residual_means: Array  # by role
    weight: Array  # by role
    total_odds: Array
    odds_concentration: Array  # the sum over clusters of their squared share of the odds
    weight_concentration: Array  # the same for the stayers' sampling weights
    imbalance: Array
    feedback: Array
    inverse_gram: Array
    rank: Array
    trimmed: Array
    largest_weight: Array
    stayer_means: tuple[Array, ...]  # odds-weighted, for each design
    redundant: Counter[str]
    used_terms: tuple[str, ...]  # those with a column that some cell kept


def estimate_effects(sample: Sample, method: str, link: str, trim: float | None) -> Effects:
    """Run both first steps and take the weighted means."""
    moments, grid = sample.moments, sample.grid
    verdicts = screen_counts(sample)
    keep_x = screen_columns(sample, 0, method != "ipw", verdicts)
    keep_z = screen_columns(sample, -1, method != "or", verdicts)
    model = fit_propensity(sample.blocks, grid, link, moments.grams[-1], keep_z, verdicts.ok)
    screen_propensity(sample, model, verdicts)
    inverse_gram = inverses(moments.grams[0][STAYERS], keep_x)
    outcome = apply(inverse_gram, moments.cross[STAYERS])
    steps = FirstSteps(grid, link, trim, outcome, model.coefficients)

    sums = sample.blocks.total("Means", _kernel, steps, verdicts.ok, len(sample.names))
    total = sums["design0"][:, 0]
    concentration = ratio(sums["squares"], total**2)
    verdicts.fail(total == 0, "no stayers left after trimming")
    verdicts.fail(concentration > 1 - 1e-6, "too few stayers: one carries all the weight")
    ok, weight = verdicts.ok, moments.weight
    stayer_means = tuple(
        ratio(sums[f"design{i}"], total[:, None]) for i in range(len(sample.names))
    )
    mover_means = ratio(moments.grams[0][MOVERS, :, 0], weight[MOVERS, :, None])
    mover_residual = ratio(moments.cross[MOVERS, :, 0], weight[MOVERS]) - row_dots(
        mover_means, outcome
    )
    stayer_residual = ratio(sums["residual"], total)
    tilt = ratio(sums["tilted"] - stayer_residual[:, None] * sums["tilt"], total[:, None])
    return Effects(
        steps=steps,
        status=verdicts.status,
        ok=ok,
        estimate=np.where(ok, mover_residual - stayer_residual, np.nan),
        residual_means=np.stack([mover_residual, stayer_residual]),
        weight=weight,
        total_odds=total,
        odds_concentration=concentration,
        weight_concentration=moments.cluster_concentration[STAYERS],
        imbalance=apply(inverse_gram, mover_means - stayer_means[0]),
        feedback=apply(model.inverse_hessian, tilt),
        inverse_gram=inverse_gram,
        rank=keep_x.sum(axis=1),
        trimmed=sums["trimmed"],
        largest_weight=ratio(sums["max_odds"], total),
        stayer_means=stayer_means,
        redundant=_redundant(sample, method, keep_x, keep_z, ok),
        used_terms=_used_terms(sample, keep_x[ok], keep_z[ok]),
    )


def _used_terms(sample: Sample, kept_x: Array, kept_z: Array) -> tuple[str, ...]:
    models = ((sample.terms[0], kept_x), (sample.terms[-1], kept_z))
    used = (term.label for terms, kept in models for term in terms if kept[:, term.columns].any())
    return tuple(dict.fromkeys(used))


def _redundant(
    sample: Sample, method: str, keep_x: Array, keep_z: Array, ok: Array
) -> Counter[str]:
    """In how many cells each column was dropped."""
    found: Counter[str] = Counter()
    for keep, names, unused in ((keep_x, sample.names[0], "ipw"), (keep_z, sample.names[-1], "or")):
        if method != unused:
            found |= Counter(dict(zip(names, (~keep[ok]).sum(axis=0).tolist(), strict=True)))
    return found


def _kernel(block: Block, steps: FirstSteps, usable: Array, n_designs: int) -> Sums:
    widths = (steps.outcome.shape, steps.propensity.shape)
    sums: Sums = {name: np.zeros(len(usable)) for name in ("residual", "squares", "max_odds")}
    sums |= {f"design{i}": np.zeros(widths[i]) for i in range(n_designs)}
    sums |= {"tilt": np.zeros(widths[1]), "tilted": np.zeros(widths[1])}
    sums["trimmed"] = np.zeros(len(usable), dtype=int)
    for sheet in block.sheets():
        cells, pieces = sheet.gather(STAYERS, partial(_add_means, sums, steps), usable)
        if pieces:
            sums["squares"][cells] += row_dots(pieces["odds"], pieces["odds"])
    return sums


def _add_means(sums: Sums, steps: FirstSteps, tile: Tile, cells: Array) -> Pieces:
    odds, slope, growth = steps.odds(tile, cells)
    if steps.trim is not None:
        cut = (odds == 0) & (slope > 0) & tile.members(steps.grid, STAYERS, cells)
        sums["trimmed"][cells] += np.count_nonzero(cut, axis=1)
    if not tile.is_plain(STAYERS):
        odds *= tile.weights(steps.grid, STAYERS, cells)
    sums["max_odds"][cells] = np.maximum(sums["max_odds"][cells], odds.max(axis=1))
    for i, design in enumerate(tile.designs):
        weighted = odds @ design.values.T
        sums[f"design{i}"][cells] += weighted
    residual, z = steps.residuals(tile, cells), tile.designs[-1].values
    sums["residual"][cells] += row_dots(odds, residual)
    tilt = odds if growth is None else odds * growth
    sums["tilt"][cells] += weighted if growth is None else tilt @ z.T
    residual *= tilt
    sums["tilted"][cells] += residual @ z.T
    return {"odds": odds}

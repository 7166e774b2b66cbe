"""The fitted first steps of Section 4.1, as functions of a unit's covariates."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.engine import Array, Record, merged_by, row_dots
from etdid.estimation.blocks import STAYERS, Block, Side
from etdid.estimation.linalg import Grams
from etdid.estimation.links import LINKS
from etdid.estimation.models import PerModel
from etdid.estimation.sample import Sample


@dataclass(frozen=True)
class FirstSteps:
    """Each cell's coefficients: `outcome` is the paper's gamma, and `propensity` its pi.

    Where the outcome regression is weighted by the odds, a stayer's weight in the estimate is its
    odds times X'`pull`. Otherwise `pull` is None.
    """

    link: str
    trim: float | None
    n_strata: int
    outcome: Array
    propensity: Array
    pull: Array | None = None

    def residuals(self, side: Side, less: Array | None = None) -> Array:
        """u = change in Y - m(X), less any constant for each cell."""
        coefficients = self.outcome[side.cells]
        if less is not None:
            coefficients[:, : self.n_strata] += less[side.cells, None]
        return side.residuals(coefficients)

    def index(self, side: Side) -> Array:
        """The propensity model's linear index."""
        return side.z.predict(self.propensity[side.cells])

    def odds(self, side: Side) -> Array:
        """r(X) = p / (1 - p) of equation 3.5, and 0 if trimmed."""
        return self.trimmed(LINKS[self.link].odds(self.index(side))[0])

    def trimmed(self, odds: Array) -> Array:
        """Set the odds above the trimming threshold to 0, in place."""
        if self.trim is not None:
            odds[odds > self.trim / (1 - self.trim)] = 0
        return odds

    def counted(self, side: Side) -> Array:
        """`Side.members`, less the stayers who are trimmed."""
        if side.role == STAYERS and self.trim is not None:
            return np.asarray(side.members() & (self.odds(side) > 0))
        return side.members()


@dataclass(frozen=True)
class StayerSums(Record):
    """Each cell's sums over its stayers, with r for their odds and r' for its derivative."""

    odds: Array  # r
    columns: PerModel[Array]  # r X
    residual: Array  # r u, by outcome first
    tilt: Array  # r' Z
    tilted: Array  # r' Z u, by outcome first
    squares: Array  # r^2, with r first summed within clusters
    trimmed: Array  # a count
    largest: Array = merged_by(np.maximum)  # r


@dataclass(frozen=True)
class _Weighted(Record):
    grams: Grams
    cross: Array


def reweighted(sample: Sample, steps: FirstSteps, usable: Array) -> tuple[Grams, Array]:
    """The sums of each outcome's regression, with the stayers weighted by their odds."""
    width = len(sample.designs.outcome.names)
    sums = sample.blocks.total("Regression", _weighted_kernel, steps, usable, width)
    return sums.grams, sums.cross


def _weighted_kernel(block: Block, steps: FirstSteps, usable: Array, width: int) -> _Weighted:
    grams = Grams.zeros(usable.shape, steps.n_strata, width)
    sums = _Weighted(grams, np.zeros_like(steps.outcome))
    for side in block.sides(STAYERS, usable):
        distinct, row = side.distinct
        odds = steps.odds(distinct)
        distinct.weigh(odds)
        sums.grams.add_at(side.cells, side.x.grams(odds)[row])
        sums.cross[side.cells] += side.change_totals(odds[row])
    return sums


def sum_stayers(sample: Sample, steps: FirstSteps, usable: Array) -> StayerSums:
    """One pass over the stayers of the usable cells. The `steps` differ only in their outcome."""
    widths = sample.designs.map(lambda design: sample.n_strata + len(design.names) - 1)
    return sample.blocks.total("Means", _kernel, steps, usable, widths)


def _kernel(block: Block, steps: FirstSteps, usable: Array, widths: PerModel[int]) -> StayerSums:
    size = len(usable)
    sums = StayerSums(
        odds=np.zeros(size),
        columns=widths.map(lambda width: np.zeros((size, width))),
        residual=np.zeros(size),
        tilt=np.zeros((size, widths.propensity)),
        tilted=np.zeros((size, widths.propensity)),
        squares=np.zeros(size),
        trimmed=np.zeros(size, dtype=int),
        largest=np.zeros(size),
    )
    for clusters in block.cluster_sets():
        for cells, odds in clusters.sums(STAYERS, partial(_add_units, sums, steps), usable):
            sums.squares[cells] += row_dots(odds, odds)
    return sums


def _add_units(sums: StayerSums, steps: FirstSteps, side: Side) -> Array:
    """Add the sums over units, and return their odds for the sum over clusters."""
    cells, (distinct, row) = side.cells, side.distinct
    odds, growth = LINKS[steps.link].odds(steps.index(distinct))
    if steps.trim is not None:
        counted = (odds > 0) & distinct.members()
        sums.trimmed[cells] += np.count_nonzero(counted & (steps.trimmed(odds) == 0), axis=1)[row]
    distinct.weigh(odds)
    sums.largest[cells] = np.maximum(sums.largest[cells], odds.max(axis=1)[row])
    totals = side.designs.map(lambda columns: columns.totals(odds)[row])
    for running, part in zip(sums.columns, totals, strict=True):
        running[cells] += part
    sums.odds[cells] += totals.outcome[:, : steps.n_strata].sum(axis=1)
    tilt = odds if growth is None else odds * growth
    sums.tilt[cells] += totals.propensity if growth is None else side.z.totals(tilt)[row]
    if steps.pull is not None:
        tilt = tilt * side.x.predict(steps.pull[distinct.cells])
    odds_by_cell = odds[row]
    tilt_by_cell = odds_by_cell if tilt is odds else tilt[row]
    residual = steps.residuals(side)
    sums.residual[cells] += row_dots(odds_by_cell, residual)
    residual *= tilt_by_cell
    sums.tilted[cells] += side.z.totals(residual)
    return odds_by_cell

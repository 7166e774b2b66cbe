"""How noisy untreated outcomes are, learned from the stayers' residuals.

A *step* is the change from one period to the next, in a unit that is a comparison unit in both.
Steps give the tails, the correlation over time, and the part of the noise that a cluster shares.
They do not depend on the cells that were asked for, or on the method.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from etdid.engine import Array, Record, Viewed, ratio
from etdid.estimation.blocks import POOL, Block, ClusterSet, Grid, Side
from etdid.estimation.blocks.grid import NO_STRATUM
from etdid.estimation.moments import Moments, sum_moments
from etdid.estimation.sample import Sample
from etdid.inference.leverage import FITTED_EXACTLY, Regression
from etdid.treatment.cells import POST, Cells

ENOUGH = 10  # A variance on fewer degrees of freedom than this is topped up from other periods.


class _Errors(NamedTuple):
    total: Array
    unit_squares: Array  # of the weights
    moves: Array


@dataclass(frozen=True)
class Residuals:
    """The outcome regression of one grid. `shared` is the correlation of units in a cluster."""

    regression: Regression
    outcome: int
    coefficients: Array
    shared: float = 0.0

    @classmethod
    def fit(cls, grid: Grid, moments: Moments, outcome: int, cross: Array) -> "Residuals":
        """With every covariate that the pool can support. `cross` is the outcome's own."""
        grams = moments.grams.outcome[POOL]
        inverse = grams.inverse(grams.independent())
        return cls(Regression.of(grid, moments, inverse), outcome, inverse.solve(cross[POOL]))

    def errors(self, side: Side) -> _Errors:
        """The sums that are taken within clusters."""
        weight = side.weights()
        error = side.residuals(self.outcome, self.coefficients[side.cells])
        side.weigh(error)
        moves = np.asarray((side.tile.traits.paths.codes > 0).any(axis=0))
        return _Errors(error, weight**2, moves[None] * side.members())

    def squares(self, side: Side) -> Array:
        """Each unit's squared error."""
        return np.square(self.errors(side).total)

    def standardised(
        self, clusters: ClusterSet, wanted: Array | None = None
    ) -> tuple[Array, Array, Array, Array] | None:
        """The cells; each cluster's residual, as if of one unit; its df; and whether it moves."""
        found = clusters.gather(POOL, self.errors, wanted)
        if not found:
            return None
        cells, errors = found
        row, weight, _, kept = self.regression.leverage(clusters, cells)
        size, kept = errors.unit_squares, kept[row]
        if self.shared:
            size = self.shared * weight[row] ** 2 + (1 - self.shared) * size
        shows = (kept > FITTED_EXACTLY) & (size > 0)
        error = ratio(errors.total * shows, np.sqrt(size * kept))
        return cells, error, np.minimum(kept, 1) * shows, errors.moves > 0


@dataclass(frozen=True)
class Steps:
    """The steps' regression, each step's variance, and their kurtosis.

    `levels` is a covariance of the periods' outcomes that gives every change its variance.
    """

    grid: Grid
    residuals: Residuals
    variance: Array
    kurtosis: float
    levels: Array

    @property
    def worth(self) -> float:
        """The degrees of freedom that one squared residual is worth: 1 if it is normal."""
        return 2 / (self.kurtosis - 1)

    @property
    def tail_df(self) -> float:
        """About those of a t with one unit's tails, which a few dozen units understate."""
        return 5 + 6 / (self.kurtosis - 3 + 0.8)

    def covariance(self, cells: Cells, first: Array | slice, second: Array | slice) -> Array:
        """Of one unit's changes in each pair of the cells."""
        (added, taken), k = cells.ends, self.levels
        a, b, c, d = added[first], taken[first], added[second], taken[second]
        return np.asarray(k[a, c] - k[a, d] - k[b, c] + k[b, d])

    def variances(self, cells: Cells) -> Array:
        """Of one unit's change in each cell."""
        return self.covariance(cells, slice(None), slice(None))


@dataclass(frozen=True)
class Noise:
    """Makes its passes when first asked. `observed` holds the periods that cells can use."""

    sample: Sample
    outcome: int
    observed: Array

    @cached_property
    def steps(self) -> Steps:
        """Three passes, or two without clusters."""
        sample, grid = self.sample, _step_grid(self.sample, self.observed)
        widths = sample.designs.map(lambda design: len(design.names))
        blocks = Viewed(sample.blocks, partial(Block.among_stayers, grid=grid))
        moments = sum_moments(blocks, grid, widths, sample.n_strata, [self.outcome])
        residuals = Residuals.fit(grid, moments, self.outcome, moments.cross[0])
        if sample.clustered:
            between, within = blocks.total("Noise", _share_kernel, residuals)
            shared = ratio(ratio(*between).sum(), ratio(*within)[between[1] > 0].sum())
            residuals = replace(residuals, shared=float(np.clip(shared, 0, 1)))
        sums = blocks.total("Noise", _step_kernel, residuals, len(grid))
        # A pre-trend among later movers would pass for noise, so the never treated are preferred.
        everyone, never = sums.powers
        count, df, *powers = np.where(never[0] >= ENOUGH, never, everyone)
        mean, second, third, fourth = ratio(powers, count)
        variance = np.maximum(second - mean**2, 0)
        central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        varies = variance > 1e-12 * variance.max()
        tails = ratio((count * ratio(central, variance**2))[varies].sum(), count[varies].sum())
        kurtosis = max(float(tails), 3.0)
        variance = topped_up(variance, df * 2 / (kurtosis - 1), ratio(variance @ df, df.sum()))
        levels = _levels(sums, variance, self.observed)
        return Steps(grid, residuals, variance, kurtosis, levels)

    def variances(self, wanted: Array) -> Array:
        """Of one stayer's change in each of the `wanted` cells; NaN if nothing can show it."""
        sample, steps = self.sample, self.steps
        residuals = replace(self._cell_residuals, shared=steps.residuals.shared)
        squares, count, df = sample.blocks.total("Noise", _cell_kernel, residuals, wanted)
        usual = steps.variances(sample.grid.cells)
        known = (df > 0) | (usual > 0)
        return np.where(known, topped_up(ratio(squares, count), df * steps.worth, usual), np.nan)

    @cached_property
    def _cell_residuals(self) -> Residuals:
        grid, moments = self.sample.grid, self.sample.moments
        return Residuals.fit(grid, moments, self.outcome, moments.cross[self.outcome])


def topped_up(own: Array, df: Array, usual: Array) -> Array:
    """An estimate on `df` degrees of freedom, with the usual value standing in for the rest."""
    trust = np.minimum(df / ENOUGH, 1)
    return np.asarray(trust * own + (1 - trust) * usual)


def _step_grid(sample: Sample, observed: Array) -> Grid:
    late, early, ones = observed[1:], observed[:-1], np.ones(len(observed) - 1, dtype=int)
    cells = Cells(late, early, ones * POST, ones, late, early, ones)
    grid = Grid(sample.grid.rule, cells, np.tile(np.arange(len(cells)), (3, 1)))
    if sample.grid.matched is None:
        return grid
    matched = np.ones((len(cells), sample.n_strata + 1), dtype=bool)
    matched[:, NO_STRATUM] = False
    return grid.with_matches(matched)


def _levels(sums: "_StepSums", variance: Array, observed: Array) -> Array:
    """Correlations come from each pair of steps, topped up from all the pairs as far apart."""
    scale = ratio(1.0, np.sqrt(ratio(np.diag(sums.products), np.diag(sums.pairs))))
    products, pairs = (
        sums.products * np.outer(scale, scale),
        sums.pairs * np.outer(scale > 0, scale > 0),
    )
    lag = np.abs(np.subtract.outer(*[np.arange(len(variance))] * 2))
    by_lag, count = (np.bincount(lag.ravel(), values.ravel()) for values in (products, pairs))
    independent = np.r_[1, -0.5, np.zeros(len(count))][: len(count)]
    usual = topped_up(ratio(by_lag, count), count / 2, independent)[lag]
    values, vectors = np.linalg.eigh(
        topped_up(ratio(products, pairs), pairs - 1.0 * (pairs > 0), usual)
    )
    root = vectors * np.sqrt(np.maximum(values, 1e-6))
    root *= ratio(np.sqrt(variance), np.linalg.norm(root, axis=1))[:, None]
    paths = np.zeros((observed[-1] + 1, len(variance)))
    paths[observed[1:]] = root.cumsum(axis=0)
    return np.asarray(paths @ paths.T)


def _share_kernel(block: Block, residuals: Residuals) -> Array:
    """By step, the mean product of two units in a cluster and the mean square of one, as ratios."""
    sums = np.zeros((2, 2, len(residuals.coefficients)))
    for clusters in block.cluster_sets():
        found, summed = (
            clusters.gather(POOL, residuals.errors),
            clusters.sum(POOL, residuals.squares),
        )
        if found and summed:
            (steps, errors), squares = found, summed[1]
            row, weight, _, kept = residuals.regression.leverage(clusters, steps)
            scale = ratio(kept > FITTED_EXACTLY, weight**2)[row]
            lost = (1 / kept[row] - 1) * errors.total**2
            parts = [
                [errors.total**2 + lost - squares, weight[row] ** 2 - errors.unit_squares],
                [squares, errors.unit_squares],
            ]
            sums[:, :, steps] += (np.array(parts) * scale).sum(axis=3)
    return sums


@dataclass(frozen=True)
class _StepSums(Record):
    products: Array  # (steps, steps)
    pairs: Array
    powers: Array  # for everyone and for the never treated: count, df, and powers 1 to 4


def _step_kernel(block: Block, residuals: Residuals, size: int) -> _StepSums:
    sums = _StepSums(np.zeros((size, size)), np.zeros((size, size)), np.zeros((2, 6, size)))
    for clusters in block.cluster_sets():
        if found := residuals.standardised(clusters):
            steps, error, df, moves = found
            present, square = (df > 0) * 1.0, error**2
            sums.products[np.ix_(steps, steps)] += np.dot(error, error.T)
            sums.pairs[np.ix_(steps, steps)] += np.dot(present, present.T)
            groups = np.array([np.ones(len(clusters.ids)), ~moves.any(axis=0)])
            for i, power in enumerate((present, df, error, square, square * error, square**2)):
                sums.powers[:, i, steps] += np.dot(groups, power.T)
    return sums


def _cell_kernel(block: Block, residuals: Residuals, wanted: Array) -> Array:
    sums = np.zeros((3, len(wanted)))
    for clusters in block.cluster_sets():
        for batch in clusters.batches(POOL, wanted):
            if found := residuals.standardised(clusters, batch):
                cells, error, df, _ = found
                sums[:, cells] += [(error**2).sum(axis=1), (df > 0).sum(axis=1), df.sum(axis=1)]
    return sums

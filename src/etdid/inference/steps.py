"""What the stayers' steps show: their tails, their correlation over time, and what clusters share.

A *step* is the change from one period to the next, in a unit that is a comparison unit in both.
Steps do not depend on the cells that were asked for, or on the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from etdid.engine import Array, Record, Viewed, ratio
from etdid.estimation.blocks import POOL, Block, Grid
from etdid.estimation.blocks.grid import NO_STRATUM
from etdid.estimation.moments import sum_moments
from etdid.estimation.sample import Sample
from etdid.inference.leverage import FITTED_EXACTLY
from etdid.inference.residuals import Residuals
from etdid.treatment.cells import POST, Cells

ENOUGH = 10  # A variance on fewer degrees of freedom than this is topped up from other periods.


@dataclass(frozen=True)
class Steps:
    """The steps' regression, each step's variance, and their kurtosis.

    `paths` turns independent draws into a unit's outcome in each period, as (periods, steps).
    """

    grid: Grid
    residuals: Residuals
    variance: Array
    kurtosis: float
    paths: Array

    @cached_property
    def levels(self) -> Array:
        """A covariance of the periods' outcomes that gives every change its variance."""
        return np.asarray(self.paths @ self.paths.T)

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
class _StepSums(Record):
    """Each is by outcome first."""

    products: Array  # (steps, steps)
    pairs: Array
    powers: Array  # for everyone and for the never treated: count, df, and powers 1 to 4


def study_steps(sample: Sample, outcomes: Sequence[int], observed: Array) -> list[Steps]:
    """For some of the sample's outcomes, between the `observed` periods."""
    grid, widths = _step_grid(sample, observed), sample.designs.map(lambda x: len(x.names))
    blocks = Viewed(sample.blocks, partial(Block.among_stayers, grid=grid))
    moments, fitted = sum_moments(blocks, grid, widths, sample.n_strata, outcomes), []
    for outcome, cross in zip(outcomes, moments.cross, strict=True):
        residuals = Residuals.fit(grid, moments, outcome, cross)
        if sample.clustered:
            between, within = blocks.total("Noise", _share_kernel, residuals)
            shared = ratio(ratio(*between).sum(), ratio(*within)[between[1] > 0].sum())
            residuals = replace(residuals, shared=float(np.clip(shared, 0, 1)))
        fitted.append(residuals)
    sums, found = blocks.total("Noise", _step_kernel, fitted, len(grid)), []
    for i, residuals in enumerate(fitted):
        variance, kurtosis = _variance_and_kurtosis(*sums.powers[i])
        paths = _paths(sums.products[i], sums.pairs[i], variance, observed)
        found.append(Steps(grid, residuals, variance, kurtosis, paths))
    return found


def _variance_and_kurtosis(everyone: Array, never: Array) -> tuple[Array, float]:
    # A pre-trend among later movers would pass for noise, so the never treated are preferred.
    count, df, *powers = np.where(never[0] >= ENOUGH, never, everyone)
    mean, second, third, fourth = ratio(powers, count)
    variance = np.maximum(second - mean**2, 0)
    central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    varies = variance > 1e-12 * variance.max()
    tails = ratio((count * ratio(central, variance**2))[varies].sum(), count[varies].sum())
    kurtosis = max(float(tails), 3.0)
    usual = ratio(variance @ df, df.sum())
    return topped_up(variance, df * 2 / (kurtosis - 1), usual), kurtosis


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


def _paths(products: Array, pairs: Array, variance: Array, observed: Array) -> Array:
    """Correlations come from each pair of steps, topped up from all the pairs as far apart."""
    scale = ratio(1.0, np.sqrt(ratio(np.diag(products), np.diag(pairs))))
    products, pairs = products * np.outer(scale, scale), pairs * np.outer(scale > 0, scale > 0)
    lag = np.abs(np.subtract.outer(*[np.arange(len(variance))] * 2))
    by_lag, count = (np.bincount(lag.ravel(), values.ravel()) for values in (products, pairs))
    independent = np.r_[1, -0.5, np.zeros(len(count))][: len(count)]
    usual = topped_up(ratio(by_lag, count), count / 2, independent)[lag]
    values, vectors = np.linalg.eigh(
        topped_up(ratio(products, pairs), pairs - 1.0 * (pairs > 0), usual)
    )
    root = vectors * np.sqrt(np.maximum(values, 1e-6))
    root = np.linalg.cholesky(root @ root.T)  # Unlike eigenvectors, it is continuous in the data.
    root *= ratio(np.sqrt(variance), np.linalg.norm(root, axis=1))[:, None]
    paths = np.zeros((observed[-1] + 1, len(variance)))
    paths[observed[1:]] = root.cumsum(axis=0)
    return paths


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


def _step_kernel(block: Block, fitted: list[Residuals], size: int) -> _StepSums:
    products, pairs = np.zeros((2, len(fitted), size, size))
    sums = _StepSums(products, pairs, np.zeros((len(fitted), 2, 6, size)))
    for clusters in block.cluster_sets():
        leverage = None
        for i, residuals in enumerate(fitted):
            if found := residuals.standardised(clusters, known=leverage):
                steps, error, df, moves, leverage = found
                present, square = (df > 0) * 1.0, error**2
                sums.products[i][np.ix_(steps, steps)] += np.dot(error, error.T)
                sums.pairs[i][np.ix_(steps, steps)] += np.dot(present, present.T)
                powers = present, df, error, square, square * error, square**2
                totals = np.array([power.sum(axis=1) for power in powers])
                sums.powers[i, 0][:, steps] += totals
                if not moves.all():
                    never = [np.dot(power, ~moves) for power in powers] if moves.any() else totals
                    sums.powers[i, 1][:, steps] += never
    return sums

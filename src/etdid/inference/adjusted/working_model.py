"""The working model of untreated outcomes, which steps 1 to 4 fit.

Clusters are independent. For units i and j of cluster c, the covariance of their outcomes is

    level[c] * (shared[c] + own[i] if i is j) * Omega

where `own` is a unit's size factor, and `shared` is what the cluster's size factor has beyond its
units' own noise. Without cluster=, all of a unit's noise counts as shared.

Step 3: how noisy each cluster was before any move, relative to others of its size.

A cluster's level is its mean squared change about its own drift, shrunk toward that of its group:
the clusters that move, or the rest. The drift is removed, and so is the change that a pre-trend
cell tests, so that a violation of parallel trends does not pass for noise.

Step 4: the covariance of outcomes between periods, from the variance of each longer change.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from etdid.engine import Array, Blocks, checkpoint, ratio
from etdid.estimation.blocks import ClusterSet
from etdid.estimation.blocks.tiles import Tile
from etdid.estimation.sample import Sample
from etdid.inference.adjusted.changes import (
    BlockChanges,
    ChangeRegression,
    Changes,
    regress_changes,
)
from etdid.inference.adjusted.constants import CHANGE_DF, PRIOR_DF
from etdid.inference.adjusted.size_factors import (
    SizeFactors,
    compared_weights,
    fit_sizes,
    fit_unit_sizes,
    topped_up,
)
from etdid.treatment.cells import Cells

NO_CHANGE = -1  # in place of the position of a change to leave out
_WHOLE_PAST = np.array([NO_CHANGE])


@dataclass(frozen=True)
class Levels:
    """`totals[g]` is a sum of squares and its count: g is 1 for movers, and 0 for the rest."""

    sizes: SizeFactors
    totals: Array

    def of(self, changes: Changes, left_out: Array = _WHOLE_PAST) -> Array:
        """Return the levels as (left_out, clusters), each without one of the changes."""
        return self._shrunk(changes, left_out)[0]

    def df(self, changes: Changes) -> Array:
        """Return the degrees of freedom of each cluster's level.

        The group's level counts for PRIOR_DF. So does the belief that this group is as noisy as
        everyone, but only as far as the data leave that belief standing.
        """
        _, own_df, group_level = self._shrunk(changes, _WHOLE_PAST)
        return np.asarray(own_df + PRIOR_DF * (1 + 1 / np.maximum(group_level, 1)))[0]

    def _shrunk(self, changes: Changes, left_out: Array) -> tuple[Array, Array, Array]:
        """The levels, the degrees of freedom of the clusters' own pasts, and the groups' levels."""
        all_squares, all_count = self.totals.sum(axis=0)
        if all_squares <= 1e-12 * all_count:  # No cluster has a past that varies about its drift.
            ones = np.ones((len(left_out), len(changes.moves)))
            return ones, 0 * ones, ones
        sums = _about_drift(changes, self.sizes, np.r_[left_out, NO_CHANGE])
        (squares, count), scale = sums[:, :-1], all_count / all_squares
        group = self.totals[changes.moves.astype(int)].T[:, None]
        group_squares, group_count = group - sums[:, -1:] + sums[:, :-1]

        group_mean = scale * ratio(group_squares, group_count)
        group_df = CHANGE_DF * group_count * self.sizes.worth
        group_level = np.maximum(_shrink(group_mean, group_df, 1.0), group_mean)
        own_df = CHANGE_DF * count
        return _shrink(scale * ratio(squares, count), own_df, group_level), own_df, group_level


def fit_levels(changes: Blocks, sizes: SizeFactors) -> Levels:
    """Make the pass that sums each group's squares."""
    return Levels(sizes, changes.total("Noise", _kernel, sizes))


def _shrink(value: Array, df: Array, toward: Array | float) -> Array:
    return np.asarray((df * value + PRIOR_DF * toward) / (df + PRIOR_DF))


def _about_drift(changes: Changes, sizes: SizeFactors, left_out: Array) -> Array:
    """Each cluster's sum of squared standardised changes about its drift, and their count less 1.

    The result is (2, left_out, clusters).
    """
    # `drift` is what a drift of 1 a period would add to each standardised change.
    drift = ratio(changes.shown, np.sqrt(sizes.variance[:, None] * sizes.of_changes(changes)))
    change, is_left_out = changes.residuals * drift, (left_out != NO_CHANGE)[:, None]
    count, squares, products, norm = (
        term.sum(axis=0) - term[left_out] * is_left_out
        for term in ((drift > 0) * 1.0, change**2, change * drift, drift**2)
    )
    about = np.where(count > 1, squares - ratio(products**2, norm), 0)
    return np.maximum([about, count - 1], 0)


def _kernel(block: BlockChanges, sizes: SizeFactors) -> Array:
    totals = np.zeros((2, 2))
    for changes in block.changes:
        sums = _about_drift(changes, sizes, _WHOLE_PAST)[:, 0]
        totals += [sums @ ~changes.moves, sums @ changes.moves]
    return totals


def fit_over_time(changes: Blocks, periods: Array, levels: Levels) -> Array:
    """Return a square root of Omega, as (periods, shocks), so that Omega = root @ root.T.

    Omega is the covariance of the outcomes of a cluster whose size factor and level are both 1.
    It is learned from the clusters that never move, if they are enough and their outcomes vary,
    since a pre-trend among the others would pass for noise.
    """
    sizes = levels.sizes
    for only_non_movers in [True, False] if sizes.has_non_movers else [False]:
        sums = changes.total("Noise", _kernel_over_time, levels, only_non_movers)
        variances = _variances(sums, sizes.worth) * sizes.variance.any()
        if variances.max() > 1e-12 * sizes.variance.max():
            break
    # Double centring turns the variances of differences into covariances. The estimates need not
    # be consistent with one another, so negative eigenvalues are set to zero.
    centring = np.eye(len(variances)) - 1 / len(variances)
    values, vectors = np.linalg.eigh(-centring @ variances @ centring / 2)
    positive = values > 1e-14 * values[-1]
    root = np.zeros((periods[-1] + 1, max(int(positive.sum()), 1)))
    if positive.any():
        root[periods] = vectors[:, positive] * np.sqrt(values[positive])
    return root


def _variances(sums: Array, worth: float) -> Array:
    """The variance of the change between each two periods, as (periods, periods)."""
    count, everyone, squares, products, norm, level = sums
    # The regression has used up one mean of `everyone`, and the residuals were restored for that.
    kept, df = 1 - ratio(1.0, count) + ratio(1.0, everyone), np.maximum(count - 1, 0)
    own = ratio(squares - ratio(products**2, norm), level * kept) * (df > 0)
    own[own <= 1e-12 * own.max()] = 0

    periods = np.arange(len(own))
    span = np.abs(periods[:, None] - periods)
    span_df = np.bincount(span.ravel(), df.ravel()) / 2
    usual = ratio(np.bincount(span.ravel(), (own * df).ravel()) / 2, span_df)
    for longer in periods[2:]:
        usual[longer] = topped_up(usual[longer], span_df[longer], usual[longer - 1])
    return np.asarray(topped_up(own, df * worth, usual[span]) * (span > 0))


def _kernel_over_time(block: BlockChanges, levels: Levels, only_non_movers: bool) -> Array:
    """For each two periods, six sums over the clusters that show every change between them."""
    n_periods = len(block.changes[0].mean) + 1
    sums = np.zeros((6, n_periods, n_periods))
    for changes in block.changes:
        chosen = ~changes.moves if only_non_movers else np.ones_like(changes.moves)
        # `common` is what a shock of 1 to every cluster would add to a scaled change.
        common = ratio(changes.shown, np.sqrt(levels.sizes.of_changes(changes)))
        path, shift = (_cumulated(part) for part in (changes.residuals * common, common))
        level = levels.of(changes)[0]
        for owner, inside in _spells(changes.shown):
            checkpoint()
            sums[1] += inside @ inside.T
            owner, inside = owner[chosen[owner]], inside[:, chosen[owner]]
            own_path, own_shift = path[:, owner] * inside, shift[:, owner] * inside
            sums[0] += inside @ inside.T
            sums[2] += _products_of_differences(own_path, own_path, inside)
            sums[3] += _products_of_differences(own_path, own_shift, inside)
            sums[4] += _products_of_differences(own_shift, own_shift, inside)
            sums[5] += inside * level[owner] @ inside.T
    return sums


def _cumulated(changes: Array) -> Array:
    """From (changes, clusters) to (periods, clusters), starting at zero."""
    return np.vstack([np.zeros(changes.shape[1]), changes.cumsum(axis=0)])


def _spells(shown: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the clusters' first unbroken runs of shown changes, then their second, and so on.

    Each comes as the clusters that have one, and a (periods, those clusters) array that is 1 in it.
    """
    opens = shown.copy()
    opens[1:] &= ~shown[:-1]
    number = opens.cumsum(axis=0)
    for spell in range(1, number.max(initial=0) + 1):
        owner = np.flatnonzero(number[-1] >= spell)
        within = (number[:, owner] == spell) & shown[:, owner]
        inside = np.zeros((len(shown) + 1, len(owner)))
        inside[:-1] = within
        inside[1:][within] = 1
        yield owner, inside


def _products_of_differences(a: Array, b: Array, inside: Array) -> Array:
    """For each two periods, the sum of (a[t] - a[s]) (b[t] - b[s]) over spells that hold both."""
    half = (a * b) @ inside.T - a @ b.T
    return np.asarray(half + half.T)


@dataclass(frozen=True)
class Noise:
    """The fitted model. `root` is (periods, shocks), with Omega = root @ root.T."""

    regression: ChangeRegression
    levels: Levels
    unit_coefficients: Array
    root: Array

    def own(self, tile: Tile) -> Array:
        """Return each unit's size factor."""
        constant, per_weight = self.unit_coefficients
        return np.asarray(constant + per_weight / tile.unit_weights())

    def shared(self, clusters: ClusterSet) -> Array:
        """Return the size factor of the noise that the units of each cluster share."""
        weight = clusters.total(compared_weights)
        of_units = clusters.total(lambda tile: compared_weights(tile) ** 2 * self.own(tile))
        return np.maximum(self.levels.sizes.of_clusters(clusters) - ratio(of_units, weight**2), 0)

    def tested_change(self, cells: Cells) -> Array:
        """Return the last one-period change in each pre-trend cell, and NO_CHANGE for the rest."""
        last = np.searchsorted(self.regression.grid.cells.t, np.maximum(cells.late, cells.early))
        return np.where(cells.is_pre, last, NO_CHANGE)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """Fits the model to one outcome, between the `periods` that cells use, as far as is needed.

    Every table under "adjusted" needs `sizes`. Only rows that borrow need the rest.
    """

    sample: Sample
    periods: Array

    @cached_property
    def regression(self) -> ChangeRegression:
        """Step 1."""
        return regress_changes(self.sample, self.periods)

    @cached_property
    def changes(self) -> Blocks:
        """Its residuals. Those of clusters are small, and are kept; those of units are not."""
        return self.regression.over(self.sample, keep=self.sample.clustered)

    @cached_property
    def sizes(self) -> SizeFactors:
        """Step 2."""
        sample, changes = self.sample, self.changes
        if sample.weighted and not sample.clustered:  # Its rounds are worth the memory for a time.
            changes = self.regression.over(sample, keep=True)
        return fit_sizes(sample, changes)

    @cached_property
    def noise(self) -> Noise:
        """The whole model."""
        levels = fit_levels(self.changes, self.sizes)
        units = fit_unit_sizes(self.sample, self.regression, self.changes, self.sizes)
        root = fit_over_time(self.changes, self.periods, levels)
        return Noise(self.regression, levels, units, root)

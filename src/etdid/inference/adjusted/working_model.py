"""The working model of untreated outcomes, which steps 1 to 4 fit.

Clusters are independent. For units i and j of cluster c, the covariance of their outcomes is

    level[c] * (shared[c] + own[i] if i is j) * Omega

where `own` is a unit's size factor, and `shared` is what the cluster's size factor has beyond its
units' own noise. Without cluster=, all of a unit's noise counts as shared.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from etdid.engine import Array, Blocks, ratio
from etdid.estimation.blocks import ClusterSet
from etdid.estimation.blocks.tile import Tile
from etdid.estimation.sample import Sample
from etdid.inference.adjusted.changes import ChangeRegression, regress_changes
from etdid.inference.adjusted.levels import NO_CHANGE, Levels, fit_levels
from etdid.inference.adjusted.over_time import fit_over_time
from etdid.inference.adjusted.sizes import Sizes, compared_weights, fit_sizes, fit_unit_sizes
from etdid.treatment.cells import Cells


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
    def sizes(self) -> Sizes:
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

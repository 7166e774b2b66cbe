"""The stayers' residuals from an outcome regression, made comparable across clusters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from etdid.engine import Array, ratio
from etdid.estimation.blocks import POOL, ClusterSet, Grid, Side
from etdid.estimation.moments import Moments
from etdid.inference.leverage import FITTED_EXACTLY, Leverage, Regression


class _Errors(NamedTuple):
    total: Array
    unit_squares: Array  # of the weights
    moves: Array


class Standardised(NamedTuple):
    """Each cluster's residual in some cells, as if it were of one unit."""

    cells: Array
    error: Array
    df: Array
    moves: Array  # by cluster: whether any of its units here moves later
    leverage: Leverage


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
        self, clusters: ClusterSet, wanted: Array | None = None, known: Leverage | None = None
    ) -> Standardised | None:
        """In the `wanted` cells. Their leverage may be `known` from another outcome."""
        found = clusters.gather(POOL, self.errors, wanted)
        if not found:
            return None
        cells, errors = found
        leverage = known or self.regression.leverage(clusters, cells)
        size, kept = errors.unit_squares, leverage.kept[leverage.row]
        if self.shared:
            size = self.shared * leverage.weight[leverage.row] ** 2 + (1 - self.shared) * size
        shows = (kept > FITTED_EXACTLY) & (size > 0)
        error = ratio(errors.total * shows, np.sqrt(size * kept))
        df, moves = np.minimum(kept, 1) * shows, np.asarray((errors.moves > 0).any(axis=0))
        return Standardised(cells, error, df, moves, leverage)

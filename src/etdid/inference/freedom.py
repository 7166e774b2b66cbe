"""Degrees of freedom: how many independent units or clusters a variance really rests on."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from etdid.engine import Array, row_dots
from etdid.estimation.blocks import STAYERS
from etdid.estimation.estimator import Effects
from etdid.estimation.sample import Sample
from etdid.inference.targets import Rows, Target, add_rows

# Degrees of freedom match the statistic's tail near the root of this, between the usual
# pointwise and uniform critical values.
_TAIL = 6.0


@dataclass(frozen=True)
class WorkingModel:
    """Every unit, or cluster, has an independent error of the same variance in every period.

    `stretch` is n / (n - lost) by role and cell, for the degrees of freedom that a mean or a
    regression uses up. For an aggregate, `spread` takes weights on cells to weights on
    (row, period) pairs, and `row` is each pair's row.
    """

    stretch: Array
    spread: sparse.csc_array | None = None
    row: Array = field(default_factory=lambda: np.empty(0, dtype=int))

    def power_sums(self, loads: Mapping[int, Rows], n_rows: int, clustered: bool) -> Array:
        """The first three power sums of what each draw adds to each row's variance.

        `loads` holds each role's weights in the cells' estimates, and is overwritten.
        """
        powers = np.zeros((3, n_rows))
        if self.spread is None and not clustered:  # No unit has both roles in one cell.
            for role, (cells, load) in loads.items():
                variance = np.square(load, out=load)
                powers[:, cells] += _power_sums(variance, variance) * (
                    self.stretch[role, cells] ** np.arange(3)[:, None]
                )
        elif loads:
            sides = zip(
                *(self._variances(role, *rows) for role, rows in loads.items()), strict=True
            )
            width = next(iter(loads.values()))[1].shape[1]
            (rows, variance), (_, stretched) = (add_rows(parts, width) for parts in sides)
            powers[:, rows] = _power_sums(variance, stretched)
        return powers

    def _variances(self, role: int, cells: Array, load: Array) -> list[Rows]:
        """What each draw adds to each row's variance in one role: plain, and stretched."""
        stretch = self.stretch[role, cells, None]
        if self.spread is None:
            np.square(load, out=load)
            return [(cells, load), (cells, load * stretch)]
        part = self.spread[:, cells].tocsr()
        pairs = np.flatnonzero(np.diff(part.indptr))
        part = part[pairs]
        rows, starts = np.unique(self.row[pairs], return_index=True)
        squares = ((part @ values) ** 2 for values in (load, load * np.sqrt(stretch)))
        return [(rows, np.array([p.sum(axis=0) for p in np.split(s, starts[1:])])) for s in squares]


def _power_sums(variance: Array, stretched: Array) -> Array:
    product = variance * stretched
    return np.array([variance.sum(axis=1), product.sum(axis=1), row_dots(product, stretched)])


def working_model(sample: Sample, effects: Effects, target: Target) -> WorkingModel:
    """The working model for one table."""
    movers = np.maximum(target.mover_clusters[target.group], 2)
    stayers = np.maximum(sample.moments.clusters[STAYERS], 2)
    left = np.maximum(
        stayers - (1 if sample.clustered else effects.kept.outcome.sum(axis=1) + 1), 1
    )
    stretch = np.array([movers / (movers - 1), stayers / left])
    if target.pool is None and target.mix is None:
        return WorkingModel(stretch)
    grid, n_periods = sample.grid.cells, sample.grid.cells.t.max() + 1
    loadings = target.loadings().toarray()
    rows, cells = np.nonzero(loadings)
    keys = np.r_[rows * n_periods + grid.late[cells], rows * n_periods + grid.early[cells]]
    pairs, position = np.unique(keys, return_inverse=True)
    entries = np.r_[loadings[rows, cells], -loadings[rows, cells]]
    spread = sparse.csc_array((entries, (position, np.tile(cells, 2))), (len(pairs), len(grid)))
    return WorkingModel(stretch, spread, pairs // n_periods)


def degrees_of_freedom(powers: Array) -> Array:
    """Degrees of freedom from the first three power sums of a variance estimate's components.

    The estimate is taken to be a constant plus a scaled chi-square with the same three moments,
    and the result is the t distribution with the same tail. With n equal parts this is n - 1,
    like Satterthwaite's formula; where one part dominates it is larger, and closer to the truth.
    """
    first, second, third = np.where(powers[2] > 0, powers, 1.0)
    scale = third / (second * first)
    shortfall = second / first**2 / scale * _shortfall(_TAIL * scale)
    # Solve _shortfall(y) = shortfall for y = _TAIL / df. It is concave, so Newton rises to it.
    y = 2 * shortfall
    for _ in range(8):
        value = _shortfall(y)
        y -= (value - shortfall) * y / (y / (1 + y) - value)
    return np.where(powers[2] > 0, np.maximum(_TAIL / y, 1.0), np.inf)


def _shortfall(y: Array) -> Array:
    """1 - log(1 + y) / y, by its series where that difference would lose its digits."""
    return np.where(y < 1e-4, y * (1 / 2 - y * (1 / 3 - y / 4)), 1 - np.log1p(y) / y)

"""Step 2: how the variance of a change falls with a cluster's size, and the changes' kurtosis.

The size factor of a cluster is b0 + b1 * (the sum of its units' squared shares) + b2 / (its total
weight), and that of a unit within a cluster is a0 + a1 / (its weight). No coefficient is negative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from etdid.engine import Array, Blocks, Record, ratio, row_counts, row_dots
from etdid.estimation.blocks import POOL, ClusterSet
from etdid.estimation.blocks.tiles import Tile
from etdid.estimation.sample import Sample
from etdid.inference.adjusted.changes import BlockChanges, ChangeRegression, Changes, ever_compared
from etdid.inference.adjusted.constants import ENOUGH_DF, EXACT_FIT, SIZE_ROUNDS

_EVERYONE, _NON_MOVERS = 0, 1
_NEGLIGIBLE = 1e-12  # A variance that is this small a part of another is rounding error.


@dataclass(frozen=True)
class SizeFactors:
    """The clusters' size factors, and what else every table needs to know of the noise."""

    coefficients: Array  # b0, b1 and b2
    variance: Array  # by change: that of a cluster whose size factor is 1
    kurtosis: float
    residual_df: float  # the sum over changes and clusters of 1 less the leverage
    has_residuals: bool  # whether there are any to learn from
    has_non_movers: bool  # whether enough clusters never move for them alone to be the reference

    @property
    def worth(self) -> float:
        """The degrees of freedom that one squared residual is worth: 1 if it is normal."""
        return 2 / (self.kurtosis - 1)

    def of_changes(self, changes: Changes) -> Array:
        """Return the size factor of each change, in an array that broadcasts to theirs."""
        return _factor(self.coefficients, _cluster_terms(changes.weight, changes.weight_squares))

    def of_clusters(self, clusters: ClusterSet) -> Array:
        """Return each cluster's size factor, from all its units that are ever compared."""
        weight = clusters.total(compared_weights)
        squares = clusters.total(lambda tile: compared_weights(tile) ** 2)
        return _factor(self.coefficients, _cluster_terms(weight, squares))


def compared_weights(tile: Tile) -> Array:
    """Return the sampling weights, with 0 for the units that are never in the comparison group."""
    return np.asarray(tile.unit_weights() * ever_compared(tile))


def topped_up(own: Array, df: Array, usual: Array | float) -> Array:
    """Return an estimate on `df` degrees of freedom, with the usual value making up the rest."""
    trust = np.clip(df / ENOUGH_DF, 0, 1)
    return np.asarray(trust * own + (1 - trust) * usual)


@dataclass(frozen=True)
class _Equations(Record):
    """By change, the normal equations for squared residuals on some terms, over the last fit."""

    gram: Array  # (changes, terms, terms)
    cross: Array  # (changes, terms)

    @classmethod
    def zeros(cls, n_changes: int, n_terms: int) -> "_Equations":
        return cls(np.zeros((n_changes, n_terms, n_terms)), np.zeros((n_changes, n_terms)))

    def add(
        self, at: Array | slice, terms: Sequence[Array], fit: Array, squares: Array, shown: Array
    ) -> None:
        """Add the `squares` that are `shown`, as (changes, clusters or units), in place."""
        precision = shown * ratio(1.0, fit**2)
        weighted_squares = precision * squares
        for i, term in enumerate(terms):
            self.cross[at, i] += row_dots(weighted_squares, term)
            for j in range(i + 1):
                self.gram[at, i, j] += row_dots(precision, term * terms[j])

    def solve(self, variance: Array) -> Array:
        """Return the coefficients, when each change's squares are over its `variance`."""
        gram = self.gram[variance > 0].sum(axis=0)
        return _non_negative_fit(gram + np.tril(gram, -1).T, ratio(1.0, variance) @ self.cross)


@dataclass(frozen=True)
class _ClusterSums(Record):
    powers: Array  # (_EVERYONE or _NON_MOVERS, 3, changes): of the squares over the size factor
    residual_df: float
    non_movers: int
    equations: _Equations


def fit_sizes(sample: Sample, changes: Blocks) -> SizeFactors:
    """Fit the clusters' size factors and the changes' variances in turn, from factors of 1."""
    coefficients, round_off = np.array([1.0, 0, 0]), sample.round_off()
    rounds = SIZE_ROUNDS if sample.clustered or sample.weighted else 0
    for done in range(rounds + 1):
        sums = changes.total("Noise", _cluster_kernel, coefficients, done < rounds)
        variance = _change_variances(sums.powers[_EVERYONE], round_off)
        if done == rounds or not variance.any():
            break
        coefficients = sums.equations.solve(variance)
    has_non_movers = sums.non_movers >= ENOUGH_DF
    count, second, fourth = sums.powers[_NON_MOVERS if has_non_movers else _EVERYONE]
    scale = ratio(1.0, variance)
    spread = second @ scale
    spread *= spread > _NEGLIGIBLE
    kurtosis = max(ratio(count @ (variance > 0) * (fourth @ scale**2), spread**2).item(), 3.0)
    has_residuals = bool((count > 1).any())
    return SizeFactors(
        coefficients, variance, kurtosis, sums.residual_df, has_residuals, has_non_movers
    )


def fit_unit_sizes(
    sample: Sample, regression: ChangeRegression, changes: Blocks, sizes: SizeFactors
) -> Array:
    """Return a0 and a1, from the units' deviations from their clusters' means."""
    if not sample.clustered:
        return np.zeros(2)
    coefficients = np.array([1.0, 0])
    for _ in range(SIZE_ROUNDS if sample.weighted else 1):  # With equal weights, one round is all.
        equations = changes.total("Noise", _unit_kernel, regression, coefficients)
        coefficients = equations.solve(sizes.variance)
    return coefficients


def _change_variances(powers: Array, round_off: float) -> Array:
    count, total = powers[:2]
    variance = ratio(total, count)
    variance[variance <= max(round_off**2, _NEGLIGIBLE * variance.max())] = 0
    return topped_up(variance, count - 1, ratio(variance @ count, count.sum()))


def _cluster_terms(weight: Array, weight_squares: Array) -> list[Array]:
    return [np.ones_like(weight), ratio(weight_squares, weight**2), ratio(1.0, weight)]


def _factor(coefficients: Array, terms: Sequence[Array]) -> Array:
    return np.asarray(sum(value * term for value, term in zip(coefficients, terms, strict=True)))


def _cluster_kernel(block: BlockChanges, coefficients: Array, refits: bool) -> _ClusterSums:
    n_changes = len(block.changes[0].mean)
    powers, equations = np.zeros((2, 3, n_changes)), _Equations.zeros(n_changes, 3)
    non_movers = 0
    for changes in block.changes:
        terms = _cluster_terms(changes.weight, changes.weight_squares)
        size, squares, shown = _factor(coefficients, terms), changes.squares, changes.shown
        if refits:
            equations.add(slice(None), terms, size, squares, shown)
        squares *= ratio(1.0, size)
        powers[_EVERYONE] += (of_all := _powers(shown, squares))
        if not (stays := ~changes.moves).any():
            continue
        powers[_NON_MOVERS] += (
            of_all if stays.all() else _powers(shown[:, stays], squares[:, stays])
        )
        non_movers += int(np.count_nonzero(shown.any(axis=0) & stays))
    residual_df = sum(changes.residual_df for changes in block.changes)
    return _ClusterSums(powers, residual_df, non_movers, equations)


def _powers(shown: Array, squares: Array) -> Array:
    return np.array([row_counts(shown), squares.sum(axis=1), row_dots(squares, squares)])


def _unit_kernel(
    block: BlockChanges, regression: ChangeRegression, coefficients: Array
) -> _Equations:
    equations = _Equations.zeros(len(regression), 2)
    for clusters, changes in zip(block.compared, block.changes, strict=True):
        _, concentration, inverse_total = _cluster_terms(changes.weight, changes.weight_squares)
        for side in clusters.sides(POOL):
            weight = side.tile.unit_weights()
            mean, squared_shares, inverse = (
                values[side.cells].take(np.asarray(side.tile.cluster), axis=1)
                for values in (changes.mean, concentration, inverse_total)
            )
            # What a0 and a1 each add to the variance of a deviation from the cluster's mean.
            terms = [1 - 2 * weight * inverse + squared_shares, 1 / weight - inverse]
            squares = np.square(regression.unit_residuals(side) - mean)
            shown = side.members() & (weight * inverse < 1 - EXACT_FIT)
            equations.add(side.cells, terms, _factor(coefficients, terms), squares, shown)
    return equations


def _non_negative_fit(gram: Array, cross: Array) -> Array:
    """Least squares with no negative coefficient, by trying each subset of the few terms.

    Where terms are collinear, the earliest of the smallest subsets is taken, so that rounding
    error cannot choose among them.
    """
    best, explained = np.zeros(len(cross)), 0.0
    scale = ratio(1.0, np.sqrt(np.diag(gram)))
    gram, cross = gram * scale * scale[:, None], cross * scale
    for count in range(1, len(cross) + 1):
        for subset in map(list, combinations(range(len(cross)), count)):
            part = gram[np.ix_(subset, subset)]
            if np.linalg.eigvalsh(part)[0] < 1e-10:
                continue
            solution = np.linalg.solve(part, cross[subset])
            if (solution > 0).all() and solution @ cross[subset] > explained * (1 + _NEGLIGIBLE):
                best, explained = np.zeros(len(cross)), float(solution @ cross[subset])
                best[subset] = solution
    return np.asarray(best * scale)

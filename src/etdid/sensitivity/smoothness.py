"""Rambachan and Roth's (2023) fixed-length confidence intervals, under a bound on smoothness.

The restriction is that the slope of delta, the violation of parallel trends, changes by at most
`bound` a period: |D delta| <= bound in every entry, where the matrix D takes second differences.

The estimator is a weighted sum v'beta of the event study's rows. Its bias is bounded only if
v = D'w for some w, and is then at most bound * sum|w|. With se for its standard error, the interval
is

    v'beta +/- se * q(bound * sum|w| / se),

where q(x) is the quantile of |T + x| at the confidence level, and T has a t distribution.

After the reference period v must equal the target's weights. That fixes the entries of w whose
second differences reach past the reference period, and leaves the n_pre - 1 earlier entries free.
Minimising the variance plus a penalty on sum|w| over those is a lasso. So one path of solutions
serves every bound, and the shortest interval lies on it.

Weights that are chosen to minimise a noisy estimate of their variance seem far more precise than
they are. So where the free weights are many for the degrees of freedom, they are chosen on a model
of the covariance whose shape has one parameter, and only their error is measured on the data.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from etdid.engine import Array
from etdid.sensitivity.event_study import EventStudy

# With no more degrees of freedom than this for each free weight, the weights are chosen on the
# modelled covariance alone. With twice as many, the model and the estimate count equally.
_DF_PER_WEIGHT = 10
# The shares of a random walk in the noise that the model of the covariance tries.
_WALK_SHARES = np.r_[0, np.geomspace(0.003, 1, 15)]
# A correlation matrix is singular if it has an eigenvalue below this.
_SINGULAR = 1e-9
# Changes in the lasso's penalty below this share of its first value are rounding error.
_LASSO_TOLERANCE = 1e-12
# The lasso path stops after this many knots for each weight, in case rounding makes it cycle.
_KNOTS_PER_WEIGHT = 20
# Stands in for infinite degrees of freedom.
_LARGEST_DF = 1e12

# A function from weights v on the rows to the standard error and degrees of freedom of v'beta.
ErrorOfSum = Callable[[Array], tuple[float, float]]


class FixedLengthIntervals:
    """The estimators that have the least variance for their bias, and the intervals around them.

    Attributes
    ----------
    free_differences : (n_pre - 1, rows) array
        The rows of D that go with the free entries of w.
    fixed_weights : (rows,) array
        The weights v when the free entries of w are zero. This estimator extends the slope of the
        last step before the reference period, and takes that line away from the effects.
    least_bias : float
        The sum of |w| over the fixed entries: the least worst-case bias under a bound of 1.
    working_covariance : (rows, rows) array
        The covariance on which the weights are chosen: a blend of the estimate and a model.
    is_singular : bool
        Whether the working covariance is singular, in which case there are no intervals.
    path : list of (n_pre - 1,) arrays
        The free entries of w at each knot of the lasso path, from the least bias to the least
        variance.
    """

    def __init__(self, study: EventStudy) -> None:
        self.study = study
        n_pre = study.n_pre
        between_midpoints = (study.step_lengths[1:] + study.step_lengths[:-1]) / 2
        second_differences = np.diff(study.slope_matrix, axis=0) / between_midpoints[:, None]
        self.free_differences, fixed_differences = np.split(second_differences, [n_pre - 1])
        fixed_w = np.linalg.solve(fixed_differences[:, n_pre:].T, study.weights[n_pre:])
        self.fixed_weights = fixed_w @ fixed_differences
        self.least_bias = float(np.abs(fixed_w).sum())

        self.working_covariance = _working_covariance(study, second_differences)
        self.is_singular = _is_singular(self.working_covariance)
        self.path: list[Array] = []
        if not self.is_singular:
            # With F for the free differences and V for the covariance, half the variance is
            # w'(F V F')w / 2 + w'(F V fixed_weights) + a constant. Dividing V by the target's
            # variance frees it of the outcome's units.
            scaled = self.free_differences @ self.working_covariance / study.std_error**2
            self.path = _lasso_path(
                hessian=scaled @ self.free_differences.T, gradient=scaled @ self.fixed_weights
            )

    def interval(
        self, bound: float, level: float, error_of_sum: ErrorOfSum | None = None
    ) -> tuple[float, float]:
        """Return the ends of the shortest interval that covers at every violation within the bound.

        The chosen estimator's standard error and degrees of freedom come from `error_of_sum`, or
        without it from the event study's covariance and its `least_df`.
        """
        study = self.study
        weights, max_bias = self._choose_estimator(bound, level)
        if error_of_sum is None:
            std_error = float(np.sqrt(max(weights @ study.covariance @ weights, 0)))
            df = study.least_df
        else:
            std_error, df = error_of_sum(weights)
        centre = float(weights @ study.beta)
        half_length = _half_length(std_error, df, max_bias, level)
        return centre - half_length, centre + half_length

    def _choose_estimator(self, bound: float, level: float) -> tuple[Array, float]:
        """Return the weights v with the shortest interval under the working covariance.

        Their worst-case bias is returned with them.
        """
        from scipy.optimize import minimize_scalar

        def half_length_at(position: float) -> float:
            weights, max_bias = self._estimator_at(position, bound)
            std_error = float(np.sqrt(weights @ self.working_covariance @ weights))
            return _half_length(std_error, self.study.least_df, max_bias, level)

        # A bounded search never tries the ends of its range, so they are candidates too.
        ends = (0.0, len(self.path) - 1.0)
        candidates = list(ends)
        if len(self.path) > 1:
            search = minimize_scalar(half_length_at, bounds=ends, options={"xatol": 1e-8})
            candidates.append(search.x)
        return self._estimator_at(min(candidates, key=half_length_at), bound)

    def _estimator_at(self, position: float, bound: float) -> tuple[Array, float]:
        """Return the weights v at a position on the path, and their bias bound * sum|w|.

        The path is linear between its knots: position 2.5 is halfway from knot 2 to knot 3.
        """
        knot = int(position)
        start, end = self.path[knot], self.path[min(knot + 1, len(self.path) - 1)]
        free_w = start + (position - knot) * (end - start)
        weights = self.fixed_weights + free_w @ self.free_differences
        return weights, bound * (self.least_bias + float(np.abs(free_w).sum()))


def _working_covariance(study: EventStudy, second_differences: Array) -> Array:
    """Return (1 - a) * the estimated covariance + a * the modelled one, as (rows, rows).

    The model's share is a = min(1, _DF_PER_WEIGHT * free weights / degrees of freedom), which is
    zero under a kind of inference that uses the normal distribution.
    """
    n_free = study.n_pre - 1
    model_share = min(_DF_PER_WEIGHT * n_free / study.least_df, 1)
    if not model_share:
        return study.covariance
    modelled = _modelled_covariance(study, second_differences)
    return (1 - model_share) * study.covariance + model_share * modelled


def _modelled_covariance(study: EventStudy, second_differences: Array) -> Array:
    """Return the rows' covariance if the noise is partly independent and partly a random walk.

    For rows i and j, at the times t_i and t_j from the reference period, the model is

        scale * min(k_i, k_j) * ((1 - p) * (1 + [i = j]) + p * (|t_i| + |t_j| - |t_i - t_j|) / 2),

    where k is the rows' concentration and p is the random walk's share. The scale and p maximise
    the normal likelihood of D V D', the estimated covariance of the second differences.
    """
    times = np.r_[0, np.cumsum(study.step_lengths)]
    times = np.delete(times - times[study.n_pre], study.n_pre)
    independent = np.eye(len(times)) + 1  # Every row shares the reference period's noise.
    walk = (np.abs(times) + np.abs(times[:, None]) - np.abs(times - times[:, None])) / 2
    # Rows far from the move rest on some of the movers of the rows that are nearer. Two nested
    # means have the covariance of the one with more units, which has the lower concentration.
    concentration = study.concentration
    overlap = 1.0 if concentration is None else np.minimum.outer(concentration, concentration)

    observed = second_differences @ study.covariance @ second_differences.T
    size = len(second_differences)

    def fit_scale(walk_share: float) -> tuple[float, Array]:
        """Return -2 * the log likelihood, less a constant, and the model, at the best scale."""
        shape = ((1 - walk_share) * independent + walk_share * walk) * overlap
        implied = second_differences @ shape @ second_differences.T
        scale = np.trace(np.linalg.solve(implied, observed)) / size
        deviance = size * np.log(max(scale, 1e-300)) + np.linalg.slogdet(implied)[1]
        return deviance, scale * shape

    _, covariance = min(map(fit_scale, _WALK_SHARES), key=lambda fit: fit[0])
    return covariance


def _is_singular(covariance: Array) -> bool:
    """Return whether some row, or some combination of the rows, has no variance."""
    std_error = np.sqrt(np.diag(covariance))
    if not std_error.all():
        return True
    correlation = covariance / np.outer(std_error, std_error)
    return np.linalg.eigvalsh(correlation)[0] < _SINGULAR


def _lasso_path(hessian: Array, gradient: Array) -> list[Array]:
    """Return the knots of the w that minimises w'Hw / 2 + g'w + penalty * sum|w|.

    H is `hessian` and g is `gradient`. The penalty falls from max|g|, where w = 0, to zero. At a
    solution the descent -(g + Hw) equals penalty * sign(w) in the active entries, which are those
    that may differ from zero, and is smaller in size in the others. So w moves in a straight line
    until an active entry reaches zero, or another entry's descent reaches the penalty: a knot.
    """
    w = np.zeros(len(gradient))
    penalty = float(np.abs(gradient).max(initial=0))
    negligible = _LASSO_TOLERANCE * penalty
    active = np.abs(gradient) >= penalty * (1 - _LASSO_TOLERANCE)
    path = [w]
    while penalty > negligible and len(path) < _KNOTS_PER_WEIGHT * len(w) + 2:
        descent = -(gradient + hessian @ w)
        # As the penalty falls by 1, w moves by `direction` and the descent falls by `rate`.
        direction = np.zeros(len(w))
        active_hessian = hessian[np.ix_(active, active)]
        direction[active] = np.linalg.solve(active_hessian, np.sign(descent[active]))
        rate = hessian @ direction

        # How far the penalty must fall for each entry to leave, or to enter with either sign.
        with np.errstate(divide="ignore", invalid="ignore"):
            to_leave = -w / direction
            to_enter = [(penalty - descent) / (1 - rate), (penalty + descent) / (1 + rate)]
        to_change = np.where(active, to_leave, to_enter)
        to_change = np.where(to_change > negligible, to_change, np.inf).min(axis=0)

        step = min(float(to_change.min()), penalty)
        w = w + step * direction
        penalty -= step
        if penalty > negligible:
            changed = int(to_change.argmin())
            w[changed] = 0
            active[changed] = not active[changed]
        path.append(w)
    return path


def _half_length(std_error: float, df: float, max_bias: float, level: float) -> float:
    """Return half the length of an interval that covers at any bias up to `max_bias` in size."""
    if std_error == 0:
        return max_bias
    return std_error * _folded_quantile(max_bias / std_error, level, df)


def _folded_quantile(shift: float, level: float, df: float) -> float:
    """Return the `level` quantile of |T + shift|, where T has a t distribution and shift >= 0.

    The quantile is shift + x, where P(-x - 2 * shift <= T <= x) = level. The root x lies between
    the one-sided critical value, for a large shift, and the two-sided one, for no shift.
    """
    from scipy.optimize import brentq

    df = min(df, _LARGEST_DF)
    one_sided, two_sided = special.stdtrit(df, [level, (1 + level) / 2])

    def excess_coverage(x: float) -> float:
        return float(special.stdtr(df, x) - special.stdtr(df, -x - 2 * shift) - level)

    return shift + float(brentq(excess_coverage, one_sided - 1e-6, two_sided + 1e-6, xtol=1e-13))

"""Rambachan and Roth's (2023) confidence set under a bound on relative magnitudes.

The restriction is that the violation of parallel trends is never steeper after the reference period
than `bound` times its steepest slope before it. It is not known which earlier step is the steepest,
or whether it rises or falls. So there is a *case* for each earlier step and sign, and a value theta
of the target is in the set if the test of any case accepts it.

In one case, write

    b    for `bound` times the sign times the estimated slope over that earlier step,
    s_k  for the estimated slope over later step k,
    t_k  for the part of s_k that is due to treatment,
    c_k  for the weights that make the target theta = sum c_k t_k, and
    u    for sum c_k s_k, which is the estimate under parallel trends.

The null is that some t with sum c_k t_k = theta satisfies, in expectation and for every k,

    +(s_k - t_k) - b <= 0    and    -(s_k - t_k) - b <= 0.

The statistic eta is the least, over such t, of the largest of these moments, each divided by its
standard deviation: up_k = sd(s_k - b) for the first, and down_k = sd(-s_k - b) for the second.
That is a linear programme. By duality eta is the largest of these *vertices*:

    (+(u - theta) - b sum|c_k|) / sum(c+_k up_k + c-_k down_k),
    (-(u - theta) - b sum|c_k|) / sum(c+_k down_k + c-_k up_k),
    -2 b / (up_k + down_k), for each k,

where c+ and c- are the positive and negative parts of c. So no solver is needed, and each vertex is
a linear function of just two random variables, u and b.

The test is the conditional least-favourable hybrid. Its first stage rejects if eta exceeds a high
quantile of its distribution when every moment has mean zero. Its second stage compares eta with its
distribution given which vertex is the largest, and given that the first stage did not reject.
"""

import numpy as np
from scipy import special

from etdid.engine import Array, ratio
from etdid.sensitivity.event_study import EventStudy

# The share of the test's size that is spent on its first stage.
_FIRST_STAGE_SHARE = 0.1
# Directions in the plane, half a degree apart, over which the first stage's tail is integrated.
_ANGLES = (np.arange(720) + 0.5) * np.pi / 360
# Newton's method for the first stage's critical value: the most steps, the longest step in the log
# of the squared value, and the step at which it has converged.
_NEWTON_STEPS = 30
_LONGEST_STEP = 2
_NEWTON_TOLERANCE = 1e-8
# The size of the grid in each round of the search for an end of the set. Each round covers one gap
# of the grid before it, so an end is found to about 1 part in 300,000 of the first range.
_GRID_SIZES = (200, 40, 40)
# Stands in for infinite degrees of freedom.
_LARGEST_DF = 1e9
# A floor on variances, which keeps a quantity without noise from causing a division by zero.
_TINY_VARIANCE = 1e-300
# Two vertices whose rates of change differ by less than this move in parallel, and never cross.
_PARALLEL = 1e-10


def relative_magnitudes_interval(
    study: EventStudy, bound: float, level: float
) -> tuple[float, float]:
    """Return the lowest and the highest value of the target that the hybrid test accepts."""
    test = _HybridTest(study, bound, alpha=1 - level)
    return study.effect - test.distance_to_end(-1), study.effect + test.distance_to_end(1)


class _HybridTest:
    """The hybrid test of size `alpha`, for all the cases at once.

    There are 2 * n_pre cases: each earlier step with a plus sign, and then each with a minus sign.
    A case has four vertices. The first two are those in +(u - theta) and -(u - theta). Of those in
    b alone, only the two with the least and the greatest up_k + down_k can be the largest.

    Attributes
    ----------
    on_gap, on_b : (cases, vertices) arrays
        The coefficients in: vertex = on_gap * (u - theta) + on_b * b.
    b : (cases,) array
        The estimate of the steepest slope that the case allows after the reference period.
    df : (cases, 1) array
        The degrees of freedom: the smaller of the target's and, unless the bound is 0, the step's.
    loadings : (cases, vertices, 2) array
        Each vertex's sampling error, as a combination of two uncorrelated standardised errors.
    first_stage_critical : (cases, 1) array
        The first stage rejects if eta exceeds this.
    second_stage_level : float
        1 - (alpha - kappa) / (1 - kappa), where kappa is the first stage's size. The two stages
        together then have the size alpha.
    """

    def __init__(self, study: EventStudy, bound: float, alpha: float) -> None:
        earlier_slopes = study.slope_matrix[: study.n_pre]
        b_weights = bound * np.vstack([earlier_slopes, -earlier_slopes])  # (cases, rows)
        b_variance = ((b_weights @ study.covariance) * b_weights).sum(axis=1)
        self.b = b_weights @ study.beta
        self.on_gap, self.on_b = _vertex_coefficients(study, b_weights, b_variance)

        step_df = np.tile(study.pre_step_df, 2) if bound else np.full(len(self.b), np.inf)
        self.df = np.minimum(step_df, min(study.effect_df, _LARGEST_DF))[:, None]

        # Split b's error into a multiple of u's standardised error, and a part unrelated to it.
        b_along_u = b_weights @ study.covariance @ study.weights / study.std_error
        b_apart_from_u = np.sqrt(np.maximum(b_variance - b_along_u**2, 0))
        along_u = self.on_gap * study.std_error + self.on_b * b_along_u[:, None]
        apart_from_u = self.on_b * b_apart_from_u[:, None]
        self.loadings = np.stack([along_u, apart_from_u], axis=2)

        kappa = alpha * _FIRST_STAGE_SHARE
        self.first_stage_critical = _least_favourable_quantile(self.loadings, self.df, kappa)
        self.second_stage_level = 1 - alpha * (1 - _FIRST_STAGE_SHARE) / (1 - kappa)

    def distance_to_end(self, side: int) -> float:
        """Return how far the set runs below (`side` = -1) or above (`side` = 1) the estimate u.

        The search starts from the distance at which the first stage rejects in every case. It finds
        the farthest accepted point of a grid, and repeats between that point and the next.
        """
        vertex = 0 if side < 0 else 1  # The one that grows as theta moves to this side.
        room = self.first_stage_critical[:, 0] - self.on_b[:, vertex] * self.b
        first_stage_ends = room / np.abs(self.on_gap[:, vertex])
        inside = 0.0
        outside = float(first_stage_ends.max()) * (1 + 1e-9)
        for size in _GRID_SIZES:
            distances = np.linspace(inside, outside, size)
            is_accepted = np.r_[True, self.accepts(-side * distances[1:-1])]
            farthest = np.flatnonzero(is_accepted)[-1]
            inside, outside = distances[farthest], distances[farthest + 1]
        return inside

    def accepts(self, gaps: Array) -> Array:
        """Return, for each value of u - theta in `gaps`, whether the test of any case accepts."""
        # (cases, gaps, vertices)
        vertices = self.on_gap[:, None] * gaps[:, None] + (self.on_b * self.b[:, None])[:, None]
        case, gap = np.nonzero(vertices.max(axis=2) <= self.first_stage_critical)
        rejected = self._second_stage_rejects(case, vertices[case, gap])
        return np.bincount(gap, weights=~rejected, minlength=len(gaps)) > 0

    def _second_stage_rejects(self, case: Array, vertices: Array) -> Array:
        """Return whether the conditional test rejects, for each test that passed the first stage.

        Test i belongs to `case[i]`, and its vertices have the values `vertices[i]`.

        Hold fixed the part of the data that is uncorrelated with eta, the largest vertex. Vertex j
        then moves by rho_j = cov(vertex j, eta) / var(eta) for each unit of eta, and the two meet
        at eta - (eta - vertex j) / (1 - rho_j). The nearest meeting points on either side, and the
        first stage's critical value, bound the range in which the same vertex stays the largest.
        The test rejects if eta is positive, and above the `second_stage_level` quantile of a t
        distribution that has eta's scale and is truncated to that range.
        """
        loadings = self.loadings[case]
        eta = vertices.max(axis=1)
        eta_loadings = loadings[np.arange(len(case)), vertices.argmax(axis=1)]
        eta_variance = (eta_loadings**2).sum(axis=1)
        covariances = (loadings @ eta_loadings[:, :, None])[:, :, 0]
        relative_rate = 1 - ratio(covariances, eta_variance[:, None])  # 1 - rho_j
        meeting_points = eta[:, None] - ratio(eta[:, None] - vertices, relative_rate)
        low = np.where(relative_rate > _PARALLEL, meeting_points, -np.inf).max(axis=1)
        high = np.where(relative_rate < -_PARALLEL, meeting_points, np.inf).min(axis=1)
        high = np.minimum(high, self.first_stage_critical[case, 0])

        eta_sd = np.sqrt(np.maximum(eta_variance, _TINY_VARIANCE))
        above_low, above_eta, above_high = (
            special.stdtr(self.df[case, 0], -point / eta_sd) for point in (low, eta, high)
        )
        is_extreme = above_low - above_eta > self.second_stage_level * (above_low - above_high)
        return (eta > 0) & is_extreme


def _vertex_coefficients(
    study: EventStudy, b_weights: Array, b_variance: Array
) -> tuple[Array, Array]:
    """Return each vertex's coefficients on u - theta and on b, as two (cases, 4) arrays.

    In each case, b is a row of `b_weights` times beta, and has the variance in `b_variance`.
    """
    n_pre, covariance = study.n_pre, study.covariance
    later_slopes = study.slope_matrix[n_pre:]
    # A slope over step k adds the step's length to the effect in every period from then on.
    weight_from_then_on = np.cumsum(study.weights[n_pre:][::-1])[::-1]
    c = weight_from_then_on * study.step_lengths[n_pre:]

    # The standard deviations of s_k - b and of -s_k - b, as (cases, later steps).
    slope_variance = ((later_slopes @ covariance) * later_slopes).sum(axis=1)
    variances = slope_variance + b_variance[:, None]
    twice_covariance = 2 * b_weights @ covariance @ later_slopes.T
    up = np.sqrt(np.maximum(variances - twice_covariance, _TINY_VARIANCE))
    down = np.sqrt(np.maximum(variances + twice_covariance, _TINY_VARIANCE))

    c_plus, c_minus = np.maximum(c, 0), np.maximum(-c, 0)
    denominators = np.column_stack([up @ c_plus + down @ c_minus, down @ c_plus + up @ c_minus])
    on_b_alone = 2 / np.column_stack([(up + down).min(axis=1), (up + down).max(axis=1)])
    on_gap = np.c_[[1, -1] / denominators, np.zeros_like(on_b_alone)]
    on_b = -np.c_[np.abs(c).sum() / denominators, on_b_alone]
    return on_gap, on_b


def _least_favourable_quantile(loadings: Array, df: Array, size: float) -> Array:
    """Return the q that the largest vertex exceeds with the chance `size`, if all have mean zero.

    `loadings` is (cases, vertices, 2). `df` and the result are (cases, 1).

    The two standardised errors are taken to be bivariate t. In polar form they have a uniform angle
    a, and a radius R with P(R > r) = (1 + r^2 / df)^(-df / 2). The largest vertex is R * m(a),
    where m(a) is its value at radius 1. So

        P(largest vertex > q) = the mean over a of (1 + q^2 / (df * m(a)^2))^(-df / 2).

    Newton's method solves this for log(q^2), on the log of that probability.
    """
    m = (loadings @ [np.cos(_ANGLES), np.sin(_ANGLES)]).max(axis=1)  # (cases, angles)
    # Where m is not positive the vertex never exceeds q, and the floor makes the tail vanish.
    scale = np.maximum(m, 1e-9) ** -2.0 / df
    q_squared = (2 * m.max(axis=1, keepdims=True)) ** 2
    for _ in range(_NEWTON_STEPS):
        tail_by_angle = np.exp(-df / 2 * np.log1p(q_squared * scale))
        tail = tail_by_angle.mean(axis=1)
        # Minus the derivative of the tail with respect to log(q^2).
        decline = tail_by_angle * df / 2 * q_squared * scale / (1 + q_squared * scale)
        step = np.log(tail / size) * tail / decline.mean(axis=1)
        q_squared = q_squared * np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))[:, None]
        if np.abs(step).max() < _NEWTON_TOLERANCE:
            break
    return np.sqrt(q_squared)

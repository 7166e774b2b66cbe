"""An event study in the form that Rambachan and Roth's (2023) sensitivity analysis needs.

The estimates are contrasts with one reference period. Their model is

    E[beta] = tau + delta,

where tau holds the treatment effects, which are zero before the reference period, and delta is the
violation of parallel trends, which is zero in the reference period. The target is l'tau, for known
weights l. An analysis bounds delta after the reference period by what is seen of it before.
"""

from dataclasses import dataclass

import numpy as np

from etdid.engine import Array


@dataclass(frozen=True)
class EventStudy:
    """Contrasts with a reference period, in order of time, and the effect that is to be bounded.

    The reference period has no row. A *step* runs from one period to the next, the reference
    period included, so there are as many steps as rows. For example, rows at event times -3, -2, 0
    and 1, with the reference at -1, have `n_pre` = 2. Two steps lead up to the reference period
    (-3 to -2, and -2 to -1), and two follow it (-1 to 0, and 0 to 1).

    Attributes
    ----------
    beta : (rows,) array
        The estimated contrasts.
    df : (rows,) array
        Each row's degrees of freedom, which are infinite for the normal distribution.
    n_pre : int
        The number of rows before the reference period.
    weights : (rows,) array
        The weights l of the target l'tau. The first `n_pre` are zero.
    effect_df : float
        The degrees of freedom of the estimate l'beta.
    spacing : (steps,) array or None
        The length of each step, in periods. None means that every step is one period long.
    concentration : (rows,) array or None
        Roughly each row's variance as a multiple of one cluster's: 1 / movers + 1 / stayers for a
        single cell with clusters of equal weight. None means that it is the same in every row.
    """

    beta: Array
    covariance: Array
    df: Array
    n_pre: int
    weights: Array
    effect_df: float = np.inf
    spacing: Array | None = None
    concentration: Array | None = None

    @property
    def effect(self) -> float:
        """Return l'beta, which estimates the target if trends are parallel."""
        return float(self.weights @ self.beta)

    @property
    def std_error(self) -> float:
        """Return the standard error of l'beta."""
        return float(np.sqrt(self.weights @ self.covariance @ self.weights))

    @property
    def step_lengths(self) -> Array:
        return np.ones(len(self.beta)) if self.spacing is None else self.spacing

    @property
    def slope_matrix(self) -> Array:
        """Return the (steps, rows) matrix S for which S @ beta is the slope over each step.

        A slope is the change in the contrast over the step, divided by the step's length.
        """
        with_reference = np.insert(np.eye(len(self.beta)), self.n_pre, 0, axis=0)
        return np.diff(with_reference, axis=0) / self.step_lengths[:, None]

    @property
    def pre_step_df(self) -> Array:
        """Return the degrees of freedom of the `n_pre` steps that lead up to the reference period.

        A step has the smaller of those of its two ends. The reference period sets no limit.
        """
        at_start = self.df[: self.n_pre]
        at_end = np.r_[at_start[1:], np.inf]
        return np.minimum(at_start, at_end)

    @property
    def least_df(self) -> float:
        """Return the fewest degrees of freedom among the target and the pre-treatment rows."""
        return min(self.effect_df, float(self.pre_step_df.min()))

"""What the kinds of inference that work from the scores have in common."""

from abc import abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from etdid.engine import Array
from etdid.estimation.blocks import STAYERS
from etdid.estimation.sample import alike, outcome_difference
from etdid.inference.adjusted.model_variance import unseen_variance
from etdid.inference.adjusted.working_model import WorkingModel
from etdid.inference.protocol import FittedCells, FittedRows, Inference
from etdid.inference.scores import ScoreInputs, Terms
from etdid.inference.uncertainty import Uncertainty

NOTHING_TO_BORROW = "no interval: a lone mover or stayer, and no residuals to borrow"


class ScoreBased(Inference):
    """Inference from each cluster's score.

    The score of a cell's only mover cluster, or of its only stayer cluster, is zero whatever its
    error. Every such kind therefore takes that cluster's variance from the working model.
    """

    @abstractmethod
    def from_scores(self, terms: Terms) -> Uncertainty:
        """Return the uncertainty of the rows whose scores are the sum of these terms'."""

    def measure(self, estimand: FittedRows) -> Uncertainty:
        return self.from_scores([estimand.score_inputs])

    @cached_property
    def model(self) -> WorkingModel:
        """The working model of the noise. It makes its passes only when a row needs it."""
        fitted = self.fitted
        return WorkingModel(fitted.sample, np.array(fitted.scheme.ends))

    @property
    def lone_stayer(self) -> Array:
        """Whether each cell has a single stayer cluster."""
        return np.asarray(self.fitted.sample.moments.clusters[STAYERS] == 1)

    def withheld(self, estimand: FittedRows) -> Array | None:
        rests_on_one = estimand.rows.row_weights.members @ (estimand.lone | self.lone_stayer) > 0
        if not rests_on_one.any() or self.model.sizes.has_residuals:
            return None
        return np.where(rests_on_one, NOTHING_TO_BORROW, "")

    def unseen(self, terms: Terms, joint: bool) -> Array | None:
        """Return the model's variance of lone movers and stayers, or None if no row has any.

        It is a (rows, rows) covariance if `joint`, and otherwise only the diagonal of that.
        """
        lone_stayer = self.lone_stayer
        has_lone = any((term.row_weights.used & (term.lone | lone_stayer)).any() for term in terms)
        if not has_lone or not self.model.sizes.has_residuals:
            return None
        return unseen_variance(self.model, terms, lone_stayer, joint)

    def difference(
        self, first: FittedRows, other: Self, second: FittedRows, pairs: Array
    ) -> Uncertainty | None:
        """Where a difference is itself a row of some fit, it gets that row's standard error."""
        one, two = first.fitted, second.fitted
        same_design, same_outcome = alike(one.sample, two.sample)
        if not same_design:
            return None
        same_method = _method(one) == _method(two)
        picks = [
            first.rows.row_weights.picking(pairs[0]),
            second.rows.row_weights.picking(pairs[1]),
        ]
        if same_outcome and same_method and (row := _one_row(first, second, picks)):
            return self.from_scores([row])
        if same_outcome:
            terms = first.score_inputs.combined(picks[0]), second.score_inputs.combined(-picks[1])
            return self.from_scores(terms)
        if same_method and first.rows.recipe == second.rows.recipe:
            # Every estimate is linear in the outcome, so this is the effect on y1 - y2.
            refit = one.refit(outcome_difference(one.sample, two.sample))
            inputs = refit.make_rows(first.rows.recipe).score_inputs
            return self.on(refit).from_scores([inputs.combined(picks[0])])
        return None


def _method(fitted: FittedCells) -> tuple[object, ...]:
    """All that decides a fit's weights, given its sample."""
    estimator = fitted.estimator
    return estimator.method, estimator.link, estimator.trim, fitted.effects.ok.tobytes()


def _one_row(
    first: FittedRows, second: FittedRows, picks: list[sparse.csr_array]
) -> ScoreInputs | None:
    """The differences as combinations of the rows of one table, if both are made from it."""
    roots, weights = [], []
    for rows, pick in zip((first.rows, second.rows), picks, strict=True):
        if rows.row_weights.reweighting:
            return None
        while rows.parent is not None:
            place = rows.parent.row_weights.picking(rows.parent.shown)
            pick, rows = pick @ sparse.csr_array(rows.weights) @ place, rows.parent
        roots.append(rows)
        weights.append(pick)
    if roots[0].recipe != roots[1].recipe:
        return None
    target = roots[0].row_weights.combined(weights[0] - weights[1])
    return ScoreInputs(first.fitted.effects, target, first.lone | second.lone)

"""The scores' covariance, with no small-sample correction."""

from functools import partial

import numpy as np

from etdid.engine import Array, ratio, row_dots
from etdid.inference.score_based import ScoreBased
from etdid.inference.scores import Terms, sum_scores
from etdid.inference.uncertainty import (
    Covariance,
    Factor,
    JointError,
    Uncertainty,
    check_rows,
    is_long,
)


class Analytic(ScoreBased):
    """The covariance of rows r and s is the sum over clusters c of score[r, c] * score[s, c]."""

    name = "analytic"
    is_linear = True

    def describe(self) -> str:
        return "the scores' covariance, with no small-sample correction"

    def from_scores(self, terms: Terms) -> Uncertainty:
        sample, n_rows = self.fitted.sample, len(terms[0].row_weights)
        check_rows(n_rows)
        joint: JointError
        if is_long(n_rows, sample.headcount.clusters):
            scores = sum_scores(sample, terms, keep_whole=True).factor(n_rows)
            unseen = self.unseen(terms, joint=False)
            unseen = np.zeros(n_rows) if unseen is None else unseen
            variance = row_dots(scores, scores) + unseen
            joint = Factor(scores, unseen, partial(self._covariance, terms))
        else:
            covariance, unseen = self._covariance_and_unseen(terms)
            variance, joint = np.diag(covariance), Covariance(covariance)
        df, share = np.full(n_rows, np.inf), ratio(unseen, variance)
        return Uncertainty(np.sqrt(variance), df, joint, self.settings, unseen_share=share)

    def _covariance_and_unseen(self, terms: Terms) -> tuple[Array, Array]:
        covariance = sum_scores(self.fitted.sample, terms, keep_whole=False).products
        unseen = self.unseen(terms, joint=True)
        if unseen is None:
            return covariance, np.zeros(len(covariance))
        covariance += unseen
        return covariance, np.diag(unseen)

    def _covariance(self, terms: Terms) -> Array:
        return self._covariance_and_unseen(terms)[0]

    def combined(self, parent: Uncertainty, weights: Array) -> Uncertainty | None:
        if np.any(parent.unseen_share):
            return None
        covariance = weights @ parent.covariance() @ weights.T
        std_error, df = np.sqrt(np.maximum(np.diag(covariance), 0)), np.full(len(weights), np.inf)
        return Uncertainty(std_error, df, Covariance(covariance), self.settings)

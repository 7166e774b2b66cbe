"""What the kinds of inference that work from the clusters' scores have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import sparse

from etdid.engine import Array, remembered
from etdid.estimation.sample import compare_samples, with_outcome_difference
from etdid.inference.adjusted.model_variance import lone_cluster_variance
from etdid.inference.adjusted.working_model import WorkingModel
from etdid.inference.lone_stayers import longest_span_seen, outlasts_what_is_seen
from etdid.inference.protocol import FittedCells, FittedRows, Inference, WeightedRows
from etdid.inference.scores import ScoreInputs, Summands, make_score_inputs
from etdid.inference.uncertainty import InferenceOptions, Uncertainty

NOTHING_TO_BORROW = "no interval: a lone mover or stayer, and no residuals to borrow"
TOO_LONG_TO_BORROW = "no interval: a lone stayer, and no change as long to borrow from"


class ScoreBased(Inference):
    """Inference from each cluster's score. A subclass implements `from_scores`.

    The score of a cell's only mover cluster, or of its only stayer cluster, is zero whatever its
    error. `from_scores` must therefore add that cluster's variance under a working model of the
    noise, which `lone_cluster_variance` gives. Nothing here adds it for the subclass, and without
    it a row with one treated state gets a standard error that is far too small.
    """

    def __init__(self, fitted: FittedCells, options: InferenceOptions) -> None:
        super().__init__(fitted, options)
        # It is fitted only when some row needs it.
        self.working_model = WorkingModel(fitted.sample, np.array(fitted.scheme.end_periods))

    @abstractmethod
    def from_scores(self, terms: Summands) -> Uncertainty:
        """Return the uncertainty of the rows whose scores are the sum of these terms' scores.

        `scores.sum_scores(self.fitted.sample, terms)` makes the pass that gives them.
        """

    def estimate_uncertainty(self, fitted_rows: FittedRows) -> Uncertainty:
        return self.from_scores([fitted_rows.score_inputs])

    def uncertainty_of_sums(self, parts: Sequence[WeightedRows]) -> Uncertainty:
        return self.from_scores([rows.score_inputs.combined(weights) for rows, weights in parts])

    def reasons_to_withhold(self, fitted_rows: FittedRows) -> Array | None:
        """Withhold the rows that rest on a lone cluster, if the data cannot show its noise."""
        inputs = fitted_rows.score_inputs
        rests_on_one = (
            inputs.row_weights.cells_of_row @ (inputs.lone_mover | inputs.lone_stayer) > 0
        )
        if not rests_on_one.any():
            return None
        if not self.working_model.fit_size_factors().has_residuals:
            return np.where(rests_on_one, NOTHING_TO_BORROW, "")
        if not (inputs.row_weights.used & inputs.lone_stayer).any():
            return None
        is_too_long = outlasts_what_is_seen(self.working_model, inputs, self._longest_span_seen())
        return np.where(is_too_long, TOO_LONG_TO_BORROW, "")

    @remembered
    def _longest_span_seen(self) -> int:
        return longest_span_seen(self.working_model)

    def lone_cluster_variance(self, terms: Summands, joint: bool) -> Array | None:
        """Return the variance that lone movers and stayers add under the working model.

        It is a (rows, rows) covariance if `joint`, and otherwise only the diagonal of that. It is
        None if no row rests on a lone cluster.
        """
        has_lone = any(
            (term.row_weights.used & (term.lone_mover | term.lone_stayer)).any() for term in terms
        )
        if not has_lone or not self.working_model.fit_size_factors().has_residuals:
            return None
        return lone_cluster_variance(self.working_model, terms, joint)

    def uncertainty_of_difference(
        self, first: FittedRows, other: Self, second: FittedRows, pairs: Array
    ) -> Uncertainty | None:
        """Where a difference is itself a row of some fit, return that row's uncertainty."""
        same_design, same_outcome = compare_samples(first.fitted.sample, second.fitted.sample)
        keys = np.asarray(first.respondent_keys), np.asarray(second.respondent_keys)
        if not same_design or not np.array_equal(*keys):
            return None
        same_method = _describe_weighting(first.fitted) == _describe_weighting(second.fitted)
        pick_first = first.rows.row_weights.picking(pairs[0])
        pick_second = second.rows.row_weights.picking(pairs[1])
        if same_outcome and same_method:
            combination = _as_one_combination(first, pick_first, second, pick_second)
            if combination is not None:
                return self.from_scores([combination])
        if same_outcome:
            plus, minus = (
                first.score_inputs.combined(pick_first),
                second.score_inputs.combined(-pick_second),
            )
            return self.from_scores([plus, minus])
        is_linear = not first.rows.recipe.selection.relative
        if same_method and first.rows.recipe == second.rows.recipe and is_linear:
            # Every estimate is linear in the outcome, so this is the effect on y1 - y2.
            sample = with_outcome_difference(first.fitted.sample, second.fitted.sample)
            refit = first.fitted.refit(sample)
            inputs = refit.make_rows(first.rows.recipe).score_inputs
            return self.for_fit(refit).from_scores([inputs.combined(pick_first)])
        return None


def _describe_weighting(fitted: FittedCells) -> tuple[object, ...]:
    """Return all that decides the weight of each outcome in each estimate, given the sample."""
    return fitted.estimator, fitted.effects.ok.tobytes()


def _as_one_combination(
    first: FittedRows,
    pick_first: sparse.csr_array,
    second: FittedRows,
    pick_second: sparse.csr_array,
) -> ScoreInputs | None:
    """Return the differences as combinations of one table's rows, if both sides come from it."""
    roots, weights = [], []
    for rows, pick in ((first.rows, pick_first), (second.rows, pick_second)):
        if rows.row_weights.reweighting:
            return None
        while rows.parent is not None:
            pick_shown = rows.parent.row_weights.picking(rows.parent.shown)
            pick = pick @ sparse.csr_array(rows.parent_weights) @ pick_shown
            rows = rows.parent
        roots.append(rows)
        weights.append(pick)
    if roots[0].recipe != roots[1].recipe:
        return None
    row_weights = roots[0].row_weights.combined(weights[0] - weights[1])
    lone_mover = first.lone_mover | second.lone_mover
    return make_score_inputs(first.fitted.sample, first.fitted.effects, row_weights, lone_mover)

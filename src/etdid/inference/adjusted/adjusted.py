"""The default kind of inference, which runs steps 5 to 8 for a table, and step 9.

Step 8: blend each part's own variance with the model's, and join the parts.

Arrays are (parts, rows) until the parts are joined.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.engine import Array, ratio
from etdid.inference.adjusted.constants import ENOUGH_DF, PLENTY_DF
from etdid.inference.adjusted.leverage import ALONE, MOVING, STAYING, TableWeights
from etdid.inference.adjusted.model_variance import ModelVariance, model_variance
from etdid.inference.adjusted.own_variance import OwnVariance, own_variance
from etdid.inference.adjusted.size_factors import SizeFactors
from etdid.inference.score_based import ScoreBased
from etdid.inference.scores import Terms
from etdid.inference.uncertainty import (
    Covariance,
    Factor,
    JointError,
    Uncertainty,
    check_rows,
    is_long,
)


@dataclass(frozen=True)
class Blend:
    """What is reported for each row."""

    variance: Array
    df: Array
    from_model: Array  # the model's variance times its weight, summed over the parts
    borrowed: Array  # by how much the variance exceeds the clusters' own
    unseen: Array  # the part of that which is due to clusters that are alone


def need(own: OwnVariance, sizes: SizeFactors) -> Array:
    """Return how far each part needs the model: 1 with no spread of its own, and 0 with plenty."""
    present = own.size > 0
    present[MOVING] |= own.stayer_alone > 0  # The movers' residuals hold that stayer's error.
    return np.asarray(
        np.maximum(1 - own.df * sizes.worth / PLENTY_DF, 0) * present * sizes.has_residuals
    )


def blend(own: OwnVariance, model: ModelVariance, needed: Array, sizes: SizeFactors) -> Blend:
    """Weigh own and model by their degrees of freedom, but never report less than own."""
    own_df, modelled = own.df, model.variance
    model_df = np.clip(ratio(modelled**2, model.spread), 1, ENOUGH_DF) * needed
    weight = ratio(model_df, model_df + own_df * sizes.worth)
    # With under one degree of freedom, own is mostly the noise of the part's smaller clusters.
    floor = own.variance * np.minimum(own_df, 1)
    floor[ALONE] = own.variance[ALONE]
    variance = np.maximum((1 - weight) * own.variance + weight * modelled, floor)
    # The model's degrees of freedom count only as far as it accounts for the variance.
    df = np.maximum(own_df + model_df * np.minimum(ratio(modelled, variance), 1), 1)

    total = variance.sum(axis=0)
    joined_df = ratio(total**2, (variance**2 / df).sum(axis=0))
    # Every part's model rests on the same residuals, so theirs are the most it can add.
    most_df = np.maximum(own_df[MOVING] + np.maximum(sizes.residual_df, own_df[STAYING]), 1)
    borrowed = np.maximum(variance - own.variance, 0)
    return Blend(
        variance=total,
        df=np.where(total > 0, np.minimum(joined_df, most_df), np.inf),
        from_model=(weight * modelled).sum(axis=0),
        borrowed=borrowed.sum(axis=0),
        unseen=borrowed[ALONE],
    )


class Adjusted(ScoreBased):
    """CR2, moderated toward a working model of the noise where clusters are few.

    For a row's mover clusters, and for its other clusters in turn,

        own       = the sum of score^2 / (1 - leverage)
        variance  = max(own, (1 - weight) * own + weight * model)

    where `model` is their variance under the working model, and its `weight` falls to zero as they
    grow in number. The two variances are added, and their degrees of freedom are joined by
    Satterthwaite's formula. docs/standard_errors.md has every detail.
    """

    name = "adjusted"
    allows_for_few_clusters = True

    def describe(self) -> str:
        return "CR2, moderated where clusters are few; not in the paper"

    def from_scores(self, terms: Terms) -> Uncertainty:
        n_rows = len(terms[0].row_weights)
        check_rows(n_rows)
        return self._measure(terms, is_long(n_rows, self.fitted.sample.headcount.clusters))

    def _measure(self, terms: Terms, long: bool) -> Uncertainty:
        sample, sizes, n_rows = self.fitted.sample, self.model.sizes, len(terms[0].row_weights)
        table = TableWeights.of(sample, terms)
        own = own_variance(sample, terms, table, sizes, keep_whole=long)
        needed = need(own, sizes)
        model = ModelVariance(0 * needed, 0 * needed, np.zeros((0, 0)))
        if needed.any():
            stayer_alone = own.stayer_alone > 0
            model = model_variance(self.model, terms, table, needed, stayer_alone, joint=not long)
        blended = blend(own, model, needed, sizes)

        # Step 9. The model's part of each variance has the model's correlations, and the rest has
        # those of the corrected scores.
        rest = np.maximum(blended.variance - blended.from_model, 0)
        own_scale = np.sqrt(ratio(rest, own.variance.sum(axis=0)))
        joint: JointError
        if long:
            scores = own.scores.factor(n_rows)
            scores *= own_scale[:, None]
            joint = Factor(scores, blended.from_model, partial(self._covariance, terms))
        else:
            joint = _covariance(
                own.scores.products, own_scale, model, needed.max(axis=0) > 0, blended
            )
        return Uncertainty(
            np.sqrt(blended.variance),
            blended.df,
            joint,
            self.settings,
            unseen_share=ratio(blended.unseen, blended.variance),
            borrowed_share=ratio(blended.borrowed, blended.variance),
            effective_movers=own.df[MOVING] + 1,
        )

    def _covariance(self, terms: Terms) -> Array:
        return self._measure(terms, long=False).covariance()


def _covariance(
    products: Array, own_scale: Array, model: ModelVariance, borrows: Array, blended: Blend
) -> Covariance:
    """Scale the scores' cross-products and the model's covariance, and add them, in place."""
    products *= own_scale
    products *= own_scale[:, None]
    if borrows.any():
        modelled = model.covariance
        scale = np.sqrt(ratio(blended.from_model[borrows], np.diag(modelled)))
        modelled *= scale
        modelled *= scale[:, None]
        products[np.ix_(borrows, borrows)] += modelled
    return Covariance(products)

"""The error of the difference between matching rows of two tables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from etdid.engine import Array, ratio, row_dots
from etdid.inference.protocol import FittedRows, Inference
from etdid.inference.scores import scores_by_id
from etdid.inference.uncertainty import (
    Covariance,
    InferenceOptions,
    JointError,
    LowRankCovariance,
    Uncertainty,
    cross_products,
    is_long,
)
from etdid.panel.values import id_keys


class ComparedTable(NamedTuple):
    """One of the two tables whose rows are subtracted."""

    inference: Inference
    rows: FittedRows
    uncertainty: Uncertainty  # of every row of its row weights


def difference_uncertainty(
    first: ComparedTable, second: ComparedTable, pairs: Array
) -> Uncertainty:
    """Return the uncertainty of rows of `first` less rows of `second`.

    `pairs` is (2, differences), and holds the rows' positions in the two tables' row weights.
    """
    if type(first.inference) is type(second.inference):
        error = first.inference.uncertainty_of_difference(
            first.rows, second.inference, second.rows, pairs
        )
        if error is not None:
            return error
    return _joined_by_scores(first, second, pairs)


def _joined_by_scores(first: ComparedTable, second: ComparedTable, pairs: Array) -> Uncertainty:
    """Return the uncertainty for fits on different samples or covariates, which no one fit gives.

    The variance is the sum of the two reported variances, less the share that cancels when the
    scores are joined by cluster. Noise that no score shows is added as if it were independent.

    If the fits share no cluster, their covariances add. Otherwise the rows have the correlations
    of the joined scores. Few clusters would overstate those, and so narrow the band; so the part
    of each variance that is borrowed from a model has the correlations of the added covariances.
    """
    errors = (first.uncertainty, second.uncertainty)
    variances = np.array(
        [error.std_error[rows] ** 2 for error, rows in zip(errors, pairs, strict=True)]
    )
    dfs = np.array([error.df[rows] for error, rows in zip(errors, pairs, strict=True)])
    total = variances.sum(axis=0)
    unseen, borrowed = np.zeros((2, len(total)))
    for error, rows, own_variance in zip(errors, pairs, variances, strict=True):
        if error.lone_cluster_share is not None:
            unseen += own_variance * error.lone_cluster_share[rows]
        if error.borrowed_share is not None:
            borrowed += own_variance * error.borrowed_share[rows]

    scores, squares, share_clusters = _subtract_scores(first, second, pairs)
    score_variance = row_dots(scores, scores)
    share_left = np.where(squares > 0, ratio(score_variance, squares), 1)
    share_left[share_left < 1e-12] = 0
    variance = (total - unseen) * share_left + unseen
    borrowed = np.maximum(borrowed - unseen, 0) * share_left + unseen

    satterthwaite = (np.square(variances) / dfs).sum(axis=0)
    df = np.where(satterthwaite > 0, ratio(total**2, satterthwaite), np.inf)
    from_scores = np.zeros(len(total))
    if share_clusters:  # The share that cancels is then estimated too, from the same few movers.
        movers = np.maximum(first.rows.most_movers[pairs[0]], second.rows.most_movers[pairs[1]])
        df = np.min([*dfs, np.where((movers > 1) & np.isfinite(df), movers - 1, np.inf)], axis=0)
        from_scores = np.maximum(variance - borrowed, 0) * (score_variance > 0)

    added_scale = np.sqrt(ratio(np.maximum(variance - from_scores, 0), total))
    parts = [
        _ScaledError(error.joint.take(rows), error.std_error[rows], added_scale)
        for error, rows in zip(errors, pairs, strict=True)
    ]
    if share_clusters:
        score_scale = np.sqrt(ratio(from_scores, score_variance))
        parts.append(_ScaledError(_joint_error_of(scores), np.sqrt(score_variance), score_scale))
    joined = Uncertainty(
        std_error=np.sqrt(variance),
        df=df,
        joint=_SumOfErrors(tuple(parts)),
        options=first.uncertainty.options,
        lone_cluster_share=ratio(unseen, variance),
    )
    first_movers, second_movers = (error.effective_movers for error in errors)
    if first_movers is None or second_movers is None:
        return joined
    return replace(
        joined,
        borrowed_share=ratio(borrowed, variance),
        effective_movers=np.minimum(first_movers[pairs[0]], second_movers[pairs[1]]),
    )


def _subtract_scores(
    first: ComparedTable, second: ComparedTable, pairs: Array
) -> tuple[Array, Array, bool]:
    """Make a pass over each fit, and subtract the two scores of each cluster.

    Returns the (differences, clusters of either fit) scores, each difference's sum of squared
    scores before the subtraction, and whether any cluster is in both fits.
    """
    ids, scores = [], []
    for (_, table, _), rows in zip((first, second), pairs, strict=True):
        id_parts, table_scores = scores_by_id(table.fitted.sample, table.score_inputs, rows)
        ids.append(pd.Index(np.concatenate([id_keys(part) for part in id_parts])))
        scores.append(table_scores)
    squares = row_dots(scores[0], scores[0]) + row_dots(scores[1], scores[1])
    place_in_first = ids[0].get_indexer(ids[1])
    in_both = place_in_first >= 0
    scores[0][:, place_in_first[in_both]] -= scores[1][:, in_both]
    return np.hstack([scores[0], -scores[1][:, ~in_both]]), squares, bool(in_both.any())


def _joint_error_of(scores: Array) -> JointError:
    """Return normal errors with the covariance of these (rows, clusters) scores."""
    if is_long(*scores.shape):
        return LowRankCovariance(scores, borrowed=np.zeros(len(scores)))
    return Covariance(cross_products(scores))


class _ScaledError(NamedTuple):
    """The errors of some rows, with row i multiplied by `scale[i]`."""

    joint: JointError
    std_error: Array  # before the scaling
    scale: Array


@dataclass(frozen=True)
class _SumOfErrors(JointError):
    """Normal errors that are the sum of independent parts."""

    parts: tuple[_ScaledError, ...]

    def covariance(self, std_error: Array) -> Array:
        matrix = np.zeros((len(std_error), len(std_error)))
        for part in self.parts:
            if part.scale.any():
                matrix += part.joint.covariance(part.std_error) * part.scale * part.scale[:, None]
        return matrix

    def take(self, rows: Array) -> JointError:
        return _SumOfErrors(
            tuple(
                _ScaledError(part.joint.take(rows), part.std_error[rows], part.scale[rows])
                for part in self.parts
            )
        )

    def standard_draws(self, std_error: Array, options: InferenceOptions) -> Iterator[Array]:
        return Covariance(self.covariance(std_error)).standard_draws(std_error, options)

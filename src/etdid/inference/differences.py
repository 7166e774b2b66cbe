"""The error of the difference between matching rows of two tables."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from etdid.engine import Array, ratio, row_dots
from etdid.inference.protocol import FittedRows, Inference
from etdid.inference.scores import scores_by_id
from etdid.inference.uncertainty import Uncertainty
from etdid.panel.values import id_keys


class ComparedTable(NamedTuple):
    """One of the two tables whose rows are subtracted."""

    inference: Inference
    rows: FittedRows
    uncertainty: Uncertainty  # of every row of its row weights


def difference_errors(
    first: ComparedTable, second: ComparedTable, pairs: Array
) -> tuple[Array, Array]:
    """Return the standard errors and degrees of freedom of rows of `first` less rows of `second`.

    `pairs` is (2, differences), and holds the rows' positions in the two tables' row weights.
    """
    if type(first.inference) is type(second.inference):
        error = first.inference.uncertainty_of_difference(
            first.rows, second.inference, second.rows, pairs
        )
        if error is not None:
            is_withheld = False if error.withheld is None else error.withheld != ""
            return np.where(is_withheld, np.nan, error.std_error), error.df
    return _joined_by_scores(first, second, pairs)


def _joined_by_scores(
    first: ComparedTable, second: ComparedTable, pairs: Array
) -> tuple[Array, Array]:
    """Return the errors for fits on different samples or covariates, which no one fit can give.

    The variance is the sum of the two reported variances, less the share that cancels when the
    scores are joined by cluster. Noise that no score shows is added as if it were independent.
    """
    ids, scores, variances, dfs, mover_clusters = [], [], [], [], []
    unseen = np.zeros(pairs.shape[1])
    for (_, table, error), rows in zip((first, second), pairs, strict=True):
        id_parts, table_scores = scores_by_id(table.fitted.sample, table.score_inputs, rows)
        ids.append(pd.Index(np.concatenate([id_keys(part) for part in id_parts])))
        scores.append(table_scores)
        variances.append(error.std_error[rows] ** 2)
        dfs.append(error.df[rows])
        mover_clusters.append(table.most_movers[rows])
        if error.lone_cluster_share is not None:
            unseen += variances[-1] * error.lone_cluster_share[rows]

    place_in_first = ids[0].get_indexer(ids[1])
    in_both = place_in_first >= 0
    cross_products = row_dots(scores[0][:, place_in_first[in_both]], scores[1][:, in_both])
    squares = row_dots(scores[0], scores[0]) + row_dots(scores[1], scores[1])
    share_left = 1 - 2 * ratio(cross_products, squares)
    total = variances[0] + variances[1]
    variance = (total - unseen) * np.where(share_left < 1e-12, 0, share_left) + unseen

    satterthwaite = (np.square(variances) / dfs).sum(axis=0)
    df = np.where(satterthwaite > 0, ratio(total**2, satterthwaite), np.inf)
    if in_both.any():  # The share that cancels is then estimated too, from the same few movers.
        movers = np.max(mover_clusters, axis=0)
        df = np.min([*dfs, np.where((movers > 1) & np.isfinite(df), movers - 1, np.inf)], axis=0)
    return np.sqrt(variance), df

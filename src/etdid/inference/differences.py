"""The error of the difference between matching rows of two tables."""

import numpy as np
import pandas as pd

from etdid.engine import Array, ratio, row_dots
from etdid.inference.protocol import FittedRows, Inference
from etdid.inference.scores import scores_by_id
from etdid.inference.uncertainty import Uncertainty
from etdid.panel.values import id_keys

# A table's inference, its rows, and the uncertainty of every row of their target.
Measured = tuple[Inference, FittedRows, Uncertainty]


def difference_errors(first: Measured, second: Measured, pairs: Array) -> tuple[Array, Array]:
    """Return the standard errors and degrees of freedom of rows of `first` less rows of `second`.

    `pairs` is (2, differences), and holds the rows' places in the two targets.
    """
    if type(first[0]) is type(second[0]):
        found = first[0].difference(first[1], second[0], second[1], pairs)
        if found is not None:
            withheld = False if found.withheld is None else found.withheld != ""
            return np.where(withheld, np.nan, found.std_error), found.df
    return _joined(first, second, pairs)


def _joined(first: Measured, second: Measured, pairs: Array) -> tuple[Array, Array]:
    """For fits on different samples or covariates, whose difference is a row of no fit.

    The variance is the sum of the two reported variances, less the share that cancels when the
    scores are joined by cluster. Noise that no score shows is added as if it were independent.
    """
    ids, scores, variances, dfs, unseen, movers = [], [], [], [], np.zeros(pairs.shape[1]), []
    for (_, estimand, error), rows in zip((first, second), pairs, strict=True):
        parts, matrix = scores_by_id(estimand.fitted.sample, estimand.score_inputs, rows)
        ids.append(pd.Index(np.concatenate(list(map(id_keys, parts)))))
        scores.append(matrix)
        variances.append(error.std_error[rows] ** 2)
        dfs.append(error.df[rows])
        movers.append(estimand.most_movers[rows])
        if error.unseen_share is not None:
            unseen += variances[-1] * error.unseen_share[rows]

    place = ids[0].get_indexer(ids[1])
    shared, total = place >= 0, np.sum(variances, axis=0)
    across = row_dots(scores[0][:, place[shared]], scores[1][:, shared])
    left = 1 - 2 * ratio(across, sum(row_dots(matrix, matrix) for matrix in scores))
    variance = (total - unseen) * np.where(left < 1e-12, 0, left) + unseen
    spread = (np.square(variances) / dfs).sum(axis=0)
    df = np.where(spread > 0, ratio(total**2, spread), np.inf)
    if shared.any():  # The share that cancels is then estimated too, from the same few movers.
        most = np.max(movers, axis=0)
        df = np.min([*dfs, np.where((most > 1) & np.isfinite(df), most - 1, np.inf)], axis=0)
    return np.sqrt(variance), df

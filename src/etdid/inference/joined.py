"""The error of the difference between two tables, from scores joined by cluster."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from etdid.engine import Array, ratio, row_dots
from etdid.estimation.sample import Sample
from etdid.inference.contrasts import Contrast
from etdid.inference.scores import keep_scores
from etdid.panel.values import id_keys


@dataclass(frozen=True)
class Scored:
    """Some rows' scores as (rows, clusters), with the inference that their own table gave them."""

    ids: pd.Index
    scores: Array
    variance: Array
    unseen: Array  # the part of that which no score shows
    df: Array
    mover_clusters: Array


def cluster_scores(
    sample: Sample, contrast: Contrast, rows: Array, adjusted: bool
) -> tuple[pd.Index, Array]:
    """A hash of each cluster's id, and its score in each of the rows."""
    kept = keep_scores(sample, contrast, adjusted)
    return pd.Index(np.concatenate(list(map(id_keys, kept.ids)))), kept.matrix(rows)


def difference_error(first: Scored, second: Scored) -> tuple[Array, Array]:
    """The standard error and the df of each row of `first` less the same row of `second`.

    The joint scores give its variance. That is scaled as the two tables scaled their own, and
    what no score shows is added as if it were independent.
    """
    place = first.ids.get_indexer(second.ids)
    shared = place >= 0
    across = row_dots(first.scores[:, place[shared]], second.scores[:, shared])
    own = row_dots(first.scores, first.scores) + row_dots(second.scores, second.scores)
    variances, unseen = np.array([first.variance, second.variance]), first.unseen + second.unseen
    left = np.maximum(1 - 2 * ratio(across, own), 0)
    variance = (variances.sum(axis=0) - unseen) * np.where(left < 1e-12, 0, left) + unseen
    spread = (variances**2 / np.array([first.df, second.df])).sum(axis=0)
    df = np.where(spread > 0, ratio(variances.sum(axis=0) ** 2, spread), np.inf)
    if shared.any():  # The share that cancels is then estimated too, from the same few movers.
        movers = np.maximum(first.mover_clusters, second.mover_clusters)
        few = np.where((movers > 1) & np.isfinite(df), movers - 1, np.inf)
        df = np.min([first.df, second.df, few], axis=0)
    return np.sqrt(variance), df

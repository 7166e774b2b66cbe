"""Differences between the matching rows of results from one panel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.inference.bands import pointwise_columns
from etdid.inference.joined import Scored, cluster_scores, difference_error
from etdid.model.estimates import Estimates


def differences(columns: Mapping[str, Sequence[Estimates]]) -> pd.DataFrame:
    """For each pair of columns, a row for each term that both have estimated."""
    tables = [table for column in columns.values() for table in column]
    if len({table.study.variables.sampled_by for table in tables}) > 1:
        raise EtdidError(
            "Differences need results whose scores belong to the same units or clusters. Refit "
            "them with the same unit= and cluster=."
        )
    scored = {id(table): _scored(table) for table in tables} if len(columns) > 1 else {}
    frames = []
    for (a, firsts), (b, seconds) in combinations(columns.items(), 2):
        for first, second in ((x, y) for x in firsts for y in seconds):
            terms = [pd.Index(table.terms)[table.ok] for table in (first, second)]
            common = terms[0].intersection(terms[1], sort=False)
            rows, others = (names.get_indexer(common) for names in terms)
            gap = first.estimate[first.ok][rows] - second.estimate[second.ok][others]
            error, df = difference_error(
                _take(scored[id(first)], rows), _take(scored[id(second)], others)
            )
            rounding = 1e-9 * np.abs(first.estimate[first.ok]).max(initial=0)
            gap[(error == 0) & (np.abs(gap) <= rounding)] = 0
            numbers = pointwise_columns(gap, error, df, first.options.level)
            frames.append(pd.DataFrame({"model": f"{a} - {b}", "term": common, **numbers}))
    frames = [frame for frame in frames if len(frame)]
    if not frames:
        raise EtdidError(
            "No two columns have an estimate of the same term. Compare like aggregates, as in "
            'comparison.aggregate("pooled").differences(), or use fit.compare_methods().'
        )
    return pd.concat(frames, ignore_index=True)


def _scored(table: Estimates) -> Scored:
    error, adjusted = table.uncertainty, table.fit.settings.kind == "adjusted"
    with table.fit.working():
        ids, scores = cluster_scores(
            table.study.sample, table.contrast, table.shown[table.ok], adjusted
        )
    variance = error.std_error**2
    return Scored(
        ids, scores, variance, variance * error.unseen, error.df, table.support.mover_clusters
    )


def _take(scored: Scored, rows: Array) -> Scored:
    names = ("scores", "variance", "unseen", "df", "mover_clusters")
    return replace(scored, **{name: getattr(scored, name)[rows] for name in names})

"""Differences between the matching rows of results from one panel."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.inference.bands import pointwise_columns
from etdid.inference.differences import difference_errors
from etdid.model.estimates import Estimates


def differences(columns: Mapping[str, Sequence[Estimates]]) -> pd.DataFrame:
    """For each pair of columns, a row for each term that both have estimated."""
    tables = [table for column in columns.values() for table in column]
    if len({table.study.variables.sampled_by for table in tables}) > 1:
        raise EtdidError(
            "Differences need results whose scores belong to the same units or clusters. Refit "
            "them with the same unit= and cluster=."
        )
    frames = []
    for (a, firsts), (b, seconds) in combinations(columns.items(), 2):
        for first, second in ((x, y) for x in firsts for y in seconds):
            terms = [pd.Index(table.terms)[table.ok] for table in (first, second)]
            common = terms[0].intersection(terms[1], sort=False)
            if len(common):
                numbers = difference(first, second, *(names.get_indexer(common) for names in terms))
                frames.append(pd.DataFrame({"model": f"{a} - {b}", "term": common, **numbers}))
    if not frames:
        raise EtdidError(
            "No two columns have an estimate of the same term. Compare like aggregates, as in "
            'comparison.aggregate("pooled").differences(), or use fit.compare_methods().'
        )
    return pd.concat(frames, ignore_index=True)


def difference(first: Estimates, second: Estimates, rows: Array, others: Array) -> dict[str, Array]:
    """Return the pointwise columns for some `ok` rows of one table, less some of another."""
    tables, chosen = (first, second), (rows, others)
    pairs = np.array([table.shown[table.ok][at] for table, at in zip(tables, chosen, strict=True)])
    measured = [
        (table.fit.inference, table.fitted_rows, table.estimate_full_uncertainty())
        for table in tables
    ]
    with first.fit.working():
        std_error, df = difference_errors(measured[0], measured[1], pairs)
    gap = first.row_weights.estimate[pairs[0]] - second.row_weights.estimate[pairs[1]]
    # Estimators that coincide, as the methods do without covariates, differ by rounding error or
    # by the tolerance of the propensity model.
    negligible = (
        1e-6 * first.estimate_full_uncertainty().std_error[pairs[0]] + first.round_off[pairs[0]]
    )
    same = np.maximum(std_error, np.abs(gap)) <= negligible
    gap, std_error = np.where(same, 0.0, gap), np.where(same, 0.0, std_error)
    return pointwise_columns(gap, std_error, np.where(same, np.inf, df), first.options.level)

"""inference="jackknife": refit without each cluster in turn."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from etdid import limits
from etdid.aggregation.row_weights import CellEstimates
from etdid.engine import Array, Shards, remembered, row_dots
from etdid.engine.sparse_rows import drain_into_matrix
from etdid.engine.threads import run_refits
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block, on_grid, without_cluster
from etdid.estimation.counts import list_clusters
from etdid.estimation.sample import Sample, with_blocks
from etdid.inference.protocol import FittedRows, Inference, WeightedRows
from etdid.inference.uncertainty import (
    Covariance,
    JointError,
    LowRankCovariance,
    Uncertainty,
    check_table_length,
    cross_products,
    is_long,
)

Out = TypeVar("Out")

_INESTIMABLE = "no interval: it cannot be estimated without one of the {}s"
_FEWER_REFITS = (
    "Give cluster= a column of larger groups, or estimate fewer cells with window=. With so many "
    'units, the jackknife and the default inference="adjusted" hardly differ.'
)


class Jackknife(Inference):
    """CR3, which MacKinnon, Nielsen and Webb (2023) recommend, with t on G - 1 degrees of freedom.

    With b the estimates and b(g) those without cluster g, the covariance is

        (G - 1) / G  times the sum over g of  (b(g) - b) (b(g) - b)'

    where G counts the clusters that have a role in some cell. Every step is repeated in a refit:
    matching, both first-step models, the mover shares and the choice of cells for each row.
    """

    name = "jackknife"
    may_withhold = allows_for_few_clusters = True

    def describe(self) -> str:
        return f"CR3, from {self._refits_in_words()}"

    def table_notes(self) -> list[str]:
        return [f"Jackknife (CR3) errors from {self._refits_in_words()}."]

    def estimate_uncertainty(self, fitted_rows: FittedRows) -> Uncertainty:
        check_table_length(fitted_rows.n_rows)
        return self._from_deviations(self._deviations(fitted_rows))

    def uncertainty_of_sums(self, parts: Sequence[WeightedRows]) -> Uncertainty:
        deviations = [weights @ self._deviations(rows) for rows, weights in parts]
        return self._from_deviations(np.sum(deviations, axis=0))

    def uncertainty_of_difference(
        self, first: FittedRows, other: Self, second: FittedRows, pairs: Array
    ) -> Uncertainty | None:
        """Leave each cluster out of both fits at once. A fit that lacks it does not change."""
        first_ids = pd.Index(first.keys_of(self.refit_without_each_cluster().ids))
        second_ids = pd.Index(second.keys_of(other.refit_without_each_cluster().ids))
        union = first_ids.union(second_ids)
        deviations = np.zeros((pairs.shape[1], len(union)))
        deviations[:, union.get_indexer(first_ids)] += self._deviations(first)[pairs[0]]
        deviations[:, union.get_indexer(second_ids)] -= other._deviations(second)[pairs[1]]
        return self._from_deviations(deviations)

    @remembered
    def refit_without_each_cluster(self) -> "LeftOutFits":
        """Return the cells of a refit without each cluster. They serve all of the fit's tables."""
        sample = self.fitted.sample
        samples = _LeftOutSamples(sample)
        ids = list_clusters(sample.blocks)
        shape = n_refits, n_cells = len(ids), len(sample.cells)
        if n_refits * n_cells > limits.CELLS_TIMES_REFITS:
            raise EtdidError(
                f"Jackknife: {n_refits:,} refits of {n_cells:,} cells each would take hours, and "
                f"more memory than is allowed. {_FEWER_REFITS}"
            )

        def refit(g: int) -> CellEstimates:
            return self.fitted.refit(samples.without(ids[g])).cell_estimates

        fits = LeftOutFits(ids, np.empty(shape, dtype=bool), np.empty(shape), np.empty(shape))
        for g, cells in enumerate(run_refits(refit, n_refits, "Jackknife", _FEWER_REFITS)):
            fits.has_movers[g] = cells.has_movers
            fits.estimate[g] = cells.estimate
            fits.mover_weight[g] = cells.mover_weight
        return fits

    def _refits_in_words(self) -> str:
        sample = self.fitted.sample
        return f"{sample.headcount.clusters:,} refits, each without one {sample.sampling_unit}"

    def _deviations(self, fitted_rows: FittedRows) -> Array:
        """Return b(g) - b as (rows, clusters), with NaN where a refit has no estimate."""
        refits, rows = self.refit_without_each_cluster(), fitted_rows.rows
        deviations = np.zeros((fitted_rows.n_rows, len(refits.ids)))
        deviations[rows.shown] = refits.estimates(fitted_rows) - rows.estimate[:, None]
        return deviations

    def _from_deviations(self, deviations: Array) -> Uncertainty:
        """Return the CR3 uncertainty. A row that some refit cannot estimate is withheld."""
        n_rows, n_clusters = deviations.shape
        failed = np.isnan(deviations.sum(axis=1))
        scaled = np.where(failed[:, None], 0, deviations) * np.sqrt(1 - 1 / n_clusters)
        joint: JointError
        if is_long(n_rows, n_clusters):
            ordered = drain_into_matrix([(np.arange(n_rows), scaled)], n_rows)
            joint = LowRankCovariance(ordered, borrowed=np.zeros(n_rows))
        else:
            joint = Covariance(cross_products(scaled))
        return Uncertainty(
            std_error=np.sqrt(row_dots(scaled, scaled)),
            df=np.full(n_rows, n_clusters - 1.0),
            joint=joint,
            options=self.options,
            withheld=np.where(failed, _INESTIMABLE.format(self.fitted.sample.sampling_unit), ""),
        )


@dataclass(frozen=True)
class LeftOutFits:
    """What tables need of the refit without each of the `ids`. Arrays are (clusters, cells)."""

    ids: pd.Index
    has_movers: Array
    estimate: Array
    mover_weight: Array

    def estimates(self, fitted_rows: FittedRows) -> Array:
        """Return the estimates of a table's shown rows in each refit, as (rows, clusters).

        An estimate is NaN where the refit has none.
        """
        rows, samples = fitted_rows.rows, _LeftOutSamples(fitted_rows.fitted.sample)

        def in_refit(g: int) -> Array:
            cells = replace(
                rows.cells,
                has_movers=self.has_movers[g],
                estimate=self.estimate[g],
                mover_weight=self.mover_weight[g],
                blocks=_BlocksWithout(samples, self.ids[g]),
            )
            try:
                return rows.recipe.apply(cells).estimates_of(rows.keys)
            except EtdidError:  # The same call on the smaller panel would be refused.
                return np.full(len(rows.keys), np.nan)

        return np.column_stack(
            list(run_refits(in_refit, len(self.ids), "Jackknife", _FEWER_REFITS))
        )


class _LeftOutSamples:
    """Makes the samples that each lack one cluster, from the blocks of the whole sample."""

    def __init__(self, whole: Sample) -> None:
        self._whole = whole
        self._grid = whole.grid.without_matches()

    def without(self, left_out: Hashable) -> Sample:
        """Return the sample in which this cluster's outcomes are all missing, matched afresh."""
        blocks = self._undo_matching().map(without_cluster, left_out)
        return with_blocks(self._whole, blocks, self._grid)

    @remembered
    def _undo_matching(self) -> Shards[list[Block]]:
        whole = self._whole
        return whole.blocks.map(on_grid, self._grid) if whole.grid.has_matching else whole.blocks


@dataclass(frozen=True)
class _BlocksWithout:
    """A refit's blocks, which are made again only if a table needs a pass over them."""

    samples: _LeftOutSamples
    left_out: Hashable

    def total(
        self,
        stage: str,
        function: Callable[..., Out],
        *arguments: object,
        light: bool | None = None,
    ) -> Out:
        blocks = self.samples.without(self.left_out).blocks
        return blocks.total(stage, function, *arguments, light=light)

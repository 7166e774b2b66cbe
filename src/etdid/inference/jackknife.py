"""The cluster jackknife: refit without each cluster in turn."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from etdid import limits
from etdid.aggregation.row_weights import CellEstimates
from etdid.engine import Array, Shards, remembered, row_dots
from etdid.engine.sparse_rows import as_matrix
from etdid.engine.threads import run_refits
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block
from etdid.estimation.blocks.tiles import Tile
from etdid.estimation.counts import roles_held
from etdid.estimation.sample import Sample, with_blocks
from etdid.estimation.strata import regrid
from etdid.inference.protocol import FittedCells, FittedRows, Inference
from etdid.inference.uncertainty import (
    Covariance,
    Factor,
    Uncertainty,
    check_rows,
    cross_products,
    is_long,
)
from etdid.panel.values import id_keys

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
    measures_at_once = allows_for_few_clusters = True

    def describe(self) -> str:
        return f"CR3, from {self._refits_in_words()}"

    def table_notes(self) -> list[str]:
        return [f"Jackknife (CR3) errors from {self._refits_in_words()}."]

    def _refits_in_words(self) -> str:
        sample = self.fitted.sample
        return f"{sample.headcount.clusters:,} refits, each without one {sample.sampled}"

    @remembered
    def refit_without_each_cluster(self) -> "LeftOutFits":
        """The cells of every refit, which serve all of the fit's tables."""
        return refit_without_each(self.fitted)

    def measure(self, estimand: FittedRows) -> Uncertainty:
        check_rows(len(estimand.rows.row_weights))
        return self._uncertainty(self._deviations(estimand))

    def difference(
        self, first: FittedRows, other: Self, second: FittedRows, pairs: Array
    ) -> Uncertainty | None:
        """Leave each cluster out of both fits at once. A fit that lacks it does not change."""
        keys = [pd.Index(id_keys(kind.refit_without_each_cluster().ids)) for kind in (self, other)]
        union = keys[0].union(keys[1])
        deviations = np.zeros((pairs.shape[1], len(union)))
        deviations[:, union.get_indexer(keys[0])] += self._deviations(first)[pairs[0]]
        deviations[:, union.get_indexer(keys[1])] -= other._deviations(second)[pairs[1]]
        return self._uncertainty(deviations)

    def _deviations(self, estimand: FittedRows) -> Array:
        """b(g) - b, as (rows of the target, clusters)."""
        rows = estimand.rows
        deviations = np.zeros((len(rows.row_weights), len(self.refit_without_each_cluster().ids)))
        deviations[rows.shown] = (
            self.refit_without_each_cluster().estimates(estimand) - rows.estimate[:, None]
        )
        return deviations

    def _uncertainty(self, deviations: Array) -> Uncertainty:
        n_rows, n_clusters = deviations.shape
        failed = np.isnan(deviations.sum(axis=1))
        scores = np.where(failed[:, None], 0, deviations) * np.sqrt(1 - 1 / n_clusters)
        joint = (
            Factor(as_matrix([(np.arange(n_rows), scores)], n_rows), np.zeros(n_rows))
            if is_long(n_rows, n_clusters)
            else Covariance(cross_products(scores))
        )
        withheld = np.where(failed, _INESTIMABLE.format(self.fitted.sample.sampled), "")
        std_error, df = np.sqrt(row_dots(scores, scores)), np.full(n_rows, n_clusters - 1.0)
        return Uncertainty(std_error, df, joint, self.settings, withheld)


@dataclass(frozen=True)
class LeftOutFits:
    """What aggregates need of the refit without each of the `ids`, as (clusters, cells) arrays."""

    ids: pd.Index
    has_movers: Array
    estimate: Array
    mover_weight: Array

    def estimates(self, estimand: FittedRows) -> Array:
        """Return the rows' estimates in each refit, as (rows, clusters), with NaN for none."""
        rows, without = estimand.rows, _Leaver(estimand.fitted.sample)

        def refitted(g: int) -> Array:
            cells = replace(
                rows.cells,
                has_movers=self.has_movers[g],
                estimate=self.estimate[g],
                mover_weight=self.mover_weight[g],
                blocks=_BlocksWithout(without, self.ids[g]),
            )
            try:
                return rows.recipe.apply(cells).estimates_of(rows.keys)
            except EtdidError:  # The same call on the smaller panel would be refused.
                return np.full(len(rows.keys), np.nan)

        return np.column_stack(
            list(run_refits(refitted, len(self.ids), "Jackknife", _FEWER_REFITS))
        )


def refit_without_each(fitted: FittedCells) -> LeftOutFits:
    """Refit without each cluster that has a role in some cell, on the blocks already made."""
    sample, without = fitted.sample, _Leaver(fitted.sample)
    parts = sample.blocks.total("Counts", _ids_kernel, light=True)
    ids = parts[0].append(parts[1:])
    ids = ids[np.argsort(ids.astype(str) if "mixed" in ids.inferred_type else ids)]
    shape = len(ids), len(sample.grid)
    if shape[0] * shape[1] > limits.CELLS_TIMES_REFITS:
        raise EtdidError(
            f"Jackknife: {shape[0]:,} refits of {shape[1]:,} cells each would take hours, and more "
            f"memory than is allowed. {_FEWER_REFITS}"
        )

    def refit(g: int) -> CellEstimates:
        return fitted.refit(without.sample(ids[g])).cell_estimates

    fits = LeftOutFits(ids, np.empty(shape, dtype=bool), np.empty(shape), np.empty(shape))
    for g, cells in enumerate(run_refits(refit, len(ids), "Jackknife", _FEWER_REFITS)):
        fits.has_movers[g], fits.estimate[g] = cells.has_movers, cells.estimate
        fits.mover_weight[g] = cells.mover_weight
    return fits


class _Leaver:
    """Makes the samples that each lack one cluster."""

    def __init__(self, whole: Sample) -> None:
        self._whole, self._grid = whole, whole.grid.without_matches()

    @cached_property
    def _unmatched(self) -> Shards[list[Block]]:
        whole = self._whole
        return whole.blocks if whole.grid.matched is None else regrid(whole.blocks, self._grid)

    def sample(self, left_out: Hashable) -> Sample:
        """Return the sample in which this cluster's outcomes are all missing, matched afresh."""
        return with_blocks(self._whole, self._unmatched.map(_hide, left_out), self._grid)


@dataclass(frozen=True)
class _BlocksWithout:
    """A refit's blocks, which are made again only if an aggregate needs a pass over them."""

    leaver: _Leaver
    left_out: Hashable

    def total(
        self, stage: str, kernel: Callable[..., Out], *arguments: object, light: bool = False
    ) -> Out:
        blocks = self.leaver.sample(self.left_out).blocks
        return blocks.total(stage, kernel, *arguments, light=light)


def _hide(blocks: list[Block], left_out: Hashable) -> list[Block]:
    def hidden(block: Block, tile: Tile) -> Tile:
        ids = tile.units if block.clusters is None else block.clusters
        if left_out not in ids:
            return tile
        owner = np.arange(len(tile)) if tile.cluster is None else tile.cluster
        stays = owner != ids.get_loc(left_out)
        if stays.all():
            return tile
        seen = np.ones(tile.outcome.shape, dtype=bool)
        seen = (seen if tile.traits.seen is None else tile.traits.seen) & stays
        return replace(tile, traits=replace(tile.traits, seen=seen)).on(tile.grid)

    return [replace(b, tiles=tuple(hidden(b, tile) for tile in b.tiles)) for b in blocks]


def _ids_kernel(block: Block) -> list[pd.Index]:
    return [clusters.ids[clusters.total(_has_role) > 0] for clusters in block.cluster_sets()]


def _has_role(tile: Tile) -> Array:
    return np.asarray(roles_held(tile).any(axis=0))

"""What a kind of inference is given, and what it must return.

To add a kind, subclass `Inference` with a `name`, `describe` and `estimate_uncertainty`, and list
it in `kinds.py`. If it works from the clusters' scores, subclass `ScoreBased` instead, as
`analytic.py` does. Add its name to `InferenceChoice` in `option_types.py`, and to the docstring of
`atem`. Aggregates, bands, tests, tables and the command line then follow.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from etdid.aggregation.recipes import Recipe, TableRows
from etdid.aggregation.row_weights import CellEstimates
from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.estimation.blocks import MOVERS
from etdid.estimation.cell_effects import Effects, Estimator
from etdid.estimation.counts import count_mover_clusters
from etdid.estimation.sample import Sample
from etdid.inference.scores import ScoreInputs, make_score_inputs
from etdid.inference.uncertainty import InferenceOptions, Uncertainty
from etdid.panel.values import id_keys
from etdid.treatment.scheme import Scheme

Kind = TypeVar("Kind", bound="Inference")


@dataclass(frozen=True, eq=False)
class FittedCells:
    """A sample, its estimated cells, and the estimator that can fit another sample the same way."""

    scheme: Scheme
    sample: Sample
    estimator: Estimator
    effects: Effects
    allowed: Array | None = None  # the cells that may have an estimate, in refits too; None for all

    @property
    def cell_estimates(self) -> CellEstimates:
        return CellEstimates(
            scheme=self.scheme,
            legs=self.sample.legs,
            has_movers=self.sample.has_movers,
            estimate=self.effects.estimate,
            mover_weight=self.effects.mover_weight,
            blocks=self.sample.blocks,
        )

    def restricted(self, allowed: Array, reason: str = "") -> "FittedCells":
        """Return the fit in which the cells that are not `allowed` fail, for the given reason."""
        ok = self.effects.ok & allowed
        effects = replace(
            self.effects,
            ok=ok,
            status=np.where(self.effects.ok & ~allowed, reason, self.effects.status),
            estimate=np.where(ok, self.effects.estimate, np.nan),
        )
        return replace(self, effects=effects, allowed=allowed)

    def refit(self, sample: Sample) -> "FittedCells":
        """Estimate another sample that has the same cells, and return its fit."""
        fitted = FittedCells(self.scheme, sample, self.estimator, self.estimator.estimate(sample))
        return fitted if self.allowed is None else fitted.restricted(self.allowed)

    def make_rows(self, recipe: Recipe) -> "FittedRows":
        return self.count_movers_behind(recipe.apply(self.cell_estimates))

    def count_movers_behind(self, rows: TableRows) -> "FittedRows":
        """Return rows of this fit with their mover clusters counted, which may take a pass."""
        row_weights, blocks, legs = rows.row_weights, self.sample.blocks, self.sample.legs
        if row_weights.cell_shares is None:
            mover_clusters = self.sample.counts.clusters[MOVERS] * self.effects.ok
        else:
            mover_clusters = count_mover_clusters(blocks, legs, row_weights.cell_shares)
        lone_mover = row_weights.used & (mover_clusters[row_weights.group] == 1)
        if lone_mover.any() and row_weights.reweighting:
            # If one cluster makes up a whole row of those that are averaged, then its distance
            # from the other rows is in the scores, and shows its noise.
            cells_of_row = row_weights.reweighting.cells_of_row
            clusters_by_row = count_mover_clusters(blocks, legs, cells_of_row)
            if np.count_nonzero(clusters_by_row) > 1:
                lone_mover &= cells_of_row.T @ (clusters_by_row == 1) == 0
        return FittedRows(self, rows, mover_clusters, lone_mover)


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The rows of a table and the fit that they come from: what a kind of inference is given."""

    fitted: FittedCells
    rows: TableRows
    mover_clusters: Array  # by group of `rows.row_weights`: the clusters that hold a mover
    # By cell: whether its group has one mover cluster. That cluster is fitted exactly, so its score
    # is zero whatever its error.
    lone_mover: Array
    # Independent respondents' ids are row numbers. If their table has labels, each row's key:
    respondent_keys: Array | None = None

    def keys_of(self, ids: pd.Index) -> Array:
        """Return the keys by which some clusters are matched with those of another fit."""
        return id_keys(ids) if self.respondent_keys is None else self.respondent_keys[ids]

    @property
    def n_rows(self) -> int:
        """The number of rows in `rows.row_weights`, whether or not the table shows them."""
        return len(self.rows.row_weights)

    @cached_property
    def score_inputs(self) -> ScoreInputs:
        return make_score_inputs(
            self.fitted.sample, self.fitted.effects, self.rows.row_weights, self.lone_mover
        )

    @property
    def most_movers(self) -> Array:
        """For each of the `n_rows`, the number of mover clusters in its largest group."""
        group_weights = self.rows.row_weights.group_weights
        if group_weights is None:
            return self.mover_clusters
        return (group_weights != 0).multiply(self.mover_clusters).max(axis=1).toarray().ravel()


# A table, and the (new rows, its rows) weights with which it enters some new rows.
WeightedRows = tuple[FittedRows, sparse.csr_array]


class Inference(ABC):
    """One kind of inference for one fit. An instance may keep what all the fit's tables share.

    Only `name`, `describe` and `estimate_uncertainty` are required. The rest have defaults.
    """

    name: ClassVar[str]  # the value of inference=
    # Whether `estimate_uncertainty` can withhold a row's interval. It is then run as soon as a
    # table is made, and not when first needed, so that the user's call can warn.
    may_withhold: ClassVar[bool] = False
    # Whether the error of a sum of rows follows from theirs, by `combine_uncertainty`.
    is_linear: ClassVar[bool] = False
    allows_for_few_clusters: ClassVar[bool] = False  # If not, thin cells get a caution.
    takes_multipliers: ClassVar[bool] = False  # If not, multiplier= is refused.

    def __init__(self, fitted: FittedCells, options: InferenceOptions) -> None:
        self.fitted = fitted
        self.options = options
        self._other_kinds: dict[type[Inference], Any] = {}

    @property
    def title(self) -> str:
        """The name as the foot of a table prints it."""
        return self.name.capitalize()

    @property
    def cells_can_wait(self) -> bool:
        """Whether, despite `may_withhold`, a table of cells is run only when it is first needed.

        A user who wants only an aggregate then never pays for the cells' errors.
        """
        return False

    @abstractmethod
    def describe(self) -> str:
        """Return a few words on what it is, for the summary."""

    @abstractmethod
    def estimate_uncertainty(self, fitted_rows: FittedRows) -> Uncertainty:
        """Return the uncertainty of all the `n_rows` rows, in the order of their row weights.

        A row that has no estimate should get a standard error of 0. It is never shown.
        """

    def table_notes(self) -> list[str]:
        """Return the sentences, if any, that a reader of an exported table needs about it."""
        return []

    def reasons_to_withhold(self, fitted_rows: FittedRows) -> Array | None:
        """Return why each row gets no interval, or "", as far as is known without its error.

        None means that no row is withheld.
        """
        return None

    def combine_uncertainty(self, parent: Uncertainty, weights: Array) -> Uncertainty | None:
        """Return the uncertainty of the rows `weights` @ a parent table's, without a pass.

        It must equal what `estimate_uncertainty` would give. Return None to have that called.
        """
        return None

    def uncertainty_of_difference(
        self, first: FittedRows, other: Self, second: FittedRows, pairs: Array
    ) -> Uncertainty | None:
        """Return the uncertainty of rows of this fit, less rows of the fit that `other` is for.

        `pairs` is (2, differences), and holds the rows' positions in the two tables' row weights.
        Return None to have the two tables' own errors joined by their scores.
        """
        return None

    def uncertainty_of_sums(self, parts: Sequence[WeightedRows]) -> Uncertainty:
        """Return the uncertainty of new rows that are weighted sums of several tables of this fit.

        Ratios need it, for the joint error of their numerators and divisors.
        """
        raise EtdidError(f'inference="{self.name}" has no intervals for ratios. Use another kind.')

    def for_fit(self, fitted: FittedCells) -> Self:
        return type(self)(fitted, self.options)

    def as_kind(self, kind: type[Kind]) -> Kind:
        """Return some kind of inference for the same fit. It is kept, with any refits it makes."""
        if isinstance(self, kind):
            return self
        return self._other_kinds.setdefault(kind, kind(self.fitted, self.options))

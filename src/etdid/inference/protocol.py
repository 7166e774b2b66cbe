"""What every kind of inference must do. A new kind subclasses `Inference`, and joins KINDS."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from etdid.aggregation.recipes import Recipe, TableRows
from etdid.aggregation.row_weights import CellEstimates
from etdid.engine import Array
from etdid.estimation.blocks import MOVERS
from etdid.estimation.counts import count_mover_clusters
from etdid.estimation.estimator import Effects, Estimator
from etdid.estimation.sample import Sample
from etdid.inference.scores import ScoreInputs
from etdid.inference.uncertainty import InferenceOptions, Uncertainty
from etdid.treatment.scheme import Scheme

Kind = TypeVar("Kind", bound="Inference")


@dataclass(frozen=True, eq=False)
class FittedCells:
    """A sample, its estimated cells, and the estimator that can fit another sample in the same way.

    `allowed` marks the cells that may keep their estimate, or is None for all of them.
    """

    scheme: Scheme
    sample: Sample
    estimator: Estimator
    effects: Effects
    allowed: Array | None = None

    @property
    def cell_estimates(self) -> CellEstimates:
        """What aggregates are made from."""
        sample, effects = self.sample, self.effects
        cells, weight = sample.grid.cells, effects.mover_weight
        return CellEstimates(
            self.scheme, cells, sample.has_movers, effects.estimate, weight, sample.blocks
        )

    def restricted(self, allowed: Array, reason: str = "") -> "FittedCells":
        """Return the fit with only the allowed cells left standing. The rest get the reason."""
        effects = self.effects
        ok = effects.ok & allowed
        status = np.where(effects.ok & ~allowed, reason, effects.status)
        estimate = np.where(ok, effects.estimate, np.nan)
        effects = replace(effects, ok=ok, status=status, estimate=estimate)
        return replace(self, effects=effects, allowed=allowed)

    def refit(self, sample: Sample) -> "FittedCells":
        """Return the fit of another sample that has the same cells."""
        fitted = FittedCells(self.scheme, sample, self.estimator, self.estimator.estimate(sample))
        return fitted if self.allowed is None else fitted.restricted(self.allowed)

    def make_rows(self, recipe: Recipe) -> "FittedRows":
        """Make the rows that a recipe asks for."""
        return self.with_rows(recipe.apply(self.cell_estimates))

    def with_rows(self, rows: TableRows) -> "FittedRows":
        """Count the mover clusters behind rows that were made from this fit's cells."""
        target, blocks = rows.row_weights, self.sample.blocks
        if target.pool is None:
            movers = self.sample.moments.clusters[MOVERS] * self.effects.ok
        else:
            movers = count_mover_clusters(blocks, target.pool)
        lone = target.used & (movers[target.group] == 1)
        if lone.any() and target.reweighting:
            # If one cluster makes up a whole row of those that are weighed, then its distance from
            # the other rows is in the scores, and shows its noise.
            members = target.reweighting.members
            if np.count_nonzero(counts := count_mover_clusters(blocks, members)) > 1:
                lone &= members.T @ (counts == 1) == 0
        return FittedRows(self, rows, movers, lone)


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The rows of a table, and the fit that they come from."""

    fitted: FittedCells
    rows: TableRows
    mover_clusters: Array  # by group of the rows' target
    lone: Array  # by cell: whether it has one mover cluster whose noise no score shows

    @property
    def score_inputs(self) -> ScoreInputs:
        """What the rows' scores are made from."""
        return ScoreInputs(self.fitted.effects, self.rows.row_weights, self.lone)

    @property
    def most_movers(self) -> Array:
        """For each row of the target, the mover clusters of its largest group."""
        mix = self.rows.row_weights.mix
        if mix is None:
            return self.mover_clusters
        return np.asarray((mix != 0).multiply(self.mover_clusters).max(axis=1).toarray().ravel())


class Inference(ABC):
    """One kind of inference for one fit. An instance may keep what all the fit's tables share."""

    name: ClassVar[str]  # the value of inference=
    # Whether `measure` can withhold an interval. It then runs at once, so that the call can warn.
    measures_at_once: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False  # whether `combined` can spare a pass over the data
    allows_for_few_clusters: ClassVar[bool] = False
    takes_multipliers: ClassVar[bool] = False

    def __init__(self, fitted: FittedCells, settings: InferenceOptions) -> None:
        self.fitted, self.settings = fitted, settings
        self._others: dict[type[Inference], Any] = {}

    def of_kind(self, kind: type[Kind]) -> Kind:
        """Return some kind of inference for the same fit. It is kept, with any refits it makes."""
        if isinstance(self, kind):
            return self
        found: Kind = self._others.setdefault(kind, kind(self.fitted, self.settings))
        return found

    def on(self, fitted: FittedCells) -> Self:
        """Return the same kind of inference, with the same settings, for another fit."""
        return type(self)(fitted, self.settings)

    @abstractmethod
    def describe(self) -> str:
        """Say in a few words what it is, for the summary."""

    def table_notes(self) -> list[str]:
        """Return the sentences, if any, that a reader of an exported table needs about it."""
        return []

    @abstractmethod
    def measure(self, estimand: FittedRows) -> Uncertainty:
        """Return the uncertainty of every row of the estimand's target."""

    def withheld(self, estimand: FittedRows) -> Array | None:
        """Return why each row of the target gets no interval, as far as is known unmeasured."""
        return None

    def combined(self, parent: Uncertainty, weights: Array) -> Uncertainty | None:
        """Return what `measure` would for the rows `weights` @ a parent's, or None to measure."""
        return None

    def difference(
        self, first: FittedRows, other: Self, second: FittedRows, pairs: Array
    ) -> Uncertainty | None:
        """Return the uncertainty of rows of this fit, less rows of the fit that `other` is for.

        `pairs` is (2, differences), and holds the rows' places in the two targets. None means that
        the kind has no way of its own, and the two tables' errors are then joined by their scores.
        """
        return None

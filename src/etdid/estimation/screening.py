"""Decide which cells can be estimated, which columns each keeps, and why the rest fail."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, ratio
from etdid.errors import listing
from etdid.estimation.blocks import MOVERS, STAYERS
from etdid.estimation.blocks.basis import Basis
from etdid.estimation.first_steps import StayerSums
from etdid.estimation.linalg import independent
from etdid.estimation.models import Method, Models
from etdid.estimation.propensity import Propensity
from etdid.estimation.sample import Sample
from etdid.panel.design import Design

OK = "ok"


@dataclass(frozen=True)
class Verdicts:
    """Each cell's status. The first reason given for a cell stands."""

    status: Array

    @property
    def ok(self) -> Array:
        """Which cells have not failed."""
        return np.asarray(self.status == OK)

    def fail(self, where: Array, reason: str | Callable[[int], str]) -> None:
        """Give a reason to the cells that have none yet."""
        for cell in np.flatnonzero(where & self.ok).tolist():
            self.status[cell] = reason if isinstance(reason, str) else reason(cell)


@dataclass(frozen=True)
class Kept:
    """The columns that each cell keeps in each model, as (cells, columns)."""

    outcome: Array
    propensity: Array

    @property
    def rank(self) -> Array:
        """The number of coefficients in each cell's outcome regression."""
        return np.asarray(self.outcome.sum(axis=1))


@dataclass(frozen=True)
class _Model:
    design: Design
    basis: Basis
    grams: Array


def screen_cells(sample: Sample, method: Method) -> tuple[Verdicts, Kept]:
    """Fail the cells that lack a side or whose movers have no match, and choose the columns."""
    units, clusters = sample.moments.units, sample.moments.clusters
    verdicts = Verdicts(np.full(len(sample.grid), OK, dtype=object))
    verdicts.fail(units[MOVERS] == 0, "no movers")
    verdicts.fail(units[STAYERS] == 0, "no stayers")
    verdicts.fail(units[STAYERS] == 1, "too few stayers: 1")
    verdicts.fail(clusters[STAYERS] == 1, "too few stayers: all in one cluster")
    models = _models(sample)
    outcome = _columns(models.outcome, method.regresses, units[STAYERS], verdicts)
    propensity = _columns(models.propensity, method.reweights, units[STAYERS], verdicts)
    return verdicts, Kept(outcome, propensity)


def _models(sample: Sample) -> Models[_Model]:
    return sample.designs.map(_Model, sample.bases, sample.moments.grams)


def _columns(model: _Model, used: bool, stayers: Array, verdicts: Verdicts) -> Array:
    """The columns that each cell keeps in one model: only the intercept, if it is not `used`.

    A column that is redundant among movers and stayers together is harmless. One that is
    redundant among stayers alone marks movers who have no counterpart.
    """
    if not used:
        return np.tile(np.arange(len(model.design.names)) == 0, (len(stayers), 1))
    keep, among_stayers = independent(model.grams.sum(axis=0)), independent(model.grams[STAYERS])
    rank, unmatched = keep.sum(axis=1), keep & ~among_stayers

    def no_overlap(cell: int) -> str:
        culprit = _culprit(model, cell, int(unmatched[cell].argmax()))
        return f"no overlap: no stayers match the movers on {culprit}"

    verdicts.fail(
        stayers <= rank, lambda c: f"too few stayers: {stayers[c]} for {rank[c]} coefficients"
    )
    verdicts.fail(among_stayers.sum(axis=1) < rank, no_overlap)
    return among_stayers


def _culprit(model: _Model, cell: int, column: int) -> str:
    """The level or the term to blame for a column.

    Where a category's reference level is at fault, the trouble shows in another level's column.
    So a level is named only if it is seen to have movers and no stayers.
    """
    term = next(term for term in model.design.terms if column in term.columns)
    if term.reference is None:
        return term.label
    totals = model.grams[:, cell, 0]
    shares = model.basis.raw(totals / totals[:, :1])[:, term.columns]
    shares = np.c_[1 - shares.sum(axis=1), shares]
    names = [term.reference, *(model.design.names[j] for j in term.columns)]
    alone = np.flatnonzero((shares[STAYERS] < 1e-10) & (shares[MOVERS] > 1e-10))
    return listing((names[level] for level in alone), 2) or term.label


def screen_propensity(sample: Sample, fitted: Propensity, verdicts: Verdicts) -> None:
    """Fail the cells whose propensity model has no maximum, naming the column most to blame."""
    model = _models(sample).propensity
    spread = np.linalg.norm(model.basis.backward, axis=1)

    def culprit(cell: int) -> str:
        column = 1 + np.abs(fitted.drift[cell] @ model.basis.forward * spread)[1:].argmax()
        return _culprit(model, cell, int(column))

    verdicts.fail(
        fitted.separated, lambda c: f"no overlap: {culprit(c)} separates movers from stayers"
    )
    verdicts.fail(
        ~fitted.converged, lambda c: f"no convergence of the propensity model in {culprit(c)}"
    )


def screen_weights(stayers: StayerSums, verdicts: Verdicts) -> None:
    """Fail the cells in which weighting leaves one stayer or none."""
    verdicts.fail(stayers.odds == 0, "no stayers left after trimming")
    alone = ratio(stayers.squares, stayers.odds**2) > 1 - 1e-6
    verdicts.fail(alone, "too few stayers: one carries all the weight")

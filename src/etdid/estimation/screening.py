"""Decide which cells can be estimated, which columns each keeps, and why the rest fail."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from etdid.arrays import Array
from etdid.errors import listing
from etdid.estimation.grid import MOVERS, STAYERS
from etdid.estimation.linalg import independent
from etdid.estimation.propensity import Propensity
from etdid.estimation.sample import Sample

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


def screen_counts(sample: Sample) -> Verdicts:
    """Fail the cells that lack a side."""
    units, clusters = sample.moments.units, sample.moments.clusters
    verdicts = Verdicts(np.full(len(sample.grid), OK, dtype=object))
    verdicts.fail(units[MOVERS] == 0, "no movers")
    verdicts.fail(units[STAYERS] == 0, "no stayers")
    verdicts.fail(units[STAYERS] == 1, "too few stayers: 1")
    verdicts.fail(clusters[STAYERS] == 1, "too few stayers: all in one cluster")
    return verdicts


def screen_columns(sample: Sample, design: int, used: bool, verdicts: Verdicts) -> Array:
    """The columns that each cell keeps in one model: only the intercept, if it is not `used`.

    A column that is redundant among movers and stayers together is harmless. One that is
    redundant among stayers alone marks movers who have no counterpart.
    """
    grams, names = sample.moments.grams[design], sample.names[design]
    if not used:
        return np.tile(np.arange(len(names)) == 0, (len(sample.grid), 1))
    keep, among_stayers = independent(grams.sum(axis=0)), independent(grams[STAYERS])
    stayers, rank = sample.moments.units[STAYERS], keep.sum(axis=1)
    verdicts.fail(
        stayers <= rank, lambda c: f"too few stayers: {stayers[c]} for {rank[c]} coefficients"
    )
    unmatched = keep & ~among_stayers
    verdicts.fail(
        among_stayers.sum(axis=1) < rank,
        lambda c: (
            "no overlap: no stayers match the movers on "
            + _culprit(sample, design, c, int(unmatched[c].argmax()))
        ),
    )
    return among_stayers


def _culprit(sample: Sample, design: int, cell: int, column: int) -> str:
    """The level or the term to blame for a column.

    Where a category's reference level is at fault, the trouble shows in another level's column.
    So a level is named only if it is seen to have movers and no stayers.
    """
    term = next(term for term in sample.terms[design] if column in term.columns)
    if term.reference is None:
        return term.label
    basis, grams = sample.bases[design], sample.moments.grams[design][:, cell]
    means = (grams[:, 0] / grams[:, :1, 0]) @ basis.backward.T + basis.center
    shares = means[:, term.columns]
    shares = np.c_[1 - shares.sum(axis=1), shares]
    names = [term.reference, *(sample.names[design][j] for j in term.columns)]
    alone = np.flatnonzero((shares[STAYERS] < 1e-10) & (shares[MOVERS] > 1e-10))
    return listing((names[level] for level in alone), 2) or term.label


def screen_propensity(sample: Sample, model: Propensity, verdicts: Verdicts) -> None:
    """Fail the cells whose propensity model has no maximum, naming the column most to blame."""
    basis = sample.bases[-1]
    spread = np.linalg.norm(basis.backward, axis=1)

    def culprit(cell: int) -> str:
        column = 1 + np.abs(model.drift[cell] @ basis.forward * spread)[1:].argmax()
        return _culprit(sample, -1, cell, int(column))

    verdicts.fail(
        model.separated, lambda c: f"no overlap: {culprit(c)} separates movers from stayers"
    )
    verdicts.fail(
        ~model.converged, lambda c: f"no convergence of the propensity model in {culprit(c)}"
    )

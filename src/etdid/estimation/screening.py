"""Find the pre-trends that matching on lagged outcomes forces to zero.

Decide which cells can be estimated, which columns each keeps, and why the rest fail.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, ratio, row_dots
from etdid.errors import listing
from etdid.estimation.basis import Basis
from etdid.estimation.blocks import MOVERS, POOL, ROLES, STAYERS, Block
from etdid.estimation.first_steps import StayerSums
from etdid.estimation.linalg import Grams
from etdid.estimation.links import LINKS
from etdid.estimation.models import Method, PerModel
from etdid.estimation.propensity import Propensity
from etdid.estimation.sample import Sample
from etdid.panel.design import Design

OK, NO_OVERLAP = "ok", "no overlap"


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
    """The covariate columns that each cell keeps in each model, as (cells, columns)."""

    outcome: Array
    propensity: Array


@dataclass(frozen=True)
class _Model:
    design: Design
    basis: Basis
    grams: Grams


def screen_cells(sample: Sample, method: Method) -> tuple[Verdicts, Kept]:
    """Fail the cells that lack a side or whose movers have no match, and choose the columns."""
    units, clusters, absent = sample.moments.units, sample.moments.clusters, sample.sitting_out
    verdicts = Verdicts(np.full(len(sample.grid), OK, dtype=object))
    empty = units[MOVERS] == 0
    verdicts.fail(empty & (absent.unmatched > 0), "no stayers in any mover's stratum")
    verdicts.fail(
        empty & (absent.incomplete > 0), "every mover lacks a covariate in the base period"
    )
    verdicts.fail(empty, "no movers")
    verdicts.fail(units[STAYERS] == 0, "no stayers")
    if not sample.stratified:  # Within strata, one matching stayer is enough.
        verdicts.fail(units[STAYERS] == 1, "too few stayers: 1")
        verdicts.fail(clusters[STAYERS] == 1, "too few stayers: all in one cluster")
    models = _models(sample)
    outcome, propensity = (
        np.zeros((len(sample.grid), len(model.design.names) - 1), dtype=bool)
        for model in (models.outcome, models.propensity)
    )
    if method.regresses:
        outcome = _columns(models.outcome, units[POOL], verdicts)
    if method.reweights and sample.stratified:
        # A stratum's few stayers need not span its movers. Separation shows in the fit itself.
        grams = models.propensity.grams
        propensity = (grams[MOVERS] + grams[STAYERS]).independent()
    elif method.reweights:
        propensity = _columns(models.propensity, units[POOL], verdicts)
    return verdicts, Kept(outcome, propensity)


def _models(sample: Sample) -> PerModel[_Model]:
    return sample.designs.map(_Model, sample.bases, sample.moments.grams)


def _columns(model: _Model, stayers: Array, verdicts: Verdicts) -> Array:
    """The columns that each cell keeps in one model.

    A column that is redundant among movers and stayers together is harmless. One that is
    redundant among stayers alone marks movers who have no counterpart.
    """
    pool = model.grams[POOL]
    keep, among_stayers = (model.grams[MOVERS] + pool).independent(), pool.independent()
    slopes, unmatched = keep.sum(axis=1), keep & ~among_stayers
    rank = slopes + np.count_nonzero(pool.sizes, axis=1)

    def no_overlap(cell: int) -> str:
        culprit = _culprit(model, cell, 1 + int(unmatched[cell].argmax()))
        return f"{NO_OVERLAP}: no stayers match the movers on {culprit}"

    verdicts.fail(
        (slopes > 0) & (stayers <= rank),
        lambda c: f"too few stayers: {stayers[c]} for {rank[c]} coefficients",
    )
    verdicts.fail(among_stayers.sum(axis=1) < slopes, no_overlap)
    return among_stayers


def _culprit(model: _Model, cell: int, column: int) -> str:
    """The level or the term to blame for a column.

    Where a category's reference level is at fault, the trouble shows in another level's column.
    So a level is named only if it is seen to have movers and no stayers.
    """
    term = next(term for term in model.design.terms if column in term.columns)
    if term.reference is None:
        return term.label
    totals = model.grams.pooled[:, cell, 0]
    shares = model.basis.raw(ratio(totals, totals[:, :1]))[:, term.columns]
    shares = np.c_[1 - shares.sum(axis=1), shares]
    names = [term.reference, *(model.design.names[j] for j in term.columns)]
    alone = np.flatnonzero((shares[POOL] < 1e-10) & (shares[MOVERS] > 1e-10))
    return listing((names[level] for level in alone), 2) or term.label


def screen_propensity(sample: Sample, link: str, fitted: Propensity, verdicts: Verdicts) -> None:
    """Fail the cells whose propensity model has no maximum, naming the column most to blame."""
    model = _models(sample).propensity
    spread = np.linalg.norm(model.basis.backward, axis=1)

    def culprit(cell: int) -> str:
        column = 1 + np.abs(fitted.drift[cell] @ model.basis.forward[1:] * spread)[1:].argmax()
        return _culprit(model, cell, int(column))

    if LINKS[link].balances:
        verdicts.fail(
            fitted.separated | ~fitted.converged,
            lambda c: f"{NO_OVERLAP}: exact balance is impossible on {culprit(c)}",
        )
    verdicts.fail(
        fitted.separated, lambda c: f"{NO_OVERLAP}: {culprit(c)} separates movers from stayers"
    )
    verdicts.fail(
        ~fitted.converged, lambda c: f"no convergence of the propensity model in {culprit(c)}"
    )


def screen_weights(sample: Sample, stayers: StayerSums, verdicts: Verdicts) -> None:
    """Fail the cells in which weighting leaves one stayer or none."""
    verdicts.fail(stayers.odds == 0, "no stayers left after trimming")
    alone = ratio(stayers.squares, stayers.odds**2) > 1 - 1e-6
    verdicts.fail(alone & (not sample.stratified), "too few stayers: one carries all the weight")


FORCED = "zero by construction: the covariates hold this change in the outcome"


@dataclass(frozen=True)
class _Changes(Record):
    """Each cell's weighted sums over its movers and stayers."""

    squares: Array
    cross: PerModel[Array]


def screen_forced(sample: Sample, method: Method, kept: Kept, verdicts: Verdicts) -> None:
    """Mark the pre-trend cells whose change in outcome a model's covariates predict exactly."""
    wanted = sample.grid.cells.is_pre & verdicts.ok
    if not sample.by_base or not wanted.any():
        return
    grams = sample.moments.grams.map(lambda by_role: by_role[MOVERS] + by_role[STAYERS])
    shapes = grams.map(lambda gram: gram.totals.shape)
    sums = sample.blocks.total("Pre-trends", _kernel, wanted, shapes)
    for used, gram, cross, keep in (
        (method.regresses, grams.outcome, sums.cross.outcome, kept.outcome),
        (method.reweights, grams.propensity, sums.cross.propensity, kept.propensity),
    ):
        keep = keep & gram.independent()
        spread = sums.squares - ratio(cross[:, : sample.n_strata] ** 2, gram.sizes).sum(axis=1)
        unexplained = sums.squares - row_dots(cross, gram.inverse(keep).solve(cross))
        free = sample.moments.units[list(ROLES)].sum(axis=0) - np.count_nonzero(gram.sizes, axis=1)
        exact = (unexplained < 1e-9 * spread) & (spread > 1e-12 * sums.squares)
        verdicts.fail(wanted & used & exact & (free > keep.sum(axis=1)), FORCED)


def _kernel(block: Block, wanted: Array, shapes: PerModel[tuple[int, ...]]) -> _Changes:
    sums = _Changes(np.zeros(len(wanted)), shapes.map(np.zeros))
    for role in ROLES:
        for side in block.sides(role, wanted):
            change = side.changes()
            weighted = change * side.weights()
            sums.squares[side.cells] += row_dots(weighted, change)
            for cross, columns in zip(sums.cross, side.designs, strict=True):
                cross[side.cells] += columns.totals(weighted)
    return sums

"""The scores of a table's rows, for one sheet of independent units or clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.estimation.blocks import Sheet
from etdid.estimation.effects import Effects
from etdid.estimation.grid import MOVERS, STAYERS
from etdid.estimation.scores import mover_scores, stayer_scores
from etdid.inference.correction import correct_stayers, inflation
from etdid.inference.freedom import WorkingModel
from etdid.inference.targets import Rows, Target


@dataclass(frozen=True)
class Contrast:
    """A target under one method."""

    effects: Effects
    target: Target
    working: WorkingModel

    def __len__(self) -> int:
        return len(self.target)

    def scores(self, sheet: Sheet, adjusted: bool) -> list[Rows]:
        """The scores and, if adjusted, the two arrays of `WorkingModel.variances`."""
        sides = [s for s in (self._movers(sheet, adjusted), self._stayers(sheet, adjusted)) if s]
        count = 3 if adjusted else 1
        return [_add_rows([side[i] for side in sides], len(sheet.ids)) for i in range(count)]

    def _movers(self, sheet: Sheet, adjusted: bool) -> list[Rows]:
        target = self.target
        cells, pieces = sheet.gather(MOVERS, partial(mover_scores, self.effects), target.used)
        if not pieces:
            return []
        if target.pool is not None:
            pieces["score"] += pieces["share"] * target.excess[cells, None]
        groups, score = target.pooled(cells, pieces["score"])
        if not adjusted:
            return [target.mixed(groups, score)]
        # A lone mover's deviation is zero whatever its error: its variance is borrowed instead.
        share = pieces["share"]
        share[target.lone[cells]] = 0
        concentration = target.mover_concentration * (target.mover_clusters > 1)
        score *= inflation(target.pooled(cells, share)[1], concentration[groups])
        return [target.mixed(groups, score), *self.working.variances(MOVERS, cells, share)]

    def _stayers(self, sheet: Sheet, adjusted: bool) -> list[Rows]:
        target = self.target
        cells, pieces = sheet.gather(STAYERS, partial(stayer_scores, self.effects), target.used)
        if not pieces:
            return []
        if not adjusted:
            return [target.mixed(*target.pooled(cells, pieces["score"]))]
        score = correct_stayers(self.effects, sheet, cells, pieces)
        variances = self.working.variances(STAYERS, cells, pieces["load"])
        return [target.mixed(*target.pooled(cells, score)), *variances]


@dataclass(frozen=True)
class Differences:
    """One-row contrasts under several methods, and the pairs whose differences are the rows."""

    contrasts: Sequence[Contrast]
    pairs: Sequence[tuple[int, int]]

    def __len__(self) -> int:
        return len(self.pairs)

    def scores(self, sheet: Sheet, adjusted: bool) -> list[Rows]:
        """The scores alone."""
        each = [contrast.scores(sheet, adjusted)[0][1].sum(axis=0) for contrast in self.contrasts]
        return [(np.arange(len(self)), np.array([each[a] - each[b] for a, b in self.pairs]))]


def _add_rows(parts: Sequence[Rows], width: int) -> Rows:
    if len(parts) < 2:
        return parts[0] if parts else (np.empty(0, dtype=int), np.empty((0, width)))
    (first, upper), (second, lower) = parts
    rows = np.union1d(first, second)
    if len(rows) == len(first) + len(second):
        return np.concatenate([first, second]), np.concatenate([upper, lower])
    total = np.zeros((len(rows), width))
    total[np.searchsorted(rows, first)] = upper
    total[np.searchsorted(rows, second)] += lower
    return rows, total

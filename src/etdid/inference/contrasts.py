"""The scores of a table's rows, for one sheet of independent units or clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from etdid.arrays import Array
from etdid.estimation.blocks import Sheet
from etdid.estimation.effects import Effects
from etdid.estimation.grid import MOVERS, STAYERS
from etdid.estimation.scores import mover_scores, stayer_scores
from etdid.inference.correction import correct_stayers, shrinkage
from etdid.inference.freedom import WorkingModel
from etdid.inference.targets import Rows, Target, add_rows


@dataclass(frozen=True)
class Contrast:
    """A target under one method."""

    effects: Effects
    target: Target
    working: WorkingModel

    def __len__(self) -> int:
        return len(self.target)

    def scores(self, sheet: Sheet, adjusted: bool) -> tuple[Rows, Array]:
        """The scores, and `WorkingModel.power_sums`, which are zero unless adjusted."""
        sides = {MOVERS: self._movers(sheet, adjusted), STAYERS: self._stayers(sheet, adjusted)}
        scores = [self.target.mixed(*side[0]) for side in sides.values() if side]
        loads = {role: side[1] for role, side in sides.items() if side and adjusted}
        powers = self.working.power_sums(loads, len(self), sheet.clustered)
        return add_rows(scores, len(sheet.ids)), powers

    def _movers(self, sheet: Sheet, adjusted: bool) -> tuple[Rows, Rows] | None:
        """The scores by group, and the weights in the estimate by cell."""
        target = self.target
        cells, pieces = sheet.gather(MOVERS, partial(mover_scores, self.effects), target.used)
        if not pieces:
            return None
        share = pieces["share"]
        if target.pool is not None:
            pieces["score"] += share * target.excess[cells, None]
        groups, score = target.pooled(cells, pieces["score"])
        if adjusted:
            # A lone mover's deviation is zero whatever its error: its variance is borrowed.
            share[target.lone[cells]] = 0
            concentration = target.mover_concentration * (target.mover_clusters > 1)
            score /= shrinkage(target.pooled(cells, share)[1], concentration[groups])
        return (groups, score), (cells, share)

    def _stayers(self, sheet: Sheet, adjusted: bool) -> tuple[Rows, Rows] | None:
        target = self.target
        cells, pieces = sheet.gather(STAYERS, partial(stayer_scores, self.effects), target.used)
        if not pieces:
            return None
        score = correct_stayers(self.effects, sheet, cells, pieces) if adjusted else pieces["score"]
        return target.pooled(cells, score), (cells, pieces["load"])


@dataclass(frozen=True)
class Differences:
    """One-row contrasts under several methods, and the pairs whose differences are the rows."""

    contrasts: Sequence[Contrast]
    pairs: Sequence[tuple[int, int]]

    def __len__(self) -> int:
        return len(self.pairs)

    def scores(self, sheet: Sheet, adjusted: bool) -> tuple[Rows, Array]:
        """As `Contrast.scores`, with no power sums."""
        each = [contrast.scores(sheet, adjusted)[0][1].sum(axis=0) for contrast in self.contrasts]
        gaps = np.array([each[a] - each[b] for a, b in self.pairs])
        return (np.arange(len(self)), gaps), np.zeros((3, len(self)))

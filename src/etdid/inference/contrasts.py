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
from etdid.inference.correction import correct_stayers, inflation
from etdid.inference.targets import Target

Rows = tuple[Array, Array]  # positions in the table, and a row of values for each


@dataclass(frozen=True)
class Contrast:
    """A target under one method. `stretch` is n / (n - lost), by role, for groups and for cells."""

    effects: Effects
    target: Target
    stretch: tuple[Array, Array]

    def __len__(self) -> int:
        return len(self.target)

    def scores(self, sheet: Sheet, adjusted: bool) -> tuple[Rows, list[Rows]]:
        """The scores and, if adjusted, each draw's weight in the rows: plain, and with `stretch`."""
        sides = [s for s in (self._movers(sheet, adjusted), self._stayers(sheet, adjusted)) if s]
        scores, *loads = (
            add_rows([self.target.mixed(*side[i]) for side in sides], len(sheet.ids))
            for i in range(3 if adjusted else 1)
        )
        return scores, loads

    def _movers(self, sheet: Sheet, adjusted: bool) -> list[Rows]:
        target = self.target
        cells, pieces = sheet.gather(MOVERS, partial(mover_scores, self.effects), target.used)
        if not pieces:
            return []
        if target.pool is not None:
            pieces["score"] += pieces["share"] * target.excess[cells, None]
        groups, score = target.pooled(cells, pieces["score"])
        if not adjusted:
            return [(groups, score)]
        # A lone mover's deviation is zero whatever its error: its variance is borrowed instead.
        share = target.pooled(cells, pieces["share"])[1]
        lone = target.mover_clusters[groups] == 1
        share[lone] = 0
        score *= inflation(share, np.where(lone, 0, target.mover_concentration[groups]))
        heavier = share * np.sqrt(self.stretch[MOVERS][groups, None])
        return [(groups, score), (groups, share), (groups, heavier)]

    def _stayers(self, sheet: Sheet, adjusted: bool) -> list[Rows]:
        target = self.target
        cells, pieces = sheet.gather(STAYERS, partial(stayer_scores, self.effects), target.used)
        if not pieces:
            return []
        if not adjusted:
            return [target.pooled(cells, pieces["score"])]
        score = correct_stayers(self.effects, sheet, cells, pieces)
        load = np.abs(pieces["load"], out=pieces["load"])
        heavier = load * np.sqrt(self.stretch[STAYERS][cells, None])
        return [target.pooled(cells, values) for values in (score, load, heavier)]


@dataclass(frozen=True)
class Differences:
    """One-row contrasts under several methods, and the pairs whose differences are the rows."""

    contrasts: Sequence[Contrast]
    pairs: Sequence[tuple[int, int]]

    def __len__(self) -> int:
        return len(self.pairs)

    def scores(self, sheet: Sheet, adjusted: bool) -> tuple[Rows, list[Rows]]:
        """As `Contrast.scores`, without the weights."""
        each = [contrast.scores(sheet, adjusted)[0][1].sum(axis=0) for contrast in self.contrasts]
        return (np.arange(len(self)), np.array([each[a] - each[b] for a, b in self.pairs])), []


def make_contrast(
    effects: Effects, target: Target, stayer_clusters: Array, clustered: bool
) -> Contrast:
    """Count the degrees of freedom that each side's mean, or regression, uses up."""
    movers = np.maximum(target.mover_clusters, 2)
    stayers = np.maximum(stayer_clusters, 2)
    left = np.maximum(stayers - (1 if clustered else effects.rank), 1)
    return Contrast(effects, target, (movers / (movers - 1), stayers / left))


def add_rows(parts: Sequence[Rows], width: int) -> Rows:
    """Sum sparse sets of rows."""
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

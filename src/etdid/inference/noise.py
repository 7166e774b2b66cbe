"""How noisy untreated outcomes are, learned from the stayers when it is first asked for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from etdid.engine import Array, ratio
from etdid.estimation.blocks import POOL, Block
from etdid.estimation.sample import Sample
from etdid.inference.residuals import Residuals
from etdid.inference.steps import Steps, study_steps, topped_up


@dataclass(frozen=True)
class Noises:
    """For the outcomes that were fitted together. `observed` holds the periods that cells use."""

    sample: Sample
    outcomes: tuple[int, ...]
    observed: Array

    @cached_property
    def steps(self) -> dict[int, Steps]:
        """By outcome."""
        found = study_steps(self.sample, self.outcomes, self.observed)
        return dict(zip(self.outcomes, found, strict=True))


@dataclass(frozen=True)
class Noise:
    """For one of them."""

    among: Noises
    outcome: int

    @property
    def sample(self) -> Sample:
        """The units that show it."""
        return self.among.sample

    @property
    def steps(self) -> Steps:
        """See `Steps`."""
        return self.among.steps[self.outcome]

    def variances(self, wanted: Array) -> Array:
        """Of one stayer's change in each of the `wanted` cells; NaN if nothing can show it."""
        sample, steps = self.sample, self.steps
        residuals = replace(self._cell_residuals, shared=steps.residuals.shared)
        squares, count, df = sample.blocks.total("Noise", _cell_kernel, residuals, wanted)
        usual = steps.variances(sample.grid.cells)
        known = (df > 0) | (usual > 0)
        return np.where(known, topped_up(ratio(squares, count), df * steps.worth, usual), np.nan)

    @cached_property
    def _cell_residuals(self) -> Residuals:
        grid, moments = self.sample.grid, self.sample.moments
        return Residuals.fit(grid, moments, self.outcome, moments.cross[self.outcome])


def _cell_kernel(block: Block, residuals: Residuals, wanted: Array) -> Array:
    sums = np.zeros((3, len(wanted)))
    for clusters in block.cluster_sets():
        for batch in clusters.batches(POOL, wanted):
            if found := residuals.standardised(clusters, batch):
                cells, error, df, *_ = found
                sums[:, cells] += [(error**2).sum(axis=1), (df > 0).sum(axis=1), df.sum(axis=1)]
    return sums

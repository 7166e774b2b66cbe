"""The data under a rule, with their cells: a sample that is ready for any method."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block, Grid
from etdid.estimation.blocks.grid import make_grid
from etdid.estimation.blocks.tiles import Tile
from etdid.estimation.sample import Sample, make_sample, with_blocks
from etdid.formula.spec import Spec
from etdid.model.options import Options
from etdid.model.read_data import ModelData, Variables
from etdid.model.size_checks import check_doses, check_strata
from etdid.panel.load import explained_by
from etdid.panel.tally import Tally
from etdid.treatment.cell_options import choose_cells
from etdid.treatment.cells import Cells
from etdid.treatment.dated_cohorts import Dated, split_by_date
from etdid.treatment.rule import Rule
from etdid.treatment.rules import Event
from etdid.treatment.scheme import Scheme, apply_rule


@dataclass(frozen=True)
class Study:
    """The prepared data, with the labels and counts that a reader needs."""

    spec: Spec
    options: Options
    variables: Variables
    tally: Tally
    scheme: Scheme
    sample: Sample
    on_dask: bool

    @property
    def rule(self) -> Rule:
        """The effective-treatment rule."""
        return self.scheme.rule

    @property
    def cells(self) -> Cells:
        """Every cell, with or without movers."""
        return self.sample.grid.cells

    @property
    def has_movers(self) -> Array:
        """The cells that get a row."""
        return self.sample.has_movers

    @property
    def can_split_by_date(self) -> bool:
        """Whether `by_date` can give each date of since(g) a cohort."""
        return len(self.variables.treatments) == 1 and type(self.rule) is Event

    def terms(self, chosen: Array) -> list[str]:
        """The names of some cells."""
        return self.scheme.terms(self.cells[chosen])

    def cell_columns(self, chosen: Array) -> dict[str, object]:
        """The columns term, t, s, r, e and any direction for some cells, in the user's labels."""
        cells, labels = self.cells[chosen], pd.Index(self.scheme.periods.labels)
        codes, position = np.unique(cells.e, return_inverse=True)
        columns = {
            "term": self.terms(chosen),
            "t": labels[cells.t],
            "s": labels[cells.s],
            "r": labels[cells.r].where(cells.is_pre),
            "e": pd.Index([self.scheme.intensities[code] for code in codes])[position],
        }
        if self.rule.direction_of(1):
            columns["direction"] = [self.rule.direction_of(e) for e in cells.e.tolist()]
        return columns


def prepare(data: ModelData, options: Options) -> Study:
    """Apply the rule, choose the cells and take the first sums."""
    with explained_by(data.loaded.swapped):
        mapped, scheme = apply_rule(data.loaded, data.rule, options.stayers == "never")
        if options.cells is None:
            check_doses(scheme)
        cells, tally = choose_cells(scheme, options.cell_options), data.loaded.tally
        check_strata(mapped, options.within, tally)
        sample = make_sample(mapped, scheme, cells, tally, data.designs, data.clustered)
    return Study(data.spec, options, data.variables, tally, scheme, sample, data.on_dask)


def by_date(study: Study) -> Study:
    """Return the study with a cohort for each date of since(g), on the blocks already made."""
    first = study.variables.first_periods[0]
    if not study.can_split_by_date:
        raise EtdidError(
            f"Some dates in {first.name} lie between the periods, and calendar=True can count from "
            f"them only under et(since({first.name})), with no other rule or treatment. Refit so."
        )
    rule, scheme, cells = split_by_date(study.scheme, study.cells, first.between)
    grid = make_grid(cells, scheme, study.tally, study.sample.grid.by_base)
    blocks = study.sample.blocks.map(_dated_blocks, rule, grid)
    return replace(study, scheme=scheme, sample=with_blocks(study.sample, blocks, grid))


def _dated_blocks(blocks: list[Block], rule: Dated, grid: Grid) -> list[Block]:
    def dated(tile: Tile) -> Tile:
        traits = replace(tile.traits, paths=rule.recoded(tile.traits.paths, tile.lead))
        return replace(tile, traits=traits).on(grid)

    return [replace(block, tiles=tuple(map(dated, block.tiles))) for block in blocks]

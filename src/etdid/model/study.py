"""From a formula and data to a sample that is ready for any method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.estimation.blocks.grid import MOVERS, make_grid
from etdid.estimation.headcount import count_heads
from etdid.estimation.models import Models
from etdid.estimation.moments import sum_moments
from etdid.estimation.sample import Sample, cut_blocks
from etdid.formula.spec import Expression, Spec
from etdid.model.options import Options
from etdid.panel.binding import Column, bind
from etdid.panel.build import Request
from etdid.panel.design import Levels, factor_levels, plan_design
from etdid.panel.load import load
from etdid.panel.source import Source, open_source
from etdid.panel.tally import Tally
from etdid.treatment.cells import Cells
from etdid.treatment.choice import choose_cells
from etdid.treatment.resolve import resolve_rule
from etdid.treatment.rule import Rule
from etdid.treatment.scheme import Mapped, Scheme, apply_rule


@dataclass(frozen=True)
class Variables:
    """What a result remembers of the columns. It keeps none of the caller's functions."""

    treatments: tuple[str, ...]
    labels: Mapping[str, str]  # descriptions, as a Stata file carries them
    identifiers: Mapping[str, str]  # covariates that are an id, and the option that names each
    varying: tuple[str, ...]  # covariates that read a column which changes over time
    file_notes: tuple[str, ...]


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
        return np.asarray(self.sample.moments.units[MOVERS] > 0)

    def terms(self, chosen: Array) -> list[str]:
        """The names of some cells."""
        return self.scheme.terms(self.cells[chosen])

    def cell_columns(self, chosen: Array) -> dict[str, object]:
        """The columns term, t, s, r and e for some cells, in the user's labels."""
        cells, labels = self.cells[chosen], pd.Index(self.scheme.periods.labels)
        codes, position = np.unique(cells.e, return_inverse=True)
        return {
            "term": self.terms(chosen),
            "t": labels[cells.t],
            "s": labels[cells.s],
            "r": labels[cells.r].where(cells.is_pre),
            "e": pd.Index([self.scheme.intensities[code] for code in codes])[position],
        }


def prepare(spec: Spec, data: Any, options: Options, caller: Mapping[str, Any]) -> Study:
    """Read the data, apply the rule, choose the cells and take the sums that methods share."""
    source = open_source(data)
    rule, treatments = resolve_rule(spec.treatment, source, caller)
    models = Models(
        spec.covariates, None if spec.propensity == spec.covariates else spec.propensity
    )
    factors = list(dict.fromkeys(factor for model in models for factor in model.factors))
    request = _request(spec.outcome, treatments, factors, source, options, caller)
    loaded = load(source, request)
    (shards, scheme), tally = apply_rule(loaded, rule), loaded.tally
    del loaded  # Each stage lets go of the one before, so that Dask's workers can free it.

    grid = make_grid(choose_cells(scheme, options.choice), scheme, tally)
    found = shards.collect(_levels)
    designs = models.map(lambda model: plan_design(model, factors, found))
    blocks, bases = cut_blocks(shards, scheme.survey.levels, grid, designs)
    del shards

    moments = sum_moments(blocks, grid, designs.map(lambda design: len(design.names)))
    heads = count_heads(blocks)
    sample = Sample(blocks, grid, designs, bases, moments, heads, request.is_clustered)
    variables = _variables(request, source, tally)
    return Study(spec, options, variables, tally, scheme, sample, source.is_dask)


def _levels(mapped: Mapped) -> list[Levels]:
    return factor_levels(mapped.panel)


def _variables(request: Request, source: Source, tally: Tally) -> Variables:
    roles = {request.cluster: "cluster", request.unit: "unit", request.time: "time"}
    identifiers, varying = {}, []
    for factor in request.factors:
        role, expression = roles.get(factor.columns[0]), factor.expression
        as_category = expression.code == "_0(_1)" and expression.reads_labels
        as_number = expression.is_column and factor.meanings[0] == Column(factor.columns[0])
        if role and (as_number or (as_category and role != "cluster")):
            identifiers[expression.label] = role
        if any(tally.read.varying[name] for name in factor.columns):
            varying.append(expression.label)
    treatments = tuple(bound.expression.label for bound in request.treatments)
    notes = tuple(source.file_notes)
    return Variables(treatments, source.variable_labels, identifiers, tuple(varying), notes)


def _request(
    outcome: Expression,
    variables: tuple[Expression, ...],
    factors: list[Expression],
    source: Source,
    options: Options,
    caller: Mapping[str, Any],
) -> Request:
    unit, time = source.keys(options.unit, options.time)
    weights, cluster = (
        None if value is None else source.column(value, f"{name}=")
        for name, value in (("weights", options.weights), ("cluster", options.cluster))
    )
    return Request(
        unit=unit,
        time=time,
        outcome=bind(outcome, source, caller),
        treatments=tuple(bind(variable, source, caller) for variable in variables),
        factors=tuple(bind(factor, source, caller) for factor in factors),
        weights=weights,
        cluster=cluster,
        missing=options.missing,
        fill_treatment=options.fill_treatment,
    )

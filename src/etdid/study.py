"""From a formula and data to a sample that is ready for any method."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etdid.arrays import Array, Sums
from etdid.data.binding import Column, bind
from etdid.data.design import Levels, factor_levels, plan_design
from etdid.data.frames import Source, open_source
from etdid.data.load import load
from etdid.data.panel import Request
from etdid.estimation.grid import MOVERS, make_grid
from etdid.estimation.moments import sum_moments
from etdid.estimation.sample import Sample, cut_blocks
from etdid.formula.spec import Expression, Spec
from etdid.options import Options
from etdid.treatment.cells import POST, Cell, Scheme, choose_cells, count_possible
from etdid.treatment.mapped import Mapped, map_rule
from etdid.treatment.resolve import resolve_rule


@dataclass(frozen=True)
class Study:
    """The prepared data, with the labels and counts that a reader needs."""

    spec: Spec
    options: Options
    treatments: tuple[str, ...]
    scheme: Scheme
    cells: list[Cell]
    sample: Sample
    identifiers: Mapping[str, str]
    varying: tuple[str, ...]
    tally: Sums
    variable_labels: Mapping[str, str]
    on_dask: bool

    @property
    def has_movers(self) -> Array:
        """The cells that get a row."""
        return np.asarray(self.sample.moments.units[MOVERS] > 0)

    @property
    def is_pre(self) -> Array:
        """The pre-trend cells."""
        return np.array([cell.r != POST for cell in self.cells], dtype=bool)

    @property
    def is_anticipation(self) -> Array:
        """The cells that end before the real first treatment, and are not pre-trends."""
        return np.array([self.scheme.is_anticipation(cell) for cell in self.cells], dtype=bool)

    def terms(self, chosen: Array) -> list[str]:
        """The names of some cells."""
        return [self.scheme.term(self.cells[i]) for i in chosen]

    def cell_columns(self, chosen: Array) -> dict[str, Any]:
        """The columns term, t, s, r and e for some cells, in the user's labels."""
        cells = [self.cells[i] for i in chosen]
        t, s, r, e = np.array(cells, dtype=int).reshape(-1, 4).T
        labels = pd.Index(self.scheme.periods.labels)
        codes, position = np.unique(e, return_inverse=True)
        return {
            "term": self.terms(chosen),
            "t": labels[t],
            "s": labels[s],
            "r": labels[r].where(r != POST),
            "e": pd.Index([self.scheme.intensity(code) for code in codes])[position],
        }


def prepare(spec: Spec, data: Any, options: Options, caller: Mapping[str, Any]) -> Study:
    """Read the data, apply the rule, choose the cells and take the sums that methods share."""
    source = open_source(data)
    rule, function, variables = resolve_rule(spec.treatment, source, caller)
    models = list(dict.fromkeys([spec.covariates, spec.propensity]))
    factors = list(dict.fromkeys(factor for model in models for factor in model.factors))
    request = _request(spec.outcome, variables, factors, source, options, caller)
    loaded = load(source, request)
    shards, scheme, counts = map_rule(loaded, rule, function, source.is_dask)
    cells = choose_cells(scheme, options.choice)
    tally = loaded.tally | counts
    tally["varying"] = dict(zip(request.unit_columns, tally["varying"].tolist(), strict=True))
    tally["file_notes"] = source.file_notes
    del loaded  # Each stage lets go of the one before, so that Dask's workers can free it.

    found = shards.collect(_levels)
    designs = [plan_design(m, [factors.index(f) for f in m.factors], found) for m in models]
    absorbing = not scheme.reverts and not (
        rule.kind == "current" and tally["units_with_treatment_gaps"]
    )
    long = options.pretrends == "long"
    grid = make_grid(cells, scheme, long, tally["outcome_gaps"] > 0, absorbing)
    clustered = request.cluster not in (None, request.unit)
    blocks, bases = cut_blocks(shards, scheme.levels, grid, designs)
    del shards
    names = tuple(columns for _, columns in designs)
    moments = sum_moments(blocks, grid, tuple(map(len, names)))
    terms = tuple(design.terms() for design, _ in designs)
    sample = Sample(blocks, grid, names, terms, bases, moments, clustered)
    labels = tuple(variable.label for variable in variables)
    study = Study(
        spec,
        options,
        labels,
        scheme,
        cells,
        sample,
        _identifiers(request),
        _varying(request, tally),
        tally,
        source.variable_labels,
        source.is_dask,
    )
    empty = count_possible(scheme, options.choice) - np.sum(study.has_movers & ~study.is_pre)
    return replace(study, tally=tally | {"cells_without_movers": int(empty)})


def _identifiers(request: Request) -> dict[str, str]:
    """The covariates that are an id column, taken as it stands, and the option that names each."""
    roles = {request.cluster: "cluster", request.unit: "unit", request.time: "time"}
    found = {}
    for factor in request.factors:
        role, expression = roles.get(factor.columns[0]), factor.expression
        as_category = expression.code == "_0(_1)" and expression.reads_labels
        as_number = expression.is_column and factor.meanings[0] == Column(factor.columns[0])
        if role and (as_number or (as_category and role != "cluster")):
            found[expression.label] = role
    return found


def _varying(request: Request, tally: Sums) -> tuple[str, ...]:
    """The covariates that read a column which varies over time."""
    return tuple(
        factor.expression.label
        for factor in request.factors
        if any(tally["varying"][name] for name in factor.columns)
    )


def _levels(mapped: Mapped) -> list[Levels]:
    return factor_levels(mapped.panel)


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

"""Settle what a formula's names mean, and read those columns into Panels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from etdid.errors import EtdidError
from etdid.estimation.models import PerModel
from etdid.formula.spec import Covariates, Expression, Spec
from etdid.model.options import Options
from etdid.model.size_checks import check_covariates
from etdid.panel.binding import Column, Request, bind, bind_treatment
from etdid.panel.design import Design, check_not_ids, factor_levels, plan_design
from etdid.panel.load import LoadedPanels, load
from etdid.panel.since import FirstPeriods
from etdid.panel.source import Source, open_source
from etdid.panel.subgroups import Subgroup
from etdid.treatment.resolve import resolve_rule
from etdid.treatment.rule import Rule


@dataclass(frozen=True)
class Variables:
    """What a result remembers of the columns. It keeps none of the caller's functions."""

    treatments: tuple[str, ...]
    labels: Mapping[str, str]  # descriptions, as a Stata file carries them
    identifiers: Mapping[str, str]  # covariates that are an id, and the option that names each
    varying: tuple[str, ...]  # covariates that read a column which changes over time
    dated_by: Hashable | None  # a column that the treatment compares with the time column
    file_notes: tuple[str, ...]  # for the summary: what was skipped, assumed or guessed
    guesses: tuple[str, ...]  # a sentence for each warned-of reading that could change an estimate
    sampled_by: Hashable  # the column of clusters, or else of units
    subgroup: Subgroup | None
    first_periods: tuple[FirstPeriods, ...]  # for each treatment that is given as since(g)


@dataclass(frozen=True)
class ModelData:
    """A formula's columns, read into Panels."""

    spec: Spec
    rule: Rule
    loaded: LoadedPanels
    designs: PerModel[Design]
    variables: Variables
    clustered: bool
    on_dask: bool


def read_data(
    spec: Spec,
    data: Any,
    options: Options,
    caller: Mapping[str, Any],
    subgroup: Subgroup | None = None,
) -> ModelData:
    """Read the data for a formula with one outcome."""
    source = open_source(data)
    rule, treatments = resolve_rule(spec.treatment, source, caller)
    models, factors = _covariates(spec)
    request = _request(spec, treatments, factors, source, options, caller)
    loaded = load(source, request, subgroup.clock if subgroup else None)
    found = loaded.panels.collect(factor_levels)
    check_not_ids(request, found, loaded.tally.units)
    designs = models.map(lambda model: plan_design(model, factors, found))
    if not source.is_dask:
        readings = len(loaded.periods) if request.every_period else 1
        check_covariates(designs, loaded.tally.units * readings)
    variables = _variables(request, loaded, subgroup)
    return ModelData(spec, rule, loaded, designs, variables, request.is_clustered, source.is_dask)


def needed_columns(
    specs: Sequence[Spec], source: Source, options: Options, caller: Mapping[str, Any]
) -> list[Hashable]:
    """The columns that `read_data` would read."""
    treatments = resolve_rule(specs[0].treatment, source, caller)[1]
    factors = _covariates(specs[0])[1]
    requests = [_request(spec, treatments, factors, source, options, caller) for spec in specs]
    return list(dict.fromkeys(name for request in requests for name in request.columns))


def _covariates(spec: Spec) -> tuple[PerModel[Covariates], list[Expression]]:
    """The two models, and each of their factors once."""
    shared = spec.propensity == spec.covariates
    models = PerModel(spec.covariates, None if shared else spec.propensity)
    return models, list(dict.fromkeys(factor for model in models for factor in model.factors))


def _variables(request: Request, loaded: LoadedPanels, subgroup: Subgroup | None) -> Variables:
    roles = {request.cluster: "cluster", request.unit: "unit", request.time: "time"}
    identifiers, varying = {}, []
    for factor in request.factors:
        role, expression = roles.get(factor.columns[0]), factor.expression
        as_category = expression.code == "_0(_1)" and expression.reads_labels
        as_number = expression.is_column and factor.meanings[0] == Column(factor.columns[0])
        if role and (as_number or (as_category and role != "cluster")):
            identifiers[expression.label] = role
        if any(loaded.tally.read.varying[name] for name in factor.columns):
            varying.append(expression.label)
    treatments = tuple(bound.expression.label for bound in request.treatments)
    read, dated_by = request.treatments[0].columns, None
    if len(read) == 2 and request.time in read:
        dated_by = next(name for name in read if name != request.time)
    return Variables(
        treatments,
        loaded.descriptions,
        identifiers,
        tuple(varying),
        dated_by,
        file_notes=(*loaded.notes, *map(str, loaded.guesses)),
        guesses=tuple(guess.note for guess in loaded.guesses),
        sampled_by=request.cluster if request.is_clustered else request.unit,
        subgroup=subgroup,
        first_periods=loaded.first_periods,
    )


def _request(
    spec: Spec,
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
    for factor in factors:
        if factor.has_lags and options.covariates_at == "first":
            raise EtdidError(
                f"{factor.text} is blank in each unit's first row, where covariates are read. "
                'Pass covariates_at="base", so that each cell reads them in its own base period.'
            )
    return Request(
        unit=unit,
        time=time,
        outcome=bind(spec.outcome, source, caller),
        treatments=tuple(bind_treatment(variable, source, caller) for variable in variables),
        factors=tuple(bind(factor, source, caller) for factor in factors),
        weights=weights,
        cluster=cluster,
        missing=options.missing,
        fill_treatment=options.fill_treatment,
        within=tuple(dict.fromkeys(source.column(name, "within=") for name in options.within)),
        every_period=options.covariates_at == "base",
        may_repeat=options.repeats == "mean",
    )

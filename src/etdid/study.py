"""From a formula and data to a sample that is ready for any method."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etdid.arrays import Array, Sums
from etdid.data.binding import bind, bind_constant, lookup
from etdid.data.design import Levels, factor_levels, plan_design
from etdid.data.evaluate import evaluate
from etdid.data.frames import Source, open_source
from etdid.data.load import load
from etdid.data.panel import Request
from etdid.errors import EtdidError, listing, suggestion
from etdid.estimation.grid import MOVERS, STAYERS, make_grid
from etdid.estimation.moments import sum_moments
from etdid.estimation.sample import Sample, cut_blocks
from etdid.formula.spec import Expression, Spec, Treatment
from etdid.formula.treatment import RULES, check_option
from etdid.options import Options
from etdid.treatment.cells import POST, Cell, Scheme, choose_cells, count_possible
from etdid.treatment.custom import Function
from etdid.treatment.mapped import Mapped, map_rule
from etdid.treatment.rules import Rule


@dataclass(frozen=True)
class Study:
    """The prepared data, with the labels and counts that a reader needs."""

    spec: Spec
    options: Options
    treatments: tuple[str, ...]
    scheme: Scheme
    cells: list[Cell]
    sample: Sample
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

    def cell_columns(self, chosen: Array) -> dict[str, Any]:
        """The columns term, t, s, r and e for some cells, in the user's labels."""
        cells = [self.cells[i] for i in chosen]
        t, s, r, e = np.array(cells, dtype=int).reshape(-1, 4).T
        labels = pd.Index(self.scheme.periods.labels)
        codes, position = np.unique(e, return_inverse=True)
        return {
            "term": [self.scheme.term(cell) for cell in cells],
            "t": labels[t],
            "s": labels[s],
            "r": labels[r].where(r != POST),
            "e": pd.Index([self.scheme.intensity(code) for code in codes])[position],
        }


def prepare(spec: Spec, data: Any, options: Options, caller: Mapping[str, Any]) -> Study:
    """Read the data, apply the rule, choose the cells and take the sums that methods share."""
    source = open_source(data)
    rule, function, variables = _rule(spec.treatment, source, caller)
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
    grid = make_grid(cells, options.pretrends == "long", tally["outcome_gaps"] > 0, absorbing)
    clustered = request.cluster not in (None, request.unit)
    blocks, bases = cut_blocks(shards, scheme.levels, grid, designs)
    del shards
    names = tuple(columns for _, columns in designs)
    moments = sum_moments(blocks, grid, tuple(map(len, names)))
    sample = Sample(blocks, grid, names, bases, moments, clustered)
    labels = tuple(variable.label for variable in variables)
    study = Study(
        spec, options, labels, scheme, cells, sample, tally, source.variable_labels, source.is_dask
    )
    empty = count_possible(scheme, options.choice) - np.sum(study.has_movers & ~study.is_pre)
    return replace(study, tally=tally | {"cells_without_movers": int(empty)})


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


def _rule(
    treatment: Treatment, source: Source, caller: Mapping[str, Any]
) -> tuple[Rule, Function | None, tuple[Expression, ...]]:
    """The rule and the treatments. A last bare name that is no column is the user's function."""
    values = {
        name: check_option(name, evaluate(bind_constant(expression, caller), None, {}))
        for name in ("cap", "bins", "anticipation")
        if (expression := getattr(treatment, name)) is not None
    }
    *others, last = treatment.variables
    if treatment.rule or not others or not last.is_column or source.find(last.label) is not None:
        return Rule(treatment.rule or "event", **values), None, treatment.variables
    meaning = lookup(last.label, caller)
    if callable(meaning):
        return Rule(last.label, is_custom=True, **values), meaning, tuple(others)
    if isinstance(meaning, str) and meaning in RULES and (meaning != "dose" or len(others) == 1):
        return Rule(meaning, **values), None, tuple(others)
    advice = (
        "Quote a built-in rule, as in"
        if last.label in RULES
        else "Define it, or use a rule such as"
    )
    example = last.label if last.label in RULES else "event"
    raise EtdidError(
        f"{last.label!r} in et(...) is neither a column nor a function."
        f"{suggestion(last.label, source.names)} {advice} "
        f'et({others[0].text}, "{example}").'
    )


def nothing_estimable(study: Study, reasons: list[str]) -> EtdidError:
    """Say which side is empty, and what to try."""
    tally, units = study.tally, study.sample.moments.units
    if not tally["ever_treated"]:
        cause = "there are no movers, because no unit is ever treated. Check the treatment's coding"
    elif not study.has_movers.any():
        cause = (
            f"there are no movers. Of {tally['units']:,} units, {tally['treated_at_start']:,} are "
            "treated from the first period. Code the untreated state as 0, as in et(d > 1), or "
            'try the rule "current", or another base, window or cells'
        )
    elif not units[STAYERS, study.has_movers].any():
        cause = (
            "there are no stayers: no unit stays untreated, and observed, while others move. "
            'Add untreated units, or try the rule "current"'
        )
    else:
        cause = (
            f"every cell failed ({listing(dict.fromkeys(reasons), 3, '; ')}). "
            "Use fewer covariates, a coarser rule or finer clusters"
        )
    left_out = [f"{count:,} {reason}" for reason, count in tally["dropped"].items() if count]
    notes = f" Units left out: {listing(left_out)}." if left_out else ""
    if tally["units_with_treatment_gaps"]:
        notes += (
            f" {tally['units_with_treatment_gaps']:,} units have a missing treatment or row; "
            'see fill_treatment="zero" or "carry".'
        )
    return EtdidError(f"Nothing is estimable: {cause}.{notes}")

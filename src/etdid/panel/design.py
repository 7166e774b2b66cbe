"""Build a covariate matrix from evaluated factors, with formulaic."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula

from etdid import limits
from etdid.engine import Array
from etdid.errors import EtdidError, show
from etdid.formula.spec import Covariates, Expression
from etdid.panel.binding import Request
from etdid.panel.build import Panel
from etdid.panel.evaluate import Factor

Levels = list[Any] | int  # A category's levels, or a numeric factor's number of columns.


@dataclass(frozen=True)
class Term:
    """One term of a model and its columns. A category on its own has one level without a column."""

    label: str
    columns: tuple[int, ...]
    reference: str | None


@dataclass(frozen=True)
class Design:
    """The recipe for one model's columns, the same on every partition of the data."""

    covariates: Covariates
    positions: tuple[int, ...]  # of its factors among the panel's
    levels: tuple[Levels, ...]

    def matrix(self, panel: Panel) -> Array:
        """The columns for each reading of these units, intercept first, as (columns, readings)."""
        factors = [panel.factors[position] for position in self.positions]
        return self._build(factors, panel.complete.size)[1]

    @cached_property
    def names(self) -> list[str]:
        """The columns' names."""
        return [re.sub(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?", self._name, name) for name in self._codes]

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The terms, with the columns that each makes."""
        written = [set(term) for term in self.covariates.terms]
        columns: list[list[int]] = [[] for _ in written]
        for j, name in enumerate(self._codes[1:], 1):
            used = set(map(int, re.findall(r"f(\d+)", name)))
            # An interaction takes the columns of any main effect that is not written.
            owners = [i for i, factors in enumerate(written) if used <= factors]
            columns[min(owners, key=lambda i: len(written[i]))].append(j)
        return tuple(map(self._term, self.covariates.terms, columns))

    def _term(self, factors: tuple[int, ...], columns: list[int]) -> Term:
        label = ":".join(self.covariates.factors[i].label for i in factors)
        levels = self.levels[factors[0]]
        if len(factors) > 1 or isinstance(levels, int):
            return Term(label, tuple(columns), None)
        return Term(label, tuple(columns), f"{label}[{show(levels[0])}]")

    @cached_property
    def _codes(self) -> list[str]:
        """The columns' names, with factors and levels as numbers."""
        blanks = [
            np.zeros((1, levels))
            if isinstance(levels, int)
            else pd.Categorical.from_codes([0], levels)
            for levels in self.levels
        ]
        return self._build(blanks, 1)[0]

    def _name(self, match: re.Match[str]) -> str:
        label, levels = self.covariates.factors[int(match[1])].label, self.levels[int(match[1])]
        if match[2] is None:
            return label
        position = int(match[2])
        return f"{label}[{position + 1 if isinstance(levels, int) else show(levels[position])}]"

    def _build(self, factors: Sequence[Factor], n_units: int) -> tuple[list[str], Array]:
        values = {
            f"f{i}": _coded(*pair) for i, pair in enumerate(zip(factors, self.levels, strict=True))
        }
        terms = [":".join(f"f{i}" for i in term) for term in self.covariates.terms]
        if all(levels == 1 for levels in self.levels) and all(term in values for term in terms):
            return ["Intercept", *terms], np.array([np.ones(n_units), *map(values.get, terms)])
        flat = {name: value for name, value in values.items() if value.ndim == 1}
        matrix: Any = Formula(["1", *terms]).get_model_matrix(
            pd.DataFrame(flat, index=pd.RangeIndex(n_units)),
            context=values,
            na_action="ignore",
            output="numpy",
        )
        return list(matrix.model_spec.column_names), np.asarray(matrix, dtype=float).T


def _coded(factor: Factor, levels: Levels) -> Factor:
    """Categories as 0, 1, ... in the shared order, so that no data text reaches a column name."""
    if isinstance(levels, int):
        shaped = np.asarray(factor, dtype=float).reshape(len(factor), levels)
        return shaped[:, 0] if levels == 1 else shaped
    codes = pd.Categorical(factor).set_categories(pd.Index(levels, dtype=object)).codes
    return pd.Categorical.from_codes(codes, range(len(levels)))


def factor_levels(panel: Panel) -> list[Levels]:
    """What each factor holds among these units. A list stops just past the limit."""
    return [
        factor.remove_unused_categories().categories[: limits.COVARIATE_COLUMNS + 2].tolist()
        if isinstance(factor, pd.Categorical)
        else math.prod(factor.shape[1:])
        for factor in panel.factors
    ]


def check_not_ids(request: Request, found: Sequence[list[Levels]], n_units: int) -> None:
    """Refuse a category with a level for each unit, which leaves no one to compare."""
    for position, bound in enumerate(request.factors):
        levels = _union([part[position] for part in found])
        if isinstance(levels, int):
            continue
        is_id = bound.columns == (request.unit,) and bound.expression.code in ("_0", "_0(_1)")
        one_each = len(levels) == n_units > 1 and (is_id or not request.every_period)
        if one_each or (is_id and len(levels) > limits.COVARIATE_COLUMNS):
            raise EtdidError(
                f"{bound.expression.text} gives each unit a category of its own, so no mover has "
                "a stayer like it. Unit effects are always differenced out: remove it from the "
                "formula."
            )


def plan_design(
    covariates: Covariates, factors: Sequence[Expression], found: Sequence[list[Levels]]
) -> Design:
    """Merge the partitions' levels of the panel's `factors` into a Design, within the limit."""
    positions = [factors.index(factor) for factor in covariates.factors]
    levels = tuple(_union([part[position] for part in found]) for position in positions)
    widths = [item if isinstance(item, int) else max(len(item) - 1, 1) for item in levels]
    sizes = [math.prod(widths[i] for i in term) for term in covariates.terms]
    design = Design(covariates, tuple(positions), levels)
    most = limits.COVARIATE_COLUMNS
    if sum(sizes) <= most and len(design.names) - 1 <= most:
        return design
    widest = ":".join(covariates.factors[i].text for i in covariates.terms[int(np.argmax(sizes))])
    raise EtdidError(
        f"The covariates make more than the limit of {limits.COVARIATE_COLUMNS:,} columns; the "
        f"widest term is {widest}. Use fewer terms, or pool its categories."
    )


def _union(parts: list[Any]) -> Levels:
    if isinstance(parts[0], int):
        return parts[0]
    values = {value for part in parts for value in part}
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=repr)

"""Evaluate a bound expression on rows of data, keeping track of what is missing."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.formula.spec import Expression
from etdid.panel import values as vals
from etdid.panel.binding import Bound, Column
from etdid.panel.column_kinds import ColumnKind

# Numbers as (rows,) or (rows, columns), or categories.
Factor: TypeAlias = Array | pd.Categorical
State = dict[str, Any]  # What formulaic's transforms remember.
Where = Callable[[int], str]  # Names a row in a message.

_LARGEST = np.float64(1e60)  # Its fourth power is still finite.
_HELPERS = {
    "_all": lambda *terms: reduce(np.logical_and, terms),
    "_any": lambda *terms: reduce(np.logical_or, terms),
    "_not": np.logical_not,
    "_number": lambda term: term * 1.0 if getattr(term, "dtype", None) == np.bool_ else term,
}


@dataclass(frozen=True)
class Evaluator:
    """What must be the same wherever an expression is evaluated.

    `kinds` says how each column is read, and `states` holds what transforms such as scale()
    learned from the whole sample. With `by_parts`, the rows are one partition of many, so an
    expression may not look across rows.
    """

    kinds: Mapping[Hashable, ColumnKind]
    states: Mapping[tuple[str, Expression], State] = field(default_factory=dict)
    by_parts: bool = False

    def numbers(self, bound: Bound, frame: pd.DataFrame, role: str, where: Where) -> Array:
        """One number for each row, NaN where an input is missing."""
        values, present = self._run(bound, frame, role)
        if isinstance(values, pd.Categorical) or values.ndim > 1:
            raise self._not_numeric(bound, role)
        return _finite(values, present, bound, where)

    def factor(self, bound: Bound, frame: pd.DataFrame, where: Where) -> Factor:
        """A covariate's values for each row: numbers (one or more columns) or categories."""
        values, present = self._run(bound, frame, "covariate")
        if not isinstance(values, pd.Categorical):
            return _finite(values, present, bound, where)
        codes = _finite(np.where(values.codes < 0, np.nan, values.codes), present, bound, where)
        return pd.Categorical.from_codes(
            np.nan_to_num(codes, nan=-1).astype(int), values.categories
        )

    def words(self, name: Hashable) -> list[object]:
        """Examples of a column's values that are not numbers."""
        return self.kinds[name].found.word

    def learn(self, bound: Bound, frame: pd.DataFrame, role: str) -> State:
        """The state that the expression's transforms take from these rows."""
        state: State = {}
        evaluate(bound, self._inputs(bound, frame, role)[0], state)
        return state

    def _run(self, bound: Bound, frame: pd.DataFrame, role: str) -> tuple[Factor, Array | None]:
        """The values on the rows that have every input, and which rows those are."""
        if bound.expression.is_column and bound.meanings[0] == Column(bound.columns[0]):
            column = self._column(bound, frame[bound.columns[0]], role)
            if vals.is_numeric(column):
                return np.ascontiguousarray(column), None
        inputs, present = self._inputs(bound, frame, role)
        state = self.states.get((role, bound.expression), {})
        if inputs.empty:
            return np.empty(0), present
        values = _shaped(evaluate(bound, inputs, copy.deepcopy(state)), len(inputs), bound)
        if self.by_parts:
            _check_rowwise(bound, inputs, state, values)
        if bound.handles_gaps:  # A gap that the expression leaves open is missing, and no error.
            blank = np.asarray(pd.isna(values)).reshape(len(inputs), -1).any(axis=1)
            still_open = blank & inputs.isna().any(axis=1).to_numpy()
            present = present.copy()
            present[present] = ~still_open
            values = values[~still_open]
        return values, present

    def _inputs(self, bound: Bound, frame: pd.DataFrame, role: str) -> tuple[pd.DataFrame, Array]:
        named = {key: frame[key].rename(column.name) for key, column in bound.inputs.items()}
        columns = {key: _widen(self._column(bound, values, role)) for key, values in named.items()}
        inputs = pd.DataFrame(columns, copy=False)
        needed = inputs.notna()
        for key in bound.handles_gaps:
            needed[key] = True
        present = needed.all(axis=1).to_numpy()
        return (inputs if present.all() else inputs[present].reset_index(drop=True)), present

    def _column(self, bound: Bound, column: pd.Series, role: str) -> pd.Series:
        """A column as the expression should see it."""
        if vals.is_dated(column):
            return column.reset_index(drop=True)
        return self.kinds[column.name].read(column, bound, role)

    def _not_numeric(self, bound: Bound, role: str) -> EtdidError:
        text = bound.expression.text
        seen = [word for name in bound.columns for word in self.words(name)]
        found = f"it holds text such as {seen[0]!r}" if seen else "it is not"
        remedy = "Convert it to numbers."
        if role == "treatment" and seen:
            remedy = f'Say which value is the treatment, as in et({text} == "yes", ...).'
        return EtdidError(f"The {role} {text} must be one numeric column, but {found}. {remedy}")


def _widen(column: pd.Series) -> pd.Series:
    """Use float64, in which 12 squared is not -112. Integers too long for it stay as they are."""
    if not vals.is_numeric(column) or (column.dtype.kind in "iu" and column.abs().max() > 2**53):
        return column
    return column.astype(float)


def evaluate(bound: Bound, inputs: pd.DataFrame | None, state: State) -> Any:
    """Run the expression's code. Text from the data is only ever a value in it."""
    try:
        names = {
            f"_{i}": reduce(getattr, meaning.attributes, inputs[meaning.key])
            if inputs is not None and isinstance(meaning, Column)
            else meaning
            for i, meaning in enumerate(bound.meanings)
        }
        with np.errstate(all="ignore"):
            return stateful_eval(bound.expression.code, names | _HELPERS, None, state, None)
    except Exception as error:
        raise EtdidError(
            f"Cannot evaluate {bound.expression.text}: {error}. "
            "Check its arguments and the types of its columns."
        ) from error


def _shaped(result: Any, n_rows: int, bound: Bound) -> Factor:
    """Whatever an expression returned, as an array of numbers or as categories."""
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        result = np.column_stack([v for k, v in result.items() if not str(k).startswith("__")])
    if np.ndim(result) not in (1, 2) or len(result) != n_rows:
        raise EtdidError(f"{bound.expression.text} must give one value for each row. Rewrite it.")
    if np.ndim(result) == 2:
        matrix = np.asarray(result, dtype=float)
        return matrix[:, 0] if matrix.shape[1] == 1 else matrix
    column = pd.Series(result)
    if vals.is_dated(column):
        raise EtdidError(
            f"{bound.expression.text} holds dates. Turn them into numbers, as in date.dt.year, "
            "or into categories with C(...)."
        )
    if vals.is_numeric(column):
        return vals.numbers(column)
    codes, levels = pd.factorize(column)
    return pd.Categorical.from_codes(codes, pd.Index(levels.tolist(), dtype=object))


def _finite(values: Array, present: Array | None, bound: Bound, where: Where) -> Array:
    """Refuse huge or undefined values, and put NaN in the rows that lacked an input."""
    if values.dtype.kind == "f":
        bad = (values > _LARGEST) | (values < -_LARGEST)
        bad = bad if present is None else bad | np.isnan(values)
        if bad.any():
            first = np.argwhere(bad)[0]
            row = first[0] if present is None else np.flatnonzero(present)[first[0]]
            raise EtdidError(
                f"{bound.expression.text} is {values[tuple(first)]} for {where(int(row))}. "
                "Change the expression, or correct that value or make it missing."
            )
    if present is None or present.all():
        return values
    filled = np.full((len(present), *values.shape[1:]), np.nan)
    filled[present] = values
    return filled


def _check_rowwise(bound: Bound, inputs: pd.DataFrame, state: State, values: Factor) -> None:
    """Refuse an expression, such as x - x.mean(), whose value depends on the other rows."""
    order = np.argsort(values.codes if isinstance(values, pd.Categorical) else values, axis=0)
    order = order.reshape(len(order), -1)[:, 0]
    for rows in (order[:500], order[-500:], order[:1], order[-1:]):
        part = inputs.iloc[rows].reset_index(drop=True)
        again = _shaped(evaluate(bound, part, copy.deepcopy(state)), len(part), bound)
        if isinstance(values, pd.Categorical):
            same = list(again) == list(values[rows])
        else:
            same = np.allclose(again, values[rows], rtol=1e-9, atol=1e-12, equal_nan=True)
        if not same:
            raise EtdidError(
                f"{bound.expression.text} depends on other rows, so it would differ between Dask "
                "partitions. Compute it as a column first, or use center(), scale() or poly()."
            )

"""What a fit asks of the data.

The functions that a formula can call without an import.

Settle what each name in a formula means: a column, or a function or constant of the caller.
"""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from etdid import limits
from etdid.engine import Array
from etdid.errors import EtdidError, suggestion
from etdid.formula.spec import Expression, Name
from etdid.panel.source import Source

# formulaic's own, which the tests check against their definitions.
_BORROWED = ("np", "I", "center", "scale", "standardize")
_CONTRASTS = ("contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")
_ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "exp2": np.exp2, "log2": np.log2,
    "log10": np.log10, "log1p": np.log1p, "asinh": np.arcsinh,
}  # fmt: skip


@dataclass(frozen=True)
class _OneArgument:
    """A NumPy function without its second argument, into which it would write its result."""

    name: str

    def __call__(self, *values: Any) -> Any:
        if len(values) != 1:
            raise ValueError(f"{self.name}() takes one argument")
        return _ELEMENTWISE[self.name](values[0])


@dataclass(frozen=True)
class _Basis:
    """One of formulaic's bases, which refuses too many columns before they are allocated."""

    __is_stateful_transform__ = True

    name: str

    def __call__(self, values: Any, *arguments: Any, **options: Any) -> Any:
        sizes = [*arguments[:1], options.get("degree"), options.get("df")]
        if any(isinstance(size, int) and size > limits.COVARIATE_COLUMNS for size in sizes):
            raise ValueError(
                f"the limit is {limits.COVARIATE_COLUMNS:,} covariate columns; use a lower degree"
            )
        return TRANSFORMS[self.name](values, *arguments, **options)


def _category(values: Any, contrasts: Any = None, *, levels: Any = None) -> pd.Series:
    """C(x). Every choice of contrasts spans the same columns, so it changes no estimate."""
    if isinstance(contrasts, pd.Series):
        raise ValueError("it takes one column; for two, write C(a):C(b)")
    values = pd.Series(values)
    if levels is not None and not values.isin(list(levels)).all():
        raise ValueError("some values are not among the levels")
    return values.astype("category")


def _log(values: Any, base: Any = None) -> Array:
    """As in R, where the second argument is the base."""
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _exp10(values: Any) -> Array:
    """formulaic's own is the tenth power."""
    return np.power(10.0, values)


FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in (*_BORROWED, *_CONTRASTS)},
    **{name: _OneArgument(name) for name in _ELEMENTWISE},
    **{name: _Basis(name) for name in ("poly", "bs", "cr", "cc", "cs")},
    **dict.fromkeys(("C", "factor", "as.factor"), _category),
    "log": _log, "exp10": _exp10, "ifelse": np.where, "round": np.round,
    "float": float, "int": int, "bool": bool, "str": str,
    "c": lambda *values: list(values), "pd": pd, "inf": np.inf, "Inf": np.inf,
}  # fmt: skip


_ABSENT = object()
_GAP_METHODS = {"fillna", "isna", "isnull", "notna", "notnull"}
_GAP_FUNCTIONS = (pd.isna, pd.notna, np.isnan, np.nan_to_num)


@dataclass(frozen=True)
class Column:
    """A column, with any attributes that follow its name, as in `date.dt.year`."""

    name: Hashable
    attributes: tuple[str, ...] = ()
    lag: int = 0

    @property
    def key(self) -> Hashable:
        """Its name in the frame that expressions read, where a lag is a column of its own."""
        return Column(self.name, lag=self.lag) if self.lag else self.name


@dataclass(frozen=True)
class Bound:
    """An expression with the meaning of each of its names."""

    expression: Expression
    meanings: tuple[Any, ...]
    since: bool = False  # It is since(g), whose only column holds first treatment periods.

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(m.name for m in self.meanings if isinstance(m, Column)))

    @property
    def inputs(self) -> dict[Hashable, Column]:
        """The columns and lags that it reads, by key."""
        return {m.key: m for m in self.meanings if isinstance(m, Column)}

    @property
    def handles_gaps(self) -> set[Hashable]:
        """The keys of the inputs whose missing values it deals with, as g.fillna(0) does."""
        handled = [meaning for meaning in self.meanings if _treats_gaps(meaning)]
        for called, first in re.findall(r"\b_(\d+)\(_(\d+)[,)]", self.expression.code):
            if _treats_gaps(self.meanings[int(called)]):
                handled.append(self.meanings[int(first)])
        return {meaning.key for meaning in handled if isinstance(meaning, Column)}

    @property
    def is_stateful(self) -> bool:
        """Whether it learns from the whole sample, as scale() and poly() do."""
        return any(hasattr(meaning, "__is_stateful_transform__") for meaning in self.meanings)


def _treats_gaps(meaning: object) -> bool:
    if isinstance(meaning, Column):
        return not _GAP_METHODS.isdisjoint(meaning.attributes)
    return any(meaning is function for function in _GAP_FUNCTIONS)


def bind(expression: Expression, source: Source, caller: Mapping[str, Any]) -> Bound:
    """Resolve an expression that must read at least one column."""
    bound = Bound(expression, tuple(_meaning(name, source, caller) for name in expression.names))
    if not bound.columns:
        unused = [name.text for name in expression.names if not name.called]
        if unused:
            raise source.unknown(unused[0], "the formula")
        raise EtdidError(f"{expression.text} uses no column of the data. Name one, without quotes.")
    return bound


def bind_treatment(expression: Expression, source: Source, caller: Mapping[str, Any]) -> Bound:
    """As `bind`, but since(g) is ours unless the caller has a function of that name."""
    names = expression.names
    if not any(name.called and name.text == "since" for name in names) or callable(
        caller.get("since")
    ):
        return bind(expression, source, caller)
    if expression.code != "_0(_1)":
        raise EtdidError(
            f"since() stands alone around one column, as in et(since(g)), so {expression.text} "
            "cannot be read. Make a column of first treatment periods first."
        )
    return Bound(
        expression, (None, Column(source.column(names[1].text, "the formula"))), since=True
    )


def bind_constant(expression: Expression, caller: Mapping[str, Any]) -> Bound:
    """Resolve an expression that reads no data, such as the value of an et() option."""
    meanings = tuple(lookup(name.text, caller) for name in expression.names)
    for name, meaning in zip(expression.names, meanings, strict=True):
        if meaning is _ABSENT:
            raise EtdidError(f"{name.text!r} in the formula is not defined. Define it first.")
    return Bound(expression, meanings)


def lookup(name: str, caller: Mapping[str, Any], called: bool = False) -> Any:
    """A dotted name's value, from the caller or else from the formula functions.

    C() and I() are syntax, so no function of the caller's replaces them.
    """
    head, *rest = name.split(".")
    value = _ABSENT if called and name in ("C", "I") else caller.get(head, _ABSENT)
    if name in FUNCTIONS and (value is _ABSENT or (called and not callable(value))):
        return FUNCTIONS[name]
    value = FUNCTIONS.get(head, _ABSENT) if value is _ABSENT else value
    return reduce(lambda owner, part: getattr(owner, part, _ABSENT), rest, value)


def _meaning(name: Name, source: Source, caller: Mapping[str, Any]) -> Any:
    found = None if name.called else source.find(name.text)
    if found is not None:
        return Column(found, lag=name.lag)
    parts = name.text.split(".")
    from_module = isinstance(lookup(parts[0], caller), ModuleType)
    for cut in range(len(parts) - 1, 0, -1):
        found = source.find(".".join(parts[:cut]))
        if found is not None and hasattr(pd.Series, parts[cut]) and not from_module:
            return Column(found, tuple(parts[cut:]), name.lag)
    value = lookup(name.text, caller, name.called)
    if name.called and not callable(value):
        known = [key for key, item in {**FUNCTIONS, **caller}.items() if callable(item)]
        raise EtdidError(
            f"The formula calls {name.text}(), which is not defined.{suggestion(name.text, known)} "
            "Define or import it where you call etdid."
        )
    is_list = name.may_be_list and isinstance(value, list | tuple | set | range)
    if callable(value) or isinstance(value, Real | str | np.generic | pd.Timestamp) or is_list:
        return value
    raise source.unknown(name.text, "the formula")


@dataclass(frozen=True)
class Request:
    """Which columns play which part, and what to do about gaps."""

    unit: Hashable
    time: Hashable
    outcome: Bound
    treatments: tuple[Bound, ...]
    factors: tuple[Bound, ...]
    weights: Hashable | None = None
    cluster: Hashable | None = None
    missing: str = "pairwise"
    fill_treatment: str | None = None
    within: tuple[Hashable, ...] = ()
    every_period: bool = False  # Whether covariates are read in every period, or in the first.
    may_repeat: bool = False

    @property
    def unit_columns(self) -> list[Hashable]:
        """The columns of covariates, strata and weights."""
        names = [name for factor in self.factors for name in factor.columns]
        return _distinct(*names, *self.within, self.weights)

    @property
    def first_row_columns(self) -> list[Hashable]:
        """Those that are read in a unit's first period only."""
        if not self.every_period:
            return self.unit_columns
        return _distinct(self.weights)

    @property
    def value_columns(self) -> list[Hashable]:
        """The columns that are read as values and not as ids."""
        names = [name for bound in (self.outcome, *self.treatments) for name in bound.columns]
        return _distinct(*names, *self.unit_columns)

    @property
    def uses(self) -> list[tuple[str, Bound]]:
        """Each expression, after its role."""
        return [
            ("outcome", self.outcome),
            *(("treatment", bound) for bound in self.treatments),
            *(("covariate", bound) for bound in self.factors),
        ]

    @property
    def columns(self) -> list[Hashable]:
        """Every column that is needed."""
        return _distinct(self.unit, self.time, self.cluster, *self.value_columns)

    @property
    def is_clustered(self) -> bool:
        """Whether some column other than the unit gives the clusters."""
        return self.cluster not in (None, self.unit)


def _distinct(*names: Hashable | None) -> list[Hashable]:
    return [name for name in dict.fromkeys(names) if name is not None]

"""Settle what each name in a formula means: a column, or a function or constant of the caller."""

import builtins
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from etdid import limits
from etdid.data.frames import Source
from etdid.errors import EtdidError, suggestion
from etdid.formula.spec import Expression, Name

_ABSENT = object()


def _category(values: Any, contrasts: Any = None, *, levels: Any = None) -> pd.Series:
    """C(x). Every choice of contrasts spans the same columns, so it changes no estimate."""
    values = pd.Series(values)
    if levels is not None and not values.isin(list(levels)).all():
        raise ValueError("some values are not among the levels")
    return values.astype("category")


class _Basis:
    """One of formulaic's bases, which refuses too many columns before they are allocated."""

    __is_stateful_transform__ = True

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, values: Any, *arguments: Any, **options: Any) -> Any:
        sizes = [*arguments[:1], options.get("degree"), options.get("df")]
        if any(isinstance(size, int) and size > limits.COVARIATE_COLUMNS for size in sizes):
            raise ValueError(
                f"the limit is {limits.COVARIATE_COLUMNS:,} covariate columns; use a lower degree"
            )
        return TRANSFORMS[self.name](values, *arguments, **options)


_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(builtins, name) for name in ("float", "int", "bool", "str", "round")},
    **{name: value for name, value in TRANSFORMS.items() if name not in ("Q", "hashed")},
    **{name: _Basis(name) for name in ("poly", "bs", "cr", "cc", "cs")},
    **dict.fromkeys(("C", "factor", "as.factor"), _category),
    "abs": np.abs, "sqrt": np.sqrt, "log1p": np.log1p, "asinh": np.arcsinh, "ifelse": np.where,
    "c": lambda *values: list(values), "pd": pd, "inf": np.inf, "Inf": np.inf,
}  # fmt: skip


@dataclass(frozen=True)
class Column:
    """A column, with any attributes that follow its name, as in `date.dt.year`."""

    name: Hashable
    attributes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Bound:
    """An expression with the meaning of each of its names."""

    expression: Expression
    meanings: tuple[Any, ...]

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(m.name for m in self.meanings if isinstance(m, Column)))

    @property
    def is_stateful(self) -> bool:
        """Whether it learns from the whole sample, as scale() and poly() do."""
        return any(hasattr(meaning, "__is_stateful_transform__") for meaning in self.meanings)


def bind(expression: Expression, source: Source, caller: Mapping[str, Any]) -> Bound:
    """Resolve an expression that must read at least one column."""
    bound = Bound(expression, tuple(_meaning(name, source, caller) for name in expression.names))
    if not bound.columns:
        unused = [name.text for name in expression.names if not name.called]
        if unused:
            raise source.unknown(unused[0], "the formula")
        raise EtdidError(f"{expression.text} uses no column of the data. Name one, without quotes.")
    return bound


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
    if name in _FUNCTIONS and (value is _ABSENT or (called and not callable(value))):
        return _FUNCTIONS[name]
    value = _FUNCTIONS.get(head, _ABSENT) if value is _ABSENT else value
    return reduce(lambda owner, part: getattr(owner, part, _ABSENT), rest, value)


def _meaning(name: Name, source: Source, caller: Mapping[str, Any]) -> Any:
    found = None if name.called else source.find(name.text)
    if found is not None:
        return Column(found)
    parts = name.text.split(".")
    from_module = isinstance(lookup(parts[0], caller), ModuleType)
    for cut in range(len(parts) - 1, 0, -1):
        found = source.find(".".join(parts[:cut]))
        if found is not None and hasattr(pd.Series, parts[cut]) and not from_module:
            return Column(found, tuple(parts[cut:]))
    value = lookup(name.text, caller, name.called)
    if name.called and not callable(value):
        known = [key for key, item in {**_FUNCTIONS, **caller}.items() if callable(item)]
        raise EtdidError(
            f"The formula calls {name.text}(), which is not defined.{suggestion(name.text, known)} "
            "Define or import it where you call etdid."
        )
    is_list = name.may_be_list and isinstance(value, list | tuple | set | range)
    if callable(value) or isinstance(value, Real | str | np.generic | pd.Timestamp) or is_list:
        return value
    raise source.unknown(name.text, "the formula")

"""Settle what each name in a formula means: a column, or a function or constant of the caller."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from etdid.errors import EtdidError, suggestion
from etdid.formula.spec import Expression, Name
from etdid.panel.functions import FUNCTIONS
from etdid.panel.source import Source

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

"""The functions that a formula can call without an import."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from etdid import limits
from etdid.engine import Array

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

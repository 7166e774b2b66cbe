"""Turn the et(...) call into a Rule, once the columns and the caller's names are known.

Run a user's own rule, and check what it returns.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from etdid.engine import Array
from etdid.errors import EtdidError, suggestion
from etdid.formula.parse import DEFAULT_RULE, misplaced, takes_one
from etdid.formula.spec import Expression, Treatment
from etdid.panel.binding import bind_constant, lookup
from etdid.panel.build import Panel
from etdid.panel.evaluate import evaluate
from etdid.panel.source import Source
from etdid.treatment.paths import Paths
from etdid.treatment.rule import Rule
from etdid.treatment.rules import RULES

Function = Callable[[Array], object]

_MOST_FRACTIONS = 100


@dataclass(frozen=True)
class _Unpickled:
    """A function that is pickled as None."""

    function: Function

    def __call__(self, paths: Array) -> object:
        return self.function(paths)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


@dataclass(frozen=True)
class Custom(Rule):
    """The user's function. With `by_parts` it sees one shard of many at a time."""

    function: Function | None = None
    called: str = ""
    by_parts: bool = False

    meaning = "a user-defined rule"
    pools_signs = ""

    def effective(self, panel: Panel) -> Paths:
        if self.function is None:
            raise EtdidError(
                f"The rule {self.called} was left behind when this result was pickled. Fit again."
            )
        return Paths.of(_apply(self.function, self.called, panel.treatment, self.by_parts))

    def for_keeping(self) -> Rule:
        """With a function that pickling leaves behind, since it may not survive that."""
        return replace(self, function=self.function and _Unpickled(self.function))

    @property
    def title(self) -> str:
        return self.called


def _apply(function: Function, name: str, treatment: Array, by_parts: bool) -> Array:
    """The rule's values as (periods, units), NaN where a missing treatment leaves them unknown."""
    paths = treatment.T.astype(float)
    if not len(paths):
        return np.empty((paths.shape[1], 0))
    gaps = np.isnan(paths)
    complete = np.where(gaps, 0.0, paths)
    values = _call(function, name, complete)
    if by_parts:
        _check_unitwise(function, name, complete, values)
    if gaps.any():
        unknown = np.logical_or.accumulate(gaps.any(axis=2), axis=1)
        # A rule may look ahead, so earlier periods are unknown too if the gap could change them.
        ahead = _call(function, name, np.where(gaps, complete.max() or 1.0, paths)) != values
        values[unknown | (ahead & unknown[:, -1:])] = np.nan
    return np.ascontiguousarray(values.T)


def _call(function: Function, name: str, paths: Array) -> Array:
    given = paths[:, :, 0].copy() if paths.shape[2] == 1 else paths.copy()
    try:
        result = np.asarray(function(given))
    except Exception as error:
        raise EtdidError(
            f"The rule {name} raised {type(error).__name__}: {error}. It must take one array, "
            f"here of shape {given.shape}, and return one of shape {paths.shape[:2]}."
        ) from error
    if result.shape != paths.shape[:2]:
        raise EtdidError(
            f"The rule {name} returned shape {result.shape}. It must return one value for each "
            f"unit and period: shape {paths.shape[:2]}."
        )
    if result.dtype.kind not in "biuf" or not np.isfinite(result).all():
        raise EtdidError(
            f"The rule {name} returned text, NaN or infinite values. It must return finite "
            "numbers, with 0 for the comparison group."
        )
    values = result.astype(float)
    fractions = values[values != np.floor(values)]
    if len(fractions) > _MOST_FRACTIONS and len(np.unique(fractions)) > _MOST_FRACTIONS:
        raise EtdidError(
            f"The rule {name} returned continuous values. An effective treatment must be "
            "discrete: round it, or bin it with np.digitize."
        )
    return values


def _check_unitwise(function: Function, name: str, paths: Array, values: Array) -> None:
    order = np.argsort(paths.sum(axis=(1, 2)))
    for units in np.array_split(order, min(3, len(order))):
        if not np.array_equal(_call(function, name, paths[units]), values[units]):
            raise EtdidError(
                f"The rule {name} depends on other units' paths, so it would differ between Dask "
                "partitions. Compute any threshold first and use it as a constant."
            )


# In an option, as in direction=up, these words need no quotes.
_WORDS = {"up": "up", "down": "down", "both": "both"}


def resolve_rule(
    treatment: Treatment, source: Source, caller: Mapping[str, Any]
) -> tuple[Rule, tuple[Expression, ...]]:
    """The rule and the treatments. A last bare name that is no column names the rule."""
    *others, last = variables = treatment.variables
    fields: dict[str, Any] = {}
    if treatment.rule or not others or not last.is_column or source.find(last.label) is not None:
        rule = RULES[treatment.rule or DEFAULT_RULE]
    elif callable(function := lookup(last.label, caller)):
        rule, variables = Custom, tuple(others)
        fields = {"function": function, "called": last.label, "by_parts": source.is_dask}
    else:
        rule, variables = _named(last.label, others[0], source, caller), tuple(others)
    if len(variables) > 1 and not rule.takes_several:
        raise EtdidError(takes_one(rule.name))
    for name, expression in treatment.options:
        if name not in rule.accepts:
            raise EtdidError(misplaced(name, RULES))
        value = evaluate(bind_constant(expression, {**_WORDS, **caller}), None, {})
        fields[name] = rule.accepts[name](value)
    return rule(**fields), variables


def _named(word: str, first: Expression, source: Source, caller: Mapping[str, Any]) -> type[Rule]:
    """The rule that a variable of the caller's holds, or else the one with this name."""
    for name in (lookup(word, caller), word):
        if isinstance(name, str) and name in RULES:
            return RULES[name]
    raise EtdidError(
        f"{word!r} in et(...) is neither a column, a rule nor a function."
        f"{suggestion(word, [*source.names, *RULES])} Define it, or use a rule such as "
        f'et({first.text}, "event").'
    )

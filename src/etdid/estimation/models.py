"""The two first-step models, and which of them each method uses.

The outcome model m(X) predicts the stayers' change in the outcome. The propensity model p(Z) is the
probability of being a mover, among a cell's movers and stayers. X and Z are usually the same.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import add
from typing import Any, Generic, TypeVar

from etdid.engine import Array

Value = TypeVar("Value")
Out = TypeVar("Out")


@dataclass(frozen=True)
class Method:
    """OR, IPW or DR. A model that a method does not use is fitted as an intercept alone."""

    name: str  # as in a table's header
    title: str  # in words
    regresses: bool  # whether the outcome model has covariates
    reweights: bool  # whether the propensity model has covariates


@dataclass(frozen=True)
class CellMethods:
    """Which of the two models have covariates in each cell. Both arrays are boolean."""

    regresses: Array
    reweights: Array

    @classmethod
    def of(cls, method: Method, falls_back: Array) -> "CellMethods":
        """Return the method in every cell, except for OR in those marked in `falls_back`."""
        return cls(
            regresses=method.regresses | falls_back, reweights=method.reweights & ~falls_back
        )


METHODS = {
    "or": Method("OR", "outcome regression", regresses=True, reweights=False),
    "ipw": Method("IPW", "inverse probability weighting", regresses=False, reweights=True),
    "dr": Method("DR", "doubly robust", regresses=True, reweights=True),
}


@dataclass(frozen=True)
class PerModel(Generic[Value]):
    """Something that each of the two models has, such as its covariates or their Gram matrix.

    If the models have the same covariates, it is stored and computed once: `own_propensity` is then
    None, and `propensity` gives the outcome model's value.
    """

    outcome: Value
    own_propensity: Value | None = None

    @property
    def propensity(self) -> Value:
        return self.outcome if self.own_propensity is None else self.own_propensity

    def __iter__(self) -> Iterator[Value]:
        """Yield the outcome model's value, and then the propensity model's if it has its own."""
        yield self.outcome
        if self.own_propensity is not None:
            yield self.own_propensity

    def map(self, function: Callable[..., Out], *others: "PerModel[Any]") -> "PerModel[Out]":
        """Return for each model `function(its value here, *its values in the others)`."""
        return PerModel(*map(function, self, *others))

    def __add__(self, other: "PerModel[Value]") -> "PerModel[Value]":
        return self.map(add, other)

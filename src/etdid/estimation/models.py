"""The two first-step models, and which of them each method fits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import add
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")
Out = TypeVar("Out")


@dataclass(frozen=True)
class PerModel(Generic[Value]):
    """Something that each model has. Models with the same covariates share one."""

    outcome: Value
    own_propensity: Value | None = None

    @property
    def propensity(self) -> Value:
        """The propensity model's, which may be the outcome model's."""
        return self.outcome if self.own_propensity is None else self.own_propensity

    def __iter__(self) -> Iterator[Value]:
        """The outcome model's, and then the propensity model's if it has its own."""
        yield self.outcome
        if self.own_propensity is not None:
            yield self.own_propensity

    def map(self, function: Callable[..., Out], *others: "PerModel[Any]") -> "PerModel[Out]":
        """Apply a function to each model's value, and to its value in the `others`."""
        return PerModel(*map(function, self, *others))

    def __add__(self, other: "PerModel[Value]") -> "PerModel[Value]":
        return self.map(add, other)


@dataclass(frozen=True)
class Method:
    """Which models have covariates. One that does not is an intercept alone."""

    name: str
    title: str
    regresses: bool
    reweights: bool


METHODS = {
    "or": Method("OR", "outcome regression", regresses=True, reweights=False),
    "ipw": Method("IPW", "inverse probability weighting", regresses=False, reweights=True),
    "dr": Method("DR", "doubly robust", regresses=True, reweights=True),
}

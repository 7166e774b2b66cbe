"""Passes over the data: apply a function to each piece of the panel, and add up the results.

Every stage is written as a function of one shard or of one block, and returns only sums. So the
same code runs on a pandas frame (`LocalShards`) and on Dask workers (`dask_shards.DaskShards`).
A typical pass reads

    sums = blocks.total("Means", sum_over_one_block, coefficients)

which calls `sum_over_one_block(block, coefficients)` for every block, and adds what they return.
"""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import reduce, wraps
from typing import Any, Generic, Protocol, Self, TypeVar

from etdid.engine.threads import each

Shard = TypeVar("Shard", covariant=True)
Out = TypeVar("Out")
Owner = TypeVar("Owner")


class Blocks(Protocol):
    """Anything that a pass can sum over."""

    def total(
        self,
        stage: str,
        function: Callable[..., Out],
        *arguments: object,
        light: bool | None = None,
    ) -> Out:
        """Make one pass: return the sum over blocks of `function(block, *arguments)`.

        The function returns something that adds with +, such as an array, a list or a `Record`.
        `stage` is the progress bar's title. A `light` pass is too quick to gain from threads. By
        default the size of the blocks decides that.
        """


class Shards(Blocks, Protocol[Shard]):
    """The pieces of a panel, each of whole units. `total` needs shards that are lists of blocks."""

    def map(self, function: Callable[..., Out], *arguments: object) -> "Shards[Out]":
        """Return the new shards `function(shard, *arguments)`, kept where the old ones are."""

    def collect(self, function: Callable[..., Out], *arguments: object) -> list[Out]:
        """Return `function(shard, *arguments)` for every shard, in this process."""

    def paired(self, function: Callable[..., Out], other: "Shards[Any]") -> "Shards[Out]":
        """Return the new shards `function(shard, other's shard)`. Both must be cut alike."""


@dataclass(frozen=True)
class LocalShards(Generic[Shard]):
    """A single shard in this process. A pass over it runs its blocks on threads."""

    shard: Any

    def map(self, function: Callable[..., Out], *arguments: object) -> Shards[Out]:
        return LocalShards(function(self.shard, *arguments))

    def collect(self, function: Callable[..., Out], *arguments: object) -> list[Out]:
        return [function(self.shard, *arguments)]

    def paired(self, function: Callable[..., Out], other: Shards[Any]) -> Shards[Out]:
        assert isinstance(other, LocalShards)
        return self.map(function, other.shard)

    def total(
        self,
        stage: str,
        function: Callable[..., Out],
        *arguments: object,
        light: bool | None = None,
    ) -> Out:
        if light is None:
            light = all(block.is_light for block in self.shard)
        return total(each(lambda block: function(block, *arguments), self.shard, stage, light))


@dataclass(frozen=True)
class MappedBlocks:
    """The blocks `transform(block)`, each made when a pass comes to it and then thrown away."""

    blocks: Blocks
    transform: Callable[[Any], object]

    def total(
        self,
        stage: str,
        function: Callable[..., Out],
        *arguments: object,
        light: bool | None = None,
    ) -> Out:
        return self.blocks.total(
            stage, _transform_and_call, self.transform, function, *arguments, light=light
        )


def _transform_and_call(
    block: object,
    transform: Callable[[Any], object],
    function: Callable[..., Out],
    *arguments: object,
) -> Out:
    return function(transform(block), *arguments)


@dataclass(frozen=True)
class Record:
    """A dataclass of sums over some of the data. Adding two gives the sums over both parts.

    Fields are added one by one, so lists are joined. A field that combines in another way, such as
    a maximum, is declared with `merged_by`.
    """

    def __add__(self, other: Self) -> Self:
        merged = {}
        for item in fields(self):
            merge = item.metadata.get("merge", operator.add)
            merged[item.name] = merge(getattr(self, item.name), getattr(other, item.name))
        return replace(self, **merged)


def merged_by(merge: Callable[..., object]) -> Any:
    """Declare a field of a `Record` that does not add: `largest: Array = merged_by(np.maximum)`."""
    return field(metadata={"merge": merge})


def total(parts: Iterable[Out]) -> Out:
    """Return the sum of some records, arrays or lists, added in their order."""
    return reduce(operator.add, parts)


def remembered(method: Callable[[Owner], Out]) -> Callable[[Owner], Out]:
    """Decorate a method without arguments, so that it runs once for each object.

    Work that costs a pass over the data is always a call, never a property. This lets such a call
    be repeated for free. The result is kept on the object, and so is pickled and freed with it.
    """
    key = f"_remembered_{method.__name__}"

    @wraps(method)
    def call(owner: Owner) -> Out:
        if key not in vars(owner):
            vars(owner)[key] = method(owner)
        return vars(owner)[key]

    return call

"""Where the data live. Every stage is a function of one shard, and only small results return.

Records of counts and sums, and how those of two parts of the data merge.
"""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import reduce, wraps
from typing import Any, Generic, Protocol, Self, TypeVar

from etdid.engine.threads import each

Part = TypeVar("Part")


@dataclass(frozen=True)
class Record:
    """Merges field by field. Fields add, so lists join, unless declared with `merged_by`."""

    def __add__(self, other: Self) -> Self:
        merged = {}
        for item in fields(self):
            merge = item.metadata.get("merge", operator.add)
            merged[item.name] = merge(getattr(self, item.name), getattr(other, item.name))
        return replace(self, **merged)


def merged_by(merge: Callable[..., object]) -> Any:
    """Declare a field that does not add, as in `largest: Array = merged_by(np.maximum)`."""
    return field(metadata={"merge": merge})


def total(parts: Iterable[Part]) -> Part:
    """Merge records, arrays or lists, in order."""
    return reduce(operator.add, parts)


Shard = TypeVar("Shard", covariant=True)
Out = TypeVar("Out")
Owner = TypeVar("Owner")


class Blocks(Protocol):
    """Whatever a pass can sum over, such as shards that are lists of blocks."""

    def total(
        self, stage: str, kernel: Callable[..., Out], *arguments: object, light: bool = False
    ) -> Out:
        """One pass: the total of `kernel(block, *arguments)`. See `each` for `light`."""


class Shards(Blocks, Protocol[Shard]):
    """Pieces of the panel, each of whole units: in memory, or on Dask workers."""

    def map(self, function: Callable[..., Out], *arguments: object) -> "Shards[Out]":
        """New shards, made by `function(shard, *arguments)` and kept where they are."""

    def collect(self, function: Callable[..., Out], *arguments: object) -> list[Out]:
        """`function(shard, *arguments)` for every shard."""

    def paired(self, function: Callable[..., Out], other: "Shards[Any]") -> "Shards[Out]":
        """New shards, made by `function(shard, its counterpart)`. Both must be cut alike."""


@dataclass(frozen=True)
class LocalShards(Generic[Shard]):
    """One shard in this process; its blocks run on threads, unless each `is_light`."""

    shard: Any

    def map(self, function: Callable[..., Out], *arguments: object) -> Shards[Out]:
        return LocalShards(function(self.shard, *arguments))

    def collect(self, function: Callable[..., Out], *arguments: object) -> list[Out]:
        return [function(self.shard, *arguments)]

    def paired(self, function: Callable[..., Out], other: Shards[Any]) -> Shards[Out]:
        assert isinstance(other, LocalShards)
        return self.map(function, other.shard)

    def total(
        self, stage: str, kernel: Callable[..., Out], *arguments: object, light: bool = False
    ) -> Out:
        light = light or all(block.is_light for block in self.shard)
        return total(each(lambda block: kernel(block, *arguments), self.shard, stage, light))


@dataclass(frozen=True)
class Viewed:
    """Blocks as `view` shows them. Each is changed as a pass comes to it, and nothing is kept."""

    blocks: Blocks
    view: Callable[[Any], object]

    def total(
        self, stage: str, kernel: Callable[..., Out], *arguments: object, light: bool = False
    ) -> Out:
        return self.blocks.total(stage, _through, self.view, kernel, *arguments, light=light)


def _through(
    block: object, view: Callable[[Any], object], kernel: Callable[..., Out], *arguments: object
) -> Out:
    return kernel(view(block), *arguments)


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

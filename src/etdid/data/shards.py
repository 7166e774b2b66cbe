"""Where the data live. Every stage is a function of one shard, and only small results return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from etdid.arrays import Sums, merge
from etdid.parallel import each


class Shards(Protocol):
    """Pieces of the panel, each of whole units: in memory, or on Dask workers."""

    def map(self, function: Callable[..., Any], *arguments: Any) -> "Shards":
        """New shards, made by `function(shard, *arguments)` and kept where they are."""

    def collect(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(shard, *arguments)` for every shard."""

    def total(self, stage: str, kernel: Callable[..., Sums], *arguments: Any) -> Sums:
        """The sum of `kernel(block, *arguments)`, where every shard is a list of blocks."""


@dataclass(frozen=True)
class LocalShards:
    """One shard in this process; its blocks run on threads."""

    shard: Any

    def map(self, function: Callable[..., Any], *arguments: Any) -> "LocalShards":
        return LocalShards(function(self.shard, *arguments))

    def collect(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [function(self.shard, *arguments)]

    def total(self, stage: str, kernel: Callable[..., Sums], *arguments: Any) -> Sums:
        return merge(each(lambda block: kernel(block, *arguments), self.shard, stage))

"""Passes over a panel whose shards stay on Dask workers, which send back only sums."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

import dask
import pyarrow
from dask.delayed import Delayed

from etdid.engine.memory import explaining_memory
from etdid.engine.shards import LocalShards, Out, Shard, Shards, total
from etdid.engine.threads import one_blas_thread, report_progress
from etdid.errors import EtdidError, PanelGoneError

FAN_IN = 8  # results that one task merges, so that no worker receives them all at once

_REMEDY_FOR_KILLED_WORKER = (
    "That is the likely reason why Dask's workers keep dying; their logs will say. Give each a "
    "higher memory_limit, or cut the frame into more partitions."
)


@dataclass(frozen=True)
class DaskShards(Generic[Shard]):
    """Shards as delayed objects. Dask knows how each was made, and rebuilds those that it loses."""

    parts: tuple[Delayed, ...]

    def map(self, function: Callable[..., Out], *arguments: object) -> Shards[Out]:
        return kept(self.tasks(function, *arguments))

    def collect(self, function: Callable[..., Out], *arguments: object) -> list[Out]:
        return compute(self.tasks(function, *arguments), "Reading")

    def paired(self, function: Callable[..., Out], other: Shards[Any]) -> Shards[Out]:
        assert isinstance(other, DaskShards)
        pairs = zip(self.parts, other.parts, strict=True)
        return kept([dask.delayed(_on_pair)(function, *pair) for pair in pairs])

    def total(
        self,
        stage: str,
        function: Callable[..., Out],
        *arguments: object,
        light: bool | None = None,
    ) -> Out:
        tasks = self.tasks(_shard_total, function, arguments)
        while len(tasks) > FAN_IN:
            groups = (tasks[i : i + FAN_IN] for i in range(0, len(tasks), FAN_IN))
            tasks = [dask.delayed(_merge)(group) for group in groups]
        return _merge(compute(tasks, stage))[0]

    def tasks(self, function: Callable[..., object], *arguments: object) -> list[Delayed]:
        """Return a task, not yet run, for `function(shard, *arguments)` on every shard."""
        # The arguments travel inside one opaque object, so that Dask does not search them.
        call = dask.delayed(_Call(function, arguments), f"etdid-{uuid.uuid4().hex}", traverse=False)
        return [dask.delayed(_Call.run)(call, part) for part in self.parts]


class _Call:
    def __init__(self, function: Callable[..., object], arguments: tuple[object, ...]) -> None:
        self.function, self.arguments = function, arguments

    def run(self, shard: object) -> object:
        """Return the function's result, or the error that it found in the user's input.

        Such errors travel as values, so that the workers do not log them as faults.
        """
        shard = shard.value if isinstance(shard, _SizedShard) else shard
        if isinstance(shard, EtdidError):
            return shard
        # Dask reads and shuffles with Arrow, which keeps the memory that it frees for later use.
        # That can be half of a small worker's, and Dask can neither see it nor spill it to disk.
        pyarrow.default_memory_pool().release_unused()
        try:
            with one_blas_thread:
                return self.function(shard, *self.arguments)
        except EtdidError as error:
            return error


class _SizedShard:
    """A shard that tells Dask how much memory it needs, for placing work and spilling to disk.

    That is twice its size, since a pass may make a copy of it. Told only the size, Dask would fill
    a worker with shards and leave no room to work on a large one, such as a state's respondents.
    """

    def __init__(self, value: object) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return 2 * _count_bytes(self.value, counted=set())


def _on_pair(function: Callable[..., Out], first: _SizedShard, second: _SizedShard) -> Out:
    return function(first.value, second.value)


def _count_bytes(value: object, counted: set[int]) -> int:
    """Return the size of all the arrays in some nested lists, tuples and objects of this package.

    `counted` gathers the `id` of each part, so that one that is shared is counted once.
    """
    if id(value) in counted:
        return 0
    counted.add(id(value))
    if isinstance(value, list | tuple):
        return sum(_count_bytes(part, counted) for part in value)
    if type(value).__module__.startswith("etdid."):
        return sum(_count_bytes(part, counted) for part in getattr(value, "__dict__", {}).values())
    return getattr(value, "nbytes", 0)


def kept(tasks: list[Delayed]) -> DaskShards[Any]:
    """Run the tasks, and hold their results on the workers as shards."""
    client = _client(tasks)
    sized = list(map(dask.delayed(_SizedShard), tasks))
    return DaskShards(tuple(dask.persist(*sized) if client is None else client.persist(sized)))


def _shard_total(
    blocks: list[object], function: Callable[..., Out], arguments: tuple[object, ...]
) -> list[Out]:
    """Return the sum over one shard's blocks in a list, which is empty if it has no block."""
    return [LocalShards(blocks).total("", function, *arguments)] if blocks else []


def _merge(totals: list[list[Out]]) -> list[Out]:
    """Return the sum of some shards' totals in a list, which is empty if all of theirs are."""
    parts = [part for listed in totals for part in listed]
    return [total(parts)] if parts else []


def compute(tasks: list[Delayed], stage: str) -> list[Any]:
    client = _client(tasks)
    if client is None:
        results = list(dask.compute(*tasks))
    else:
        from distributed import KilledWorker, as_completed

        futures = client.compute(tasks)
        try:
            for done, _ in enumerate(as_completed(futures), 1):
                report_progress(stage, done, len(futures))
            results = client.gather(futures)
        except BaseException as error:
            client.cancel(futures)
            if isinstance(error, KilledWorker):
                with explaining_memory(lambda: _REMEDY_FOR_KILLED_WORKER):
                    raise MemoryError from error
            raise
    for result in results:
        if isinstance(result, EtdidError):
            raise result
    return results


def _client(tasks: list[Delayed]) -> Any:
    """Return the client that holds the shards, or else the current one, or else None.

    An open client does the work even if Dask's `scheduler` setting names another. Dask plans its
    shuffles for the client whatever that setting says, and they can run nowhere else.
    """
    try:
        from distributed import default_client, futures_of
    except ImportError:
        return None
    owners = [future.client for future in futures_of(tasks[:1])]
    if owners and (owners[0] is None or owners[0].status != "running"):
        raise PanelGoneError(
            "This needs the panel, which was on a Dask cluster that has since closed. "
            "Ask for aggregates, comparisons and diagnostics while the client is open."
        )
    try:
        return owners[0] if owners else default_client()
    except ValueError:
        return None

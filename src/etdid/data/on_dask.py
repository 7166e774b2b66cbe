"""Shards on Dask workers: shuffle by unit, keep the results there, and send back only sums."""

import math
import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from etdid.arrays import Sums, merge
from etdid.data.binding import Bound
from etdid.data.evaluate import Evaluator
from etdid.data.layout import find_layout
from etdid.data.panel import Panel, Request, build_panel, first_rows
from etdid.data.periods import Periods
from etdid.data.shards import LocalShards
from etdid.data.values import id_keys
from etdid.errors import EtdidError
from etdid.parallel import one_blas_thread, report

_ROWS_PER_PARTITION = 1_000_000
_FAN_IN = 8


@dataclass(frozen=True)
class DaskShards:
    """Delayed shards. Dask keeps their lineage, so it rebuilds those of a lost worker."""

    parts: tuple[Any, ...]

    def map(self, function: Callable[..., Any], *arguments: Any) -> "DaskShards":
        return _kept(self._tasks(function, arguments))

    def collect(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return _compute(self._tasks(function, arguments), "Reading")

    def total(self, stage: str, kernel: Callable[..., Sums], *arguments: Any) -> Sums:
        tasks = self._tasks(_shard_total, (kernel, arguments))
        while len(tasks) > _FAN_IN:
            groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
            tasks = [dask.delayed(merge)(group) for group in groups]
        return merge(_compute(tasks, stage))

    def _tasks(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Any]:
        # The arguments travel inside one opaque object, so that Dask does not search them.
        call = dask.delayed(_Call(function, arguments), f"etdid-{uuid.uuid4().hex}", traverse=False)
        return [dask.delayed(_Call.run)(call, part) for part in self.parts]


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def run(self, shard: Any) -> Any:
        """Errors about the input travel as values, so that workers do not log them as faults."""
        shard = shard.value if isinstance(shard, _Held) else shard
        if isinstance(shard, EtdidError):
            return shard
        try:
            with one_blas_thread:
                return self.function(shard, *self.arguments)
        except EtdidError as error:
            return error


class _Held:
    """A shard that reports its true size, which Dask needs to place work and to spill."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return _bytes(self.value)


def _bytes(value: Any) -> int:
    if is_dataclass(value):
        return _bytes(list(vars(value).values()))
    return (
        sum(map(_bytes, value)) if isinstance(value, list | tuple) else getattr(value, "nbytes", 0)
    )


def _kept(tasks: list[Any]) -> DaskShards:
    return DaskShards(dask.persist(*map(dask.delayed(_Held), tasks)))


def _shard_total(blocks: Any, kernel: Callable[..., Sums], arguments: tuple[Any, ...]) -> Sums:
    return LocalShards(blocks).total("", kernel, *arguments)


def _compute(tasks: list[Any], stage: str) -> list[Any]:
    client = _client(tasks)
    if client is None:
        results = list(dask.compute(*tasks))
    else:
        from distributed import as_completed

        futures = client.compute(tasks)
        try:
            for done, _ in enumerate(as_completed(futures), 1):
                report(stage, done, len(futures))
            results = client.gather(futures)
        except BaseException:
            client.cancel(futures)
            raise
    for result in results:
        if isinstance(result, EtdidError):
            raise result
    return results


def _client(tasks: list[Any]) -> Any:
    """The client that holds the shards, or else the current one, or else None."""
    try:
        from distributed import default_client, futures_of
    except ImportError:
        return None
    owners = [future.client for future in futures_of(tasks[:1])]
    if owners and (owners[0] is None or owners[0].status != "running"):
        raise EtdidError(
            "This needs the panel, which was on a Dask cluster that has since closed. "
            "Ask for aggregates, comparisons and diagnostics while the client is open."
        )
    try:
        return owners[0] if owners else default_client()
    except ValueError:
        return None


def partitions(frame: Any) -> DaskShards:
    """A Dask frame's partitions as they are."""
    return DaskShards(tuple(frame.to_delayed()))


def build_panels(
    frame: Any, n_rows: int, request: Request, periods: Periods, evaluator: Evaluator
) -> DaskShards:
    """Bring each unit's rows together, and reshape them on the workers."""
    count = max(min(frame.npartitions, _FAN_IN), math.ceil(n_rows / _ROWS_PER_PARTITION))
    route = "route" + "_" * max(len(str(name)) for name in request.columns)
    routed = frame.map_partitions(_with_route, request.unit, route, count)
    rows = partitions(routed.shuffle(route, npartitions=count, ignore_index=True))
    evaluator = replace(evaluator, states=_learn(rows, request, periods, evaluator))
    panels = rows.map(build_panel, request, periods, evaluator)
    return panels if request.cluster in (None, request.unit) else _gather_clusters(panels)


def _with_route(frame: pd.DataFrame, unit: Hashable, route: str, count: int) -> pd.DataFrame:
    """Route by the id's value, which stays the same where partitions differ in type."""
    codes, ids = pd.factorize(frame[unit])
    keys = np.append(id_keys(ids) >> np.uint64(33), 0).astype(np.int32)
    return frame.assign(**{route: keys[codes]})


def _learn(
    rows: DaskShards, request: Request, periods: Periods, evaluator: Evaluator
) -> dict[tuple[str, Any], Any]:
    """Let scale(), poly() and splines see their own columns in full, on one worker."""
    uses = [("outcome", request.outcome)]
    uses += [("treatment", bound) for bound in request.treatments]
    uses += [("covariate", bound) for bound in request.factors]
    uses = [(role, bound) for role, bound in uses if bound.is_stateful]
    tasks = []
    for role, bound in uses:
        pieces = rows._tasks(_inputs, (role, bound, request, periods))
        whole = DaskShards((dask.delayed(_stack)(pieces),))
        tasks += whole._tasks(partial(_state, evaluator), (bound, role))
    states = _compute(tasks, "Reading") if tasks else []
    return {(role, bound.expression): s for (role, bound), s in zip(uses, states, strict=True)}


def _inputs(
    frame: pd.DataFrame, role: str, bound: Bound, request: Request, periods: Periods
) -> pd.DataFrame:
    if role == "covariate":
        frame = first_rows(frame, request, find_layout(frame, request.unit, request.time, periods))
    return frame[list(bound.columns)]


def _stack(pieces: list[Any]) -> Any:
    errors = [piece for piece in pieces if isinstance(piece, EtdidError)]
    return errors[0] if errors else pd.concat(pieces, ignore_index=True)


def _state(evaluator: Evaluator, frame: pd.DataFrame, bound: Bound, role: str) -> Any:
    return evaluator.learn(bound, frame, role)


def _gather_clusters(panels: DaskShards) -> DaskShards:
    """Move units so that each cluster lies in one shard."""
    panels.collect(type)  # Raises any error about the input before the shards are cut up.
    count = len(panels.parts)
    pieces = panels._tasks(_split, (count,))
    joined = [dask.delayed(_join)([piece[i] for piece in pieces]) for i in range(count)]
    return _kept(joined)


def _split(panel: Panel, count: int) -> list[Panel]:
    codes, clusters = pd.factorize(panel.cluster)
    home = (id_keys(clusters) % np.uint64(count))[codes]
    pieces = [panel.take(home == i) for i in range(count)]
    return pieces[:1] + [replace(piece, tally={}) for piece in pieces[1:]]


def _join(panels: list[Any]) -> Panel:
    tally = merge(panel.tally for panel in panels)
    first, *rest = panels = [panel for panel in panels if len(panel.units)] or panels[:1]
    return Panel(
        first.units.append([panel.units for panel in rest]),
        np.concatenate([panel.outcome for panel in panels]),
        np.concatenate([panel.treatment for panel in panels], axis=2),
        tuple(
            union_categoricals(parts)
            if isinstance(parts[0], pd.Categorical)
            else np.concatenate(parts)
            for parts in zip(*(panel.factors for panel in panels), strict=True)
        ),
        None if first.weight is None else np.concatenate([panel.weight for panel in panels]),
        first.cluster.append([panel.cluster for panel in rest]),
        tally,
    )

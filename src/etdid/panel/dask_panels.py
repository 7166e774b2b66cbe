"""Build Panels from a Dask frame: shuffle it so that every shard holds whole units or clusters."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.dataframe import DataFrame
from pandas.api.types import union_categoricals

from etdid.engine.dask_shards import FAN_IN, DaskShards, compute, kept
from etdid.errors import EtdidError
from etdid.files.column_types import as_seen
from etdid.formula.spec import Expression
from etdid.panel.binding import Bound, Request
from etdid.panel.build import Panel, build_panel, covariate_readings
from etdid.panel.evaluate import Evaluator, State
from etdid.panel.partition_types import TEXT, Storage, common_type, with_types
from etdid.panel.periods import Periods
from etdid.panel.values import id_keys

_ROWS_PER_PARTITION = 1_000_000


def partitions(frame: DataFrame) -> DaskShards[pd.DataFrame]:
    """A Dask frame's partitions as they are."""
    return DaskShards(tuple(frame.to_delayed()))


def with_common_types(
    frame: DataFrame, storage: Mapping[Hashable, Storage], request: Request
) -> DataFrame:
    """The frame with one type for each column. Dask's own record of them comes from one part."""
    ids = (request.unit, request.cluster)
    types = {name: common_type(found, name in ids) for name, found in storage.items()}
    if types[request.time] == TEXT and storage[request.time].values != {"string"}:
        raise EtdidError(
            f"On Dask, the time column {request.time!r} must be all numbers, all dates or all "
            "text. Convert it with astype()."
        )
    meta = with_types(frame._meta, dict.fromkeys(types))
    meta = meta.astype({name: kind for name, kind in types.items() if kind is not None})
    return frame.map_partitions(partial(with_types, types=types), meta=meta)


def build_panels(
    frame: DataFrame, n_rows: int, request: Request, periods: Periods, evaluator: Evaluator
) -> DaskShards[Panel]:
    """Bring each unit's rows together, and reshape them on the workers."""
    count = max(min(frame.npartitions, FAN_IN), math.ceil(n_rows / _ROWS_PER_PARTITION))
    route = "route" + "_" * max(len(str(name)) for name in request.columns)
    meta = frame._meta.assign(**{route: np.int32(0)})
    routed = frame.map_partitions(_with_route, request.unit, route, meta=meta)
    rows = partitions(routed.shuffle(route, npartitions=count, ignore_index=True))
    declared = [name for name, kind in evaluator.kinds.items() if kind.found.declared]
    if declared:
        rows = DaskShards(tuple(rows.tasks(_as_categories, declared)))
    evaluator = replace(evaluator, states=_learn(rows, request, periods, evaluator))
    panels = kept(rows.tasks(build_panel, request, periods, evaluator))
    return _gather_clusters(panels) if request.is_clustered else panels


def _as_categories(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Where partitions list different categories, these cross the shuffle as plain values."""
    return frame.astype(dict.fromkeys(names, "category"))


def _with_route(frame: pd.DataFrame, unit: Hashable, route: str) -> pd.DataFrame:
    """Route by the id's value. Ids that look the same meet, so that a warning can name them."""
    codes, ids = pd.factorize(frame[unit])
    if ids.inferred_type == "string":
        ids = pd.Index([as_seen(text) for text in ids.tolist()], dtype=object)
    keys = np.append(id_keys(ids) >> np.uint64(33), 0).astype(np.int32)
    return frame.assign(**{route: keys[codes]})


def _learn(
    rows: DaskShards[pd.DataFrame], request: Request, periods: Periods, evaluator: Evaluator
) -> dict[tuple[str, Expression], State]:
    """Let scale(), poly() and splines see their own columns in full, on one worker."""
    uses = [(role, bound) for role, bound in request.uses if bound.is_stateful]
    tasks = []
    for role, bound in uses:
        pieces = rows.tasks(_inputs, role, bound, request, periods, evaluator)
        whole = DaskShards[pd.DataFrame]((dask.delayed(_stack)(pieces),))
        tasks += whole.tasks(partial(_state, evaluator), bound, role)
    states = compute(tasks, "Reading") if tasks else []
    return {(role, bound.expression): s for (role, bound), s in zip(uses, states, strict=True)}


def _inputs(
    frame: pd.DataFrame,
    role: str,
    bound: Bound,
    request: Request,
    periods: Periods,
    evaluator: Evaluator,
) -> pd.DataFrame:
    if role == "covariate":
        return covariate_readings(frame, request, periods, evaluator).frame(frame, [bound])
    return frame[list(bound.columns)]


def _stack(pieces: list[pd.DataFrame | EtdidError]) -> pd.DataFrame | EtdidError:
    errors = [piece for piece in pieces if isinstance(piece, EtdidError)]
    return errors[0] if errors else pd.concat(pieces, ignore_index=True)


def _state(evaluator: Evaluator, frame: pd.DataFrame, bound: Bound, role: str) -> State:
    return evaluator.learn(bound, frame, role)


def _gather_clusters(panels: DaskShards[Panel]) -> DaskShards[Panel]:
    """Move units so that each cluster lies in one shard."""
    panels.collect(type)  # Raises any error about the input before the shards are cut up.
    count = len(panels.parts)
    pieces = panels.tasks(_split, count)
    joined = [dask.delayed(_join)([piece[i] for piece in pieces], i) for i in range(count)]
    return kept(joined)


def _split(panel: Panel, count: int) -> list[Panel]:
    codes, clusters = pd.factorize(panel.cluster)
    home = (id_keys(clusters) % np.uint64(count))[codes]
    return [panel.take(home == i) for i in range(count)]


def _join(panels: list[Any], shard: int) -> Panel:
    """One shard's pieces. It keeps the tally that it had, so that the total stays the same."""
    tally = panels[shard].tally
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
        np.concatenate([panel.complete for panel in panels]),
        None if first.within is None else np.concatenate([panel.within for panel in panels]),
        None if first.weight is None else np.concatenate([panel.weight for panel in panels]),
        first.cluster.append([panel.cluster for panel in rest]),
        tally,
    )

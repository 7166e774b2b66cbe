"""Run a piece of work on threads, with a progress bar and a prompt response to Ctrl-C.

Each public call opens `using_threads(...)`. Inside it, `each` maps a function over some items on
the pool of threads, and `run_refits` repeats a whole fit. Outside it both still work, on one
thread.
"""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from etdid import limits
from etdid.engine.memory import explaining_memory
from etdid.errors import EtdidError

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController
    from tqdm import tqdm

Item = TypeVar("Item")
Out = TypeVar("Out")

_QUIET_SECONDS = 2.0  # before the progress bar appears by default
_MOST_THREADS = 8  # by default. Each needs its own working memory, and all share one interpreter.
# The pace of a run of refits is judged after this many of them, or after this long.
_TIMED_REFITS = 3
_TIMED_SECONDS = 1.0


@dataclass
class _Work:
    """The threads and the progress bar of one public call."""

    pool: ThreadPoolExecutor | None  # None if there is one thread
    n_threads: int
    is_automatic: bool  # whether n_jobs was left to us, so that light work stays on one thread
    progress: bool | None  # the user's progress=
    started: float = field(default_factory=time.monotonic)
    bar: "tqdm | None" = None
    counts_refits: bool = False  # whether the bar counts refits, and not the blocks of each pass


_current: ContextVar[_Work | None] = ContextVar("etdid_work", default=None)
# Set in the pool's threads. The event fires when the call that they work for has ended.
_ended: ContextVar[threading.Event | None] = ContextVar("etdid_ended", default=None)


@contextmanager
def using_threads(n_jobs: int | None, progress: bool | None) -> Iterator[None]:
    """Provide threads and a progress bar to the code inside the `with` block.

    The arguments are those of `atem`. If such a block is already open, this one does nothing.
    Running out of memory inside it ends in our own error.
    """
    if _current.get() is not None:
        yield
        return
    if n_jobs is None:
        n_threads = min(_count_cores(), _MOST_THREADS)
    else:
        n_threads = _count_cores() if n_jobs == -1 else n_jobs
    ended = threading.Event()
    pool = ThreadPoolExecutor(n_threads, "etdid", _ended.set, (ended,)) if n_threads > 1 else None
    work = _Work(pool, n_threads, is_automatic=n_jobs is None, progress=progress)
    token = _current.set(work)
    try:
        with explaining_memory(), one_blas_thread:
            _keep_freed_memory()
            yield
    finally:
        _current.reset(token)
        ended.set()
        if pool:
            pool.shutdown(wait=False, cancel_futures=True)
        if work.bar is not None:
            work.bar.close()


def each(
    function: Callable[[Item], Out], items: Sequence[Item], stage: str = "", light: bool = False
) -> Iterator[Out]:
    """Yield function(item) for each item, computed on threads if there are any.

    The results come in the items' order, so that no sum of them depends on the number of threads.
    `stage` is the progress bar's title. In `light` work threads would only queue for the
    interpreter, so it gets them only if the user has asked for them.
    """
    work = _current.get()
    if work is None or work.pool is None or len(items) < 2 or (light and work.is_automatic):
        results: Iterator[Out] = map(function, items)
    else:
        results = _map_on_threads(work.pool, work.n_threads + 2, function, items)
    for done, result in enumerate(results, 1):
        report_progress(stage, done, len(items))
        yield result


def checkpoint() -> None:
    """End a thread's task if its result is no longer awaited, as after Ctrl-C."""
    ended = _ended.get()
    if ended and ended.is_set():
        raise CancelledError


def run_refits(refit: Callable[[int], Out], count: int, name: str, remedy: str) -> Iterator[Out]:
    """Yield refit(0), refit(1) and so on up to `count`, while the progress bar counts them.

    The quickest of the first few sets the pace. If the whole run would pass the time limit at that
    pace, an EtdidError says so at once, with the work's `name` and the `remedy`.
    """
    timings: list[float] = []
    with _counting_refits(name, count) as advance:
        for number in range(count):
            started = time.perf_counter()
            result = refit(number)
            if len(timings) < _TIMED_REFITS and sum(timings) < _TIMED_SECONDS:
                timings.append(time.perf_counter() - started)
                if len(timings) == _TIMED_REFITS or sum(timings) >= _TIMED_SECONDS:
                    _check_pace(min(timings), count, name, remedy)
            advance(number + 1)
            yield result


def report_progress(stage: str, done: int, total: int) -> None:
    """Move the progress bar of a pass, unless that pass is a part of one refit among many."""
    work = _current.get()
    if work is not None and stage and not work.counts_refits:
        _move_bar(work, stage, done, total, "block")


def _map_on_threads(
    pool: ThreadPoolExecutor, ahead: int, function: Callable[[Item], Out], items: Sequence[Item]
) -> Iterator[Out]:
    """Yield the results in order. Only `ahead` tasks wait at a time, which bounds their memory."""
    pending: deque[Future[Out]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _check_pace(seconds: float, count: int, name: str, remedy: str) -> None:
    if seconds * count > limits.REFIT_SECONDS:
        raise EtdidError(
            f"{name}: {count:,} refits of {seconds:.2g} seconds each would take about "
            f"{seconds * count / 3600:,.1f} hours, and the limit is one hour. {remedy}"
        )


@contextmanager
def _counting_refits(stage: str, total: int) -> Iterator[Callable[[int], None]]:
    """Let the progress bar count refits. Yields a function that takes the number done so far."""
    work = _current.get()
    if work is None or work.counts_refits:
        yield lambda done: None
        return
    work.counts_refits = True
    try:
        yield lambda done: _move_bar(work, stage, done, total, "refit")
    finally:
        work.counts_refits = False


def _move_bar(work: _Work, stage: str, done: int, total: int, unit: str) -> None:
    """Show `done` of `total` on the bar, which is opened or restarted as needed."""
    if not _wants_bar(work):
        return
    if work.bar is None:
        from tqdm import tqdm

        work.bar = tqdm(total=total, desc=stage, unit=unit, leave=False)
    elif done <= work.bar.n or stage != work.bar.desc:
        work.bar.set_description_str(stage, refresh=False)
        work.bar.unit = unit
        work.bar.reset(total)
    work.bar.update(done - work.bar.n)


def _wants_bar(work: _Work) -> bool:
    """Return whether the user asked for a bar, or else is watching work that has proved long."""
    if work.progress is not None:
        return work.progress
    if time.monotonic() - work.started < _QUIET_SECONDS:
        return False
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _BlasLimit:
    """Holds BLAS to one thread while any fit runs, so that our threads have the cores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore: Callable[[], None] = lambda: None

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                limiter = _controller().limit(limits=1, user_api="blas")
                self._restore = limiter.restore_original_limits
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._restore()


one_blas_thread = _BlasLimit()


@cache
def _controller() -> "ThreadpoolController":
    """Return the handle on BLAS's threads, which is slow to make."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _keep_freed_memory() -> None:
    """Allocate and free one large array, so that the allocator holds on to freed memory.

    glibc keeps twice as much freed memory as the largest array that it has freed, up to 32 MB. With
    less, each thread would hand its temporaries back to the system, and fault them in again.
    """
    np.empty(32_000_000, dtype=np.uint8)

"""Run many refits: with a progress bar, and a prompt refusal if they would take hours.

Threads, the BLAS thread limit and the progress bar for one piece of work.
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
from etdid.errors import EtdidError

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController
    from tqdm import tqdm

Item = TypeVar("Item")
Out = TypeVar("Out")

_QUIET_SECONDS = 2.0
_MOST_THREADS = 8  # by default. Each needs its own working memory, and all share one interpreter.


@dataclass
class _Work:
    pool: ThreadPoolExecutor | None
    threads: int
    by_size: bool  # whether light work stays on one thread
    progress: bool | None
    started: float = field(default_factory=time.monotonic)
    bar: "tqdm | None" = None
    repeating: bool = False  # whether the bar counts refits, and not the blocks of each pass


_current: ContextVar[_Work | None] = ContextVar("etdid_work", default=None)
_ended: ContextVar[threading.Event | None] = ContextVar("etdid_ended", default=None)  # in a pool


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
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _keep_freed_memory() -> None:
    """glibc keeps twice as much freed memory as the largest array that it has freed, up to 32 MB.

    With less, each thread would hand its temporaries back to the system, and fault them in again.
    """
    np.empty(32_000_000, dtype=np.uint8)


@contextmanager
def working(n_jobs: int | None, progress: bool | None) -> Iterator[None]:
    """Provide threads and a progress bar to every `each` inside the block."""
    if _current.get() is not None:
        yield
        return
    threads = {None: min(_cores(), _MOST_THREADS), -1: _cores()}.get(n_jobs, n_jobs or 1)
    _keep_freed_memory()
    ended = threading.Event()
    pool = ThreadPoolExecutor(threads, "etdid", _ended.set, (ended,)) if threads > 1 else None
    work = _Work(pool, threads, n_jobs is None, progress)
    token = _current.set(work)
    try:
        with one_blas_thread:
            yield
    finally:
        _current.reset(token)
        ended.set()
        if pool:
            pool.shutdown(wait=False, cancel_futures=True)
        if work.bar is not None:
            work.bar.close()


def checkpoint() -> None:
    """End a thread's task if its result is no longer awaited, as after Ctrl-C."""
    if (ended := _ended.get()) and ended.is_set():
        raise CancelledError


def each(
    function: Callable[[Item], Out], items: Sequence[Item], stage: str = "", light: bool = False
) -> Iterator[Out]:
    """Yield function(item) in the items' order, so that no sum depends on the thread count.

    In `light` work threads would queue for the interpreter, so it gets them only on request.
    """
    work = _current.get()
    if work is None or work.pool is None or len(items) < 2 or (light and work.by_size):
        results: Iterator[Out] = map(function, items)
    else:
        results = _threaded(work.pool, work.threads + 2, function, items)
    for done, result in enumerate(results, 1):
        report(stage, done, len(items))
        yield result


def _threaded(
    pool: ThreadPoolExecutor, ahead: int, function: Callable[[Item], Out], items: Sequence[Item]
) -> Iterator[Out]:
    pending: deque[Future[Out]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


@contextmanager
def repeating(stage: str, total: int) -> Iterator[Callable[[int], None]]:
    """Let the progress bar count refits. Yields a function that takes the number done so far."""
    work = _current.get()
    if work is None or work.repeating:
        yield lambda done: None
        return
    work.repeating = True
    try:
        yield lambda done: _move_bar(work, stage, done, total, "refit")
    finally:
        work.repeating = False


def report(stage: str, done: int, total: int) -> None:
    """Move the progress bar of a pass, unless that pass is a part of one refit among many."""
    work = _current.get()
    if work is not None and stage and not work.repeating:
        _move_bar(work, stage, done, total, "block")


def _move_bar(work: _Work, stage: str, done: int, total: int, unit: str) -> None:
    """The bar opens once the work has proved long."""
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
    if work.progress is not None:
        return work.progress
    if time.monotonic() - work.started < _QUIET_SECONDS:
        return False
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


_TIMED_REFITS, _TIMED_SECONDS = 3, 1.0


def run_refits(refit: Callable[[int], Out], count: int, name: str, remedy: str) -> Iterator[Out]:
    """Yield refit(0), refit(1) and so on, up to `count`.

    The quickest of the first few sets the pace. If the whole run would pass the limit at that
    pace, the error says so, with the work's `name` and the `remedy`.
    """
    timings: list[float] = []
    with repeating(name, count) as advance:
        for number in range(count):
            started = time.perf_counter()
            result = refit(number)
            if len(timings) < _TIMED_REFITS and sum(timings) < _TIMED_SECONDS:
                timings.append(time.perf_counter() - started)
                if len(timings) == _TIMED_REFITS or sum(timings) >= _TIMED_SECONDS:
                    _check_pace(min(timings), count, name, remedy)
            advance(number + 1)
            yield result


def _check_pace(seconds: float, count: int, name: str, remedy: str) -> None:
    if seconds * count > limits.REFIT_SECONDS:
        raise EtdidError(
            f"{name}: {count:,} refits of {seconds:.2g} seconds each would take about "
            f"{seconds * count / 3600:,.1f} hours, and the limit is one hour. {remedy}"
        )

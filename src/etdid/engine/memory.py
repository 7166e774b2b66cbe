"""Turn any running out of memory into one error, which says what to change.

Every public call runs inside `explaining_memory`. Code that knows a better remedy opens another
such block further in. Only the outermost raises our error, so that the code in between, which may
take an `EtdidError` for a refused refit and go on, never sees one.
"""

import errno
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from etdid.errors import EtdidError

# What helps in any fit, and in any work on its results.
USUAL_REMEDY = (
    "Ask for fewer cells with window= or cells=, use fewer covariates, or pass n_jobs=1. If the "
    "data alone nearly fill the memory, pass them as a Dask frame."
)

_is_explained: ContextVar[bool] = ContextVar("etdid_memory_is_explained", default=False)


class OutOfMemory(EtdidError, MemoryError):
    """Memory ran out. It can be caught as either of its bases."""


@contextmanager
def explaining_memory(remedy: Callable[[], str] | None = None) -> Iterator[None]:
    """Raise `OutOfMemory` if memory runs out in the block, here or in a worker that it waits for.

    The error gives the `remedy` of the innermost block that has one, or else the usual one.
    """
    is_outermost = not _is_explained.get()
    token = _is_explained.set(True)
    try:
        yield
    except Exception as error:
        if not is_lack_of_memory(error):
            raise
        # The traceback would keep the failed call's arrays alive, and leave a notebook with no
        # room in which to try the remedy.
        traceback.clear_frames(error.__traceback__)
        if remedy and not hasattr(error, "etdid_remedy"):
            vars(error)["etdid_remedy"] = remedy()
        if not is_outermost:
            raise
        advice = getattr(error, "etdid_remedy", USUAL_REMEDY)
        raise OutOfMemory(f"Memory ran out. {advice}") from error
    finally:
        _is_explained.reset(token)


def is_lack_of_memory(error: BaseException | None) -> bool:
    """Return whether an error, or the one that caused it, is a way of saying that memory ran out.

    Not all are a `MemoryError`: a thread's stack and a library's code need memory too.
    """
    if error is None or isinstance(error, EtdidError):
        return False
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, RuntimeError) and "can't start new thread" in str(error))
        or (isinstance(error, ImportError) and "failed to map segment" in str(error))
        or is_lack_of_memory(error.__cause__)
    )

"""Settings of the whole process that a solve changes, and restores when it ends."""

import functools
import gc
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, so that its threads are found
from threadpoolctl import ThreadpoolController

_find_thread_pools = functools.cache(ThreadpoolController)


def limit_blas_threads() -> AbstractContextManager[Any]:
    """Keep every BLAS library to one thread, since the cores belong to the MPI ranks.

    The first call searches the loaded libraries, which takes a few milliseconds of the first solve's time.
    """
    return _find_thread_pools().limit(limits=1, user_api="blas")


@contextmanager
def pause_garbage_collector() -> Iterator[None]:
    """Freeing a mesh is collective, so the cycle collector must not pick its own moment on each rank."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()

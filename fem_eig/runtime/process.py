"""Settings of the whole process that a solve changes, and restores when it ends."""

import functools
import gc
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, so that its threads are found
from mpi4py import MPI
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


@contextmanager
def defer_interrupt() -> Iterator[Callable[[], bool]]:
    """Hold back the first Ctrl-C, so that the ranks can stop together. A second one stops a serial run.

    Yields:
        A function that says whether this rank has been interrupted.
    """
    usual, is_interrupted = signal.getsignal(signal.SIGINT), False

    def handle(*_: Any) -> None:
        nonlocal is_interrupted
        # mpirun may deliver one keystroke twice, and ends the job itself on a second.
        if is_interrupted and MPI.COMM_WORLD.size == 1:
            raise KeyboardInterrupt
        is_interrupted = True

    can_handle = threading.current_thread() is threading.main_thread() and callable(usual)
    if can_handle:
        signal.signal(signal.SIGINT, handle)
    try:
        yield lambda: is_interrupted
    finally:
        if can_handle:
            signal.signal(signal.SIGINT, usual)

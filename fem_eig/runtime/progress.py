"""The solve in progress: its clock, its history, its progress line and Ctrl-C."""

import gc
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, so that its threads are found
from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from fem_eig.runtime.parallel import Array, Comm, global_any
from fem_eig.runtime.stack import require_real_petsc

QUIET_SECONDS = 2.0
"""Runs shorter than this show no progress."""

_LOG_INTERVAL = 2.0


class Run:
    """One call of the package, however many methods it nests."""

    def __init__(self, comm: Comm, show_progress: bool) -> None:
        self.comm = comm
        self.history: list[dict[str, Any]] = []
        self.interrupted = False
        self._start = self._since = time.perf_counter()
        self._seconds: dict[str, float] = {}
        self._phases = ["other"]
        self._shows = show_progress and comm.rank == 0
        self._bar: Any = None
        self._logged = 0.0
        self._workspace = np.empty(0)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def seconds(self) -> dict[str, float]:
        """Rank 0's total so far, and its split by phase."""
        self._book()
        return self.comm.bcast({"total": self.elapsed, **self._seconds})

    def _book(self) -> None:
        now, name = time.perf_counter(), self._phases[-1]
        self._seconds[name] = self._seconds.get(name, 0.0) + now - self._since
        self._since = now

    def _show(self, text: str, fraction: float | None) -> None:
        if not self._shows or self.elapsed < QUIET_SECONDS:
            return
        if "ipykernel" in sys.modules or sys.stderr.isatty():
            if self._bar is None:
                self._bar = _progress_bar()
            self._bar.n = self._bar.n if fraction is None else min(max(fraction, 0.0), 1.0)
            self._bar.set_description_str(text)
        elif self.elapsed > self._logged + _LOG_INTERVAL:
            self._logged = self.elapsed
            print(f"[{self.elapsed:6.1f} s] {text}", file=sys.stderr, flush=True)


def _progress_bar() -> Any:
    from importlib.util import find_spec

    if "ipykernel" in sys.modules and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm.std import tqdm
    return tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}%|{bar}| {desc}")


_current: ContextVar[Run | None] = ContextVar("run", default=None)


_THREAD_POOLS = ThreadpoolController()


@contextmanager
def running(comm: Comm, show_progress: bool = True) -> Iterator[Run]:
    """Start a run, or join the one in progress."""
    run = _current.get()
    if run is not None:
        yield run
        return
    require_real_petsc()
    if comm.size > 1:
        # Freeing a mesh is collective, so the collector must not pick its own moment on each rank.
        collecting = gc.isenabled()
        gc.disable()
    run = Run(comm, show_progress)
    token = _current.set(run)
    try:
        with _THREAD_POOLS.limit(limits=1, user_api="blas"), _deferred_interrupt(run):
            yield run
        PETSc.garbage_cleanup(comm)
    finally:
        _current.reset(token)
        if run._bar is not None:
            run._bar.close()
        if comm.size > 1 and collecting:
            gc.enable()


@contextmanager
def _deferred_interrupt(run: Run) -> Iterator[None]:
    """Hold the first Ctrl-C until the ranks can stop together."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return

    def note(*_: Any) -> None:
        # mpirun may deliver one keystroke twice, and ends the job itself on a second.
        if run.interrupted and MPI.COMM_WORLD.size == 1:
            raise KeyboardInterrupt
        run.interrupted = True

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def current_run() -> Run:
    """The run in progress."""
    run = _current.get()
    assert run is not None, "only code under `running` may ask"
    return run


def workspace(rows: int, columns: int) -> Array:
    """Scratch rows that start on a cache line, valid until the next call.

    A run reuses them, since the system takes longer to hand out fresh pages than we take to fill them.
    """
    run, size = _current.get(), rows * columns
    memory = run._workspace if run is not None and len(run._workspace) >= size + 8 else np.empty(size + 8)
    if run is not None:
        run._workspace = memory
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(rows, columns)


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Book the body's time, less that of phases inside it, under a name. Also a decorator."""
    run = _current.get()
    if run is None:
        yield
        return
    run._book()
    run._phases.append(name)
    try:
        yield
    finally:
        run._book()
        run._phases.pop()


def report(text: str, fraction: float | None = None) -> None:
    """Show progress, and stop every rank here if any was interrupted. Collective."""
    run = _current.get()
    if run is not None:
        if global_any(run.comm, run.interrupted):
            raise KeyboardInterrupt
        PETSc.garbage_cleanup(run.comm)  # On several ranks, dropped matrices keep their memory until this.
        run._show(text, fraction)


def record(degree: int, dofs: int, sweeps: int, values: Sequence[float], **more: Any) -> None:
    """Add a finished step to the history."""
    run = _current.get()
    if run is not None:
        step = {"degree": int(degree), "dofs": int(dofs), "sweeps": int(sweeps)}
        seconds = run.comm.bcast(run.elapsed)
        run.history.append({**step, "values": [float(value) for value in values], "seconds": seconds, **more})

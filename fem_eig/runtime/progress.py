"""The run in progress: one call of the package, with its clock and its history.

It is kept in a context variable, so that any layer can time a phase or report a step without being handed
an object. Outside a run, `phase`, `report` and `record` do nothing.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_eig.runtime.communicators import FOR_A_SOLVE, require_communicators
from fem_eig.runtime.display import ProgressDisplay
from fem_eig.runtime.parallel import Array, Comm, global_any
from fem_eig.runtime.process import defer_interrupt, limit_blas_threads, pause_garbage_collector
from fem_eig.runtime.stack import require_real_petsc

QUIET_SECONDS = 2.0
"""Runs shorter than this show no progress: a bar would only flicker."""


class Run:
    """One call of the package, however many methods it nests.

    Attributes:
        comm: The ranks that take part.
        history: The finished steps; see `record`.
        cleanup: What is undone, last first, when the run ends.
    """

    def __init__(self, comm: Comm, show_progress: bool, cleanup: ExitStack) -> None:
        self._start = self._since = time.perf_counter()
        self.comm, self.cleanup = comm, cleanup
        self.history: list[dict[str, Any]] = []
        self._seconds: dict[str, float] = {}
        self._phases = ["other"]
        self._workspace = np.empty(0)
        self._is_interrupted = cleanup.enter_context(defer_interrupt())
        self._display = ProgressDisplay() if show_progress and comm.rank == 0 else None
        if self._display is not None:
            cleanup.callback(self._display.close)

    @property
    def elapsed(self) -> float:
        """The seconds since the run began, on this rank."""
        return time.perf_counter() - self._start

    def seconds(self) -> dict[str, float]:
        """Rank 0's time so far: "total", and its split by phase. Collective."""
        self._charge_phase()
        return self.comm.bcast({"total": self.elapsed, **self._seconds})

    def _charge_phase(self) -> None:
        """Add the time since the last call to the innermost phase."""
        now, name = time.perf_counter(), self._phases[-1]
        self._seconds[name] = self._seconds.get(name, 0.0) + now - self._since
        self._since = now


_current: ContextVar[Run | None] = ContextVar("run", default=None)


@contextmanager
def running(comm: Comm, show_progress: bool = True) -> Iterator[Run]:
    """Start a run, or join the one in progress. Collective.

    Args:
        comm: The ranks that take part.
        show_progress: Whether `report` shows anything. A run that is joined keeps its own choice.

    Raises:
        SolverError: If MPI has too few communicators left for the meshes of a solve.
    """
    if (run := _current.get()) is not None:
        yield run
        return
    require_real_petsc()
    with ExitStack() as settings:
        if comm.size > 1:
            settings.enter_context(pause_garbage_collector())
        with ExitStack() as cleanup:
            run = Run(comm, show_progress, cleanup)
            cleanup.enter_context(limit_blas_threads())
            require_communicators(comm, FOR_A_SOLVE)
            cleanup.callback(_current.reset, _current.set(run))
            yield run
        PETSc.garbage_cleanup(comm)


def current_run() -> Run:
    """The run in progress. Only code under `running` may ask."""
    run = _current.get()
    assert run is not None, "no run is in progress"
    return run


def is_running() -> bool:
    """Whether a run is in progress."""
    return _current.get() is not None


def workspace(rows: int, columns: int) -> Array:
    """A C-ordered scratch array (rows, columns) that starts on a cache line, valid until the next call.

    A run reuses its memory, since the system takes longer to hand out fresh pages than we take to fill them.
    """
    run, size = _current.get(), rows * columns
    memory = run._workspace if run is not None and len(run._workspace) >= size + 8 else np.empty(size + 8)
    if run is not None:
        run._workspace = memory
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(rows, columns)


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Charge the body's time, less that of phases inside it, to `Spectrum.seconds[name]`.

    It also serves as a decorator. Not collective.
    """
    run = _current.get()
    if run is None:
        yield
        return
    run._charge_phase()
    run._phases.append(name)
    try:
        yield
    finally:
        run._charge_phase()
        run._phases.pop()


def report(text: str, fraction: float | None = None) -> None:
    """Show progress, and free the PETSc objects dropped since the last report. Collective.

    Args:
        text: What is being done.
        fraction: How much of the run is done, from 0 to 1, if that is known.

    Raises:
        KeyboardInterrupt: On every rank, if any has been interrupted.
    """
    run = _current.get()
    if run is not None:
        if global_any(run.comm, run._is_interrupted()):
            raise KeyboardInterrupt
        PETSc.garbage_cleanup(run.comm)
        if run._display is not None and run.elapsed >= QUIET_SECONDS:
            run._display.show(run.elapsed, text, fraction)


def record(degree: int, dofs: int, sweeps: int, values: Sequence[float], **more: Any) -> None:
    """Add a finished step to `Spectrum.history`. Collective.

    Args:
        degree: Of the step's space.
        dofs: Its dimension, boundary dofs included.
        sweeps: How many corrections the step took.
        values: The eigenvalues after it.
        more: Further entries, such as `errors`. JSON must be able to hold them.
    """
    run = _current.get()
    if run is not None:
        step = {"degree": int(degree), "dofs": int(dofs), "sweeps": int(sweeps)}
        seconds = run.comm.bcast(run.elapsed)
        run.history.append({**step, "values": [float(value) for value in values], "seconds": seconds, **more})

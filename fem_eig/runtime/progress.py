"""The run in progress: one call of the package, with its clock and its history.

It is kept in a context variable, so that any layer can time a phase or report a step without being handed
an object. Outside a run, `phase`, `report` and `record` do nothing.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_eig.runtime.communicators import FOR_A_SOLVE, require_communicators
from fem_eig.runtime.parallel import Array, Comm, global_any
from fem_eig.runtime.process import limit_blas_threads, pause_garbage_collector
from fem_eig.runtime.stack import require_real_petsc
from fem_eig.runtime.supervision import supervising
from fem_eig.runtime.watchdog import Text

KEEPING_SECONDS = 1.0
"""No result is saved along the way before this time: short runs pay nothing, and little can be lost."""


class Run:
    """One call of the package, however many methods it nests.

    Attributes:
        comm: The ranks that take part.
        history: The finished steps; see `record`.
        cleanup: What is undone, last first, when the run ends.
        supervisor: Its display and its signals.
    """

    def __init__(self, comm: Comm, show_progress: bool, cleanup: ExitStack) -> None:
        self._start = self._since = time.perf_counter()
        self.comm, self.cleanup = comm, cleanup
        self.history: list[dict[str, Any]] = []
        self._seconds: dict[str, float] = {}
        self._phases = ["other"]
        self._workspace = np.empty(0)
        self._offer: Callable[[], Any] | None = None
        self.supervisor = cleanup.enter_context(supervising(comm, show_progress))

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

    def _announce_phase(self) -> None:
        name = self._phases[-1]
        self.supervisor.watchdog.set(Text.PHASE, "" if name == "other" else f" ({name})")
        # Meshing makes new objects and calls nothing back from PETSc, and may wait minutes for gmsh.
        self.supervisor.can_unwind = name == "mesh"

    def _keep_offer(self) -> None:
        """Have the result on offer saved, once the run is long enough. Collective."""
        create, keep = self._offer, self.supervisor.keep
        if create is None or keep is None or not self.comm.bcast(self.elapsed >= KEEPING_SECONDS):
            return
        # The result is released at once, and must leave the scratch memory of the work in progress alone.
        self._offer, outer = None, (self.cleanup, self._workspace)
        try:
            with ExitStack() as self.cleanup, warnings.catch_warnings(action="ignore"), phase("checkpoint"):
                self._workspace = np.empty(0)
                keep(create)
        finally:
            self.cleanup, self._workspace = outer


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
        run._announce_phase()
        yield
    finally:
        run._charge_phase()
        run._phases.pop()
        run._announce_phase()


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
        run.supervisor.show(text, fraction)
        if global_any(run.comm, run.supervisor.signal is not None):
            run.supervisor.watchdog.hold(True)  # From here the run ends in order.
            raise KeyboardInterrupt
        PETSc.garbage_cleanup(run.comm)
        run._keep_offer()


def offer_result(create: Callable[[], Any]) -> None:
    """Say how to make the best result so far, for a command that may have to end at no notice. Collective.

    Args:
        create: Returns a `Spectrum`, and is collective. Only if someone keeps results is it called: once,
            now or in a later `report`, unless a newer offer has come by then. Its warnings are dropped.
    """
    run = _current.get()
    if run is not None and run.supervisor.keep is not None:
        run._offer = create
        run._keep_offer()


def record(degree: int, dofs: int, sweeps: int, values: Sequence[float], **more: Any) -> None:
    """Add a finished step to `Spectrum.history`, and to a log. Collective.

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
        errors = more.get("errors")
        accuracy = f", absolute errors up to {max(errors):.1e}" if errors else ""
        run.supervisor.log(f"step {len(run.history)} done: degree {degree}, {dofs} dofs{accuracy}")

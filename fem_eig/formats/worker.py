"""Running gmsh and meshio in a child process, where a bad file cannot crash, hang or print in ours."""

import contextlib
import os
import pickle
import selectors
import subprocess
import sys
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fem_eig.geometry.gmsh_model import missing_gmsh

_START_SECONDS = 120.0
"""For loading gmsh or meshio, which is slow from a cluster's shared disk."""
MESHING_SECONDS = 900.0
"""For one call of gmsh's mesher, which can loop for ever on a faulty shape."""


class WorkerError(Exception):
    """A call raised an error, crashed or took too long."""


class _Remote:
    """Stands for a module or function in the worker."""

    def __init__(self, worker: "Worker", name: str) -> None:
        self._worker, self._name = worker, name

    def __getattr__(self, attribute: str) -> "_Remote":
        return _Remote(self._worker, f"{self._name}.{attribute}")

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._worker.call(self._name, *arguments, **keywords)


class Worker:
    """A child process that lives as long as this object."""

    def __init__(self) -> None:
        self.seconds = _START_SECONDS
        """How long one call may take."""
        process: Any = subprocess.Popen(
            [sys.executable, "-P", "-X", "utf8", Path(__file__).with_name("server.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
        )
        self._process, self.close = process, weakref.finalize(self, _stop, process)
        pickle.dump([str(folder) for folder in sys.path], self._process.stdin)

    def call(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        """Call a function in the worker, by its module and name, and return its result."""
        try:
            pickle.dump((name, arguments, keywords), self._process.stdin)
            self._process.stdin.flush()
            with selectors.DefaultSelector() as selector:
                selector.register(self._process.stdout, selectors.EVENT_READ)
                if not selector.select(self.seconds):
                    raise WorkerError(f"no end after {self.seconds:.0f} seconds")
            result, error = pickle.load(self._process.stdout)
        except BaseException as failure:
            self.close()
            if isinstance(failure, OSError | EOFError | ValueError | pickle.UnpicklingError):
                raise WorkerError("the reader crashed or was told to exit") from None
            raise
        if error is not None:
            raise WorkerError(error)
        return result

    def fresh_gmsh(self) -> Any:
        """Return a proxy for the worker's gmsh module, with nothing loaded."""
        gmsh = _Remote(self, "gmsh")
        try:
            if gmsh.isInitialized():
                gmsh.finalize()
            gmsh.initialize(readConfigFiles=False, interruptible=False)
        except WorkerError as error:
            raise missing_gmsh(error) from None
        return gmsh

    def allow_for(self, data: bytes) -> None:
        """Set the time limit for parsing a file; some parsers loop for ever on one cut short."""
        self.seconds = 8 + 5e-6 * len(data)


def _stop(process: Any) -> None:
    process.kill()
    with contextlib.suppress(OSError):
        process.stdin.close()
    process.stdout.close()
    process.wait()


_idle: list[Worker] = []


@contextlib.contextmanager
def parser() -> Iterator[Worker]:
    """Lend a worker for one file. It is used again unless it failed: gmsh stays broken after an error."""
    try:
        worker = _idle.pop()
    except IndexError:
        worker = Worker()
    yield worker
    worker.seconds = _START_SECONDS
    _idle.append(worker)

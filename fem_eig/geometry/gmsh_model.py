"""Borrowing gmsh, which is one global state per process, and taking meshes out of it."""

import locale
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from fem_eig.runtime.parallel import Array

SIMPLEX_TYPES = {0: 15, 1: 1, 2: 2, 3: 4}
"""gmsh's element type for the first-order simplex of each dimension."""

# What a caller's session may have changed and our meshes depend on. Terminal first: it silences the rest.
_OPTIONS = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.Optimize": 1,
    "Mesh.OptimizeNetgen": 0,
    "Mesh.OptimizeThreshold": 0.3,
    "Mesh.RandomFactor": 1e-12,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Smoothing": 3,
    "Mesh.SubdivisionAlgorithm": 0,
}

_lock = threading.Lock()


def missing_gmsh(cause: object) -> ImportError:
    """Return the error for a gmsh that cannot be loaded."""
    return ImportError(
        f"This domain needs gmsh, which cannot be loaded ({cause}). Run `pip install gmsh`; on Debian and "
        "Ubuntu it also needs `apt install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1`."
    )


@contextmanager
def gmsh_model() -> Iterator[Any]:
    """Yield the gmsh module with a new, silent model. A caller's session is left as it was found."""
    try:
        import gmsh

        gmsh.isInitialized()
    except (ImportError, OSError, AttributeError) as error:
        raise missing_gmsh(error) from error
    with _lock, ExitStack() as undo:
        if gmsh.isInitialized():
            for name in _OPTIONS:
                undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            _initialize(gmsh)
            undo.callback(gmsh.finalize)
        for name, value in _OPTIONS.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("fem_eig")
        undo.callback(gmsh.model.remove)
        yield gmsh


def _initialize(gmsh: Any) -> None:
    """Start gmsh without its side effects on signals, the locale and the search paths."""
    language = locale.setlocale(locale.LC_ALL)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    locale.setlocale(locale.LC_ALL, language)
    # The PETSc inside gmsh resets these to their defaults, behind Python's back.
    for number in (signal.SIGHUP, signal.SIGQUIT, signal.SIGPIPE, signal.SIGTERM):
        handler = signal.getsignal(number)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(number, handler)
    for name in ("PATH", "PYTHONPATH"):
        if name in os.environ:
            os.putenv(name, os.environ[name])
        else:
            os.unsetenv(name)


class Nodes:
    """The nodes of gmsh's current mesh, whose tags may have gaps. `points` is (node, 3), in order of tag."""

    def __init__(self, gmsh: Any) -> None:
        self._gmsh = gmsh
        tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
        order = np.argsort(tags)
        self._tags = tags[order]
        self.points = coordinates.reshape(-1, 3)[order]

    def rows(self, tags: Array) -> Array:
        """Convert an array of node tags to rows of `points`."""
        return np.searchsorted(self._tags, tags)

    def simplices(self, dim: int, entity: int = -1) -> Array:
        """Return the linear simplices of an entity, or of all, as (simplex, dim + 1) rows of `points`."""
        tags = self._gmsh.model.mesh.getElementsByType(SIMPLEX_TYPES[dim], entity)[1]
        return self.rows(tags).reshape(-1, dim + 1)

"""Eigenvalues and modes of elliptic operators, to a stated tolerance, on FEniCSx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fem_eig.errors import AccuracyWarning, InputError, InputWarning, SolverError
from fem_eig.runtime.stack import require_stack

if TYPE_CHECKING:
    from fem_eig import methods
    from fem_eig.driver import solve
    from fem_eig.formats import read_mesh
    from fem_eig.geometry.box import box, radial
    from fem_eig.geometry.shapes import ball, polygon
    from fem_eig.problem.files import read_problem
    from fem_eig.problem.problem import Problem
    from fem_eig.spectrum import Spectrum, load

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "InputError",
    "InputWarning",
    "Problem",
    "SolverError",
    "Spectrum",
    "ball",
    "box",
    "load",
    "methods",
    "polygon",
    "radial",
    "read_mesh",
    "read_problem",
    "solve",
]

# Loaded on first use, so that `fem-eig --help` does not wait for DOLFINx and MPI.
_HOMES = {
    "Problem": "problem.problem",
    "Spectrum": "spectrum",
    "ball": "geometry.shapes",
    "box": "geometry.box",
    "load": "spectrum",
    "polygon": "geometry.shapes",
    "radial": "geometry.box",
    "read_mesh": "formats",
    "read_problem": "problem.files",
    "solve": "driver",
}

require_stack()


def __getattr__(name: str) -> Any:
    if name == "methods":
        return import_module("fem_eig.methods")
    if name in _HOMES:
        return getattr(import_module(f"fem_eig.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fem_eig' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""Our own entries."""

import gmsh  # noqa: F401 - imports are not timed

import fem_eig.driver
import fem_eig.geometry.shapes
from fem_eig import gallery
from fem_eig.problem.files import build_problem, read_tables

from mpi4py import MPI  # isort: skip


def solve(clock, problem, cells=None, **options):
    """A gallery problem."""
    path = gallery.path(problem)
    tables = read_tables(path, MPI.COMM_WORLD)
    if cells:
        tables["domain"]["cells"] = cells
    return _solve(clock, build_problem(tables, path.parent, MPI.COMM_WORLD), options)


def part(clock, path, **options):
    """The Dirichlet Laplacian in a CAD file."""
    return _solve(clock, fem_eig.Problem(fem_eig.read_mesh(path)), options)


def _solve(clock, problem, options):
    spectrum = fem_eig.solve(problem, **options, progress=False)
    clock.phases = {name: seconds for name, seconds in spectrum.seconds.items() if name != "total"}
    clock.extras = {
        "dofs": spectrum.dofs,
        "sweeps": spectrum.history[-1]["sweeps"],
        "degree": spectrum.history[-1]["degree"],
    }
    for name in ("errors", "lower", "upper"):
        if getattr(spectrum, name) is not None:
            clock.extras[name] = getattr(spectrum, name).tolist()
    assert spectrum.converged, spectrum.reason
    return spectrum.values

"""MPI's limited supply of communicators.

MPICH gives a process about 2,000. A DOLFINx mesh with a function space holds several, and DOLFINx ends the
process if it cannot get one. So the supply is checked before meshes are made.
"""

import contextlib
import gc

from mpi4py import MPI
from petsc4py import PETSc

from fem_eig.errors import SolverError
from fem_eig.runtime.parallel import Comm, global_any

FOR_A_MESH = 32
"""Enough for a mesh with all its entities, a few function spaces and their matrices."""

FOR_A_SOLVE = 4 * FOR_A_MESH
"""A solve holds a first, a previous, a current and a trial mesh."""

_lasting: list[Comm] = [MPI.COMM_WORLD, MPI.COMM_SELF]


def count_free_communicators(most: int) -> int:
    """How many more communicators this process can make, counted up to `most`. Not collective."""
    made: list[Comm] = []
    with contextlib.suppress(MPI.Exception):
        while len(made) < most:
            made.append(MPI.COMM_SELF.Dup())
    for each in made:
        each.Free()
    return len(made)


def require_communicators(comm: Comm, count: int = FOR_A_MESH) -> None:
    """Make sure that every rank can make `count` more communicators. Collective.

    Raises:
        SolverError: If some rank cannot, even after unreachable objects have been collected.
    """
    if global_any(comm, count_free_communicators(count) < count):
        gc.collect()
        PETSc.garbage_cleanup(comm)
        if global_any(comm, count_free_communicators(count) < count):
            raise SolverError(
                "MPI has run out of communicators. Every live DOLFINx mesh holds several, and so does each "
                "domain from read_mesh(), each subdomain, and each Spectrum whose `functions` were used. "
                "Keep fewer of those; `values`, `evaluate`, `plot` and `save` hold none."
            )


def lasting_communicator(comm: Comm) -> Comm:
    """A communicator of the same ranks that is never freed; one serves each group of ranks. Collective."""
    for known in _lasting:
        if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]

"""Running independent jobs side by side, on groups of ranks."""

import contextvars
from collections.abc import Callable, Sequence

from petsc4py import PETSc

from fem_eig.runtime.parallel import Comm, collective


def side_by_side[T](comm: Comm, jobs: Sequence[Callable[[Comm], T]]) -> list[T | None]:
    """Give each job a group of ranks. A rank gets the results of its group's jobs, and None for the rest."""
    groups = min(comm.size, len(jobs))
    own = comm.rank * groups // comm.size
    group = comm.Split(own)
    try:
        with collective(comm):
            # In an empty context, since reporting progress would wait for the ranks of other groups.
            return [
                contextvars.Context().run(job, group) if number % groups == own else None
                for number, job in enumerate(jobs)
            ]
    finally:
        PETSc.garbage_cleanup(group)
        group.Free()

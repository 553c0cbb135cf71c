"""Running independent jobs side by side, on groups of ranks."""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

from fem_eig.runtime.parallel import Comm, collective


def run_silently[T](job: Callable[..., T], *arguments: Any) -> T:
    """Call job(*arguments) outside the run in progress, and return its result.

    This is for work on only some of the run's ranks: `report` would wait for the others.
    """
    return contextvars.Context().run(job, *arguments)


def run_in_groups[T](comm: Comm, jobs: Sequence[Callable[[Comm], T]]) -> list[T | None]:
    """Split the ranks evenly into groups, and deal the jobs out to them. Collective.

    Args:
        comm: All the ranks. An error in any job is raised on all of them.
        jobs: Functions of their group's communicator, which is freed afterwards.

    Returns:
        For each job, its result if this rank took part, and otherwise None.
    """
    groups = min(comm.size, len(jobs))
    own = comm.rank * groups // comm.size
    group = comm.Split(own)
    try:
        with collective(comm):
            return [run_silently(job, group) if i % groups == own else None for i, job in enumerate(jobs)]
    finally:
        PETSc.garbage_cleanup(group)
        group.Free()

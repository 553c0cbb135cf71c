"""Running independent jobs side by side, on groups of ranks."""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

from fem_eig.runtime.parallel import Comm, collective


def run_silently[T](job: Callable[..., T], *arguments: Any) -> T:
    """Run a job outside the run in progress, whose reports would wait for ranks that have no part in it."""
    return contextvars.Context().run(job, *arguments)


def run_in_groups[T](comm: Comm, jobs: Sequence[Callable[[Comm], T]]) -> list[T | None]:
    """Give each job a group of ranks. A rank gets the results of its group's jobs, and None for the rest."""
    groups = min(comm.size, len(jobs))
    own = comm.rank * groups // comm.size
    group = comm.Split(own)
    try:
        with collective(comm):
            return [run_silently(job, group) if i % groups == own else None for i, job in enumerate(jobs)]
    finally:
        PETSc.garbage_cleanup(group)
        group.Free()

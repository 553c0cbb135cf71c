"""What the command prints, once whatever the number of ranks, and the statuses that it ends with."""

import os
import sys
from typing import Any

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3

NO_RESULT = "fem-eig: interrupted, with no result to show."


def is_first_rank() -> bool:
    """Tell whether this is rank 0. Before MPI is loaded, the launcher's variables say."""
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))


def print_once(text: str, stream: Any = None) -> None:
    """Print on rank 0, by default to standard output."""
    if is_first_rank():
        print(text, file=stream or sys.stdout, flush=True)


def abandon_output() -> None:
    """Drop what standard output could not take, which Python would try to write again as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

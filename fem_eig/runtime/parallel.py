"""Small reductions of NumPy arrays, and errors that reach every rank.

Every function here but `local_range` is collective, and gives each rank the result.
"""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

type Array = np.ndarray[Any, np.dtype[Any]]
type Comm = MPI.Intracomm


@contextmanager
def collective(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the body raises on any; the lowest such rank's error wins.

    The body must not communicate, since a rank that has failed would leave the others waiting in it.
    """
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_make_picklable(error) if comm.rank == first else None, first)
        raise error if error is not None and comm.rank == first else shared


def _make_picklable(error: Exception | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run the action on rank 0, and give every rank its (small) result or its error."""
    with collective(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def warn(comm: Comm, message: str, category: type[Warning]) -> None:
    """Warn once, whatever the number of ranks. Collective, since a filter may make it an error."""
    on_root(comm, lambda: warnings.warn(message, category, stacklevel=5))


def allreduce(comm: Comm, values: Any, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce an array of floats, of the same shape on every rank, entry by entry. Returns a new array."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def global_max(comm: Comm, values: Array) -> float:
    """The largest entry on any rank; minus infinity if there is none."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def global_min(comm: Comm, values: Array) -> float:
    """The smallest entry on any rank; infinity if there is none."""
    return comm.allreduce(float(np.min(values, initial=np.inf)), MPI.MIN)


def global_any(comm: Comm, flags: Any) -> bool:
    """Whether a flag is set on any rank."""
    return comm.allreduce(bool(np.any(flags)), MPI.LOR)


def exscan(comm: Comm, count: int) -> int:
    """The sum of `count` over the lower ranks."""
    return comm.exscan(int(count)) or 0


def local_range(comm: Comm, count: int) -> range:
    """This rank's even share of the numbers below `count`."""
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def allgather(comm: Comm, rows: Array) -> Array:
    """Concatenate all ranks' arrays along the first axis, in rank order. For few rows only."""
    return np.concatenate(comm.allgather(rows))

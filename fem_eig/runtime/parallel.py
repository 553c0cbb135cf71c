"""Small collective operations on NumPy arrays, and errors that reach every rank."""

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
    """Raise on every rank what the body raises on any. The body must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(error) if comm.rank == first else None, first)
        raise error if error is not None and comm.rank == first else shared


def _portable(error: Exception | None) -> Any:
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


def total(comm: Comm, values: Any, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce an array over the ranks."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def largest(comm: Comm, values: Array) -> float:
    """The largest entry on any rank; minus infinity if there is none."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def smallest(comm: Comm, values: Array) -> float:
    """The smallest entry on any rank; infinity if there is none."""
    return comm.allreduce(float(np.min(values, initial=np.inf)), MPI.MIN)


def anywhere(comm: Comm, flags: Any) -> bool:
    """Whether a flag is set on any rank."""
    return comm.allreduce(bool(np.any(flags)), MPI.LOR)


def offset(comm: Comm, count: int) -> int:
    """The sum of `count` over the lower ranks."""
    return comm.exscan(int(count)) or 0


def everyones(comm: Comm, rows: Array) -> Array:
    """The rows of all ranks, on all ranks. For few rows only."""
    return np.concatenate(comm.allgather(rows))


def fetch(comm: Comm, wanted: Array, *arrays: Array) -> list[Array]:
    """Rows of arrays that are spread over the ranks in rank order, by their global row numbers."""
    if comm.size == 1:
        return [array[wanted] for array in arrays]
    starts = np.cumsum([0, *comm.allgather(len(arrays[0]))])
    owners = np.searchsorted(starts, wanted, side="right") - 1
    remote = np.flatnonzero(owners != comm.rank)
    remote = remote[np.argsort(owners[remote], kind="stable")]
    asks = np.bincount(owners[remote], minlength=comm.size)
    answers = np.array(comm.alltoall(asks.tolist()))
    asked = _exchange(comm, wanted[remote].astype(np.int64), asks, answers) - starts[comm.rank]
    results = []
    for array in arrays:
        if len(array):
            result = array.take(wanted - starts[comm.rank], axis=0, mode="clip")
        else:
            result = np.empty((len(wanted), *array.shape[1:]), array.dtype)
        result[remote] = _exchange(comm, array[asked], answers, asks)
        results.append(result)
    return results


def look_up(comm: Comm, wanted: Array, keys: Array, rows: Array) -> Array:
    """The rows for some keys, or zero. Each rank holds rows for keys that ascend through the ranks."""
    lasts = np.maximum.accumulate(comm.allgather(int(keys[-1]) if len(keys) else -1))
    owners = np.searchsorted(lasts, wanted).clip(max=comm.size - 1)
    order = np.argsort(owners, kind="stable")
    asks = np.bincount(owners, minlength=comm.size)
    answers = np.array(comm.alltoall(asks.tolist()))
    asked = _exchange(comm, wanted[order].astype(np.int64), asks, answers)
    found, held = np.zeros((len(asked), *rows.shape[1:])), np.isin(asked, keys)
    found[held] = rows[np.searchsorted(keys, asked[held])]
    return _exchange(comm, found, answers, asks)[np.argsort(order)]


def _exchange(comm: Comm, rows: Array, sends: Array, receives: Array) -> Array:
    width = int(np.prod(rows.shape[1:]))
    received = np.empty((receives.sum(), *rows.shape[1:]), rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), sends * width], [received, receives * width])
    return received


def with_ghosts(index_map: Any, owned: Array) -> Array:
    """Values on the owned entities, followed by those on the ghosts."""
    (ghosts,) = fetch(index_map.comm, np.asarray(index_map.ghosts), owned)
    return np.concatenate([owned, ghosts])


def sum_at(index_map: Any, entities: Array, values: Any = None) -> Array:
    """Add values (default: 1) at local entity numbers, over all ranks. Ghosts get the sum too."""
    weights = None if values is None else np.broadcast_to(values, entities.shape).ravel()
    sums = np.bincount(entities.ravel(), weights, index_map.size_local + index_map.num_ghosts).astype(float)
    return _reduced(index_map, sums, np.add)


def sum_rows_at(index_map: Any, entities: Array, rows: Array) -> Array:
    """As `sum_at`, adding row i of values at each of the entities in row i."""
    sums = np.zeros((index_map.size_local + index_map.num_ghosts, rows.shape[1]))
    for column in entities.T:
        np.add.at(sums, column, rows)
    return _reduced(index_map, sums, np.add)


def _reduced(index_map: Any, values: Array, operation: np.ufunc) -> Array:
    """Combine the ghosts' values into their owners', and send the results back."""
    comm, owned = index_map.comm, index_map.size_local
    if comm.size == 1:
        return values
    order = np.argsort(index_map.owners, kind="stable")
    sends = np.bincount(index_map.owners, minlength=comm.size)
    receives = np.array(comm.alltoall(sends.tolist()))
    targets = _exchange(comm, index_map.ghosts[order], sends, receives) - index_map.local_range[0]
    operation.at(values, targets, _exchange(comm, values[owned:][order], sends, receives))
    values[owned + order] = _exchange(comm, values[targets], receives, sends)
    return values


def max_at(index_map: Any, entities: Array, values: Any) -> Array:
    """As `sum_at`, for the maximum; minus infinity where no value falls."""
    maxima = np.full(index_map.size_local + index_map.num_ghosts, -np.inf)
    np.maximum.at(
        maxima, entities.ravel(), np.broadcast_to(np.asarray(values, float), entities.shape).ravel()
    )
    return _reduced(index_map, maxima, np.maximum)

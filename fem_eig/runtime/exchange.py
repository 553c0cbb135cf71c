"""Passing rows of NumPy arrays between the ranks that hold them and the ranks that need them.

Everything here is collective. A row is an entry on an array's first axis; the other axes and the dtype must
be the same on every rank, also on one that has no rows. An `index_map` is DOLFINx's.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_eig.runtime.parallel import Array, Comm, allgather, global_max

_SAMPLES = 32
"""The points that each rank offers for choosing the cuts of a sample sort. More would only even the load."""


class Route:
    """An all-to-all exchange that sends each row to a rank, and can bring an answer back for each.

    Args:
        comm: The ranks.
        destinations: (row,): the rank that each of this rank's rows goes to.
    """

    def __init__(self, comm: Comm, destinations: Array) -> None:
        self._comm, self._order = comm, np.argsort(destinations, kind="stable")
        self._sends = np.bincount(destinations, minlength=comm.size)
        self._receives = np.empty_like(self._sends)
        comm.Alltoall(self._sends, self._receives)

    def there(self, rows: Array) -> Array:
        """Send the rows. Returns those sent to this rank, ordered by their senders."""
        return self._exchange(rows[self._order], self._sends, self._receives)

    def back(self, answers: Array) -> Array:
        """For each row that this rank sent, the answer of the rank that got it."""
        returned = self._exchange(answers, self._receives, self._sends)
        result = np.empty_like(returned)
        result[self._order] = returned
        return result

    def _exchange(self, rows: Array, sends: Array, receives: Array) -> Array:
        width = int(np.prod(rows.shape[1:]))
        received = np.empty((receives.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sends * width], [received, receives * width])
        return received


def fetch(comm: Comm, wanted: Array, *arrays: Array) -> list[Array]:
    """Get rows of distributed arrays by their global numbers, which run through the ranks in order.

    Args:
        comm: The ranks.
        wanted: (n,): global row numbers, in any order and with any repeats.
        arrays: This rank's rows of each array; all have as many.

    Returns:
        For each array, the n rows.
    """
    if comm.size == 1:
        return [array[wanted] for array in arrays]
    starts = np.cumsum([0, *comm.allgather(len(arrays[0]))])
    owners = np.searchsorted(starts, wanted, side="right") - 1
    remote = np.flatnonzero(owners != comm.rank)
    route = Route(comm, owners[remote])
    asked = route.there(wanted[remote].astype(np.int64)) - starts[comm.rank]
    results = []
    for array in arrays:
        if len(array):
            result = array.take(wanted - starts[comm.rank], axis=0, mode="clip")
        else:
            result = np.empty((len(wanted), *array.shape[1:]), array.dtype)
        result[remote] = route.back(array[asked])
        results.append(result)
    return results


def match_points(comm: Comm, points: Array, others: Array, numbers: Array) -> tuple[Array, Array]:
    """For each point, the distance to its twin among all ranks' `others`, and that twin's number.

    Twins coincide but for rounding. A point that has none gets the distance to some other, or infinity.
    They meet on a rank chosen by their position, so that each rank sees only its share.

    Args:
        comm: The ranks.
        points: (n, gdim): this rank's points to be matched.
        others: (m, gdim): its candidates.
        numbers: (m,): an integer for each candidate.

    Returns:
        The distances (n,) and the numbers (n,).
    """
    # Generic, so that points on a side of a box still spread over the ranks.
    direction = np.array([1, np.sqrt(0.5), 1 / np.pi])[: points.shape[1]]
    places = np.sort(np.concatenate([points, others]) @ direction)
    samples = np.sort(allgather(comm, places[:: 1 + len(places) // _SAMPLES]))
    if not len(samples):
        return np.zeros(0), numbers
    cuts = samples[np.arange(1, comm.size) * len(samples) // comm.size]
    slack = 1e-10 * global_max(comm, np.abs(others))
    # Close to a cut, a twin may fall on either side of it.
    low, high = (np.searchsorted(cuts, others @ direction + side * slack) for side in (-1, 1))
    copies = np.repeat(np.arange(len(others)), high - low + 1)
    offered = Route(comm, low[copies] + np.arange(len(copies)) - np.searchsorted(copies, copies))
    asking = Route(comm, np.searchsorted(cuts, points @ direction))
    distances, nearest = KDTree(offered.there(others[copies])).query(asking.there(points))
    return asking.back(distances), asking.back(np.append(offered.there(numbers[copies]), -1)[nearest])


def with_ghosts(index_map: Any, owned: Array) -> Array:
    """Append to rows for the owned entities those for the ghosts, which their owners supply."""
    (ghosts,) = fetch(index_map.comm, np.asarray(index_map.ghosts), owned)
    return np.concatenate([owned, ghosts])


def sum_at(index_map: Any, entities: Array, values: Any = None) -> Array:
    """Add values at mesh entities or dofs, over all ranks.

    Args:
        index_map: Of the entities.
        entities: Local numbers, of any shape and with any repeats.
        values: What to add at each; it is broadcast to their shape. By default 1, which counts them.

    Returns:
        (owned + ghosts,): the sums. A ghost has the same as its owner.
    """
    weights = None if values is None else np.broadcast_to(values, entities.shape).ravel()
    sums = np.bincount(entities.ravel(), weights, index_map.size_local + index_map.num_ghosts).astype(float)
    return _reduce_ghosts(index_map, sums, np.add)


def sum_rows_at(index_map: Any, entities: Array, rows: Array) -> Array:
    """As `sum_at`, adding rows[i] at each of entities[i]. The shapes (n, k) and (n, m) give (entity, m)."""
    sums = np.zeros((index_map.size_local + index_map.num_ghosts, rows.shape[1]))
    for column in entities.T:
        np.add.at(sums, column, rows)
    return _reduce_ghosts(index_map, sums, np.add)


def max_at(index_map: Any, entities: Array, values: Any) -> Array:
    """As `sum_at`, for the maximum; minus infinity where no value falls."""
    maxima = np.full(index_map.size_local + index_map.num_ghosts, -np.inf)
    np.maximum.at(
        maxima, entities.ravel(), np.broadcast_to(np.asarray(values, float), entities.shape).ravel()
    )
    return _reduce_ghosts(index_map, maxima, np.maximum)


def _reduce_ghosts(index_map: Any, values: Array, operation: np.ufunc) -> Array:
    """Combine the ghosts' values into their owners', and send the results back."""
    comm, owned = index_map.comm, index_map.size_local
    if comm.size == 1:
        return values
    route = Route(comm, np.asarray(index_map.owners))
    targets = route.there(np.asarray(index_map.ghosts)) - index_map.local_range[0]
    operation.at(values, targets, route.there(values[owned:]))
    values[owned:] = route.back(values[targets])
    return values

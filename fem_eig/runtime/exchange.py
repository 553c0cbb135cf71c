"""Passing rows of NumPy arrays between the ranks that hold them and the ranks that need them."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_eig.runtime.parallel import Array, Comm, allgather, global_max

_SAMPLES = 32
"""From each rank, to cut space into even shares."""


class Route:
    """Sends each row to a rank, and brings an answer back for each. Collective."""

    def __init__(self, comm: Comm, destinations: Array) -> None:
        self._comm, self._order = comm, np.argsort(destinations, kind="stable")
        self._sends = np.bincount(destinations, minlength=comm.size)
        self._receives = np.empty_like(self._sends)
        comm.Alltoall(self._sends, self._receives)

    def there(self, rows: Array) -> Array:
        """The rows that were sent to this rank."""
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
    """Rows of arrays that are spread over the ranks in rank order, by their global row numbers."""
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


def look_up(comm: Comm, wanted: Array, keys: Array, rows: Array) -> Array:
    """The rows for some keys, or zero. Each rank holds rows for keys that ascend through the ranks."""
    lasts = np.maximum.accumulate(comm.allgather(int(keys[-1]) if len(keys) else -1))
    route = Route(comm, np.searchsorted(lasts, wanted).clip(max=comm.size - 1))
    asked = route.there(wanted.astype(np.int64))
    found, held = np.zeros((len(asked), *rows.shape[1:])), np.isin(asked, keys)
    found[held] = rows[np.searchsorted(keys, asked[held])]
    return route.back(found)


def match_points(comm: Comm, points: Array, others: Array, numbers: Array) -> tuple[Array, Array]:
    """For each point, the distance to its twin among all ranks' `others`, and that twin's number.

    Twins coincide but for rounding. A point that has none gets the distance to some other, or infinity.
    They meet on a rank chosen by their position, so that each rank sees only its share.
    """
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


def max_at(index_map: Any, entities: Array, values: Any) -> Array:
    """As `sum_at`, for the maximum; minus infinity where no value falls."""
    maxima = np.full(index_map.size_local + index_map.num_ghosts, -np.inf)
    np.maximum.at(
        maxima, entities.ravel(), np.broadcast_to(np.asarray(values, float), entities.shape).ravel()
    )
    return _reduced(index_map, maxima, np.maximum)


def _reduced(index_map: Any, values: Array, operation: np.ufunc) -> Array:
    """Combine the ghosts' values into their owners', and send the results back."""
    comm, owned = index_map.comm, index_map.size_local
    if comm.size == 1:
        return values
    route = Route(comm, np.asarray(index_map.owners))
    targets = route.there(np.asarray(index_map.ghosts)) - index_map.local_range[0]
    operation.at(values, targets, route.there(values[owned:]))
    values[owned:] = route.back(values[targets])
    return values

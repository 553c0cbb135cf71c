"""Incidence between cells and their vertices, edges and facets: in plain arrays, and in a Grid."""

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.runtime.exchange import max_at, sum_at
from fem_eig.runtime.parallel import Array


def entities_of(vertices: Array, dim: int) -> Array:
    """From cells (cell, vertex), return their entities' vertices, as (cell, local entity, dim + 1)."""
    return vertices[:, reference.entities(vertices.shape[1] - 1, dim)]


def identify(rows: Array) -> Array:
    """Number the vertex sets on the last axis from 0, equal sets alike."""
    flat = np.sort(rows.reshape(-1, rows.shape[-1]), axis=1)
    order = np.lexsort(flat.T)
    ordered = flat[order]
    numbers = np.zeros(len(flat), np.int64)
    numbers[order[1:]] = (ordered[1:] != ordered[:-1]).any(axis=1).cumsum()
    return numbers.reshape(rows.shape[:-1])


def look_up(rows: Array, keys: Array, values: Array, default: int) -> Array:
    """Find a value for each simplex by its set of vertices.

    Args:
        rows: (..., vertex), the simplices to look for.
        keys: (key, vertex), those that have values. Of several with the same vertices, the last counts.
        values: One for each key.
        default: For a simplex that is no key.
    """
    numbers = identify(np.concatenate([keys, rows.reshape(-1, rows.shape[-1])]))
    table = np.full(len(numbers), default)
    table[numbers[: len(keys)]] = values
    return table[numbers[len(keys) :]].reshape(rows.shape[:-1])


def cells_per_facet(vertices: Array) -> Array:
    """Count for each (cell, local facet) the cells that share it: 1 on the boundary."""
    numbers = identify(entities_of(vertices, vertices.shape[1] - 2))
    return np.bincount(numbers.ravel())[numbers]


def without_unused(points: Array, vertices: Array) -> tuple[Array, Array]:
    """Return only the points that the cells use, and the cells' vertices renumbered to match."""
    used, renumbered = np.unique(vertices, return_inverse=True)
    return points[used], renumbered.reshape(vertices.shape)


def any_at_entities(grid: Grid, flags: Array, dim: int = 0) -> Array:
    """Flag each (cell, local entity of dimension `dim`) that any cell sharing it flags. Collective.

    `flags` must broadcast to that shape.
    """
    numbers = grid.entities(dim)
    return sum_at(grid.index_map(dim), numbers[np.broadcast_to(flags, numbers.shape)])[numbers] > 0


def max_at_entities(grid: Grid, values: Array, dim: int = 0) -> Array:
    """Give each (cell, local entity of dimension `dim`) the maximum over the cells sharing it. Collective.

    `values` must broadcast to that shape.
    """
    numbers = grid.entities(dim)
    return max_at(grid.index_map(dim), numbers, values)[numbers]


def on_facets(tdim: int, facets: Array, dim: int) -> Array:
    """From flags by (cell, local facet), flag the (cell, local entity of dimension `dim`) on those facets."""
    opposite = reference.opposite_vertices(tdim)[:, None, None]
    return facets @ (reference.entities(tdim, dim)[None] != opposite).all(axis=2)

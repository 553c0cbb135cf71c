"""Parts of a mesh that touch in a vertex, or in 3-D along an edge, but share no facet there.

Such a contact has no width, so the parts of the open domain are separate. Continuous elements still share
an unknown there, which couples them: for a membrane by an amount that dies out only as 1 / log(1 / h), and
for a plate for ever.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, Lineage, build_grid, cells_of
from fem_eig.geometry.incidence import any_at_entities, identify, on_facets
from fem_eig.runtime.exchange import sum_at
from fem_eig.runtime.parallel import Array, allgather, exscan


def find_contacts(grid: Grid) -> Array:
    """Flag the (cell, vertex) at which the cells fall into parts that share no facet. Collective.

    Around a boundary vertex, the cells less the inner facets, plus in 3-D the inner edges, number 1 for
    each part. That is the Euler characteristic of an open disc.
    """
    tdim, vertices = grid.tdim, grid.entities(0)
    euler = np.ones(vertices.shape)
    for dim in range(1, tdim):
        numbers, is_outer = (
            grid.entities(dim),
            any_at_entities(grid, on_facets(tdim, grid.exterior, dim), dim),
        )
        shares = ~is_outer / sum_at(grid.index_map(dim), numbers)[numbers]
        euler += (-1) ** (tdim - dim) * shares @ np.eye(tdim + 1)[reference.entities(tdim, dim)].sum(axis=1)
    on_boundary = any_at_entities(grid, on_facets(tdim, grid.exterior, 0))
    return on_boundary & (sum_at(grid.index_map(0), vertices, euler)[vertices] > 1.5)


def separate_contacts(grid: Grid, contacts: Array) -> Grid:
    """The same cells, in which each part has its own copy of the flagged (cell, vertex). Collective."""
    comm, cells = grid.comm, cells_of(grid)
    cell, vertex = np.nonzero(contacts)
    shared, points = allgather(comm, cells.vertices[contacts]), allgather(comm, grid.corners()[contacts])
    # Two sectors at a vertex are of one part if they share a facet through it.
    facets = reference.entities(grid.tdim, grid.tdim - 1)
    through = np.array([facets[(facets == v).any(axis=1)] for v in range(grid.tdim + 1)])
    numbers = identify(allgather(comm, cells.vertices[cell[:, None, None], through[vertex]]))
    _, links = np.unique(numbers * (shared.max() + 1) + shared[:, None], return_inverse=True)
    incidence = sp.csr_array((np.ones(links.size), (np.arange(len(shared)).repeat(grid.tdim), links.ravel())))
    _, parts = connected_components(incidence @ incidence.T)
    # The first part keeps the vertex, and the last rank takes the copies.
    firsts = np.unique(parts, return_index=True)[1]
    is_copy = ~np.isin(firsts, np.unique(shared, return_index=True)[1])
    renumbered = np.where(is_copy, comm.allreduce(len(cells.points)) + is_copy.cumsum() - 1, shared[firsts])
    cells.vertices[contacts] = renumbered[parts][exscan(comm, len(cell)) :][: len(cell)]
    if comm.rank == comm.size - 1:
        cells.points = np.concatenate([cells.points, points[firsts[is_copy]]])
    corners = np.tile(reference.vertices(grid.tdim), (grid.num_cells, 1, 1))
    origin = Lineage(grid, exscan(comm, grid.num_cells) + np.arange(grid.num_cells), corners)
    return build_grid(comm, cells, partition=False, origin=origin)

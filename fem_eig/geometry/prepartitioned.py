"""Making a grid from cells that are partitioned already, in time proportional to their number.

DOLFINx's `create_mesh` finds the neighbours of every cell and reorders them. Children that follow their
parents' order, and the cells of a box, need neither. With `create_mesh` in its place, finding the lowest mode
of a cube of 32^3 boxes at degree 2 takes 1.4 times the CPU time on one rank.
"""

import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph, mesh

from fem_eig.geometry import reference
from fem_eig.geometry.grid import Cells, Grid, Lineage, curved_mesh
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Comm, exscan


def grid_in_place(comm: Comm, cells: Cells, origin: Lineage | None = None) -> Grid:
    """Make a grid whose cells keep their ranks and their order. Collective.

    Args:
        comm: The ranks.
        cells: This rank's cells, and the points that it owns. Each must be a vertex of one of those cells.
        origin: Where the cells lie in a coarser grid.
    """
    tdim, (owned, gdim) = cells.vertices.shape[1] - 1, cells.points.shape
    starts = np.cumsum([0, *comm.allgather(owned)])
    local = cells.vertices - starts[comm.rank]
    is_foreign = (local < 0) | (local >= owned)
    ghosts, places = np.unique(cells.vertices[is_foreign].astype(np.int64), return_inverse=True)
    local[is_foreign] = owned + places
    local = np.ascontiguousarray(local, np.int32)
    owners = (np.searchsorted(starts, ghosts, side="right") - 1).astype(np.int32)
    vertex_map = common.IndexMap(comm, owned, ghosts, owners, 1)

    element = reference.ufl_lagrange(tdim, 1, (gdim,))
    topology = cpp.mesh.Topology(
        mesh.to_type(reference.CELL_TYPES[tdim].name),
        vertex_map,
        common.IndexMap(comm, len(local)),
        graph.adjacencylist(local)._cpp_object,
        exscan(comm, len(local)) + np.arange(len(local), dtype=np.int64),
    )
    geometry = cpp.mesh.Geometry_float64(
        vertex_map,
        local,
        fem.coordinate_element(element.basix_element)._cpp_object,
        np.concatenate([cells.points, *fetch(comm, ghosts, cells.points)]),
        np.concatenate([starts[comm.rank] + np.arange(owned), ghosts]),
    )
    msh = mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
    if cells.nodes is not None:
        msh = curved_mesh(msh, cells.nodes)
    return Grid(comm, msh, cells.cell_labels, cells.facet_labels, cells.misfit, origin)

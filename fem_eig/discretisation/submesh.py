"""Some cells of a mesh as a DOLFINx mesh of their own, and spaces and Functions restricted to it.

`dolfinx.mesh.create_submesh` gives the same mesh, but always on the parent's communicator, and it first finds
all the parent's edges and faces. Here topology, geometry and dofmaps are the parent's own, renumbered.
"""

import dataclasses
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

from fem_eig.geometry.grid import Grid
from fem_eig.runtime.parallel import Array, Comm


def compress(numbers: Array, bound: int) -> tuple[Array, Array]:
    """Do `np.unique(numbers, return_inverse=True)` without sorting, for numbers below `bound`.

    A number of -1 is left out, and stays -1 in the inverse.
    """
    is_used = np.zeros(bound + 1, bool)
    is_used[numbers] = True
    used = np.flatnonzero(is_used[:-1])
    new = np.empty(bound + 1, np.int32)
    new[used], new[-1] = np.arange(len(used)), -1
    return used, new.take(numbers)


def unrolled_dofs(V: Any, cells: Array | slice) -> Array:
    """Return (cell, dof): the places in a Function's array, with a node's components side by side."""
    nodes, size = V.dofmap.list[cells], V.dofmap.bs
    if size == 1:
        return nodes
    return (size * nodes[:, :, None] + np.arange(size, dtype=np.int32)).reshape(-1, size * nodes.shape[1])


class Submesh:
    """A DOLFINx mesh of some cells of a parent. Each cell keeps its rank and the order of its vertices.

    Making one is collective on `comm`. It holds several of MPI's few communicators, so keep it briefly.

    Args:
        parent: The whole mesh.
        cells: Ascending numbers of this rank's cells in the parent.
        comm: The parent's communicator for a distributed submesh, or one of this rank alone.

    Attributes:
        grid: The submesh with its cells' labels. Facets on the cut are still labelled as interior.
        cells: For each of this rank's cells of the submesh, its number in the parent.
    """

    def __init__(self, parent: Grid, cells: Array, comm: Comm) -> None:
        self.cells, self.comm, whole = cells.astype(np.int32), comm, parent.msh
        vertex_map, _, cell_vertices = self._restrict(parent.index_map(0), parent.entities(0))
        node_map, nodes, cell_nodes = self._restrict(whole.geometry.index_map(), whole.geometry.dofmaps[0])
        topology = cpp.mesh.Topology(
            whole.topology.cell_type,
            vertex_map,
            cpp.common.IndexMap(comm, len(cells)),
            cpp.graph.AdjacencyList_int32(cell_vertices),
            None,
        )
        element, x = whole.geometry.cmaps[0]._cpp_object, whole.geometry.x[nodes, : parent.gdim]
        geometry = cpp.mesh.Geometry_float64(node_map, cell_nodes, element, x, nodes.astype(np.int64))
        domain = ufl.Mesh(whole.ufl_domain().ufl_coordinate_element())
        self.grid = dataclasses.replace(
            parent,
            comm=comm,
            msh=mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), domain),
            cell_labels=parent.cell_labels[cells],
            facet_labels=parent.facet_labels.take(cells, axis=0),
            origin=None,
        )
        self.grid.volumes = parent.volumes[cells]

    def _restrict(self, index_map: Any, table: Array) -> tuple[Any, Array, Array]:
        """Restrict a numbering of vertices, nodes or dofs, which `table` lists by (cell of the parent, i).

        Returns:
            The submesh's index map, the parent's local number for each of its own, and its table.
        """
        size = index_map.size_local + index_map.num_ghosts
        used, table = compress(table.take(self.cells, axis=0), size)
        if self.comm.size == 1:
            return cpp.common.IndexMap(self.comm, len(used)), used, table
        restricted, in_parent = cpp.common.create_sub_index_map(index_map, used.astype(np.int32), True)
        return restricted, in_parent, np.argsort(in_parent).astype(np.int32)[table]

    def restrict_space(self, V: Any) -> Any:
        """Return the function space on the submesh with the element of the parent's space V. Collective."""
        msh, dofmap = self.grid.msh, V.dofmap
        if V.component():  # Its dofs are scattered among those of a mixed space.
            return fem.functionspace(msh, V.ufl_element())
        index_map, _, cell_dofs = self._restrict(dofmap.index_map, dofmap.list)
        restricted = cpp.fem.DofMap(
            dofmap.dof_layout,
            index_map,
            dofmap.index_map_bs,
            cpp.graph.AdjacencyList_int32(cell_dofs),
            dofmap.bs,
        )
        space = cpp.fem.FunctionSpace_float64(msh._cpp_object, V.element._cpp_object, restricted)
        return fem.FunctionSpace(msh, V.ufl_element(), space)

    def restrict_function(self, function: Any) -> Any:
        """Return a copy on the submesh of a Function on the parent. Collective."""
        V, own = function.function_space, np.arange(len(self.cells), dtype=np.int32)
        copy = fem.Function(self.restrict_space(V), dtype=function.dtype)
        if V.element.needs_dof_transformations:  # Its dofs depend on how each mesh orients its edges.
            copy.interpolate(function, self.cells, own)
        else:
            copy.x.array[unrolled_dofs(copy.function_space, own)] = function.x.array[
                unrolled_dofs(V, self.cells)
            ]
        return copy

    def restrict_entities(self, entities: Array, width: int) -> Array:
        """Keep and renumber the integration entities that lie in the submesh.

        Args:
            entities: Flattened rows that start with a cell of the parent, as DOLFINx takes them.
            width: The length of a row: 1 for cells, 2 for (cell, local facet).
        """
        rows = np.array(entities, np.int32).reshape(-1, width)
        rows = rows[np.isin(rows[:, 0], self.cells)]
        rows[:, 0] = np.searchsorted(self.cells, rows[:, 0])
        return rows.ravel()

"""Some cells of a mesh as a DOLFINx mesh of their own, and spaces and Functions restricted to it."""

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
        self.parent, self.cells, self.comm = parent, cells.astype(np.int32), comm
        if comm.size > 1:
            msh = mesh.create_submesh(parent.msh, parent.tdim, self.cells)[0]
        else:
            msh = self._create_serial_mesh()
        labels = {"cell_labels": parent.cell_labels[cells], "facet_labels": parent.facet_labels[cells]}
        self.grid = dataclasses.replace(parent, comm=comm, msh=msh, origin=None, **labels)
        self.grid.volumes = parent.volumes[cells]

    def _create_serial_mesh(self) -> mesh.Mesh:
        # `create_submesh` would be collective on the parent, and `create_mesh` finds the topology anew.
        msh, comm, cells = self.parent.msh, self.comm, self.cells
        vertices, cell_vertices = compress(self.parent.entities(0)[cells], _size(msh.topology.index_map(0)))
        nodes, cell_nodes = compress(msh.geometry.dofmaps[0][cells], len(msh.geometry.x))
        topology = cpp.mesh.Topology(
            msh.topology.cell_type,
            cpp.common.IndexMap(comm, len(vertices)),
            cpp.common.IndexMap(comm, len(cells)),
            cpp.graph.AdjacencyList_int32(cell_vertices),
            cells.astype(np.int64),
        )
        geometry = cpp.mesh.Geometry_float64(
            cpp.common.IndexMap(comm, len(nodes)),
            cell_nodes,
            msh.geometry.cmaps[0]._cpp_object,
            msh.geometry.x[nodes, : self.parent.gdim],
            nodes,
        )
        domain = ufl.Mesh(msh.ufl_domain().ufl_coordinate_element())
        return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), domain)

    def restrict_space(self, V: Any) -> Any:
        """Return the function space on the submesh with the element of the parent's space V. Collective."""
        msh, dofmap = self.grid.msh, V.dofmap
        if self.comm.size > 1 or V.component():
            return fem.functionspace(msh, V.ufl_element())
        # Renumbering the parent's dofs spares finding the submesh's edges and faces.
        dofs, cell_dofs = compress(dofmap.list[self.cells], _size(dofmap.index_map))
        restricted = cpp.fem.DofMap(
            dofmap.dof_layout,
            cpp.common.IndexMap(self.comm, len(dofs)),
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


def _size(index_map: Any) -> int:
    return index_map.size_local + index_map.num_ghosts

"""Nodal interpolation into a finer space: a higher degree, a refined mesh or both.

Row i of the matrix holds the coarse basis functions' values at the node of fine unknown i. It is real, acts
on each component alone, and is exact where the spaces are nested.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from fem_eig.discretisation import kernels
from fem_eig.discretisation.matrices import Mat, from_rows, ragged_rows
from fem_eig.geometry import reference
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase

if TYPE_CHECKING:
    from fem_eig.discretisation.space import Space


def prolongation(coarse: "Space", fine: "Space") -> Mat:
    """Return the matrix from a Lagrange space's unknowns to those of a finer space. Collective.

    The fine grid is the coarse one, or descends from it.
    """
    return _interpolation_matrix(coarse.V, coarse.numbering[coarse.cell_dofs], coarse.local_size, fine)


def interpolate(functions: list[Any], fine: "Space") -> Array:
    """Interpolate DOLFINx Functions into a space. Collective.

    Args:
        functions: Of one Lagrange space with the same value shape, on the fine grid or an ancestor of it.
        fine: The space.

    Returns:
        A block (unknown, function) of the space's scalar type.
    """
    V = functions[0].function_space
    index_map, size = V.dofmap.index_map, V.dofmap.bs
    nodes = V.dofmap.list[: V.mesh.topology.index_map(fine.grid.tdim).size_local]
    numbers = index_map.local_to_global(np.ascontiguousarray(nodes).ravel()).reshape(*nodes.shape, 1)
    columns = (size * numbers + np.arange(size)).reshape(len(nodes), size * nodes.shape[1])
    X: Array = np.array([f.x.array[: size * index_map.size_local] for f in functions], fine.scalar_type).T
    matrix = _interpolation_matrix(V, columns, len(X), fine)
    block = np.empty((fine.local_size, len(functions)), X.dtype, order="F")
    kernels.apply_to_parts(lambda x, y: kernels.multiply([matrix], x, [y]), X, block)
    return block


@phase("transfer")
def _interpolation_matrix(V: Any, cell_columns: Array, local_columns: int, fine: "Space") -> Mat:
    """`cell_columns` is (coarse cell, dof): the global column, or -1. This rank owns `local_columns`."""
    element, points, size = V.ufl_element().basix_element, fine.element.points, V.dofmap.bs
    cells, places = fine.homes
    nodes, components = np.divmod(places, size)
    if V.mesh._cpp_object is fine.grid.msh._cpp_object:
        columns, values = cell_columns[cells], reference.basis(element, points)[nodes]
    else:
        lineage = fine.grid.descent_from(V.mesh)
        assert lineage is not None, "the spaces must be nested"
        (columns,) = fetch(fine.comm, lineage.cells[cells], cell_columns)
        values, weights = np.empty((len(cells), element.dim)), reference.barycentric(points)
        for rows in chunks(len(cells), element.dim):
            X = np.einsum("nv,nvd->nd", weights[nodes[rows]], lineage.corners[cells[rows]])
            values[rows] = reference.basis(element, X)
    if size > 1:
        columns = columns.reshape(*values.shape, size)[np.arange(len(cells)), :, components]
    width = fine.comm.allreduce(local_columns)
    return from_rows(fine.comm, ragged_rows(columns, values, width), local_columns)

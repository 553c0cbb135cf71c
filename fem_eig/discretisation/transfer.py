"""Interpolation into a finer space: a higher degree, a refined mesh or both."""

from typing import Any

import numpy as np

from fem_eig.discretisation.matrices import Mat, from_rows, ragged_rows
from fem_eig.discretisation.space import Space
from fem_eig.geometry import reference
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase


def prolongation(coarse: Space, fine: Space) -> Mat:
    """The matrix from the coarse unknowns to the fine ones. The fine grid is, or refines, the coarse."""
    return _interpolation(coarse.V, coarse.numbering[coarse.cell_dofs], coarse.local_size, fine)


def interpolate(functions: list[Any], fine: Space) -> Array:
    """Functions of one Lagrange space, on the fine grid or an ancestor of it, as a block."""
    V = functions[0].function_space
    index_map, tdim = V.dofmap.index_map, fine.grid.tdim
    cell_dofs = V.dofmap.list[: V.mesh.topology.index_map(tdim).size_local]
    numbers = index_map.local_to_global(np.ascontiguousarray(cell_dofs).ravel()).reshape(cell_dofs.shape)
    matrix = _interpolation(V, numbers, index_map.size_local, fine)
    x, y = matrix.createVecs()
    block = np.empty((fine.local_size, len(functions)), order="F")
    for column, function in enumerate(functions):
        x.array[:] = function.x.array[: index_map.size_local]
        matrix.mult(x, y)
        block[:, column] = y.array
    return block


@phase("transfer")
def _interpolation(V: Any, cell_columns: Array, local_columns: int, fine: Space) -> Mat:
    element, nodes = V.ufl_element().basix_element, fine.element.points
    cells, places = fine.homes
    if V.mesh._cpp_object is fine.grid.msh._cpp_object:
        columns, values = cell_columns[cells], reference.basis(element, nodes)[places]
    else:
        lineage = fine.grid.descent_from(V.mesh)
        assert lineage is not None, "the spaces must be nested"
        (columns,) = fetch(fine.comm, lineage.cells[cells], cell_columns)
        values = np.empty(columns.shape)
        for rows in chunks(len(cells), element.dim):
            X = np.einsum(
                "nv,nvd->nd", reference.barycentric(nodes)[places[rows]], lineage.corners[cells[rows]]
            )
            values[rows] = reference.basis(element, X)
    return from_rows(
        fine.comm, ragged_rows(columns, values, fine.comm.allreduce(local_columns)), local_columns
    )

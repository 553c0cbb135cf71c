"""Meshes and modes as plain arrays, from which DOLFINx's objects can be made again.

Arrays hold no MPI communicators, so any number of results can be kept; see `runtime/communicators.py`.
"""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_eig.geometry.grid import Grid, Lineage, cells_of
from fem_eig.geometry.prepartitioned import grid_in_place
from fem_eig.runtime.communicators import lasting_communicator
from fem_eig.runtime.parallel import Array, Comm, global_any


class StoredGrid:
    """This rank's cells of a grid, and where they lie in its oldest ancestor. Make one with `store_grid`.

    It refers weakly to the DOLFINx mesh. While anything else keeps that mesh alive, such as the user who
    gave it or a Function on it, the restored grid has that very mesh.
    """

    def __init__(self, grid: Grid) -> None:
        self._comms = grid.comm, lasting_communicator(grid.comm)
        self._mesh = weakref.ref(grid.msh)
        self.cells = cells_of(grid)
        # A coefficient may be a Function on the oldest mesh, and a solve with `start=` must carry it over.
        oldest = grid
        while oldest.origin is not None:
            oldest = oldest.origin.parent
        lineage = grid.descent_from(oldest.msh)
        self._origin = None if lineage is None else (store_grid(oldest), lineage.cells, lineage.corners)

    @property
    def comm(self) -> Comm:
        """The grid's communicator or, if the user has freed that, one of the same ranks."""
        return self._comms[self._comms[0] == MPI.COMM_NULL]

    def restore(self) -> Grid:
        """The grid, with each rank's cells and each cell's vertices in their old order. Collective."""
        grid = self._on_live_mesh()
        if grid is None:
            grid = grid_in_place(self.comm, self.cells)
            self._mesh, _stored[grid] = weakref.ref(grid.msh), self
        if self._origin is not None and (oldest := self._origin[0]._on_live_mesh()) is not None:
            grid.origin = Lineage(oldest, *self._origin[1:])
        return grid

    def _on_live_mesh(self) -> Grid | None:
        msh = self._mesh()
        if global_any(self.comm, msh is None):
            return None
        grid = Grid(self.comm, msh, self.cells.cell_labels, self.cells.facet_labels, self.cells.misfit)
        _stored[grid] = self
        return grid


_stored: weakref.WeakKeyDictionary[Grid, StoredGrid] = weakref.WeakKeyDictionary()


def store_grid(grid: Grid) -> StoredGrid:
    """A grid as arrays. Results on one grid share them, and so get one mesh back. Collective."""
    if grid not in _stored:
        _stored[grid] = StoredGrid(grid)
    return _stored[grid]


@dataclass
class StoredFunctions:
    """Functions of one space, on this rank's cells.

    Attributes:
        element: Their UFL element; None if there are no Functions.
        cell_dofs: (cell, basis function): numbers on the second axis of `values`.
        values: (function, dof, component).
    """

    element: Any
    cell_dofs: Array
    values: Array

    def restore(self, grid: Grid) -> list[Any]:
        """DOLFINx Functions on a grid with the same cells in the same order. Collective."""
        if self.element is None:
            return []
        V = fem.functionspace(grid.msh, self.element)
        old_dofs = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.int64)
        old_dofs[V.dofmap.list[: grid.num_cells]] = self.cell_dofs
        functions = [fem.Function(V, dtype=self.values.dtype) for _ in self.values]
        for function, values in zip(functions, self.values):
            function.x.array[:] = values[old_dofs].ravel()
            function.x.scatter_forward()  # A user's mesh may have ghost cells.
        return functions


def store_functions(grid: Grid, functions: list[Any]) -> StoredFunctions:
    """Copy Functions of one space on the grid into arrays. Not collective."""
    if not functions:
        return StoredFunctions(None, np.zeros(0), np.zeros(0))
    V = functions[0].function_space
    values = np.array([function.x.array.reshape(-1, V.dofmap.bs) for function in functions])
    return StoredFunctions(V.ufl_element(), V.dofmap.list[: grid.num_cells].copy(), values)

"""A finite element space, less the unknowns that boundary conditions remove."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from ufl.classes import Zero

from fem_eig.discretisation.assembly import assemble
from fem_eig.discretisation.pencil import Pencil
from fem_eig.geometry import reference
from fem_eig.geometry.grid import ALL, Grid
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import fetch, match_points, sum_at, with_ghosts
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, Comm, exscan, global_any
from fem_eig.runtime.progress import phase


def estimated_size(grid: Grid, degree: int, refinements: int = 0) -> tuple[float, float]:
    """About how many unknowns, and how many entries in each matrix, a Lagrange space would have."""
    tdim = grid.tdim
    cells = grid.total_cells * 2.0 ** min(tdim * refinements, 900)
    per_cell, per_facet = math.comb(degree + tdim, tdim), math.comb(degree + tdim - 1, tdim - 1)
    entries = max(per_cell**2 - (tdim + 1) / 2 * per_facet**2, per_cell**2 / 6)
    return cells * degree**tdim / math.factorial(tdim), cells * entries


def bytes_needed(grid: Grid, degree: int, modes: int, refinements: int = 0) -> float:
    """About the memory of a solve that factorises nothing."""
    unknowns, entries = estimated_size(grid, degree, refinements)
    return 50 * entries + unknowns * (300 + 90 * min(modes, unknowns)) + 200 * min(modes, unknowns) ** 2


def require_room(grid: Grid, degree: int, modes: int, refinements: int = 0) -> None:
    """Refuse a solve that would not fit in memory."""
    unknowns, _ = estimated_size(grid, degree, refinements)
    require_memory(
        grid.comm,
        bytes_needed(grid, degree, modes, refinements),
        f"Finding {modes} modes with {unknowns:.3g} unknowns",
        "Ask for fewer cells or refinements, or a lower degree or count.",
    )


class Space:
    """Lagrange elements of a degree. Dirichlet dofs are removed, and periodic twins are one unknown.

    A block of vectors is a column-major array with one row for each of this rank's unknowns.
    """

    def __init__(self, operator: Operator, degree: int) -> None:
        self.operator, self.degree = operator, degree
        self.grid: Grid = operator.grid
        self.comm: Comm = self.grid.comm
        with phase("mesh"):
            self.V = fem.functionspace(self.grid.msh, self._ufl_element())
            self.cell_dofs: Array = self.V.dofmap.list[: self.grid.num_cells]
            self._number()

    def _ufl_element(self) -> Any:
        return reference.ufl_lagrange(self.grid.tdim, self.degree)

    @property
    def element(self) -> Any:
        """The Basix element."""
        return self.V.ufl_element().basix_element

    @property
    def dofs(self) -> int:
        """The dimension of the space with its boundary dofs, as papers count it."""
        return self.V.dofmap.index_map.size_global

    def _dofs_on(self, facets: Array) -> Array:
        """Flags the owned dofs that lie on facets flagged by (cell, local facet)."""
        index_map = self.V.dofmap.index_map
        cell, facet = np.nonzero(facets)
        closures = np.array(self.element.entity_closure_dofs[self.grid.tdim - 1])
        return sum_at(index_map, self.cell_dofs[cell[:, None], closures[facet]])[: index_map.size_local] > 0

    def _number(self) -> None:
        boundary, grid = self.operator.boundary, self.grid
        held = boundary.facets(grid, "dirichlet")
        free = ~self._dofs_on(held | self.operator.impenetrable[:, None])
        inside = self.cell_dofs[self.operator.impenetrable][:, self.element.entity_dofs[grid.tdim][0]]
        free[inside] = False
        own = free.copy()
        if boundary.is_periodic:
            own &= ~self._dofs_on(boundary.periodic_copies(grid))
        self.own_dofs: Array = np.flatnonzero(own)
        """The dof of each of this rank's unknowns."""
        self.local_size = len(self.own_dofs)
        self.first = exscan(self.comm, self.local_size)
        self.size: int = self.comm.allreduce(self.local_size)
        numbers = np.full(len(own), -1, PETSc.IntType)
        numbers[own] = self.first + np.arange(self.local_size)
        if boundary.is_periodic:
            on_sides = self._dofs_on(boundary.facets(grid, "periodic"))
            images = boundary.wrap(self.V.tabulate_dof_coordinates()[: len(own), : grid.gdim])
            copies, originals = free & ~own, own & on_sides
            distances, numbers[copies] = match_points(
                self.comm, images[copies], images[originals], numbers[originals]
            )
            if global_any(self.comm, distances > 1e-11 * np.abs(self.operator.problem.domain.bounds).max()):
                raise RuntimeError("The periodic sides are not meshed alike.")
        self.numbering: Array = with_ghosts(self.V.dofmap.index_map, numbers)
        """Each local dof's global unknown, or -1."""

    def eigenvalue_bound(self) -> int:
        """At most how many eigenvalues the space has, if refining would add to them. Collective."""
        terms = self.operator.terms
        if terms is None or self.grid.tdim == 1 or not terms.steklov or not isinstance(terms.density, Zero):
            return self.size
        on_sides = self._dofs_on(np.any([mask for mask, _ in terms.steklov], axis=0))
        return self.comm.allreduce(int(on_sides[self.own_dofs].sum()))

    @cached_property
    def pencil(self) -> Pencil:
        """The two matrices. Collective the first time."""
        return assemble(self.operator, self.V, self.numbering, self.local_size)

    @cached_property
    def homes(self) -> tuple[Array, Array]:
        """For each of this rank's unknowns, a cell that holds it and its place in that cell."""
        places = np.empty(len(self.numbering), np.int64)
        places[self.cell_dofs.ravel()] = np.arange(self.cell_dofs.size)
        return np.divmod(places[self.own_dofs], self.cell_dofs.shape[1])

    def sum_over_cells(self, values: Array) -> Array:
        """For each of this rank's unknowns, the sum of a per-cell value over the cells that hold it."""
        sums = np.bincount(
            self.cell_dofs.ravel(), np.repeat(values, self.cell_dofs.shape[1]), len(self.numbering)
        )
        return self._summed(sums)

    def touched_by(self, cells: Array) -> Array:
        """Flags this rank's unknowns that lie in a flagged cell of any rank."""
        flags = np.zeros(len(self.numbering))
        flags[self.cell_dofs[cells]] = 1
        return self._summed(flags) > 0

    def _summed(self, dof_values: Array) -> Array:
        """For each of this rank's unknowns, the sum over its dofs on all ranks."""
        vector = PETSc.Vec().createWithArray(
            dof_values[self.own_dofs], (self.local_size, self.size), comm=self.comm
        )
        vector.setValues(self.numbering[self._copies], dof_values[self._copies], PETSc.InsertMode.ADD)
        vector.assemble()
        return vector.array.copy()

    @cached_property
    def _copies(self) -> Array:
        """The dofs that stand for an unknown which has another as its own: ghosts, and periodic twins."""
        flags = self.numbering >= 0
        flags[self.own_dofs] = False
        return np.flatnonzero(flags)

    def dof_values(self, X: Array) -> Array:
        """(local dof, vector): a block with the boundary values and ghosts filled in. Collective."""
        values = np.zeros((len(self.numbering), X.shape[1]), order="F")
        values[self.own_dofs] = X
        (values[self._copies],) = fetch(self.comm, self.numbering[self._copies], X)
        return values

    def cell_values(self, dof_values: Array, cells: Array | slice = ALL) -> Array:
        """(cell, basis function, vector), from `dof_values`."""
        return dof_values[self.cell_dofs[cells]]

    def functions(self, X: Array) -> list[Any]:
        """A block as DOLFINx Functions. Collective."""
        functions = [fem.Function(self.V) for _ in range(X.shape[1])]
        for function, values in zip(functions, self.dof_values(X).T):
            function.x.array[:] = values
        return functions

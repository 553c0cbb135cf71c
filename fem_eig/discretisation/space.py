"""A finite element space, less the unknowns that boundary conditions remove."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_eig.discretisation import kernels, transfer
from fem_eig.discretisation.assembly import Assembler, require_valid
from fem_eig.discretisation.halo import Halo
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.subdomain_matrix import multiply
from fem_eig.discretisation.submesh import unrolled_dofs
from fem_eig.errors import SolverError
from fem_eig.geometry import reference
from fem_eig.geometry.grid import ALL, Grid
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import match_points, sum_at, with_ghosts
from fem_eig.runtime.indices import require_indices
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, Comm, exscan, global_any
from fem_eig.runtime.progress import phase


def estimated_size(grid: Grid, degree: int, refinements: int = 0) -> tuple[float, float]:
    """Estimate the unknowns, and the entries of each matrix, of a scalar Lagrange space not yet built.

    A cell has degree^tdim / tdim! nodes to itself. Its matrix entries are counted less half of those of each
    facet, which the neighbour shares.

    Args:
        grid: The mesh.
        degree: Of the polynomials.
        refinements: How many times the mesh will be halved first.
    """
    tdim = grid.tdim
    cells = grid.total_cells * 2.0 ** min(tdim * refinements, 900)
    per_cell, per_facet = math.comb(degree + tdim, tdim), math.comb(degree + tdim - 1, tdim - 1)
    entries = max(per_cell**2 - (tdim + 1) / 2 * per_facet**2, per_cell**2 / 6)
    return cells * degree**tdim / math.factorial(tdim), cells * entries


def bytes_needed(grid: Grid, degree: int, modes: int, refinements: int = 0) -> float:
    """Estimate the memory, on all ranks together, of a solve for `modes` modes that factorises nothing.

    That is about four matrices of 12 bytes an entry; the mesh and dofmaps; eleven blocks; and the dense
    Rayleigh-Ritz matrices.
    """
    unknowns, entries = estimated_size(grid, degree, refinements)
    return 50 * entries + unknowns * (300 + 90 * min(modes, unknowns)) + 200 * min(modes, unknowns) ** 2


def require_room(grid: Grid, degree: int, modes: int, refinements: int = 0) -> None:
    """Raise InputError if `bytes_needed` is more than there is, or indices would overflow. Collective."""
    unknowns, entries = estimated_size(grid, degree, refinements)
    require_memory(
        grid.comm,
        bytes_needed(grid, degree, modes, refinements),
        f"Finding {modes} modes with {unknowns:.3g} unknowns",
        "Ask for fewer cells or refinements, or a lower degree or count.",
    )
    require_indices(unknowns, entries, grid.comm.size)


class Space:
    """Lagrange elements of one degree, with the problem's essential and periodic conditions built in.

    A *dof* is one component at one node of the DOLFINx space. An *unknown* is what is left once the dofs
    that are held at zero are dropped, and periodic twins are identified. Ranks own consecutive ranges of
    unknowns. A *block* of vectors is a column-major array (unknown of this rank, vector).

    Making one is collective.

    Args:
        operator: The problem on a grid. Its physics gives the value shape and the scalar type.
        degree: Of the polynomials.

    Attributes:
        V: The DOLFINx function space.
        cell_dofs: (cell, dof of the element): local dofs, with a node's components side by side.
        numbering: For each local dof, ghosts included, its global unknown or -1.
        own_dofs: For each of this rank's unknowns, a dof that stands for it.
        first, local_size, size: This rank's first unknown, how many it has, and how many all ranks have.
        decomposition: The matrices by subdomain, once `decomposition.decompose` has assembled them.
    """

    has_accurate_product: ClassVar[bool] = False
    """Whether `stiffness_product` loses fewer digits to rounding than the matrix A does."""
    prolongation_keeps_energy: ClassVar[bool] = True
    """Whether a function has about the same energy before and after `prolongation`."""

    def __init__(self, operator: Operator, degree: int) -> None:
        self.operator, self.degree = operator, degree
        self.grid: Grid = operator.grid
        self.comm: Comm = self.grid.comm
        self.value_shape, self.scalar_type = operator.physics.value_shape, operator.physics.scalar_type
        self.decomposition: Any = None
        (unknowns, entries), components = estimated_size(self.grid, degree), math.prod(self.value_shape)
        # Not an InputError: in an adaptive run the user did not choose this space.
        require_indices(components * unknowns, components**2 * entries, self.comm.size, SolverError)
        with phase("mesh"):
            self.V = fem.functionspace(self.grid.msh, self._ufl_element())
            self.cell_dofs: Array = unrolled_dofs(self.V, slice(self.grid.num_cells))
            self._number_unknowns()

    def _ufl_element(self) -> Any:
        return reference.ufl_lagrange(self.grid.tdim, self.degree, self.value_shape)

    @property
    def element(self) -> Any:
        """The Basix element of one component."""
        return self.V.ufl_element().basix_element

    @property
    def dofs(self) -> int:
        """The dimension of the space with its boundary dofs, as papers count it."""
        return self.V.dofmap.index_map.size_global * self.V.dofmap.bs

    def _nodes_on(self, facets: Array) -> Array:
        """Flag the owned nodes that lie on facets flagged by (cell, local facet). Collective."""
        index_map = self.V.dofmap.index_map
        cell, facet = np.nonzero(facets)
        closures = np.array(self.element.entity_closure_dofs[self.grid.tdim - 1])
        nodes = self.V.dofmap.list[cell[:, None], closures[facet]]
        return sum_at(index_map, nodes)[: index_map.size_local] > 0

    def _number_unknowns(self) -> None:
        operator, grid, dofmap = self.operator, self.grid, self.V.dofmap
        boundary, excluded = operator.boundary, operator.impenetrable
        free = ~self._nodes_on(boundary.facets(grid, *operator.physics.essential_sides) | excluded[:, None])
        free[dofmap.list[: grid.num_cells][excluded][:, self.element.entity_dofs[grid.tdim][0]]] = False
        own = free & ~self._nodes_on(boundary.periodic_copies(grid)) if boundary.is_periodic else free
        self.own_dofs: Array = np.flatnonzero(np.repeat(own, dofmap.bs))
        self.local_size = len(self.own_dofs)
        self.first = exscan(self.comm, self.local_size)
        self.size: int = self.comm.allreduce(self.local_size)
        numbers = np.full(len(own), -1, PETSc.IntType)  # Of each node's first component.
        numbers[own] = self.first + np.arange(0, self.local_size, dofmap.bs)
        if boundary.is_periodic:
            images = boundary.wrap(self.V.tabulate_dof_coordinates()[: len(own), : grid.gdim])
            copies, originals = free & ~own, own & self._nodes_on(boundary.facets(grid, "periodic"))
            distances, numbers[copies] = match_points(
                self.comm, images[copies], images[originals], numbers[originals]
            )
            if global_any(self.comm, distances > 1e-11 * np.abs(operator.problem.domain.bounds).max()):
                raise RuntimeError("The periodic sides are not meshed alike.")
        numbers = with_ghosts(dofmap.index_map, numbers)[:, None]
        components = np.arange(dofmap.bs, dtype=PETSc.IntType)
        self.numbering: Array = np.where(numbers < 0, -1, numbers + components).ravel()

    @cached_property
    def pencil(self) -> Pencil:
        """The two matrices, assembled on the whole mesh unless `decompose` came first. Collective once."""
        pencil = Assembler(self.operator, self.V).assemble(self.V, self.numbering, self.local_size)
        require_valid(self.operator, pencil)
        return pencil

    def stiffness_product(self, X: Array) -> Array:
        """Return A X for a block, as accurately as this element can. Collective."""
        AX = np.empty_like(X, order="F")
        kernels.apply_to_parts(lambda x, y: multiply(self.pencil.operators[:1], x, [y]), X, AX)
        return AX

    def prolongation(self, fine: "Space") -> Mat:
        """Return the matrix that carries a block to a space on this grid or a refinement. Collective."""
        return transfer.prolongation(self, fine)

    @cached_property
    def halo(self) -> Halo:
        """The exchange for the unknowns of other ranks that this rank's cells hold. Collective once."""
        return Halo(self.comm, self.local_size, np.unique(self.numbering[self._is_ghost]))

    @property
    def _is_ghost(self) -> Array:
        numbers = self.numbering
        return (numbers >= 0) & ((numbers < self.first) | (numbers >= self.first + self.local_size))

    @cached_property
    def rows(self) -> Array:
        """For each local dof, its row in a block that the halo's ghosts follow, or -1. Collective once."""
        rows, is_ghost = np.where(self.numbering < 0, -1, self.numbering - self.first), self._is_ghost
        rows[is_ghost] = self.local_size + np.searchsorted(self.halo.ghosts, self.numbering[is_ghost])
        return rows

    @cached_property
    def homes(self) -> tuple[Array, Array]:
        """For each of this rank's unknowns, a cell that holds it and its place in that cell's dofs."""
        places = np.empty(len(self.numbering), np.int64)
        places[self.cell_dofs.ravel()] = np.arange(self.cell_dofs.size)
        return np.divmod(places[self.own_dofs], self.cell_dofs.shape[1])

    @cached_property
    def cells_per_unknown(self) -> Array:
        """How many cells, on all ranks, hold each of this rank's unknowns. Collective once."""
        return self.count_cells(ALL)

    def sum_over_cells(self, values: Array) -> Array:
        """Sum values by cell, for each of this rank's unknowns, over the cells that hold it. Collective."""
        weights = np.repeat(values, self.cell_dofs.shape[1])
        return self._sum_dofs(np.bincount(self.cell_dofs.ravel(), weights, len(self.numbering)))

    def count_cells(self, cells: Array | slice) -> Array:
        """Count, for each of this rank's unknowns, the chosen cells of all ranks that hold it. Collective."""
        return self._sum_dofs(np.bincount(self.cell_dofs[cells].ravel(), minlength=len(self.numbering)))

    def _sum_dofs(self, values: Array) -> Array:
        """Sum values by local dof, for each of this rank's unknowns, over its dofs on all ranks."""
        sums = np.bincount(self.rows + 1, values, 1 + self.local_size + len(self.halo.ghosts))
        own, ghosts = np.split(sums[1:, None].astype(float), [self.local_size])
        self.halo.add_to_owners(ghosts, [own])
        return own[:, 0]

    def _expand(self, X: Array, targets: Iterable[Array]) -> None:
        """Put each column of a block in an array by local dof, or by as many of the first as it holds."""
        for target, own, ghosts in zip(targets, X.T, self.halo.read_ghosts(X).T):
            target[:] = np.concatenate([own, ghosts, [0]]).take(self.rows[: len(target)])

    def dof_values(self, X: Array) -> Array:
        """Expand a block to (local dof, vector), with zero where dofs are held. Collective."""
        values = np.empty((len(self.numbering), X.shape[1]), X.dtype, order="F")
        self._expand(X, values.T)
        return values

    def cell_values(self, dof_values: Array, cells: Array | slice = ALL) -> Array:
        """Rearrange `dof_values` as (cell, dof of the element, vector)."""
        return dof_values[self.cell_dofs[cells]]

    def functions(self, X: Array) -> list[Any]:
        """Return the columns of a block as DOLFINx Functions of the scalar type. Collective."""
        functions = [fem.Function(self.V, dtype=self.scalar_type) for _ in range(X.shape[1])]
        self._expand(X, [function.x.array for function in functions])
        return functions

"""The stiffness and mass matrices of a space."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fem_eig.discretisation.cell_matrices import cell_matrices, split_form
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.quadrature import is_exact, prepared
from fem_eig.errors import InputError
from fem_eig.problem.operator import Operator
from fem_eig.runtime.compiler import compile_form
from fem_eig.runtime.parallel import Array, Comm, anywhere, total
from fem_eig.runtime.progress import phase


@dataclass
class Pencil:
    """The matrices of A x = lambda B x. They have one sparsity pattern."""

    A: Mat
    B: Mat
    tdim: int
    """The dimension of the mesh, which decides what a factorisation costs."""

    @property
    def comm(self) -> Comm:
        return self.A.comm.tompi4py()

    @property
    def size(self) -> int:
        return self.A.getSize()[0]

    @property
    def local_size(self) -> int:
        return self.A.getLocalSize()[0]

    @cached_property
    def diagonals(self) -> tuple[Array, Array]:
        return self.A.getDiagonal().array.copy(), self.B.getDiagonal().array.copy()

    def shifted(self, shift: float) -> Mat:
        """A - shift B. For no shift this is A itself, so do not change it."""
        if shift == 0:
            return self.A
        K = self.A.copy()
        K.axpy(-shift, self.B, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return K


def _forms(operator: Operator, V: Any) -> tuple[ufl.Form, ufl.Form]:
    operator.survey  # noqa: B018 - refuses bad coefficients before any time goes into them
    return operator.forms(ufl.TrialFunction(V), ufl.TestFunction(V))


def _for_compiler(operator: Operator, V: Any, form: ufl.Form) -> ufl.Form:
    exact = operator.terms is not None and is_exact(operator.terms.in_cells(), operator.grid)
    return prepared(form, operator.grid, V.ufl_element().embedded_superdegree, exact)


def energies_of(operator: Operator, u: Any) -> list[Any]:
    """a(u, u) and b(u, u) for a Function, compiled."""
    forms = [_for_compiler(operator, u.function_space, form) for form in _forms(operator, u.function_space)]
    return [compile_form(ufl.replace(form, dict.fromkeys(form.arguments(), u))) for form in forms]


@phase("assembly")
def assemble(operator: Operator, V: Any, numbering: Array, local_size: int) -> Pencil:
    """Assemble onto the unknowns that `numbering` gives each local dof; -1 drops a dof."""
    grid = operator.grid
    forms, cell_unknowns = _forms(operator, V), numbering[V.dofmap.list[: grid.num_cells]]
    A = _zero_matrix(grid.comm, cell_unknowns, local_size)
    local_to_global = PETSc.LGMap().create(numbering, comm=grid.comm)
    A.setLGMap(local_to_global, local_to_global)
    B = A.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN)
    for matrix, form in zip((A, B), forms):
        terms, rest = split_form(form, grid)
        for cells, values in cell_matrices(terms, grid, V.ufl_element().basix_element):
            matrix.setValuesRCV(cell_unknowns[cells], cell_unknowns[cells], values, PETSc.InsertMode.ADD)
        if not rest.empty():
            assemble_matrix(matrix, compile_form(_for_compiler(operator, V, rest)))
        matrix.assemble()
    pencil = Pencil(A, B, grid.tdim)
    _check(pencil, from_user_forms=operator.user_forms is not None)
    return pencil


def _zero_matrix(comm: Comm, cell_unknowns: Array, local_size: int) -> Mat:
    """A matrix with a stored zero wherever two unknowns share a cell."""
    starts = np.cumsum([0, *comm.allgather(local_size)])
    first, last = starts[comm.rank : comm.rank + 2]
    ghosts = np.zeros(0, int)
    if comm.size > 1:
        # An unknown's owner needs the cells of other ranks that hold it.
        foreign = (cell_unknowns >= 0) & ((cell_unknowns < first) | (cell_unknowns >= last))
        cell, _ = np.nonzero(foreign)
        owners = np.searchsorted(starts, cell_unknowns[foreign], side="right") - 1
        parcels: list[Array | None] = [None] * comm.size
        for owner in np.unique(owners):
            parcels[owner] = cell_unknowns[np.unique(cell[owners == owner])]
        received = [parcel for parcel in comm.alltoall(parcels) if parcel is not None]
        cell_unknowns = np.concatenate([cell_unknowns, *received])
        ghosts = np.unique(
            cell_unknowns[(cell_unknowns >= 0) & ((cell_unknowns < first) | (cell_unknowns >= last))]
        )

    # Columns are numbered locally, in global order, so that no array has the global size.
    below = int(np.searchsorted(ghosts, first))
    columns = np.concatenate([ghosts[:below], np.arange(first, last), ghosts[below:]]).astype(PETSc.IntType)
    free = cell_unknowns >= 0
    local = cell_unknowns[free] if comm.size == 1 else np.searchsorted(columns, cell_unknowns[free])
    indptr = np.concatenate([[0], np.count_nonzero(free, axis=1).cumsum()])
    incidence = sp.csr_array(
        (np.ones(len(local), bool), local.astype(np.int32), indptr.astype(np.int32)),
        (len(free), len(columns)),
    )
    pattern = incidence.T.tocsr()[below : below + local_size] @ incidence
    pattern.sort_indices()
    csr = (pattern.indptr.astype(PETSc.IntType), columns[pattern.indices])
    return PETSc.Mat().createAIJ([(local_size, starts[-1])] * 2, csr=csr, comm=comm)


def _check(pencil: Pencil, from_user_forms: bool) -> None:
    comm = pencil.comm
    for diagonal, cause in zip(pencil.diagonals, ("diffusion, potential or robin", "density")):
        if anywhere(comm, ~np.isfinite(diagonal)):
            raise InputError(
                f"{cause} is not finite somewhere in the domain. Look for a root, logarithm or division."
            )
    if anywhere(comm, pencil.diagonals[1] < 0):
        raise InputError("density (the form b) must be positive throughout the domain, but is not.")
    if from_user_forms and pencil.size:
        x, y = pencil.A.createVecs()
        x.array[:] = np.random.default_rng(comm.rank).standard_normal(pencil.local_size)
        for name, matrix in (("a", pencil.A), ("b", pencil.B)):
            matrix.mult(x, y)
            product = y.array.copy()
            matrix.multTranspose(x, y)
            skew, size = total(comm, [np.abs(product - y.array).sum(), np.abs(product).sum()])
            if not skew <= 1e-11 * size:
                raise InputError(f"The form {name} must be symmetric in u and v, but is not.")

"""The stiffness and mass matrices of a space."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fem_eig.discretisation import kernels
from fem_eig.discretisation.cell_matrices import cell_matrices, split_form
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.quadrature import is_exact, prepared
from fem_eig.errors import InputError
from fem_eig.problem.operator import Operator
from fem_eig.runtime.compiler import compile_form
from fem_eig.runtime.exchange import Route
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
    A, B = _zero_matrices(grid.comm, cell_unknowns, local_size)
    splits = [split_form(form, grid) for form in forms]
    for cells, values in cell_matrices([terms for terms, _ in splits], grid, V.ufl_element().basix_element):
        _add_cells(A, B, cell_unknowns[cells], *values)
    for matrix, (_, rest) in zip((A, B), splits):
        if not rest.empty():
            local_to_global = PETSc.LGMap().create(numbering, comm=grid.comm)
            matrix.setLGMap(local_to_global, local_to_global)
            assemble_matrix(matrix, compile_form(_for_compiler(operator, V, rest)))
        matrix.assemble()
    pencil = Pencil(A, B, grid.tdim)
    _check(pencil, from_user_forms=operator.user_forms is not None)
    return pencil


def _add_cells(A: Mat, B: Mat, unknowns: Array, a: Array, b: Array) -> None:
    """PETSc adds the few cells that reach another rank's unknowns, and a kernel the rest."""
    first, last = A.getOwnershipRange()
    if A.comm.size > 1:
        shared = ((unknowns >= last) | ((unknowns < first) & (unknowns >= 0))).any(axis=1)
        for matrix, values in ((A, a), (B, b)) if shared.any() else ():
            matrix.setValuesRCV(unknowns[shared], unknowns[shared], values[shared], PETSc.InsertMode.ADD)
        unknowns = np.where(shared[:, None], -1, unknowns - first)
    kernels.add_cells(A, B, unknowns, a, b)


def _incidence(columns: Array, kept: Array, width: int) -> sp.csr_array:
    """A row for each cell, with an entry in each of its kept columns."""
    indptr = np.zeros(len(kept) + 1, np.int32)
    np.cumsum(kept @ np.ones(kept.shape[1], np.int32), out=indptr[1:])
    return sp.csr_array((np.ones(len(columns), bool), columns.astype(np.int32), indptr), (len(kept), width))


def _with_neighbours_cells(comm: Comm, cell_unknowns: Array, starts: Array) -> Array:
    """Also the cells of other ranks that hold one of this rank's unknowns."""
    first, last = starts[comm.rank : comm.rank + 2]
    foreign = (cell_unknowns >= 0) & ((cell_unknowns < first) | (cell_unknowns >= last))
    cell, _ = np.nonzero(foreign)
    owners = np.searchsorted(starts, cell_unknowns[foreign], side="right") - 1
    cell, owners = np.divmod(np.unique(cell * comm.size + owners), comm.size)
    return np.concatenate([cell_unknowns, Route(comm, owners).there(cell_unknowns[cell])])


def _zero_matrices(comm: Comm, cell_unknowns: Array, local_size: int) -> list[Mat]:
    """Two matrices with a stored zero wherever two unknowns share a cell."""
    starts = np.cumsum([0, *comm.allgather(local_size)])
    first, last = map(int, starts[comm.rank : comm.rank + 2])
    if comm.size > 1:
        cell_unknowns = _with_neighbours_cells(comm, cell_unknowns, starts)
    is_own = (cell_unknowns >= first) & (cell_unknowns < last)
    own = _incidence(cell_unknowns[is_own] - first, is_own, local_size)

    def pattern(rows: sp.csr_array, columns: sp.csr_array) -> tuple[Array, Array]:
        product = rows.T.tocsr() @ columns
        product.sort_indices()
        return np.asarray(product.indptr, PETSc.IntType), np.asarray(product.indices, PETSc.IntType)

    def zeros(indptr: Array, indices: Array) -> tuple[Array, Array, Array]:
        # Not np.zeros: its untouched pages would fault twice, on the read and the write of a sum.
        return indptr, indices, np.full(len(indices), 0.0)

    sizes, inner = [(local_size, starts[-1])] * 2, pattern(own, own)
    if comm.size == 1:
        return [PETSc.Mat().createAIJWithArrays(sizes, zeros(*inner), comm=comm) for _ in range(2)]
    # Ghosts are numbered locally, so that no array has the global size.
    is_ghost = (cell_unknowns >= 0) & ~is_own
    outer = np.flatnonzero(is_ghost.any(axis=1))
    ghosts, numbers = np.unique(cell_unknowns[is_ghost], return_inverse=True)
    indptr, indices = pattern(own[outer], _incidence(numbers, is_ghost[outer], len(ghosts)))
    # PETSc renumbers the ghost columns in place, so each matrix has its own.
    parts = [(zeros(*inner), zeros(indptr, ghosts[indices])) for _ in range(2)]
    matrices = [PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm) for csr in parts]
    for matrix in matrices:
        matrix.setOption(PETSc.Mat.Option.IGNORE_OFF_PROC_ENTRIES, False)
    return matrices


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

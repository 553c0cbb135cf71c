"""The two matrices of an eigenproblem, and summing them from their cells' parts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from fem_eig.discretisation import kernels
from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.exchange import Route
from fem_eig.runtime.parallel import Array, Comm, collective


@dataclass
class Pencil:
    """The matrices of A x = lambda B x.

    Attributes:
        A, B: Symmetric AIJ matrices with one sparsity pattern.
        tdim: The dimension of the mesh, which decides what a factorisation costs.
    """

    A: Mat
    B: Mat
    tdim: int

    @property
    def comm(self) -> Comm:
        return self.A.comm.tompi4py()

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return self.A.getSize()[0]

    @property
    def local_size(self) -> int:
        """The number of this rank's unknowns."""
        return self.A.getLocalSize()[0]

    @property
    def entries(self) -> float:
        """How many entries each matrix stores, on all ranks together. Collective."""
        return self.A.getInfo()["nz_used"]

    @property
    def operators(self) -> Sequence[Any]:
        """A and B in whatever form is at hand for `blocks.product`, which may not be a PETSc matrix."""
        return self.A, self.B

    @cached_property
    def diagonals(self) -> tuple[Array, Array]:
        """This rank's part of the diagonals of A and B. Collective the first time."""
        return self.A.getDiagonal().array.copy(), self.B.getDiagonal().array.copy()

    def shifted(self, shift: float) -> Mat:
        """Return A - shift B. For no shift this is A itself, so do not change it. Collective."""
        if shift == 0:
            return self.A
        K = self.A.copy()
        K.axpy(-shift, self.B, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return K


def assemble_pencil(
    comm: Comm,
    cell_unknowns: Array,
    local_size: int,
    parts: Iterable[tuple[slice, Sequence[Array]]],
    tdim: int,
) -> Pencil:
    """Sum cell matrices into a pencil. Collective.

    Args:
        comm: The ranks.
        cell_unknowns: (cell, i): global unknowns. The row and column of a -1 are dropped.
        local_size: How many unknowns this rank owns.
        parts: Runs of cells, each with the (cell, i * j) entries of A and of B. Making them must not
            communicate.
        tdim: The dimension of the mesh.
    """
    cell_unknowns = cell_unknowns.astype(PETSc.IntType, copy=False)
    A, B = _zero_matrices(comm, cell_unknowns, local_size)
    with collective(comm):
        for cells, values in parts:
            _add_cells(
                A,
                B,
                cell_unknowns[cells],
                *(each.reshape(-1, cell_unknowns.shape[1] ** 2) for each in values),
            )
    A.assemble()
    B.assemble()
    return Pencil(A, B, tdim)


def _add_cells(A: Mat, B: Mat, unknowns: Array, a: Array, b: Array) -> None:
    """Add cell matrices: by PETSc the few that reach another rank's unknowns, and by a kernel the rest."""
    first, last = A.getOwnershipRange()
    if A.comm.size > 1:
        shared = ((unknowns >= last) | ((unknowns < first) & (unknowns >= 0))).any(axis=1)
        for matrix, values in ((A, a), (B, b)) if shared.any() else ():
            matrix.setValuesRCV(unknowns[shared], unknowns[shared], values[shared], PETSc.InsertMode.ADD)
        unknowns = np.where(shared[:, None], -1, unknowns - first)
    kernels.add_cells(A, B, unknowns, a, b)


def _incidence(columns: Array, kept: Array, width: int) -> sp.csr_array:
    """Return the pattern with a row for each cell, and an entry in each of its kept columns."""
    indptr = np.zeros(len(kept) + 1, np.int32)
    np.cumsum(kept @ np.ones(kept.shape[1], np.int32), out=indptr[1:])
    return sp.csr_array((np.ones(len(columns), bool), columns.astype(np.int32), indptr), (len(kept), width))


def _with_neighbours_cells(comm: Comm, cell_unknowns: Array, starts: Array) -> Array:
    """Append the unknowns of other ranks' cells that hold one of this rank's."""
    first, last = starts[comm.rank : comm.rank + 2]
    foreign = (cell_unknowns >= 0) & ((cell_unknowns < first) | (cell_unknowns >= last))
    cell, _ = np.nonzero(foreign)
    owners = np.searchsorted(starts, cell_unknowns[foreign], side="right") - 1
    cell, owners = np.divmod(np.unique(cell * comm.size + owners), comm.size)
    return np.concatenate([cell_unknowns, Route(comm, owners).there(cell_unknowns[cell])])


def _zero_matrices(comm: Comm, cell_unknowns: Array, local_size: int) -> list[Mat]:
    """Make two matrices with a stored zero wherever two unknowns share a cell."""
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

"""Passing sparse matrices between SciPy, which holds a rank's rows, and PETSc."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from fem_eig.runtime.parallel import Array, Comm

type Mat = PETSc.Mat


def from_rows(comm: Comm, rows: sp.csr_array, local_columns: int) -> Mat:
    """Make an AIJ matrix from each rank's rows. Collective.

    Args:
        comm: The ranks, whose rows follow each other.
        rows: This rank's, with global column numbers. Duplicates are summed in place.
        local_columns: This rank's share of the columns.
    """
    rows.sum_duplicates()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(float))
    create = PETSc.Mat().createAIJWithArrays if comm.size == 1 else PETSc.Mat().createAIJ
    return create(((rows.shape[0], None), (local_columns, rows.shape[1])), csr=csr, comm=comm)


def own_rows(matrix: Mat) -> sp.csr_array:
    """Return a copy of this rank's rows, with global column numbers."""
    indptr, indices, values = matrix.getValuesCSR()
    return sp.csr_array((values, indices, indptr), shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def ragged_rows(columns: Array, values: Array, width: int) -> sp.csr_array:
    """Make sparse rows from (row, entry) columns and values, less zeros and negative columns."""
    keep = (columns >= 0) & (np.abs(values) > 1e-14)
    indptr = np.concatenate([[0], np.count_nonzero(keep, axis=1).cumsum()])
    return sp.csr_array((values[keep], columns[keep], indptr), shape=(len(columns), width))


def selection(comm: Comm, wanted: Array, local_size: int) -> Mat:
    """Return the matrix that copies to each rank the rows of a block that it wants. Collective.

    Args:
        comm: The ranks.
        wanted: Global numbers of rows, which may repeat.
        local_size: How many of the block's rows are this rank's.
    """
    shape = len(wanted), comm.allreduce(local_size)
    return from_rows(
        comm, sp.csr_array((np.ones(shape[0]), wanted, np.arange(shape[0] + 1)), shape), local_size
    )


def submatrix(matrix: Mat, rows: Array, columns: Array) -> Mat:
    """Return a copy of the rows and columns that are flagged among this rank's own. Collective."""

    def chosen(first: int, flags: Array) -> PETSc.IS:
        return PETSc.IS().createGeneral((first + np.flatnonzero(flags)).astype(PETSc.IntType), matrix.comm)

    return matrix.createSubMatrix(
        chosen(matrix.getOwnershipRange()[0], rows), chosen(matrix.getOwnershipRangeColumn()[0], columns)
    )

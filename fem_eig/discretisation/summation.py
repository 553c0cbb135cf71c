"""Summing arrays by cell into distributed matrices and blocks, and reading blocks back by cell."""

import numpy as np
from petsc4py import PETSc

from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, Comm


def assemble_sparse(
    comm: Comm, values: Array, rows: Array, columns: Array, local_shape: tuple[int, int]
) -> Mat:
    """Sum cell matrices into an AIJ matrix. Collective.

    Args:
        comm: The ranks.
        values: (cell, i, j).
        rows, columns: (cell, i) and (cell, j): global numbers. An entry at -1 is dropped.
        local_shape: This rank's share of the rows and of the columns.
    """
    places = [
        np.broadcast_to(numbers, values.shape).astype(PETSc.IntType, order="C").ravel()
        for numbers in (rows[:, :, None], columns[:, None, :])
    ]
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(size, comm.allreduce(size)) for size in local_shape])
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(*places)
    matrix.setValuesCOO(np.ascontiguousarray(values).ravel())
    return matrix


def assemble_block(comm: Comm, values: Array, rows: Array, local_size: int) -> Array:
    """Sum cell vectors into a block. Collective.

    Args:
        comm: The ranks.
        values: (cell, i, vector).
        rows: (cell, i): global numbers. An entry at -1 is dropped.
        local_size: This rank's share of the rows.
    """
    vector = PETSc.Vec().createMPI((local_size, comm.allreduce(local_size)), comm=comm)
    block, kept = np.empty((local_size, values.shape[2]), order="F"), rows >= 0
    places = rows[kept].astype(PETSc.IntType)
    for column, entries in zip(block.T, values[kept].T):
        vector.zeroEntries()
        vector.setValues(places, entries, PETSc.InsertMode.ADD)
        vector.assemble()
        column[:] = vector.array_r
    return block


def gather_on_cells(comm: Comm, block: Array, rows: Array) -> Array:
    """Return a block at global rows (cell, i) as (cell, i, vector), with zero at -1. Collective."""
    values = np.zeros((*rows.shape, block.shape[1]), block.dtype)
    (values[rows >= 0],) = fetch(comm, rows[rows >= 0], block)
    return values

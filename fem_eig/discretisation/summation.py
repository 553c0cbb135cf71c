"""Summing small dense matrices, one for each cell, into a distributed sparse one."""

import numpy as np
from petsc4py import PETSc

from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, Comm


def assemble_sparse(
    comm: Comm, values: Array, rows: Array, columns: Array, local_shape: tuple[int, int]
) -> Mat:
    """Add up (cell, i, j) values at global rows (cell, i) and columns (cell, j); -1 drops an entry."""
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
    """Add up (cell, i, vector) values at global rows (cell, i), into a block; -1 drops a row."""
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
    """(cell, i, vector): a block at global rows (cell, i), and zero for -1."""
    values = np.zeros((*rows.shape, block.shape[1]), block.dtype)
    (values[rows >= 0],) = fetch(comm, rows[rows >= 0], block)
    return values

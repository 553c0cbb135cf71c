"""Summing small dense matrices, one for each cell, into a distributed sparse one."""

import numpy as np
from petsc4py import PETSc

from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.parallel import Array, Comm


def summed(comm: Comm, values: Array, rows: Array, columns: Array, local_shape: tuple[int, int]) -> Mat:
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

"""Solving on parts of a matrix's unknowns: one region, or many that overlap."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.solvers import Kind, Solver
from fem_eig.discretisation.matrices import Mat, from_rows, own_rows, selection, submatrix
from fem_eig.runtime.parallel import Array, collective, global_any


class RegionSolver:
    """Solves on the unknowns inside a region, with zero on and outside its boundary."""

    def __init__(self, K: Mat, inside: Array, kind: Kind, name: str) -> None:
        self.rows = np.flatnonzero(inside)
        self._is_everything = not global_any(K.comm.tompi4py(), ~inside)
        part = K if self._is_everything else submatrix(K, inside, inside)
        self.solver = Solver(part, kind, name)

    def __call__(self, R: Array, out: Array | None = None) -> Array:
        """The corrections for a block of residuals."""
        if self._is_everything:
            return self.solver(R, out)
        E = blocks.empty(*R.shape) if out is None else out
        E[:] = 0
        for column, solution in zip(E.T, self.solver(blocks.take_rows(R, self.rows)).T):
            column[self.rows] = solution
        return E


def stacking(K: Mat, unknowns: list[Array]) -> Mat:
    """The matrix that copies each of a rank's sets of global unknowns to that rank, one after another."""
    wanted = np.concatenate([np.zeros(0, PETSc.IntType), *unknowns])
    return selection(K.comm.tompi4py(), wanted, K.getLocalSize()[0])


def stacked_blocks(matrix: Mat, rows: list[Array], columns: list[Array]) -> Mat:
    """The submatrices for a rank's sets of rows and columns, along the diagonal of a serial matrix."""
    none = np.zeros(0)
    sets = [
        [PETSc.IS().createGeneral(each.astype(PETSc.IntType), MPI.COMM_SELF) for each in side or [none]]
        for side in (rows, columns)
    ]
    parts = matrix.createSubMatrices(*sets)
    if len(parts) == 1:
        return parts[0]
    stacked = sp.csr_array(sp.block_diag([own_rows(part) for part in parts], format="csr"))
    return from_rows(MPI.COMM_SELF, stacked, stacked.shape[1])


class OverlappingSolver:
    """Solves on each of some overlapping sets of unknowns, all at once and each on one rank."""

    def __init__(self, K: Mat, unknowns: list[Array], kind: Kind, name: str) -> None:
        self.unknowns = np.concatenate([np.zeros(0, PETSc.IntType), *unknowns])
        """The global unknown of each row of this rank's stacked local solutions."""
        self.restriction = stacking(K, unknowns)
        stacked = stacked_blocks(K, unknowns, unknowns)
        with collective(K.comm.tompi4py()):
            self.solver = Solver(stacked, kind, name)

    def __call__(self, R: Array) -> Array:
        """The local solutions, stacked."""
        return self.solver(blocks.product(self.restriction, R))

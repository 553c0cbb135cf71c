"""Solving with submatrices of a global matrix: on one region, or on many that overlap.

This serves the methods that hold a global matrix anyway. The local method assembles on submeshes instead.
"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.solvers import Kind, Solver
from fem_eig.discretisation.matrices import Mat, from_rows, own_rows, selection, submatrix
from fem_eig.runtime.parallel import Array, collective, global_any


class RegionSolver:
    """Solves on the unknowns inside a region, with zero on and outside its boundary. Collective.

    Args:
        K: The global matrix.
        inside: Flags this rank's unknowns that are solved for.
        kind, name: As for `Solver`.
    """

    def __init__(self, K: Mat, inside: Array, kind: Kind, name: str) -> None:
        self.rows = np.flatnonzero(inside)
        self._is_everything = not global_any(K.comm.tompi4py(), ~inside)
        part = K if self._is_everything else submatrix(K, inside, inside)
        self.solver = Solver(part, kind, name)

    def __call__(self, R: Array, out: Array | None = None) -> Array:
        """Return the corrections for a global block of residuals, in `out` if given."""
        if self._is_everything:
            return self.solver(R, out)
        E = blocks.empty(*R.shape) if out is None else out
        E[:] = 0
        for column, solution in zip(E.T, self.solver(blocks.take_rows(R, self.rows)).T):
            column[self.rows] = solution
        return E


def stacking(K: Mat, unknowns: list[Array]) -> Mat:
    """Return the matrix that stacks a rank's sets of global unknowns of K on that rank. Collective."""
    wanted = np.concatenate([np.zeros(0, PETSc.IntType), *unknowns])
    return selection(K.comm.tompi4py(), wanted, K.getLocalSize()[0])


def stacked_blocks(matrix: Mat, rows: list[Array], columns: list[Array]) -> Mat:
    """Gather submatrices on the ranks that ask for them. Collective.

    Args:
        matrix: A distributed matrix.
        rows, columns: For each of this rank's submatrices, ascending global numbers.

    Returns:
        A serial matrix with the submatrices along its diagonal.
    """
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
    """Solves on overlapping sets of unknowns, all at once and each on one rank. Collective.

    Args:
        K: The global matrix.
        unknowns: For each set that this rank solves on, ascending global numbers.
        kind, name: As for `Solver`.

    Attributes:
        restriction: From a global block to the rows of all sets, stacked.
    """

    def __init__(self, K: Mat, unknowns: list[Array], kind: Kind, name: str) -> None:
        self.unknowns = np.concatenate([np.zeros(0, PETSc.IntType), *unknowns])
        """The global unknown of each row of this rank's stacked local solutions."""
        self.restriction = stacking(K, unknowns)
        stacked = stacked_blocks(K, unknowns, unknowns)
        with collective(K.comm.tompi4py()):
            self.solver = Solver(stacked, kind, name)

    def __call__(self, R: Array) -> Array:
        """Return the solutions on all sets, stacked, for a global block of right-hand sides."""
        return self.solver(blocks.product(self.restriction, R))

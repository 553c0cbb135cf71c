"""What SLEPc's eigensolvers share here: their set-up, and taking their results."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import ritz_pairs
from fem_eig.algebra.solvers import PREFIX, Solver, unit_of
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import SolverError
from fem_eig.runtime.parallel import Array


class _Preconditioner:
    """Lends a Solver, with its factorisation or multigrid hierarchy, to SLEPc as a PC."""

    def __init__(self, solver: Solver, factor: float) -> None:
        self._solver, self._factor = solver, factor

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._factor * self._solver(x.array_r[:, None].copy())[:, 0]

    def matApply(self, _: Any, X: Mat, Y: Mat) -> None:
        Y.getDenseArray()[:] = self._factor * self._solver(X.getDenseArray(readonly=True).copy(order="F"))


def new_eps(A: Mat, B: Mat, name: str, solver: Solver | None, factor: float) -> SLEPc.EPS:
    """For A x = lambda B x, with the options prefix fem_eig_NAME_. Its PC is `factor` times the solver."""
    eps = SLEPc.EPS().create(A.comm)
    eps.setOptionsPrefix(f"{PREFIX}{name}_")
    eps.setOperators(A, B)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    if solver is not None:
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Preconditioner(solver, factor))
    return eps


def eigenvectors(eps: SLEPc.EPS, most: int) -> Array:
    """Solve, and use the EPS up."""
    eps.setFromOptions()
    try:
        eps.solve()
        vector = eps.getOperators()[0].createVecRight()
        X = blocks.empty(vector.getLocalSize(), min(eps.getConverged(), most))
        for column in range(X.shape[1]):
            eps.getEigenvector(column, vector)
            X[:, column] = vector.array_r
    except (PETSc.Error, SystemError) as error:  # With a Python PC, slepc4py wraps its error.
        raise SolverError(f"SLEPc failed: {error}") from error
    finally:
        eps.destroy()
    return X


def mean_diagonal(matrix: Mat) -> float:
    """The unit to scale by, so that SLEPc's absolute thresholds mean the same in any units."""
    return matrix.getDiagonal().sum() / matrix.getSize()[0]


def normalised_ritz_pairs(pencil: Pencil, X: Array) -> tuple[Array, Array]:
    """The Ritz pairs of nearly converged eigenvectors of any length."""
    return ritz_pairs(pencil, X / np.sqrt(blocks.dots(pencil.comm, X, blocks.product(pencil.B, X))))


def as_vectors(X: Array, comm: PETSc.Comm) -> list[PETSc.Vec]:
    """Copies of a block's columns."""
    return [PETSc.Vec().createWithArray(x.copy(), (len(x), None), comm=comm) for x in X.T]


def num_finite_eigenvalues(pencil: Pencil) -> int:
    """How many eigenvalues there are: fewer than unknowns if the mass lives on the boundary."""
    diagonal = pencil.diagonals[1]
    is_singular = pencil.comm.allreduce(bool((diagonal == 0).any()))
    if not is_singular:
        return pencil.size
    return pencil.comm.allreduce(int((diagonal > 1e-22 * unit_of(pencil.B)).sum()))

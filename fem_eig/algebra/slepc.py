"""Setting up a SLEPc eigensolver around one of our linear solvers, and taking its results."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

from fem_eig.algebra import blocks
from fem_eig.algebra.solvers import PREFIX
from fem_eig.discretisation.matrices import Mat
from fem_eig.errors import InputError, SolverError
from fem_eig.runtime.parallel import Array

_OUT_OF_MEMORY = 55
"""PETSC_ERR_MEM."""

_REASONS = {
    SLEPc.EPS.ConvergedReason.DIVERGED_ITS: "reached its limit of iterations",
    SLEPc.EPS.ConvergedReason.DIVERGED_BREAKDOWN: "broke down",
    SLEPc.EPS.ConvergedReason.DIVERGED_SYMMETRY_LOST: "found the operator not symmetric",
}


class _Preconditioner:
    """Lends a solver, with its factors or multigrid hierarchy, to SLEPc as a PC."""

    def __init__(self, solve: Callable[[Array], Array]) -> None:
        self._solver = solve
        self.error: BaseException | None = None
        """What the solver raised, which PETSc would pass on only as a number."""

    def _solve(self, R: Array) -> Array:
        try:
            return self._solver(R.copy(order="F"))
        except BaseException as error:
            self.error = error
            raise

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._solve(x.array_r[:, None])[:, 0]

    def matApply(self, _: Any, X: Mat, Y: Mat) -> None:
        Y.getDenseArray()[:] = self._solve(X.getDenseArray(readonly=True))


def create_eps(A: Mat, B: Mat, name: str, solve: Callable[[Array], Array]) -> SLEPc.EPS:
    """An EPS for the symmetric A x = lambda B x. Collective.

    Args:
        name: Its options prefix is fem_eig_NAME_.
        solve: The PC of the spectral transformation, for a block (unknown, vector).
    """
    eps = SLEPc.EPS().create(A.comm)
    eps.setOptionsPrefix(f"{PREFIX}{name}_")
    eps.setOperators(A, B)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(preconditioner := _Preconditioner(solve))
    eps.setAttr("preconditioner", preconditioner)
    return eps


def solve_eps(eps: SLEPc.EPS, most: int) -> tuple[Array, str | None]:
    """Apply the user's options, solve, and destroy the EPS. Collective.

    Returns:
        (unknown, mode): the converged eigenvectors, `most` at most. And why SLEPc stopped short, if it did.
    """
    vector, preconditioner = eps.getOperators()[0].createVecRight(), eps.getAttr("preconditioner")
    try:
        try:
            eps.setFromOptions()
        except (PETSc.Error, SystemError) as error:
            raise InputError(
                f"SLEPc refused an option that starts with -{eps.getOptionsPrefix()}. Correct or remove it."
            ) from error
        eps.solve()
        X = blocks.empty(vector.getLocalSize(), min(eps.getConverged(), most))
        for column in range(X.shape[1]):
            eps.getEigenvector(column, vector)
            X[:, column] = vector.array_r
        reason = _REASONS.get(eps.getConvergedReason())
        return X, reason and f"{eps.getType()} {reason} with {X.shape[1]} of {most} eigenpairs converged"
    except (PETSc.Error, SystemError) as error:  # With a Python PC, slepc4py may wrap its error.
        if preconditioner.error is not None:
            raise preconditioner.error from None
        cause = error if isinstance(error, PETSc.Error) else error.__cause__ or error
        if getattr(cause, "ierr", None) == _OUT_OF_MEMORY:
            raise MemoryError("SLEPc ran out of memory.") from error
        raise SolverError(f"SLEPc's {eps.getType()} failed: {str(cause).splitlines()[-1]}") from error
    finally:
        eps.destroy()


def as_vectors(X: Array, comm: PETSc.Comm) -> list[PETSc.Vec]:
    """Copies of a block's columns. Collective."""
    return [PETSc.Vec().createWithArray(x.copy(), (len(x), None), comm=comm) for x in X.T]

"""Geometric multigrid on nested spaces, as a preconditioner for conjugate gradients."""

from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.solvers import PREFIX, Solver, configure
from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.parallel import Array

_REDUCTION = 0.03
"""Of the error's energy norm. An eigenvalue feels its square."""

_MOST_CYCLES = 60


class Multigrid:
    """Solves with a definite matrix, well enough for a correction, in work proportional to its size."""

    def __init__(self, K: Mat, name: str, coarser: "tuple[Multigrid, Mat] | None" = None) -> None:
        """`coarser` is the solver one level down, and the prolongation from its unknowns to K's."""
        self._K, self._name = K, name
        self._levels: list[tuple[Mat, Mat | None]] = [(K, None)]
        if coarser is not None and coarser[1].getSize()[1]:
            self._levels = [*coarser[0]._levels, (K, coarser[1])]
        self._ksp: PETSc.KSP | None = None
        self._factors: Solver | None = None

    def __call__(self, R: Array) -> Array:
        """The solutions for a block of right-hand sides."""
        if self._factors is None and len(self._levels) > 1:
            self._ksp = ksp = self._ksp or self._cycles()
            reasons = []

            def solve(r: PETSc.Vec, e: PETSc.Vec) -> None:
                ksp.solve(r, e)
                reasons.append(ksp.getConvergedReason())

            E = blocks.empty(*R.shape)
            blocks.by_columns(solve, self._K, R, E)
            if min(reasons) > 0:
                return E
        # Point smoothing fails under strong anisotropy, and a poor correction would pass for convergence.
        self._factors = self._factors or Solver(self._K, "factor", self._name)
        return self._factors(R)

    def _cycles(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._K.comm)
        ksp.setOptionsPrefix(f"{PREFIX}{self._name}_")
        ksp.setOperators(self._K)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=_REDUCTION, atol=0, max_it=_MOST_CYCLES)
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(len(self._levels))
        for level, (K, P) in enumerate(self._levels):
            smoother = pc.getMGSmoother(level)
            smoother.setOperators(K)
            if P is None:
                configure(smoother, "factor")
            else:
                pc.setMGInterpolation(level, P)
                smoother.setType("richardson")
                smoother.setTolerances(max_it=1)
                smoother.getPC().setType("sor")
        ksp.setFromOptions()
        return ksp

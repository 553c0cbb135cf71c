"""A V-cycle on the levels that GAMG builds, for a whole block of vectors at once.

PETSc's own cycle takes one vector at a time, and crashes on a distributed block.
"""

from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.discretisation import kernels
from fem_eig.runtime.parallel import Array


class Cycle:
    """One symmetric Gauss-Seidel step on the way down, and one on the way up."""

    def __init__(self, pc: PETSc.PC) -> None:
        """`pc` is a multigrid PC that has been set up."""
        finest_first = range(pc.getMGLevels() - 1, 0, -1)
        self.prolongations = [pc.getMGInterpolation(level) for level in finest_first]
        self._restrictions = [P.transpose(PETSc.Mat()) for P in self.prolongations]
        self.matrices = [pc.getMGSmoother(level).getOperators()[0] for level in finest_first]
        self._coarsest = pc.getMGCoarseSolve()

    def __call__(self, R: Array, E: Array, depth: int = 0) -> Array:
        """Fill E with the approximate solutions on a level, and return it."""
        if depth == len(self.matrices):
            blocks.by_columns(self._coarsest.solve, self._coarsest.getOperators()[0], R, E)
            return E
        K = self.matrices[depth]
        kernels.relax(K, R, E)
        rest = blocks.remainder(R, K, E)
        below = blocks.product(self._restrictions[depth], rest)
        blocks.remainder(E, self.prolongations[depth], -self(below, blocks.empty(*below.shape), depth + 1), E)
        kernels.relax(K, blocks.remainder(R, K, E, rest), rest)
        E += rest
        return E

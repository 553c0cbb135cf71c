"""A multigrid V-cycle for a whole block of vectors at once.

PETSc's cycle takes one vector at a time, with a message to each neighbour for each, and crashes if given a
distributed block. On nested meshes ours makes the whole solve 1.8 times as fast. On GAMG's levels, which fit
in the cache, the two are as fast on one rank, and ours is 1.1 times as fast on two
(`benchmarks/own_or_stack.py multigrid cycle`).
"""

import functools
from collections.abc import Callable

from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.discretisation import kernels
from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.parallel import Array


class Cycle:
    """A V-cycle with one symmetric Gauss-Seidel step on the way down and one on the way up. Collective.

    Args:
        matrices: Of each level but the coarsest, finest first.
        prolongations: Into each of those levels from the next.
        coarsest: `coarsest(R, E)` puts the solutions on the coarsest level in E.
    """

    def __init__(
        self, matrices: list[Mat], prolongations: list[Mat], coarsest: Callable[[Array, Array], object]
    ) -> None:
        self.matrices, self.prolongations, self._coarsest = matrices, prolongations, coarsest
        self._restrictions = [P.transpose(PETSc.Mat()) for P in prolongations]

    @classmethod
    def of(cls, pc: PETSc.PC) -> "Cycle":
        """Return the cycle on the levels of a multigrid PC that has been set up."""
        levels, ksp = range(pc.getMGLevels() - 1, 0, -1), pc.getMGCoarseSolve()
        return cls(
            [pc.getMGSmoother(level).getOperators()[0] for level in levels],
            [pc.getMGInterpolation(level) for level in levels],
            functools.partial(blocks.by_columns, ksp.solve, ksp.getOperators()[0]),
        )

    def twice(self, R: Array, E: Array) -> None:
        """Fill E by two cycles. GAMG's levels are so coarse that with one, finer meshes take more sweeps."""
        self(R, E)
        if self.matrices:
            E += self(blocks.remainder(R, self.matrices[0], E), blocks.empty(*R.shape))

    def __call__(self, R: Array, E: Array, depth: int = 0) -> Array:
        """Put one cycle's approximation to K^-1 R in E, and return E. Level `depth` 0 is the finest."""
        if depth == len(self.matrices):
            self._coarsest(R, E)
            return E
        K = self.matrices[depth]
        kernels.relax(K, R, E)
        rest = blocks.remainder(R, K, E)
        below = blocks.product(self._restrictions[depth], rest)
        blocks.remainder(E, self.prolongations[depth], -self(below, blocks.empty(*below.shape), depth + 1), E)
        kernels.relax(K, blocks.remainder(R, K, E, rest), rest)
        E += rest
        return E

"""Geometric multigrid on nested spaces, as a preconditioner for conjugate gradients."""

import functools
import itertools

from fem_eig.algebra import blocks
from fem_eig.algebra.conjugate_gradients import conjugate_gradients
from fem_eig.algebra.cycle import Cycle
from fem_eig.algebra.solvers import Solver
from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.parallel import Array

_REDUCTION = 0.03
"""Of the error's energy norm. An eigenvalue feels its square, so a thousandth of its gain is lost."""

_MOST_CYCLES = 60
"""A cycle that suits the problem needs a handful. Beyond this, factorising is the better way."""


class Multigrid:
    """Solves with a definite matrix, well enough for a correction, in work proportional to its size.

    Args:
        K: The matrix.
        name: The coarsest level's KSP has the options prefix `fem_eig_NAME_`.
        coarser: The solver one level down, and the prolongation from its unknowns to those of K.
    """

    def __init__(self, K: Mat, name: str, coarser: "tuple[Multigrid, Mat] | None" = None) -> None:
        self._K, self._name = K, name
        self._matrices: list[Mat] = [K]
        self._prolongations: list[Mat] = []
        if coarser is not None and coarser[1].getSize()[1]:
            self._matrices += coarser[0]._matrices
            self._prolongations += [coarser[1], *coarser[0]._prolongations]
        self._factors: Solver | None = None

    @functools.cached_property
    def _cycle(self) -> Cycle:
        return Cycle(
            self._matrices[:-1], self._prolongations, Solver(self._matrices[-1], "factor", self._name)
        )

    def _precondition(self, R: Array) -> Array:
        return self._cycle(R, blocks.empty(*R.shape))

    def __call__(self, R: Array) -> Array:
        """Return the solutions for a real block of right-hand sides (unknown, vector). Collective."""
        if self._factors is None and self._prolongations:
            E = blocks.empty(*R.shape)
            for gain, left in itertools.islice(
                conjugate_gradients(self._K, self._precondition, R, E), _MOST_CYCLES
            ):
                if (gain < 0).any():  # The matrix is not definite.
                    break
                if (left <= _REDUCTION**2).all():
                    return E
        # Point smoothing fails under strong anisotropy, and a poor correction would pass for convergence.
        self._factors = self._factors or Solver(self._K, "factor", self._name)
        return self._factors(R)

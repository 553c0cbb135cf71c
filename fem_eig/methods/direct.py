"""SLEPc on the final space: the reference for every other method."""

from fem_eig.methods.steps.entry import algorithm, create_spectrum
from fem_eig.methods.steps.reference import direct_modes, final_space
from fem_eig.options import DEFAULT_COUNT
from fem_eig.problem.problem import Problem
from fem_eig.spectrum import Spectrum


@algorithm
def direct(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    element: str | None = None,
    degree: int | None = None,
    refinements: int = 0,
) -> Spectrum:
    """Solve the final space's eigenproblem: Krylov-Schur with shift-invert, or in large 3-D, LOBPCG.

    The arguments are those of `fem_eig.solve`. Lagrange elements have degree 2 by default.
    """
    modes = direct_modes(final_space(problem, count, degree, refinements, element), count)
    modes.record(count)
    return create_spectrum(modes, count, "direct")

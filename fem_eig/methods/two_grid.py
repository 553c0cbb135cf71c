"""The two-grid scheme of Xu and Zhou, and its variant by shifted inverse iteration (Yang and Bi).

1. Solve the eigenproblem in the coarse space, for lambda_H and u_H.
2. Solve a(u, v) = lambda_H b(u_H, v) in the fine space; shifted, a(u, v) - lambda_H b(u, v) = b(u_H, v).
3. Take the Rayleigh quotient of u; for several modes, their Ritz values.
"""

from collections.abc import Callable

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import pencil_factor_cost
from fem_eig.algebra.ritz import rayleigh_ritz
from fem_eig.algebra.solvers import Solver, exact_kind, factorise_shifted
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.transfer import prolongation
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.coarse import coarse_start
from fem_eig.methods.steps.entry import algorithm, create_spectrum
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.nested import prolong, run_scheme
from fem_eig.methods.steps.repetition import Outcome, Step, corrected, iterate, lobpcg_step
from fem_eig.methods.steps.stopping import allowance
from fem_eig.options import DEFAULT_COUNT, switch
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase
from fem_eig.spectrum import Spectrum


@phase("fine solves")
def _fine_solver(modes: Modes) -> Callable[..., Array]:
    """The solver of step 2 for a block of residuals, with a - shift b in place of a."""
    K = modes.space.pencil.shifted(modes.shift)
    solver = Solver(K, exact_kind(K, modes.space.grid.tdim), "fine")
    solver.ksp.setTolerances(rtol=1e-4)  # Of the correction, and an eigenvalue feels only the square.
    return phase("fine solves")(solver)


def _plain_step(modes: Modes, _active: Array) -> Modes:
    """Steps 2 and 3 as published."""
    return corrected(modes, _fine_solver(modes))


@phase("fine solves")
def _shifted_step(modes: Modes, _active: Array) -> Modes:
    """Solve a(u, v) - lambda_H b(u, v) = b(u_H, v) for each mode, and take Ritz values."""
    space, pencil = modes.space, modes.space.pencil
    what, cure = f"Factorising {pencil.size} unknowns", "Leave out shifted, or use fewer cells."
    require_memory(space.comm, 2 * pencil_factor_cost(pencil)[1], what, cure)
    U = blocks.product(pencil.B, modes.vectors)
    # Just off each value, which may be an eigenvalue of this space too.
    for column, target in enumerate(modes.values - 1e-8 * (modes.values - modes.shift)):
        U[:, [column]] = factorise_shifted(pencil, target, "fine")(U[:, [column]])
    U /= np.sqrt(blocks.dots(space.comm, U, blocks.product(pencil.B, U)))
    if len(modes.values) > 1:
        # Two solutions may be drawn to one mode, so the old modes stay in the span.
        X = modes.vectors
        U = np.hstack([X, U - blocks.combine(X, blocks.gram(space.comm, blocks.product(pencil.B, X), U))])
    return Modes(space, *rayleigh_ritz(pencil, U, modes.shift), modes.shift).lowest(len(modes.values))


def correct_on_fine_grid(
    start: Modes, coarse: Modes, count: int, degree: int, refinements: int, shifted: bool, sweeps: int | None
) -> Outcome:
    """Build the fine space, and take steps 2 and 3 once or repeatedly. Collective.

    The other arguments are those of `two_grid`.

    Args:
        start: The coarse modes to correct, with the shift to use.
        coarse: All the coarse modes, whose fall tells when to stop.
    """
    operator = coarse.space.operator
    with phase("mesh"):
        fine = Space(operator.on(refine_uniformly(operator.grid, refinements)), degree)
    modes = prolong(start, prolongation(coarse.space, fine), fine)
    step: Step = _shifted_step
    if not shifted and sweeps == 1:
        step = _plain_step
    elif not shifted:
        step, modes = lobpcg_step(fine, modes.vectors, modes.shift, _fine_solver(modes))
    outcome = iterate(step, modes, count, allowance(coarse, degree, refinements), sweeps)
    outcome.modes.record(count, outcome.sweeps)
    return outcome


@algorithm
def two_grid(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    degree: int = 2,
    coarse_degree: int = 1,
    refinements: int = 0,
    sweeps: int | None = None,
    shifted: bool = False,
) -> Spectrum:
    """One coarse eigenproblem, then linear solves on the whole fine space.

    `sweeps=1` is the scheme as published. The arguments not listed are those of `fem_eig.solve`.

    Args:
        shifted: Shift each solve by its own coarse eigenvalue. One sweep then gains more, but each
            mode needs its own factorisation.
    """
    shifted = switch("shifted", shifted)
    coarse, refinements = coarse_start(problem, count, degree, coarse_degree, refinements)

    def scheme(start: Modes) -> Outcome:
        return correct_on_fine_grid(start, coarse, count, degree, refinements, shifted, sweeps)

    modes, reason = run_scheme(scheme, coarse, count, allowance(coarse, degree, refinements), sweeps)
    return create_spectrum(modes, count, "two-grid", reason=reason)

"""A space's own modes by SLEPc, for the direct method and as every other's last resort."""

import math

from fem_eig.discretisation.elements import choose_element
from fem_eig.discretisation.space import Space, require_room
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.coarse import first_operator, num_guards, require_modes, slepc_modes
from fem_eig.methods.steps.iterative_refinement import refine_iteratively
from fem_eig.methods.steps.modes import Modes
from fem_eig.problem.problem import Problem
from fem_eig.runtime.progress import phase

_FACTOR_SECONDS = 10.0
"""At degree 2, the longest factorisation worth its confirmed count. LOBPCG's smoother weakens with the
degree, so the limit grows as its square."""
_RESIDUAL = 1e-6
"""LOBPCG's. An eigenvalue feels its square."""


@phase("direct")
def direct_modes(space: Space, count: int, factorise: bool = False) -> Modes:
    """Find a space's own lowest modes, in any element. Collective.

    Args:
        count: How many are wanted.
        factorise: Use shift-invert whatever it costs, so that inertia confirms that none is missing.

    Returns:
        The wanted modes, and up to `num_guards` more.
    """
    require_modes(space, count)
    patience = math.inf if factorise else _FACTOR_SECONDS * space.degree**2 / 4
    return refine_iteratively(slepc_modes(space, count + num_guards(count), "direct", _RESIDUAL, patience))


def final_space(
    problem: Problem, count: int, degree: int | None, refinements: int, element: str | None = None
) -> Space:
    """Build the space on the first mesh, uniformly refined. Collective.

    The arguments are those of `fem_eig.solve`. Raises InputError if `count` modes would not fit in memory.
    """
    chosen = choose_element(problem, element, degree)
    operator = first_operator(problem, chosen.like_degree, refinements)
    require_room(operator.grid, chosen.like_degree, count, refinements)
    with phase("mesh"):
        return chosen.space(operator.on(refine_uniformly(operator.grid, refinements)))

"""A space's own modes by SLEPc, for the direct method and as every other's last resort."""

import math

from fem_eig.discretisation.elements import choose_element
from fem_eig.discretisation.space import Space, require_room
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.coarse import first_operator, num_guards, require_modes, slepc_modes
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.sharpening import refine_iteratively
from fem_eig.problem.problem import Problem
from fem_eig.runtime.progress import phase

_FACTOR_SECONDS = 10.0


@phase("direct")
def direct_modes(space: Space, count: int, factorise: bool = False) -> Modes:
    """The space's lowest modes, and some guards. `factorise` insists on a confirmed count."""
    require_modes(space, count)
    patience = math.inf if factorise else _FACTOR_SECONDS * space.degree**2 / 4
    return refine_iteratively(slepc_modes(space, count + num_guards(count), "direct", 1e-6, patience))


def final_space(
    problem: Problem, count: int, degree: int | None, refinements: int, element: str | None = None
) -> Space:
    """The space on the first mesh, uniformly refined."""
    chosen = choose_element(problem, element, degree)
    operator = first_operator(problem, chosen.like_degree, refinements)
    require_room(operator.grid, chosen.like_degree, count, refinements)
    with phase("mesh"):
        return chosen.space(operator.on(refine_uniformly(operator.grid, refinements)))

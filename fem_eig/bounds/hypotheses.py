"""What the theorems behind guaranteed bounds assume, checked one by one."""

from dataclasses import dataclass

import numpy as np

from fem_eig.coefficients.constancy import Constancy
from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.trees import Expr
from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, collective, global_any, global_min

_CURE = "For an error estimate instead, leave out bounds and give tol."


@dataclass
class Materials:
    """The coefficients on each cell, with the potential measured from its lowest level."""

    diffusion: Array
    """(cell, gdim, gdim)."""
    density: Array
    excess: Array
    """V - floor rho, which is not negative."""
    floor: float
    """The least V / rho: no eigenvalue is below it."""


def _refusal(hypothesis: str, instead: str) -> InputError:
    return InputError(f"Guaranteed bounds need {hypothesis}, but {instead}. {_CURE}")


def require_hypotheses(problem: Problem) -> None:
    """Refuse, before any solve, what no mesh could put right. Collective."""
    domain = problem.domain
    if problem._user_forms is not None:
        raise _refusal("an operator given by its coefficients", "this one is given as forms")
    if domain.angular_momentum is not None:
        raise _refusal("piecewise constant coefficients", "a radial problem has the weight r^2")
    if domain.tdim != domain.gdim:
        raise _refusal("a flat domain", "this one is a curve or a surface in space")
    operator = Operator(problem, domain.grid(8, misfit=0.1))
    for kind in ("robin", "steklov", "periodic"):
        if global_any(domain.comm, operator.boundary.facets(operator.grid, kind)):
            raise _refusal(
                "a Dirichlet or Neumann boundary condition on every side", f"one is {kind.title()}"
            )
    operator.survey  # noqa: B018 - a coefficient that is wrong gets its own message
    _require_constancy(operator, fitted=False)


def _require_constancy(operator: Operator, fitted: bool) -> None:
    grid, terms = operator.grid, operator.terms
    assert terms is not None
    if grid.geometry_degree > 1 or grid.misfit > 0:
        hypothesis = "a polygon or polyhedron with straight sides, which a mesh fills exactly"
        raise _refusal(hypothesis, "this domain or its mesh is curved")
    constancy = Constancy(grid, fitted)
    named: list[tuple[str, Expr]] = [("diffusion", a) for row in terms.diffusion for a in row]
    with collective(grid.comm):
        for name, coefficient in [*named, ("potential", terms.potential), ("density", terms.density)]:
            varies = ~np.isfinite(constancy.values(coefficient))
            if varies.any():
                position = ", ".join(f"{x:.4g}" for x in grid.corners()[varies][0].mean(axis=0))
                raise _refusal(
                    "piecewise constant coefficients (numbers, regions, or where() on planes that the mesh "
                    "follows)",
                    f"{name} is not provably constant on the cell at ({position})",
                )


def materials_of(operator: Operator) -> Materials:
    """The coefficients on a grid, if they meet the hypotheses there. Collective."""
    _require_constancy(operator, fitted=True)
    grid, terms = operator.grid, operator.terms
    assert terms is not None
    centroids = Sampler(grid, reference.quadrature(grid.tdim, 1)[0])
    V, rho = centroids(terms.potential)[:, 0], centroids(terms.density)[:, 0]
    floor = global_min(grid.comm, V / rho)
    return Materials(terms.diffusion_at(centroids)[:, 0], rho, (V - floor * rho).clip(0), floor)

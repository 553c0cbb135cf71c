"""What the theorems behind guaranteed bounds assume of a problem."""

import numpy as np

from fem_eig.coefficients.bernstein import MAX_DEGREE, Polynomial, expand
from fem_eig.coefficients.trees import Expr
from fem_eig.errors import InputError
from fem_eig.geometry.grid import Grid
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, collective, global_any


def _refusal(hypothesis: str, instead: str) -> InputError:
    return InputError(
        f"Guaranteed bounds need {hypothesis}, but {instead}. "
        "For an error estimate instead, leave out bounds and give tol."
    )


def refuse_cells(grid: Grid, failed: Array, hypothesis: str, instead: str) -> None:
    """Raise InputError, with the place of a cell, if one is flagged on any rank. Collective."""
    with collective(grid.comm):
        if failed.any():
            position = ", ".join(f"{x:.4g}" for x in grid.centroids()[failed][0])
            raise _refusal(hypothesis, f"{instead} on the cell at ({position})")


def require_hypotheses(problem: Problem) -> None:
    """Refuse, before any solve, a problem that no mesh could enclose. Collective.

    Raises:
        InputError: Naming the hypothesis that fails.
    """
    domain = problem.domain
    if problem._physics.has_user_forms:
        raise _refusal("an operator given by its coefficients", "this one is given as forms")
    if domain.angular_momentum is not None:
        raise _refusal("positive diffusion and density", "a radial problem's weight r^2 vanishes at r = 0")
    if domain.tdim != domain.gdim:
        raise _refusal("a flat domain", "this one is a curve or a surface in space")
    operator = Operator(problem, domain.grid(8, misfit=0.1))
    for kind in ("robin", "steklov", "periodic"):
        if global_any(domain.comm, operator.boundary.facets(operator.grid, kind)):
            raise _refusal(
                "a Dirichlet or Neumann boundary condition on every side", f"one is {kind.title()}"
            )
    if operator.has_stand_ins:
        raise _refusal("coefficients that are known everywhere", "one is known only by its values at points")
    operator.survey  # noqa: B018 - a coefficient that is wrong gets its own message
    expand_coefficients(operator, fitted=False)


def expand_coefficients(operator: Operator, fitted: bool = True) -> list[Polynomial]:
    """The entries of A by rows, then V and rho, as polynomials on each cell. Collective.

    Args:
        operator: The problem on a grid.
        fitted: As in `bernstein.expand`.

    Raises:
        InputError: If a cell is curved, or a coefficient is not provably a polynomial on one.
    """
    grid, terms = operator.grid, operator.terms
    assert terms is not None
    if grid.geometry_degree > 1 or grid.misfit > 0:
        hypothesis = "a polygon or polyhedron with straight sides, which a mesh fills exactly"
        raise _refusal(hypothesis, "this domain or its mesh is curved")
    named = [("diffusion", a) for row in terms.diffusion for a in row]
    named += [("potential", terms.potential), ("density", terms.density)]
    polynomials: dict[Expr, Polynomial] = {}
    for name, coefficient in named:
        if coefficient not in polynomials:
            polynomials[coefficient] = expand(coefficient, grid, fitted)
            refuse_cells(
                grid,
                ~np.isfinite(polynomials[coefficient].magnitude),
                f"coefficients that are polynomials, of degree up to {MAX_DEGREE[grid.tdim]}, on each cell "
                "(pieces may be regions, or where() on planes that the mesh follows)",
                f"{name} is not provably a polynomial",
            )
    return [polynomials[coefficient] for _, coefficient in named]

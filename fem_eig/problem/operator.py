"""A problem on one grid: its coefficients and its UFL forms."""

import functools

import numpy as np
import ufl

from fem_eig.coefficients.coefficient import BY_REGION
from fem_eig.coefficients.sampling import Sampler, can_evaluate, interpolant
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import Expr, nodes, scalar_form
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import Wrap
from fem_eig.problem.forms import facet_measure
from fem_eig.problem.problem import Problem
from fem_eig.problem.survey import Survey, survey
from fem_eig.runtime.parallel import Array, global_any

_STAND_IN_DEGREE = 6


class Operator:
    """A problem on one grid: what the solver, as against the user, asks of it."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid = problem, grid
        self.boundary = problem._boundary
        self.is_plate = problem.kind == "plate"
        self.user_forms = problem._user_forms

    def on(self, grid: Grid) -> "Operator":
        """The same problem on another grid."""
        return self if grid is self.grid else Operator(self.problem, grid)

    @property
    def wrap(self) -> Wrap | None:
        """What refinement needs to keep periodic sides alike."""
        return self.boundary.wrap if self.boundary.is_periodic else None

    @functools.cached_property
    def terms(self) -> Terms | None:
        """The coefficients; None for user forms that are not of the usual shape. Collective."""
        if self.user_forms is not None:
            return self.user_forms.terms(self.grid)
        problem, grid = self.problem, self.grid
        A, V, rho = (c.on(grid) for c in (problem._diffusion, problem._potential, problem._density))
        weight, momentum = 1, problem.domain.angular_momentum
        if momentum is not None:
            weight = ufl.SpatialCoordinate(grid.msh)[0] ** 2
            A = A[0, 0] if A.ufl_shape else A
            A, V, rho = weight * A, weight * V + momentum * (momentum + 1) * A, weight * rho
        rho, numbers = scalar_form(rho), self.boundary.numbers(grid)
        robin = [
            (numbers == number, scalar_form(weight * condition.robin.on(grid)))
            for number, condition in enumerate(self.boundary.conditions)
            if condition.robin is not None
        ]
        steklov = self.boundary.facets(grid, "steklov")
        if global_any(grid.comm, steklov):
            return Terms.of(grid, A, V, 0, robin, [(steklov, rho)])
        return Terms.of(grid, A, V, rho, robin, [])

    @functools.cached_property
    def sampled_terms(self) -> Terms | None:
        """The terms, with what only compiled code can evaluate replaced by interpolants. Collective."""
        if self.terms is None:
            return None
        return self.terms.mapped(
            lambda c: c if can_evaluate(c) else interpolant(c, self.grid, _STAND_IN_DEGREE)
        )

    @property
    def has_functions(self) -> bool:
        """Whether a coefficient holds one of the user's Functions. Collective."""
        coefficients = self.terms.everywhere() if self.terms is not None else []
        return any(
            isinstance(n, ufl.Coefficient) and n.name != BY_REGION for c in coefficients for n in nodes(c)
        )

    @functools.cached_property
    def survey(self) -> Survey | None:
        """The problem's scales. Raises InputError if it is not elliptic. Collective."""
        if self.sampled_terms is None:
            return None
        return survey(self.sampled_terms, self.grid, self.problem.domain.diameter, 4 if self.is_plate else 2)

    @functools.cached_property
    def impenetrable(self) -> Array:
        """Flags cells at a pole so repulsive that no mode enters, and rounding would spoil their matrices."""
        flags, terms = np.zeros(self.grid.num_cells, bool), self.sampled_terms
        if terms is not None and self.survey is not None and not self.is_plate:
            cells = np.flatnonzero(self.survey.depth * self.grid.diameters**2 > 1e6)
            V = Sampler(self.grid, reference.shrunk(reference.vertices(self.grid.tdim), 1e-3), cells)(
                terms.potential
            )
            flags[cells] = (V.min(axis=1) > 0) & (V.max(axis=1) > 1e11 * V.min(axis=1))
        return flags

    def forms(self, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form]:
        """The two bilinear forms, without a choice of quadrature. Collective."""
        if self.user_forms is not None:
            return self.user_forms.forms(self.grid, u, v)
        terms = self.terms
        assert terms is not None
        if self.is_plate:
            nu, Hu, Hv = self.problem.poisson, ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))
            energy = terms.diffusion[0][0] * ((1 - nu) * ufl.inner(Hu, Hv) + nu * ufl.tr(Hu) * ufl.tr(Hv))
        else:
            pairs = np.ndindex(self.grid.gdim, self.grid.gdim)
            energy = sum(terms.diffusion[i][j] * u.dx(j) * v.dx(i) for i, j in pairs)
        dx = ufl.Measure("dx", self.grid.msh)
        ds = facet_measure(self.grid, dict(enumerate(mask for mask, _ in terms.robin + terms.steklov)))
        on_facets = [c * u * v * ds(number) for number, (_, c) in enumerate(terms.robin + terms.steklov)]
        a = sum(on_facets[: len(terms.robin)], (energy + terms.potential * u * v) * dx)
        b = sum(on_facets[len(terms.robin) :], terms.density * u * v * dx)
        return a, b

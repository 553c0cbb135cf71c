"""The keys, sides and forms of -div(A grad u) + V u = lambda rho u."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem

from fem_eig.coefficients.coefficient import Coefficient
from fem_eig.coefficients.irregularities import poles
from fem_eig.coefficients.quadrature import highest_degree
from fem_eig.coefficients.sampling import Sampler, can_evaluate, discontinuous_space
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import LITERALS, Expr, scalar_form
from fem_eig.errors import InputError, InputWarning
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid
from fem_eig.physics.base import MissingIntegrals, Physics, first_vertex
from fem_eig.physics.lines import singular_lines
from fem_eig.physics.membrane.binding import add_pole_waves, add_surface_waves, confinement
from fem_eig.physics.membrane.corners import find_corners
from fem_eig.physics.membrane.pole_quadrature import find_missing_integrals
from fem_eig.physics.membrane.poles import Poles, find_poles
from fem_eig.physics.singularities import SMOOTH, Singularities
from fem_eig.physics.waves import Waves, local_waves
from fem_eig.runtime.parallel import Array, global_any, warn


class Membrane(Physics):
    """Drums, cavities, Schroedinger and Steklov problems."""

    name = "membrane"
    defaults: ClassVar[Mapping[str, Any]] = {"diffusion": 1, "potential": 0, "density": 1}
    sides: ClassVar[tuple[str, ...]] = ("dirichlet", "neumann", "robin", "steklov", "periodic")
    essential_sides = ("dirichlet",)
    elements = ("lagrange", "crouzeix-raviart")
    order = 2

    def __init__(self, domain: Domain, coefficients: Mapping[str, Any], boundary: Any) -> None:
        self._coefficients = [
            Coefficient(key, coefficients[key], domain, may_be_matrix=key == "diffusion")
            for key in self.defaults
        ]
        super().__init__(domain, coefficients, boundary)

    def _coefficients_on(self, grid: Grid) -> tuple[Expr, ...]:
        """A, V and rho. An equation that is this one in other variables overrides it."""
        return tuple(coefficient.on(grid) for coefficient in self._coefficients)

    def terms(self, grid: Grid) -> Terms | None:
        A, V, rho = map(ufl.as_ufl, self._coefficients_on(grid))
        weight, momentum = 1, self.domain.angular_momentum
        if momentum is not None:  # The radial equation, multiplied by r^2 to make it symmetric.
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

    def forms(self, grid: Grid, terms: Terms | None, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form]:
        assert terms is not None
        pairs = np.ndindex(grid.gdim, grid.gdim)
        energy = sum(terms.diffusion[i][j] * u.dx(j) * v.dx(i) for i, j in pairs)
        sides = terms.robin + terms.steklov
        parts = [
            (number, np.argwhere(mask).astype(np.int32).ravel()) for number, (mask, _) in enumerate(sides)
        ]
        dx, ds = ufl.Measure("dx", grid.msh), ufl.Measure("ds", grid.msh, subdomain_data=parts)
        on_facets = [c * u * v * ds(number) for number, (_, c) in enumerate(sides)]
        potential = terms.potential
        if (missing := self.missing_integrals(grid, terms, u.ufl_element().embedded_superdegree)) is not None:
            added = fem.Function(discontinuous_space(grid, missing.degree))
            added.x.array[added.function_space.dofmap.list[missing.cells]] = missing.profiles
            potential += added
        a = sum(on_facets[: len(terms.robin)], (energy + potential * u * v) * dx)
        b = sum(on_facets[len(terms.robin) :], terms.density * u * v * dx)
        return a, b

    def _poles(self, grid: Grid, terms: Terms) -> Poles:
        held = self.boundary.facets(grid, "dirichlet")
        return find_poles(grid, terms, held, self.domain, completes=not self.has_user_forms)

    def missing_integrals(self, grid: Grid, terms: Terms, degree: int) -> MissingIntegrals | None:
        if not poles([terms.potential]) or not all(map(can_evaluate, terms.everywhere())):
            return None
        at_poles = self._poles(grid, terms).is_integrable
        if not global_any(grid.comm, at_poles):
            return None
        return find_missing_integrals(grid, terms.potential, at_poles, highest_degree(grid.tdim, degree))

    def singularities(self, grid: Grid, terms: Terms) -> Singularities:
        found = self._poles(grid, terms)
        at_poles = Singularities.at_points(found.exponents)
        if found.hardy:
            ends = reference.entities(grid.tdim, 1)
            lines = singular_lines(grid, np.where(found.lines, found.exponents[:, ends].min(axis=2), SMOOTH))
            at_poles.lines, at_poles.on_lines, at_poles.corners = (
                lines.lines,
                lines.on_lines,
                lines.corners * (grid.tdim == 2),
            )
        at_poles.in_cells = np.minimum(at_poles.in_cells, found.in_cells)
        return find_corners(grid, terms, self.boundary, found.is_degenerate).joined(at_poles)

    def waves(self, grid: Grid, terms: Terms, value: float) -> Waves:
        held, found = self.boundary.facets(grid, "dirichlet"), self._poles(grid, terms)
        confined = confinement(grid, held, self.domain.bounds) if terms.is_diagonal else 0.0
        waves = local_waves(grid, terms, value, self.order, found.relief if found.hardy else None, confined)
        add_pole_waves(waves, grid, terms, value, found, self.domain.diameter)
        add_surface_waves(waves, grid, terms, value)
        return waves

    def check(self, grid: Grid, terms: Terms, to_tolerance: bool) -> None:
        found = self._poles(grid, terms)
        if where := first_vertex(grid, found.is_unbounded):
            raise InputError(
                f"The potential falls too steeply towards {where} for the diffusion there: the energy has no "
                "lower bound, so there is no lowest eigenvalue. Weaken it, or soften the pole, as in "
                "-1 / sqrt(x^2 + 0.01)."
            )
        if where := first_vertex(grid, found.is_released):
            message = (
                f"The diffusion vanishes on the Dirichlet side at {where}, as on a cylinder's axis, so that "
                'condition has no effect in the limit and only slows convergence. Make the side "neumann".'
            )
            warn(grid.comm, message, InputWarning)

    def steep_cells(self, grid: Grid, terms: Terms) -> tuple[Array, Array]:
        """At a repulsive pole V may span so many orders in a cell that its lower values are lost in rounding.

        Where (kappa h)^2 is above 1e6 throughout, a mode falls by more than exp(-1000) across the cell.
        """
        if isinstance(terms.potential, LITERALS):
            return super().steep_cells(grid, terms)
        sample = Sampler(grid, reference.shrunk(reference.vertices(grid.tdim), 1e-3))
        with np.errstate(all="ignore"):
            heights = sample(terms.potential) / sample(terms.diffusion[0][0]) * grid.diameters[:, None] ** 2
            least, most = heights.min(axis=1), heights.max(axis=1)
            is_steep = most > np.maximum(1e11 * least, 1e16)
        return is_steep & (least > 1e6), is_steep & ~(least > 1e6)

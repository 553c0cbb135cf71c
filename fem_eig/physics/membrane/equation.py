"""The keys, sides and forms of -div(A grad u) + V u = lambda rho u."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import ufl

from fem_eig.coefficients.coefficient import Coefficient
from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import LITERALS, Expr, scalar_form
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid
from fem_eig.physics.base import Physics
from fem_eig.runtime.parallel import Array, global_any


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

    def terms(self, grid: Grid) -> Terms | None:
        A, V, rho = (coefficient.on(grid) for coefficient in self._coefficients)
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
        a = sum(on_facets[: len(terms.robin)], (energy + terms.potential * u * v) * dx)
        b = sum(on_facets[len(terms.robin) :], terms.density * u * v * dx)
        return a, b

    def impenetrable_cells(self, grid: Grid, terms: Terms) -> Array:
        """Cells at a pole so repulsive that rounding would spoil their matrices.

        A mode falls by more than exp(-1000) across such a cell, in which V spans eleven orders of magnitude.
        """
        if isinstance(terms.potential, LITERALS):
            return super().impenetrable_cells(grid, terms)
        sample = Sampler(grid, reference.shrunk(reference.vertices(grid.tdim), 1e-3))
        V, A = sample(terms.potential), sample(terms.diffusion[0][0])
        is_high = (V / A).min(axis=1) * grid.diameters**2 > 1e6
        return is_high & (V.max(axis=1) > 1e11 * V.min(axis=1))

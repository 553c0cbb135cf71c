"""The keys, sides and forms of the Kirchhoff plate."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import ufl

from fem_eig.coefficients.coefficient import Coefficient
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import Expr
from fem_eig.errors import InputError, real
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid
from fem_eig.physics.base import Physics
from fem_eig.physics.plate.corners import corner_exponents, refuse_blunt_hinges
from fem_eig.physics.singularities import Singularities


class Plate(Physics):
    """a(u, v) = (D ((1 - nu) D^2 u + nu (Laplace u) I), D^2 v) + (V u, v), and b(u, v) = (rho u, v).

    The bending stiffness D is given, and kept in `Terms`, as the diffusion.
    """

    name = "plate"
    defaults: ClassVar[Mapping[str, Any]] = {"diffusion": 1, "potential": 0, "density": 1, "poisson": 0}
    sides = ("clamped", "simply-supported", "free")
    essential_sides = ("clamped", "simply-supported")
    elements = ("morley",)
    order = 4

    def __init__(self, domain: Domain, coefficients: Mapping[str, Any], boundary: Any) -> None:
        if (domain.tdim, domain.gdim) != (2, 2):
            raise InputError("A plate needs a two-dimensional domain.")
        self.poisson = real("poisson", coefficients["poisson"])
        if not -1 < self.poisson <= 0.5:
            raise InputError(f"poisson must be above -1 and at most 0.5, not {self.poisson:g}.")
        keys = ("diffusion", "potential", "density")
        self._coefficients = [Coefficient(key, coefficients[key], domain) for key in keys]
        super().__init__(domain, coefficients, boundary)

    def terms(self, grid: Grid) -> Terms:
        D, V, rho = (coefficient.on(grid) for coefficient in self._coefficients)
        return Terms.of(grid, D, V, rho, [], [])

    def forms(self, grid: Grid, terms: Terms | None, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form]:
        assert terms is not None
        nu, Hu, Hv = self.poisson, ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))
        energy = terms.diffusion[0][0] * ((1 - nu) * ufl.inner(Hu, Hv) + nu * ufl.tr(Hu) * ufl.tr(Hv))
        dx = ufl.Measure("dx", grid.msh)
        return (energy + terms.potential * u * v) * dx, terms.density * u * v * dx

    def singularities(self, grid: Grid, terms: Terms) -> Singularities:
        return Singularities.at_points(
            corner_exponents(grid, self.boundary, np.abs(self.domain.bounds).max())
        )

    def check(self, grid: Grid, terms: Terms, to_tolerance: bool) -> None:
        if to_tolerance:
            refuse_blunt_hinges(grid, self.singularities(grid, terms).at_vertices)

"""The eigenproblem: a domain, an operator and boundary conditions."""

from collections.abc import Callable
from typing import Any

from fem_eig.coefficients.boundary import MEMBRANE_CONDITIONS, PLATE_CONDITIONS, Boundary
from fem_eig.coefficients.coefficient import Coefficient
from fem_eig.errors import InputError, choice, real
from fem_eig.geometry.given import as_domain
from fem_eig.problem.forms import UserForms

KINDS = ("membrane", "plate")


class Problem:
    """The eigenproblem -div(A grad u) + V u = lambda rho u, or that of a plate.

    A coefficient is a number, an expression such as "1 + x^2", a function from the UFL coordinate
    to a UFL expression, a `dolfinx.fem.Function`, or a dict of those by region.

    Args:
        domain: From `box`, `polygon`, `ball`, `radial` or `read_mesh`; or a DOLFINx simplex mesh,
            alone or as (mesh, cell_tags, facet_tags).
        diffusion: A: positive, or a symmetric positive definite matrix. A plate's bending stiffness.
        potential: V, of either sign.
        density: rho: positive.
        boundary: A condition, or a dict of them by boundary name, with "default" for the rest:
            "dirichlet" (the default), "neumann", {"robin": coefficient}, "steklov" or "periodic";
            for plates "clamped" (the default), "simply-supported" or "free".
        kind: "membrane", the second-order operator, or "plate".
        poisson: A plate's Poisson ratio.
    """

    def __init__(
        self,
        domain: Any,
        diffusion: Any = 1,
        potential: Any = 0,
        density: Any = 1,
        *,
        boundary: Any = None,
        kind: str = "membrane",
        poisson: float = 0,
    ) -> None:
        self.domain = as_domain(domain)
        self.kind = choice("kind of operator", kind, KINDS)
        self.poisson = real("poisson", poisson)
        is_plate = self.kind == "plate"
        if is_plate and (self.domain.tdim, self.domain.gdim) != (2, 2):
            raise InputError("A plate needs a two-dimensional domain.")
        if not is_plate and self.poisson:
            raise InputError('poisson applies to plates only: set kind = "plate", or leave it out.')
        if not -1 < self.poisson <= 0.5:
            raise InputError(f"poisson must be above -1 and at most 0.5, not {self.poisson:g}.")
        self._diffusion = Coefficient("diffusion", diffusion, self.domain, may_be_matrix=not is_plate)
        self._potential = Coefficient("potential", potential, self.domain)
        self._density = Coefficient("density", density, self.domain)
        self._boundary = Boundary(
            boundary, self.domain, PLATE_CONDITIONS if is_plate else MEMBRANE_CONDITIONS
        )
        self._user_forms: UserForms | None = None
        self.options: dict[str, Any] = {}
        """Defaults for `solve`; a problem file's [solve] table."""

    @classmethod
    def from_forms(
        cls, domain: Any, a: Callable[..., Any], b: Callable[..., Any], boundary: Any = None
    ) -> "Problem":
        """The eigenproblem a(u, v) = lambda b(u, v) for scalar u.

        Args:
            domain: As for `Problem`.
            a: A function (u, v, dx, ds) -> ufl.Form, symmetric and elliptic. It is called again for
                each mesh and degree. `dx` and `ds` take names and numbers, as in ds("xmax"), and
                the coordinate is `ufl.SpatialCoordinate(dx.ufl_domain())`.
            b: Likewise, symmetric, and positive throughout the domain or on a part of its boundary.
            boundary: Where u is "dirichlet" (the default), "periodic" or free ("neumann").
        """
        problem = cls(domain)
        problem._boundary = Boundary(boundary, problem.domain, ("dirichlet", "neumann", "periodic"))
        problem._user_forms = UserForms(problem.domain, a, b)
        return problem

    def __repr__(self) -> str:
        return f"<fem_eig.Problem: a {self.kind} in {self.domain.tdim}-D>"

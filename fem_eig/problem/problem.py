"""The eigenproblem: a domain, an operator and boundary conditions."""

from collections.abc import Callable, Mapping
from typing import Any

from fem_eig.errors import InputError, choice, real, unknown
from fem_eig.geometry.user_mesh import as_domain
from fem_eig.physics import EQUATIONS, Physics
from fem_eig.physics.membrane.user_forms import UserForms
from fem_eig.problem.parameters import attach_parameters, evaluate_numbers, evaluate_parameters

COEFFICIENT_KEYS = tuple(dict.fromkeys(key for equation in EQUATIONS.values() for key in equation.defaults))
"""The keys of [operator] that some equation takes."""


class Problem:
    """The eigenproblem -div(A grad u) + V u = lambda rho u, or that of another `kind`. Collective.

    A coefficient is one of these, or a dict of them by region:

    - a number, or an expression such as "1 + x^2";
    - a function from the UFL coordinate to a UFL expression;
    - a `dolfinx.fem.Function` on any mesh that covers the domain, or a UFL expression of such Functions;
    - a NumPy function from points x of shape (dimension, n) to n values, or a SciPy spline;
    - a table (x, values), (x, y, values) or (x, y, z, values), which is linear between its points.

    A NumPy function is known only by samples. The error bars then assume that it has no feature narrower than
    about 1/50,000 of the domain in 1-D, 1/150 in 2-D or 1/30 in 3-D.

    Args:
        domain: From `box`, `polygon`, `ball`, `radial` or `read_mesh`; or a DOLFINx simplex mesh,
            alone or as (mesh, cell_tags, facet_tags).
        diffusion: A: positive, or a symmetric positive definite matrix. A plate's bending stiffness.
        potential: V, of either sign.
        density: rho: positive.
        boundary: A condition, or a dict of them by boundary name, with "default" for the rest:
            "dirichlet" (the default), "neumann", {"robin": coefficient}, "steklov" or "periodic";
            in acoustics "rigid" (the default), "open" or "periodic";
            for plates "clamped" (the default), "simply-supported" or "free".
        kind: "membrane", the equation above; "acoustic", -div(grad p / rho) = lambda p / (rho c^2); or
            "plate".
        poisson: A plate's Poisson ratio.
        parameters: Names that any expression may use, each with a number or an expression in earlier ones.
        coefficients: Any others that the equation takes, such as `speed`, which is c in acoustics.

    Attributes:
        domain: The domain, with its `regions` and `boundaries`.
        kind: The equation's name.
        parameters: The value of each parameter.
        options: Defaults for `solve`, such as the [solve] table of a problem file.

    Raises:
        InputError: On every rank, if an argument is wrong or does not apply to this kind.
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
        poisson: float | str = 0,
        parameters: Mapping[str, Any] | None = None,
        **coefficients: Any,
    ) -> None:
        self.domain = as_domain(domain)
        self.kind = choice("kind of operator", kind, EQUATIONS)
        self.parameters = evaluate_parameters(self.domain.comm, parameters)
        self.poisson = real(
            "poisson", evaluate_numbers(self.domain.comm, "poisson", poisson, self.parameters)
        )
        equation = EQUATIONS[self.kind]
        named = {"diffusion": diffusion, "potential": potential, "density": density, "poisson": self.poisson}
        given = {key: value for key, value in named.items() if not _is_default(key, value)} | coefficients
        for key in given.keys() - equation.defaults.keys():
            owners = [name for name, other in EQUATIONS.items() if key in other.defaults]
            if not owners:
                raise unknown(f'coefficient for kind = "{self.kind}":', key, equation.defaults)
            raise InputError(
                f'{key} does not apply to kind = "{self.kind}": set kind = "{owners[0]}", or leave it out.'
            )
        given, boundary = attach_parameters([given, boundary], self.parameters)
        self._physics: Physics = equation(self.domain, {**equation.defaults, **given}, boundary)
        self.options: dict[str, Any] = {}

    @classmethod
    def from_forms(
        cls, domain: Any, a: Callable[..., Any], b: Callable[..., Any], boundary: Any = None
    ) -> "Problem":
        """The eigenproblem a(u, v) = lambda b(u, v) for scalar u. Collective.

        Args:
            domain: As for `Problem`.
            a: A function (u, v, dx, ds) -> ufl.Form, symmetric and elliptic. It is called again for
                each mesh and degree. `dx` and `ds` take names and numbers, as in ds("xmax"), and
                the coordinate is `ufl.SpatialCoordinate(dx.ufl_domain())`.
            b: Likewise, symmetric, and positive throughout the domain or on a part of its boundary.
            boundary: Where u is "dirichlet" (the default), "periodic" or free ("neumann").

        Returns:
            The problem. The forms are called, and checked, when it is solved. Second derivatives of u or v
            are refused: use kind="plate" for those.
        """
        problem = cls(domain)
        problem._physics = UserForms(problem.domain, a, b, boundary)
        return problem

    def __repr__(self) -> str:
        return f"<fem_eig.Problem: {self.kind} in {self.domain.tdim}-D>"


def _is_default(key: str, value: Any) -> bool:
    """Whether a named argument of `Problem` has the value that it has when left out."""
    return isinstance(value, int | float) and value == (key in ("diffusion", "density"))

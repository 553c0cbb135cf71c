"""What an equation must tell the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import ufl

from fem_eig.coefficients.boundary import Boundary
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import Expr
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid
from fem_eig.physics.singularities import Singularities
from fem_eig.physics.waves import Waves, local_waves
from fem_eig.runtime.parallel import Array, allgather


class MissingIntegrals(NamedTuple):
    """What the forms add to the potential on each of the cells with a pole at a vertex."""

    cells: Array
    vertices: Array
    values: Array
    """The integral of the potential, less what the rule makes of it."""
    doubts: Array
    """How far that may itself be off."""
    degree: int
    profiles: Array
    """(cell, node): the added polynomials, at the nodes of `reference.lagrange` of that degree."""


class Physics(ABC):
    """One equation a(u, v) = lambda b(u, v), with the coefficients and sides that one problem gives it.

    It holds no mesh. Every method that takes a grid is collective, and `terms` are those of that grid.

    Args:
        domain: Where the equation holds.
        coefficients: The user's value, or the default, for each of `defaults`.
        boundary: The user's boundary conditions, as `Problem` takes them.

    Raises:
        InputError: If a coefficient or a condition is wrong, or the domain does not suit the equation.
    """

    name: ClassVar[str]
    """The `kind` that selects it."""
    defaults: ClassVar[Mapping[str, Any]]
    """Its keys in `[operator]`, which are also arguments of `Problem`, each with its default."""
    sides: ClassVar[tuple[str, ...]]
    """Its boundary conditions. The first is the default."""
    side_meanings: ClassVar[Mapping[str, str]] = {}
    """For those that are its own words for a usual condition, the word that the rest of the package knows."""
    essential_sides: ClassVar[tuple[str, ...]]
    """Those that set u to zero."""
    elements: ClassVar[tuple[str, ...]]
    """The finite elements that converge for it. The first is the default."""
    order: ClassVar[int]
    """Of the differential operator: an eigenvalue grows as the wave number to this power."""
    value_shape: tuple[int, ...] = ()
    """Of u at a point."""
    scalar_type: type = np.float64
    in_hertz: ClassVar[bool] = False
    """Whether its users think in frequencies, so that the table of results leads with them."""
    has_user_forms: ClassVar[bool] = False
    """Whether the forms are the user's, so that not even their symmetry is known."""

    def __init__(self, domain: Domain, coefficients: Mapping[str, Any], boundary: Any) -> None:
        self.domain = domain
        self.boundary = Boundary(boundary, domain, self.sides, self.side_meanings)

    @abstractmethod
    def terms(self, grid: Grid) -> Terms | None:
        """The coefficients as UFL expressions on a grid; None if the forms hold more than `Terms` can say."""

    @abstractmethod
    def forms(self, grid: Grid, terms: Terms | None, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form]:
        """The forms a and b for a trial and a test function, without a choice of quadrature."""

    @abstractmethod
    def singularities(self, grid: Grid, terms: Terms) -> Singularities:
        """Where modes may be singular, from the geometry, the sides and the coefficients."""

    def waves(self, grid: Grid, terms: Terms, value: float) -> Waves:
        """How fast any state with an eigenvalue up to `value` can vary on each cell."""
        return local_waves(grid, terms, value, self.order)

    def check(self, grid: Grid, terms: Terms, to_tolerance: bool) -> None:  # noqa: B027
        """Refuse a problem that has no answer, and warn of conditions that have no effect.

        Args:
            grid: A first mesh.
            terms: The coefficients on it.
            to_tolerance: Whether the exact eigenvalues are asked for, and not those of this mesh.
        """

    def missing_integrals(self, grid: Grid, terms: Terms, degree: int) -> MissingIntegrals | None:
        """What `forms` adds at poles to make up for quadrature, with elements of a degree, if anything."""
        return None

    def steep_cells(self, grid: Grid, terms: Terms) -> tuple[Array, Array]:
        """Flags the cells whose matrices rounding would spoil: those that no mode enters, and the others.

        The former have their unknowns set to zero, and the latter must be refined. Not collective.
        """
        return np.zeros(grid.num_cells, bool), np.zeros(grid.num_cells, bool)


def first_vertex(grid: Grid, flags: Array) -> str | None:
    """The coordinates of one flagged (cell, vertex) for a message; None if there is none. Collective."""
    points = allgather(grid.comm, grid.corners()[flags][:1])
    return f"({', '.join(f'{x:.4g}' for x in points[0])})" if len(points) else None

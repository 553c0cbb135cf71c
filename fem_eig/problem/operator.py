"""A problem on one grid: its coefficients, its forms, and what its physics reads off them."""

import functools

import numpy as np
import ufl

from fem_eig.coefficients.coefficient import BY_REGION
from fem_eig.coefficients.sampling import can_evaluate, interpolant
from fem_eig.coefficients.stand_ins import Misfit, StandIn, find_stand_ins, measure_misfit
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import Expr, nodes
from fem_eig.errors import InputWarning
from fem_eig.geometry.box import Box
from fem_eig.geometry.contacts import find_contacts
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import Wrap
from fem_eig.physics.base import first_vertex
from fem_eig.physics.singularities import Singularities
from fem_eig.physics.survey import Survey, survey
from fem_eig.physics.waves import Waves
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, warn

_INTERPOLANT_DEGREE = 6
"""Of the interpolants in `sampled_terms`: about that of the adaptive spaces."""


class Operator:
    """A problem on one grid. It asks the physics once for each thing, and keeps the answer.

    Every property but `wrap` is collective the first time that it is read.

    Attributes:
        problem: What is to be solved.
        grid: The mesh.
        physics: The problem's equation.
        boundary: Its conditions.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid, self.physics = problem, grid, problem._physics
        self.boundary = self.physics.boundary

    def on(self, grid: Grid) -> "Operator":
        """Return the same problem on another grid. Not collective."""
        return self if grid is self.grid else Operator(self.problem, grid)

    @property
    def wrap(self) -> Wrap | None:
        """What refinement needs to keep periodic sides alike; None if there are none."""
        return self.boundary.wrap if self.boundary.is_periodic else None

    @functools.cached_property
    def terms(self) -> Terms | None:
        """The coefficients; None for user forms that are not of the usual shape."""
        return self.physics.terms(self.grid)

    @functools.cached_property
    def sampled_terms(self) -> Terms | None:
        """The terms, with what only compiled code can evaluate replaced by interpolants."""
        if self.terms is None:
            return None
        return self.terms.mapped(
            lambda c: c if can_evaluate(c) else interpolant(c, self.grid, _INTERPOLANT_DEGREE)
        )

    @property
    def has_functions(self) -> bool:
        """Whether a coefficient holds a user's Function that is carried exactly, by refinement alone."""
        return any(
            isinstance(node, ufl.Coefficient) and node.name != BY_REGION and not isinstance(node, StandIn)
            for coefficient in self._coefficients
            for node in nodes(coefficient)
        )

    @property
    def has_stand_ins(self) -> bool:
        """Whether a coefficient is only approximated on this grid, as a table or a NumPy function is."""
        return any(map(find_stand_ins, self._coefficients))

    @functools.cached_property
    def misfits(self) -> dict[Expr, Misfit]:
        """For each of the coefficients in `terms` that holds a stand-in, how far it is from the true one."""
        stiffnesses = {row[i] for i, row in enumerate(self.terms.diffusion)} if self.terms else set()
        return {
            c: measure_misfit(c, self.grid, c in stiffnesses) for c in self._coefficients if find_stand_ins(c)
        }

    @property
    def _coefficients(self) -> list[Expr]:
        return [] if self.terms is None else list(dict.fromkeys(self.terms.everywhere()))

    @functools.cached_property
    def survey(self) -> Survey | None:
        """A lower bound and the scale of the spectrum. Raises InputError if the operator is not elliptic."""
        if self.sampled_terms is None:
            return None
        return survey(self.sampled_terms, self.grid, self.problem.domain.diameter, self.physics.order)

    @functools.cached_property
    def impenetrable(self) -> Array:
        """Flags the cells that no mode enters, and whose unknowns are set to zero."""
        if self.survey is None or self.sampled_terms is None:
            return np.zeros(self.grid.num_cells, bool)
        return self.physics.steep_cells(self.grid, self.sampled_terms)[0]

    @functools.cached_property
    def singularities(self) -> Singularities:
        """Where modes may be singular. The operator must have `terms`."""
        assert self.sampled_terms is not None
        return self.physics.singularities(self.grid, self.sampled_terms)

    def waves(self, value: float) -> Waves:
        """Bound how fast a state with an eigenvalue up to `value` can vary. It needs `terms`. Collective."""
        assert self.sampled_terms is not None
        return self.physics.waves(self.grid, self.sampled_terms, value)

    def check(self, to_tolerance: bool = False) -> None:
        """Refuse a problem that has no answer, and warn of what has no effect. Collective.

        Args:
            to_tolerance: Whether the exact eigenvalues are asked for, and not those of this mesh.
        """
        if self.survey is not None and self.sampled_terms is not None:
            self.physics.check(self.grid, self.sampled_terms, to_tolerance)
        if not to_tolerance:
            self.warn_of_contacts("but on a given mesh the parts share an unknown there")

    def warn_of_contacts(self, consequence: str) -> Array:
        """Warn if parts of the mesh meet in no more than a vertex or an edge. Collective.

        Args:
            consequence: The clause of the warning that says what the solver does there.

        Returns:
            (cell, vertex): flags the contacts.
        """
        contacts = np.zeros((self.grid.num_cells, self.grid.tdim + 1), bool)
        if not isinstance(self.problem.domain, Box):  # A box has none, and may have a million cells.
            contacts = find_contacts(self.grid)
        if where := first_vertex(self.grid, contacts):
            message = (
                f"Parts of the domain meet in only one vertex or edge, at {where}. A contact of no width "
                f"joins nothing, {consequence}. To join the parts, let them overlap."
            )
            warn(self.grid.comm, message, InputWarning)
        return contacts

    def forms(self, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form]:
        """Return the forms a(u, v) and b(u, v) on the grid, with no choice of quadrature. Collective."""
        return self.physics.forms(self.grid, self.terms, u, v)

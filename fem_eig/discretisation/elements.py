"""Which finite elements suit a problem."""

from typing import NamedTuple

from fem_eig.discretisation.crouzeix_raviart import CrouzeixRaviart
from fem_eig.discretisation.morley import Morley
from fem_eig.discretisation.space import Space
from fem_eig.errors import InputError
from fem_eig.physics import EQUATIONS
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem

_ONLY_DEGREES = {"crouzeix-raviart": 1, "morley": 2}
"""Of the families that have just one."""


class Element(NamedTuple):
    """A family of finite elements, and its polynomial degree."""

    name: str
    degree: int

    @property
    def like_degree(self) -> int:
        """The degree of the Lagrange elements that have about as many unknowns."""
        return self.degree if self.name == "lagrange" else 2

    def space(self, operator: Operator) -> Space:
        """Build the space of these elements on the operator's grid. Collective."""
        if self.name == "lagrange":
            return Space(operator, self.degree)
        return {"morley": Morley, "crouzeix-raviart": CrouzeixRaviart}[self.name](operator)


def choose_element(problem: Problem, name: str | None, degree: int | None) -> Element:
    """Return the element asked for, with the equation's usual family and degree for those left out.

    Raises:
        InputError: If the element would give wrong values, or has no such degree.
    """
    physics = problem._physics
    name = name or physics.elements[0]
    if name not in physics.elements:
        kind = next(kind for kind, equation in EQUATIONS.items() if name in equation.elements)
        raise InputError(
            f"The element {name} is for {kind}s, and does not converge for this problem. "
            f'Use {" or ".join(physics.elements)}, leave element out, or set kind = "{kind}".'
        )
    if name == "crouzeix-raviart" and problem.domain.tdim == 1:
        raise InputError("The element crouzeix-raviart needs triangles or tetrahedra. In 1-D use degree = 1.")
    only = _ONLY_DEGREES.get(name)
    if only and degree not in (None, only):
        raise InputError(
            f"The element {name} has degree {only}, not {degree}. Leave degree out, and raise refinements "
            "for more accuracy."
        )
    return Element(name, only or degree or 2)

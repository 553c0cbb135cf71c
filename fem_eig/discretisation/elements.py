"""Which finite elements suit a problem."""

from typing import NamedTuple

from fem_eig.discretisation.crouzeix_raviart import CrouzeixRaviart
from fem_eig.discretisation.morley import Morley
from fem_eig.discretisation.space import Space
from fem_eig.errors import InputError
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem

_ONLY_DEGREES = {"crouzeix-raviart": 1, "morley": 2}


class Element(NamedTuple):
    """A family, and its polynomial degree."""

    name: str
    degree: int

    @property
    def like_degree(self) -> int:
        """The degree of the Lagrange elements that have about as many unknowns."""
        return self.degree if self.name == "lagrange" else 2

    def space(self, operator: Operator) -> Space:
        """These elements on the operator's grid."""
        if self.name == "lagrange":
            return Space(operator, self.degree)
        return Morley(operator) if self.name == "morley" else CrouzeixRaviart(operator)


def choose_element(problem: Problem, name: str | None, degree: int | None) -> Element:
    """The element asked for, or the problem's usual one. Refuses one that would give wrong values."""
    is_plate = problem.kind == "plate"
    name = name or ("morley" if is_plate else "lagrange")
    if is_plate and name != "morley":
        raise InputError(f"The element {name} cannot bend as a plate does. Use morley, or leave element out.")
    if name == "morley" and not is_plate:
        raise InputError('The element morley is for plates. Set kind = "plate", or use another element.')
    if name == "crouzeix-raviart" and problem.domain.tdim == 1:
        raise InputError("The element crouzeix-raviart needs triangles or tetrahedra. In 1-D use degree = 1.")
    only = _ONLY_DEGREES.get(name)
    if only and degree not in (None, only):
        raise InputError(
            f"The element {name} has degree {only}, not {degree}. Leave degree out, and raise refinements "
            "for more accuracy."
        )
    return Element(name, only or degree or 2)

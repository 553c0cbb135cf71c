"""Preparing a form for the compiler: a bounded quadrature degree, and numbers as constants."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fem_eig.coefficients.quadrature import SURPLUS, highest_degree
from fem_eig.coefficients.trees import Expr, nodes, polynomial_degree, substitute
from fem_eig.geometry.grid import Grid


def is_exact(coefficients: list[Expr], grid: Grid) -> bool:
    """Tell whether cell integrals with these scalar coefficients have no quadrature error."""
    return grid.geometry_degree == 1 and all(polynomial_degree(c) <= SURPLUS[grid.tdim] for c in coefficients)


def prepare_for_ffcx(form: ufl.Form, grid: Grid, degree: int, exact: bool) -> ufl.Form:
    """Return a form as it is to be compiled.

    UFL's guess of the quadrature degree has no bound, so each integral is given one. Numbers move into one
    Constant, so that a sweep over a parameter compiles only once.

    Args:
        form: Any form on the grid. A quadrature degree that it names is kept.
        grid: The mesh.
        degree: Of the finite elements.
        exact: Whether the cell integrands are low polynomials, for which UFL's guess is right.
    """
    literals = [
        n for i in form.integrals() for n in nodes(i.integrand()) if isinstance(n, classes.ScalarValue)
    ]
    constant = fem.Constant(grid.msh, np.zeros(max(len(literals), 1)))
    places: dict[Expr, int] = {}

    def rule(node: Expr, descend: Any) -> Expr | None:
        if isinstance(node, classes.Power):
            return descend(node.ufl_operands[0]) ** node.ufl_operands[1]
        if isinstance(node, classes.BesselFunction):
            return type(node)(node.ufl_operands[0], descend(node.ufl_operands[1]))
        if isinstance(node, classes.ScalarValue):
            place = places.setdefault(node, len(places))
            constant.value[place] = float(node)
            return constant[place]
        return None

    integrals = []
    for integral in form.integrals():
        in_cells = integral.integral_type() == "cell"
        rule_degree = highest_degree(grid.tdim - (not in_cells), degree)
        if exact and in_cells:
            rule_degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
        metadata = {"quadrature_degree": rule_degree, **integral.metadata()}
        integrals.append(integral.reconstruct(substitute(integral.integrand(), rule), metadata=metadata))
    return ufl.Form(integrals)

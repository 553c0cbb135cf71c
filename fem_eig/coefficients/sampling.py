"""The values of scalar UFL expressions at many points, without compiling anything."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import special
from ufl import classes

from fem_eig.coefficients.trees import LITERALS, Expr, nodes
from fem_eig.geometry import reference
from fem_eig.geometry.grid import ALL, Grid
from fem_eig.runtime.compiler import compile_expression
from fem_eig.runtime.parallel import Array

OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conj: np.positive,
    classes.Real: np.positive,
    classes.Indexed: lambda tensor, index: tensor[(..., *index)],
}
"""For each kind of UFL node, the NumPy function of its operands' values."""

_KNOWN = (*OPERATIONS, *LITERALS, classes.MultiIndex, classes.SpatialCoordinate)


def evaluate(expression: Expr, x: Array, function_values: Callable[[Any], Array] | None = None) -> Array:
    """Evaluate a scalar expression with NumPy. Not collective.

    Args:
        expression: In `scalar_form`, and accepted by `can_evaluate`.
        x: (..., gdim): the points.
        function_values: Gives a Function's values at those points, as (..., *shape), if it holds any.

    Returns:
        (...), read-only. It is NaN or infinite wherever the arithmetic is.
    """
    values: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes(expression):
            if isinstance(node, LITERALS):
                values[node] = np.float64(float(node))
            elif isinstance(node, classes.SpatialCoordinate):
                values[node] = x
            elif isinstance(node, classes.MultiIndex):
                values[node] = [int(index) for index in node]
            elif isinstance(node, classes.Coefficient) and function_values is not None:
                values[node] = function_values(node)
            else:
                values[node] = OPERATIONS[type(node)](*(values[operand] for operand in node.ufl_operands))
    return np.broadcast_to(values[expression], x.shape[:-1])


def can_evaluate(expression: Expr) -> bool:
    """Tell whether `evaluate` knows every node of an expression. It knows no derivative of a Function."""
    return all(
        isinstance(node, _KNOWN) or (isinstance(node, classes.Coefficient) and is_nodal(node))
        for node in nodes(expression)
    )


def is_nodal(function: Any) -> bool:
    """Tell whether each component of a Function is a plain sum over a scalar basis, as in Lagrange or DG."""
    element = function.ufl_element()
    if element.is_mixed or element.is_quadrature or element.is_symmetric:
        return False
    scalar = element.basix_element
    return scalar.value_size == 1 and scalar.dof_transformations_are_permutations


def cell_coefficients(function: Any, cells: Array | slice = ALL) -> Array:
    """Return a nodal Function's dofs on some owned cells, as (cell, basis function, component)."""
    V = function.function_space
    owned = V.dofmap.list[: V.mesh.topology.index_map(V.mesh.topology.dim).size_local]
    return function.x.array.reshape(-1, V.dofmap.bs)[owned[cells]]


class Sampler:
    """Evaluates expressions at the same reference points of some cells of a grid. Not collective.

    Args:
        grid: The mesh.
        X: (point, tdim) in the reference cell, or (cell, point, tdim) if they differ by cell.
        cells: Which of this rank's cells.
    """

    def __init__(self, grid: Grid, X: Array, cells: Array | slice = ALL) -> None:
        self._grid, self._X, self.cells = grid, X, cells

    @classmethod
    def on_facets(cls, grid: Grid, mask: Array) -> list["Sampler"]:
        """Make a sampler for each local facet number, at points inside the facets that a mask flags.

        Args:
            grid: The mesh.
            mask: (cell, local facet).
        """
        tdim = grid.tdim
        inside = reference.barycentric(reference.quadrature(tdim - 1, 7)[0]) if tdim > 1 else np.ones((1, 1))
        corners = reference.vertices(tdim)[reference.entities(tdim, tdim - 1)]
        return [cls(grid, inside @ each, np.flatnonzero(flags)) for each, flags in zip(corners, mask.T)]

    @functools.cached_property
    def points(self) -> Array:
        """The physical points, as (cell, point, gdim)."""
        return self._grid.points(self._X, self.cells)

    def __call__(self, expression: Expr) -> Array:
        """Return a scalar expression's values, as (cell, point)."""
        if isinstance(expression, LITERALS):
            shape = len(self._grid.cell_labels[self.cells]), self._X.shape[-2]
            return np.broadcast_to(float(expression), shape)
        return evaluate(expression, self.points, self.function_values)

    def function_values(self, function: Any) -> Array:
        """Return a nodal Function's values, as (cell, point, *shape)."""
        element = function.ufl_element().basix_element
        phi = reference.basis(element, self._X.reshape(-1, self._grid.tdim))
        values = phi.reshape(*self._X.shape[:-1], element.dim) @ cell_coefficients(function, self.cells)
        return values.reshape(*values.shape[:2], *function.ufl_shape)


def interpolant(expression: Expr, grid: Grid, degree: int) -> Any:
    """Interpolate an expression that only FFCx can evaluate into the DG space of a degree. Collective."""
    function = fem.Function(discontinuous_space(grid, degree, expression.ufl_shape))
    X = function.function_space.element.interpolation_points
    function.interpolate(compile_expression(expression, X, grid.msh))
    return function


def discontinuous_space(grid: Grid, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """Make the DG space of a degree and value shape, with the nodes of `reference.lagrange`. Collective."""
    return fem.functionspace(grid.msh, reference.ufl_lagrange(grid.tdim, degree, shape, discontinuous=True))

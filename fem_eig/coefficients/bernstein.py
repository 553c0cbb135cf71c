"""A piecewise polynomial coefficient on each cell, in the Bernstein basis.

In the barycentric coordinates l of a simplex, the basis of degree n is B_a = n! l^a / a! for the
multi-indices with |a| = n. It is not negative and sums to one, so a polynomial lies between its least
and greatest coefficient on the whole cell. The coefficients come from arithmetic on the expression
tree, never from samples: an expression that is not provably a polynomial on a cell is NaN there.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from scipy.special import factorial
from ufl import classes

from fem_eig.coefficients.sampling import OPERATIONS, cell_coefficients, is_nodal
from fem_eig.coefficients.trees import LITERALS, Expr
from fem_eig.geometry import reference
from fem_eig.geometry.grid import ALL, Grid, chunks
from fem_eig.runtime.parallel import Array, global_max

MAX_DEGREE = {1: 64, 2: 24, 3: 12}
"""By dimension. Higher degrees would take hundreds of coefficients, or of quadrature points, per cell."""

_EPS = float(np.finfo(float).eps)
_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.EQ, classes.NE)


@functools.cache
def _multi_indices(tdim: int, degree: int) -> Array:
    """(basis function, vertex). For degree 1 this is the identity."""
    choices = itertools.combinations_with_replacement(range(tdim + 1), degree)
    return np.array([[choice.count(vertex) for vertex in range(tdim + 1)] for choice in choices])


def _multinomials(tdim: int, degree: int) -> Array:
    return factorial(degree) / factorial(_multi_indices(tdim, degree)).prod(axis=1)


def _basis(degree: int, X: Array) -> Array:
    """(point, basis function), at reference points."""
    powers = reference.barycentric(X)[:, None] ** _multi_indices(X.shape[1], degree)
    return powers.prod(axis=2) * _multinomials(X.shape[1], degree)


@functools.cache
def _product_table(tdim: int, m: int, n: int) -> tuple[Array, Array]:
    """B_a B_b = weight B_(a+b) for degrees m and n: the number of a + b, and the weight, both as (a, b)."""
    numbers = {tuple(index): number for number, index in enumerate(_multi_indices(tdim, m + n))}
    sums = np.array(
        [[numbers[tuple(a + b)] for b in _multi_indices(tdim, n)] for a in _multi_indices(tdim, m)]
    )
    return sums, np.outer(_multinomials(tdim, m), _multinomials(tdim, n)) / _multinomials(tdim, m + n)[sums]


@dataclass
class Polynomial:
    """One polynomial on each cell.

    Attributes:
        tdim: The cells' dimension.
        degree: That of the basis, which is the same on all cells.
        coefficients: (basis function, cell), and further axes if the values are matrices.
        error: (cell,): a running bound on the rounding error of the coefficients.
    """

    tdim: int
    degree: int
    coefficients: Array
    error: Array

    @property
    def magnitude(self) -> Array:
        """(cell,): a bound on the absolute value."""
        return np.abs(self.coefficients).max(axis=0)

    @property
    def constant(self) -> Array:
        """(cell,): the value; NaN where the polynomial is not constant."""
        first = self.coefficients[0]
        return np.where((self.coefficients == first).all(axis=0), first, np.nan)

    def elevate(self, degree: int) -> "Polynomial":
        """The same polynomial in the basis of a degree that is at least its own."""
        if degree == self.degree:
            return self
        ones = np.ones((math.comb(degree - self.degree + self.tdim, self.tdim), len(self.error)))
        return self * Polynomial(self.tdim, degree - self.degree, ones, np.zeros_like(self.error))

    def scale(self, factors: Array | float) -> "Polynomial":
        """The product with a number, or with one number for each cell."""
        error = np.abs(factors) * (self.error + _EPS * self.magnitude)
        return Polynomial(self.tdim, self.degree, factors * self.coefficients, error)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        a, b = (term.elevate(max(self.degree, other.degree)) for term in (self, other))
        total = a.coefficients + b.coefficients
        return Polynomial(a.tdim, a.degree, total, a.error + b.error + _EPS * np.abs(total).max(axis=0))

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        a, b = sorted((self, other), key=lambda factor: factor.degree)
        sums, weights = _product_table(a.tdim, a.degree, b.degree)
        product = np.zeros((sums.max() + 1, len(a.error)))
        for row, places, weight in zip(a.coefficients, sums, weights):
            product[places] += weight[:, None] * row * b.coefficients
        # Each coefficient is a convex combination of at most len(sums) products.
        error = a.error * b.magnitude + a.magnitude * (b.error + (len(sums) + 2) * _EPS * b.magnitude)
        return Polynomial(a.tdim, a.degree + b.degree, product, error)

    def evaluate(self, X: Array, cells: Array | slice = ALL) -> Array:
        """(cell, point, ...): the values at reference points X (point, tdim)."""
        return np.tensordot(_basis(self.degree, X), self.coefficients[:, cells], 1).swapaxes(0, 1)

    def linear_minorant(self) -> Array:
        """(cell, vertex): a linear function that lies below the polynomial, by O(h^2).

        It is the interpolant at the vertices, lowered by the least coefficient of the difference.
        """
        elevated = self.elevate(max(self.degree, 1))
        weights = _multi_indices(self.tdim, elevated.degree) / elevated.degree
        at_vertices = elevated.coefficients[weights.argmax(axis=0)]
        return (at_vertices + (elevated.coefficients - weights @ at_vertices).min(axis=0)).T


def expand(expression: Expr, grid: Grid, fitted: bool = True) -> Polynomial:
    """Write a scalar expression in the Bernstein basis of each owned cell. Collective.

    Args:
        expression: In `trees.scalar_form`.
        grid: Of straight cells.
        fitted: If false, suppose that the mesh will yet be cut along the planes in conditions. The
            result then only tells where the expression will be a polynomial.

    Returns:
        The polynomials, with NaN coefficients on the cells where the expression is not provably one.
    """
    # Vertices that were placed on a plane miss it by a few roundings of the largest coordinate.
    tolerance = 32 * _EPS * global_max(grid.comm, np.abs(grid.corners())) if fitted else np.inf
    with np.errstate(all="ignore"):
        parts = [_Expansion(grid, cells, tolerance)(expression) for cells in chunks(grid.num_cells, 16)]
    coefficients = np.hstack([part.coefficients for part in parts])
    return Polynomial(grid.tdim, parts[0].degree, coefficients, np.hstack([part.error for part in parts]))


class _Expansion:
    """The rules of `expand` on a run of cells. A condition is 1 or 0, or NaN if it may change."""

    def __init__(self, grid: Grid, cells: slice, tolerance: float) -> None:
        self._tdim, self._cells, self._corners = grid.tdim, cells, grid.corners(cells)
        self._relative_tolerance = tolerance / grid.diameters[cells]
        self._known: dict[Expr, Polynomial] = {}

    def __call__(self, node: Expr) -> Polynomial:
        if node not in self._known:
            result = self._apply_rule(node)
            if not isinstance(result, Polynomial):
                zeros = np.zeros(len(self._corners))
                result = Polynomial(self._tdim, 0, (zeros + result)[None], zeros)
            self._known[node] = result
        return self._known[node]

    def _apply_rule(self, node: Expr) -> Polynomial | Array | float:
        if isinstance(node, LITERALS):
            return float(node)
        if isinstance(node, classes.Indexed | classes.Coefficient):
            return self._expand_terminal(node)
        if isinstance(node, _COMPARISONS):
            sign = self._compare(*node.ufl_operands)
            return np.where(np.isnan(sign), np.nan, OPERATIONS[type(node)](sign, 0))
        if type(node) not in OPERATIONS:
            return np.nan
        operands = [self(operand) for operand in node.ufl_operands]
        a, b, constants = operands[0], operands[-1], [operand.constant for operand in operands]
        p, q, highest = constants[0], constants[-1], MAX_DEGREE[self._tdim]
        match node:
            case classes.Sum():
                return a + b
            case classes.Product() if a.degree + b.degree <= highest:
                return a * b
            case classes.Division():
                return a.scale(1 / q)
            case classes.Power(ufl_operands=(_, classes.ScalarValue() as power)) if (
                float(power).is_integer() and 0 < a.degree * float(power) <= highest
            ):
                return math.prod([a] * (int(power) - 1), start=a)
            case classes.Conditional():
                return _select(p, operands[1], b)
            case classes.AndCondition():
                return np.where((p == 0) | (q == 0), 0, p * q)
            case classes.OrCondition():
                return np.where((p == 1) | (q == 1), 1, p + q)
            case classes.NotCondition():
                return 1 - p
            case classes.Abs():
                return a.scale(self._compare(node.ufl_operands[0], classes.Zero()))
            case classes.MaxValue():
                return _select(self._compare(*node.ufl_operands).clip(0), a, b)
            case classes.MinValue():
                return _select(self._compare(*node.ufl_operands).clip(0), b, a)
        return np.where(np.isnan(sum(constants)), np.nan, OPERATIONS[type(node)](*constants))

    def _expand_terminal(self, node: Expr) -> Polynomial | float:
        whole, index = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
        place = [int(each) for each in index]
        if isinstance(whole, classes.SpatialCoordinate):
            return Polynomial(self._tdim, 1, self._corners[..., place[0]].T, np.zeros(len(self._corners)))
        if not (isinstance(whole, classes.Coefficient) and is_nodal(whole)):
            return np.nan
        element = whole.ufl_element().basix_element
        if element.polyset_type != basix.PolysetType.standard:  # A macro element has kinks inside its cell.
            return np.nan
        component = np.ravel_multi_index(place, whole.ufl_shape) if place else 0
        nodal, matrix = (
            cell_coefficients(whole, self._cells)[..., component].T,
            _from_nodal(element, self._tdim),
        )
        error = 4 * _EPS * (np.abs(matrix) @ np.abs(nodal)).max(axis=0)
        return Polynomial(self._tdim, element.embedded_superdegree, matrix @ nodal, error)

    def _compare(self, left: Expr, right: Expr) -> Array:
        """(cell,): the sign of left - right inside each cell; NaN where it may change."""
        difference = self(left) + self(right).scale(-1)
        least, most = difference.coefficients.min(axis=0), difference.coefficients.max(axis=0)
        # A vertex within rounding of a plane counts as lying on it. A nonlinear function gets no such
        # benefit, since it may stay within rounding of zero on a much wider strip.
        slack = np.nan_to_num(self._relative_tolerance * (most - least))
        zero = slack if difference.degree <= 1 else -difference.error
        sign = np.where((least < -zero) & (most > zero), np.nan, np.sign(least + most))
        # max(x, y) < 1 and x y > 0 can be decided where max(x, y) has a kink, or x y is not linear.
        for a, b, direction in ((left, right, 1), (right, left, -1)):
            if isinstance(a, classes.Abs | classes.MaxValue | classes.MinValue):
                pieces = (
                    (a.ufl_operands[0], -a.ufl_operands[0]) if isinstance(a, classes.Abs) else a.ufl_operands
                )
                winner = -1 if isinstance(a, classes.MinValue) else 1
                first, second = (winner * self._compare(piece, b) for piece in pieces)
                other = winner * np.where((first == 1) | (second == 1), 1, np.maximum(first, second))
            elif isinstance(a, classes.Product) and isinstance(b, classes.Zero):
                other = self._compare(a.ufl_operands[0], b) * self._compare(a.ufl_operands[1], b)
            else:
                continue
            sign = np.where(np.isnan(sign), direction * other, sign)
        return sign


def _select(condition: Array, a: Polynomial, b: Polynomial) -> Polynomial:
    """On each cell, a if the condition is 1, b if it is 0, and NaN if it is NaN."""
    a, b = (each.elevate(max(a.degree, b.degree)) for each in (a, b))
    chosen = np.where(condition == 1, a.coefficients, b.coefficients) + 0 * condition
    return Polynomial(a.tdim, a.degree, chosen, np.where(condition == 1, a.error, b.error))


@functools.lru_cache(maxsize=8)
def _from_nodal(element: Any, tdim: int) -> Array:
    """The matrix from a Basix element's dofs to Bernstein coefficients."""
    degree = element.embedded_superdegree
    X = reference.lagrange(tdim, degree).points if degree else reference.quadrature(tdim, 1)[0]
    return np.linalg.solve(_basis(degree, X), reference.basis(element, X))

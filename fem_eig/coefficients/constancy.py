"""Proving, from its expression tree, that a coefficient is constant on each cell."""

import numpy as np
from ufl import classes

from fem_eig.coefficients.sampling import OPERATIONS, cell_coefficients, is_nodal
from fem_eig.coefficients.trees import LITERALS, Expr
from fem_eig.geometry.grid import Grid
from fem_eig.runtime.parallel import Array, global_max

_ORDERINGS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.EQ, classes.NE)
_ROUNDING = 32 * np.finfo(float).eps


class Constancy:
    """Follows each subexpression on each straight cell as its values at the vertices, while it is linear.

    NaN stands for a value that is not known to be linear there, and for a condition that may change.
    """

    def __init__(self, grid: Grid, fitted: bool = True) -> None:
        """Without `fitted`, suppose that the mesh will yet be cut along the planes in conditions."""
        self._grid, self._corners, self._fitted = grid, grid.corners(), fitted
        self._rounding = _ROUNDING * global_max(grid.comm, np.abs(self._corners))
        self._known: dict[Expr, Array] = {}

    def values(self, expression: Expr) -> Array:
        """Per cell, the value; NaN where it is not provably constant."""
        with np.errstate(all="ignore"):
            return _if_constant(self._linear(expression))[:, 0]

    def _linear(self, node: Expr) -> Array:
        if node not in self._known:
            self._known[node] = np.broadcast_to(self._rule(node), self._corners.shape[:2]).astype(float)
        return self._known[node]

    def _rule(self, node: Expr) -> Array | float:
        if isinstance(node, LITERALS):
            return float(node)
        if isinstance(node, classes.Indexed | classes.Coefficient):
            return self._terminal(node)
        if isinstance(node, _ORDERINGS):
            sign = self._sign(*node.ufl_operands)
            return np.where(np.isnan(sign), np.nan, OPERATIONS[type(node)](sign, 0))
        if type(node) not in OPERATIONS:
            return np.nan
        operands = [self._linear(operand) for operand in node.ufl_operands]
        a, b, constants = operands[0], operands[-1], [_if_constant(operand) for operand in operands]
        match node:
            case classes.Sum():
                return a + b
            case classes.Product():
                return np.where(np.isnan(constants[0]), a * constants[1], constants[0] * b)
            case classes.Division():
                return a / constants[1]
            case classes.Conditional():
                return np.where(np.isnan(a), np.nan, np.where(a == 1, operands[1], b))
            case classes.AndCondition():
                return np.where((a == 0) | (b == 0), 0, a * b)
            case classes.OrCondition():
                return np.where((a == 1) | (b == 1), 1, a + b)
            case classes.NotCondition():
                return 1 - a
            case classes.Abs():
                return a * self._linear_sign(a, 0 * a)
            case classes.MaxValue() | classes.MinValue():
                sign = self._linear_sign(a, b) * (1 if isinstance(node, classes.MaxValue) else -1)
                return np.where(np.isnan(sign), np.nan, np.where(sign > 0, a, b))
        return np.where(np.isnan(sum(constants)), np.nan, OPERATIONS[type(node)](*constants))

    def _terminal(self, node: Expr) -> Array | float:
        whole, index = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
        place = [int(each) for each in index]
        if isinstance(whole, classes.SpatialCoordinate):
            return self._corners[..., place[0]]
        if not (isinstance(whole, classes.Coefficient) and is_nodal(whole)):
            return np.nan
        nodal = cell_coefficients(whole)
        return _if_constant(nodal[..., np.ravel_multi_index(place, whole.ufl_shape) if place else 0])

    def _sign(self, left: Expr, right: Expr) -> Array:
        """(cell, 1): that of left - right inside each cell, where they need not be linear."""
        sign = self._linear_sign(self._linear(left), self._linear(right))
        for a, b, direction in ((left, right, 1), (right, left, -1)):
            if isinstance(a, classes.Abs | classes.MaxValue | classes.MinValue):
                pieces = (
                    (a.ufl_operands[0], -a.ufl_operands[0]) if isinstance(a, classes.Abs) else a.ufl_operands
                )
                winner = -1 if isinstance(a, classes.MinValue) else 1
                first, second = (winner * self._sign(piece, b) for piece in pieces)
                other = winner * np.where((first == 1) | (second == 1), 1, np.maximum(first, second))
            elif isinstance(a, classes.Product) and isinstance(b, classes.Zero):
                other = self._sign(a.ufl_operands[0], b) * self._sign(a.ufl_operands[1], b)
            else:
                continue
            sign = np.where(np.isnan(sign), direction * other, sign)
        return sign

    def _linear_sign(self, a: Array, b: Array) -> Array:
        """A vertex within rounding of the plane a = b counts as lying on it."""
        gaps = a - b
        slopes = np.ptp(gaps, axis=1) / self._grid.diameters
        zero = self._rounding * slopes
        crossed = (gaps.min(axis=1) < -zero) & (gaps.max(axis=1) > zero) & self._fitted
        return np.where(crossed, np.nan, np.sign(gaps.sum(axis=1)))[:, None]


def _if_constant(values: Array) -> Array:
    return np.where((values == values[:, :1]).all(axis=1, keepdims=True), values[:, :1], np.nan)

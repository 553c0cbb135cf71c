"""Interval arithmetic: an expression's range over boxes, so that nothing hides between samples.

Ends are not rounded outwards, so the ranges guide the mesh but prove nothing; `bernstein` does that.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from ufl import classes

from fem_eig.coefficients.sampling import OPERATIONS
from fem_eig.coefficients.trees import LITERALS, Expr, nodes
from fem_eig.runtime.parallel import Array

type Interval = tuple[Any, Any]

_EVERYTHING = (-np.inf, np.inf)
_MOST_BOXES = 500
"""A point keeps a few boxes at every level, while along a curve their number doubles and soon passes this."""
_SAME_POINT = 1e-7
"""Zeros closer than this share of the box are one: rounding blurs a double zero by the root of eps."""


def _hull(*values: Any) -> Interval:
    stacked = np.array(np.broadcast_arrays(*values))
    return np.fmin.reduce(stacked), np.fmax.reduce(stacked)


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


def _reciprocal(a: Interval) -> Interval:
    through_zero = (a[0] < 0) & (a[1] > 0)
    low = np.where(through_zero | (a[1] == 0), -np.inf, 1 / a[1])
    return low, np.where(through_zero | (a[0] == 0), np.inf, 1 / a[0])


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _monotone(function: Callable[[Any], Any], least: float = -np.inf, most: float = np.inf) -> Any:
    return lambda a: _hull(function(np.clip(a[0], least, most)), function(np.clip(a[1], least, most)))


def _power(base: Interval, exponent: Interval) -> Interval:
    if np.ndim(exponent[0]):
        return _monotone(np.exp)(_product(_monotone(np.log, 0)(base), exponent))
    n = exponent[0]
    if n < 0:
        return _reciprocal(_power(base, (-n, -n)))
    if n % 2 == 0:
        base = _absolute(base)
    return _monotone(lambda a: a**n, -np.inf if n % 1 == 0 else 0)(base)


def _cosine(a: Interval) -> Interval:
    low, high = _hull(np.cos(a[0]), np.cos(a[1]))
    turns = a[0] / (2 * np.pi), a[1] / (2 * np.pi)
    has_peak, has_trough = (np.floor(turns[1] - phase) >= turns[0] - phase for phase in (0, 0.5))
    return np.where(has_trough, -1, low), np.where(has_peak, 1, high)


def _sine(a: Interval) -> Interval:
    return _cosine((a[0] - np.pi / 2, a[1] - np.pi / 2))


_RULES: dict[type, Callable[..., Interval]] = {
    **{
        kind: _monotone(OPERATIONS[kind])
        for kind in (classes.Exp, classes.Sinh, classes.Tanh, classes.Atan, classes.Erf)
    },
    **{kind: _monotone(OPERATIONS[kind], 0) for kind in (classes.Sqrt, classes.Ln)},
    **{kind: _monotone(OPERATIONS[kind], -1, 1) for kind in (classes.Asin, classes.Acos)},
    classes.Sum: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    classes.Product: _product,
    classes.Division: lambda a, b: _product(a, _reciprocal(b)),
    classes.Power: _power,
    classes.Abs: _absolute,
    classes.Conj: lambda a: a,  # ufl.inner writes one.
    classes.Cosh: lambda a: _monotone(np.cosh)(_absolute(a)),
    classes.Cos: _cosine,
    classes.Sin: _sine,
    classes.Tan: lambda a: _product(_sine(a), _reciprocal(_cosine(a))),
    classes.Atan2: lambda *_: (-np.pi, np.pi),
    classes.MinValue: lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    classes.MaxValue: lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    classes.Conditional: lambda _, a, b: _hull(*a, *b),
    classes.Indexed: lambda x, index: (x[0][(..., *index)], x[1][(..., *index)]),
}


def enclose(expression: Expr, low: Array, high: Array) -> Interval:
    """Bound an expression over boxes. Not collective.

    Args:
        expression: A scalar in the coordinate alone.
        low: (..., gdim): the lowest corner of each box.
        high: (..., gdim): the highest.

    Returns:
        A lower and an upper bound, each (...). They are infinite where nothing is known.
    """
    values: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes(expression):
            operands = [values[operand] for operand in node.ufl_operands]
            if isinstance(node, LITERALS):
                values[node] = (np.float64(float(node)),) * 2
            elif isinstance(node, classes.SpatialCoordinate):
                values[node] = low, high
            elif isinstance(node, classes.MultiIndex):
                values[node] = [int(index) for index in node]
            elif isinstance(node, classes.Product) and operands[0] is operands[1]:
                values[node] = _power(operands[0], (2, 2))
            else:
                values[node] = _RULES[type(node)](*operands) if type(node) in _RULES else _EVERYTHING
    least, most = (np.broadcast_to(bound, low.shape[:-1]) for bound in values[expression])
    return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)


def isolated_zeros(expression: Expr, bounds: Array) -> Array | None:
    """Find where an expression vanishes, by halving boxes and dropping those whose range excludes zero.

    Args:
        expression: A scalar in the coordinate alone.
        bounds: (gdim, 2): the box to search.

    Returns:
        The points (n, gdim), the same on every rank without communication. None if the zeros fill curves or
        surfaces.
    """
    dim, extent = len(bounds), bounds[:, 1] - bounds[:, 0]
    halves = np.indices([2] * dim).reshape(dim, -1).T
    low, size = bounds[None, :, 0], extent
    rounding = 4e-16 * np.abs(bounds).max(axis=1)  # A side may be a zero only so nearly, as pi / 2 of cos.
    while np.any(size > rounding):
        least, most = enclose(expression, low - rounding, low + size + rounding)
        low, size = low[(least <= 0) & (most >= 0)], size / 2
        if len(low) == 0:
            return low
        if len(low) > _MOST_BOXES:
            return None
        low = (low[:, None] + halves * size).reshape(-1, dim)
    points = []
    while len(low):
        same = (np.abs(low - low[0]) < _SAME_POINT * extent).all(axis=1)
        points.append(low[same].mean(axis=0) + size / 2)
        low = low[~same]
    return np.clip(points, *bounds.T)

"""Reading and rewriting UFL expression trees. Nothing here communicates or compiles."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_post_traversal

from fem_eig.runtime.parallel import Array

type Expr = Any

LITERALS = (classes.ScalarValue, classes.Zero)


def nodes(expression: Expr) -> Iterator[Expr]:
    """Iterate over the distinct nodes, each after its operands."""
    return unique_post_traversal(expression)


def contains(expression: Expr, *kinds: type) -> bool:
    """Tell whether any node is an instance of one of the UFL classes."""
    return any(isinstance(node, kinds) for node in nodes(expression))


def has_switches(expression: Expr) -> bool:
    """Tell whether the expression chooses between branches, and so may jump or kink."""
    return contains(expression, classes.Conditional, classes.MinValue, classes.MaxValue)


def substitute(expression: Expr, rule: Callable[[Expr, Callable[[Expr], Expr]], Expr | None]) -> Expr:
    """Rewrite an expression from its root down. A subtree that does not change is shared, not copied.

    Args:
        expression: Any UFL expression.
        rule: Called as `rule(node, descend)`, once for each node that is reached. It returns the node's
            replacement, or None to keep the node and rewrite its operands. `descend` rewrites any subtree.
    """
    return _rewrite(expression, rule, {})


def _rewrite(node: Expr, rule: Callable[..., Expr | None], done: dict[int, Expr]) -> Expr:
    if id(node) not in done:
        new = rule(node, lambda inner: _rewrite(inner, rule, done))
        if new is None:
            operands = [_rewrite(operand, rule, done) for operand in node.ufl_operands]
            same = all(a is b for a, b in zip(operands, node.ufl_operands))
            new = node if same else node._ufl_expr_reconstruct_(*operands)
        done[id(node)] = ufl.as_ufl(new)
    return done[id(node)]


def scalar_form(expression: Expr) -> Expr:
    """Rewrite a scalar with no tensor algebra or free indices, and with its derivatives carried out."""
    expression = ufl.as_ufl(expression)
    compound = (
        classes.CompoundTensorOperator,
        classes.IndexSum,
        classes.Variable,
        classes.ComponentTensor,
        classes.ListTensor,
    )
    if any(
        isinstance(node, compound)
        or (isinstance(node, classes.Conditional) and node.ufl_shape)
        or (isinstance(node, classes.Derivative) and not _is_gradient_of_argument(node))
        for node in nodes(expression)
    ):
        return expand_indices(apply_derivatives(apply_algebra_lowering(expression)))
    return expression


def _is_gradient_of_argument(node: Expr) -> bool:
    return isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.Argument)


def is_explicit(expression: Expr) -> bool:
    """Tell whether an expression depends on the coordinate, and on no Function or other mesh quantity."""
    terminals = [node for node in nodes(expression) if node._ufl_is_terminal_]
    allowed = (*LITERALS, classes.MultiIndex, classes.SpatialCoordinate)
    return all(isinstance(node, allowed) for node in terminals) and contains(
        expression, classes.SpatialCoordinate
    )


def polynomial_degree(expression: Expr) -> float:
    """Bound the degree of a scalar expression on a straight cell; infinity if it is no polynomial there."""
    degrees: dict[Expr, float] = {}
    for node in nodes(expression):
        inner = [degrees[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.SpatialCoordinate):
            degree: float = 1
        elif isinstance(node, classes.Coefficient):
            degree = node.ufl_element().embedded_superdegree
        elif not any(inner):
            degree = 0
        elif isinstance(node, classes.Sum | classes.Indexed | classes.Conj | classes.Real):
            degree = max(inner)
        elif isinstance(node, classes.Product) or (isinstance(node, classes.Division) and not inner[1]):
            degree = sum(inner)
        elif isinstance(node, classes.Power) and isinstance(power := node.ufl_operands[1], classes.IntValue):
            degree = inner[0] * int(power) if int(power) > 0 else math.inf
        else:
            degree = math.inf
        degrees[node] = degree
    return degrees[expression]


def is_polynomial(expression: Expr) -> bool:
    """Tell whether a scalar expression is a polynomial on each straight cell."""
    return polynomial_degree(expression) < math.inf


def has_second_derivatives(integrand: Expr) -> bool:
    """Tell whether an integrand differentiates its trial or test function twice, however that is written."""
    depths: dict[Expr, float] = {}
    for node in nodes(integrand):
        inner = max((depths[operand] for operand in node.ufl_operands), default=-math.inf)
        depths[node] = (
            0 if isinstance(node, classes.Argument) else inner + isinstance(node, classes.Derivative)
        )
    return depths[integrand] > 1


def coefficient_tensor(integrand: Expr, gdim: int) -> Array | None:
    """Write a bilinear integrand as the sum of C_ij (D_i v) (D_j u), where D_0 u = u and D_k u = du/dx_k.

    By bilinearity, C_ij is the integrand with D_i v and D_j u set to 1, and the other D to 0.

    Returns:
        C, a (gdim + 1, gdim + 1) array of UFL scalars. None if the integrand holds second derivatives, or a
        quantity of the mesh such as the normal or the cell size.
    """
    integrand, size = scalar_form(integrand), gdim + 1
    if has_second_derivatives(integrand) or any(
        isinstance(node, classes.GeometricQuantity) and not isinstance(node, classes.SpatialCoordinate)
        for node in nodes(integrand)
    ):
        return None
    entries = np.empty((size, size), object)
    for chosen in np.ndindex(size, size):

        def rule(node: Expr, _: Any, chosen: tuple[int, ...] = chosen) -> Expr | None:
            if isinstance(node, classes.Argument):
                return int(chosen[node.number()] == 0)
            if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.Grad):
                (inner,) = node.ufl_operands[0].ufl_operands
                if isinstance(inner, classes.Argument):
                    return int(chosen[inner.number()] == 1 + int(node.ufl_operands[1][0]))
            return None

        entries[chosen] = substitute(integrand, rule)
    return entries

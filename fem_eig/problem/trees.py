"""Reading and rewriting UFL expression trees."""

from collections.abc import Callable, Iterator
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_post_traversal

type Expr = Any

LITERALS = (classes.ScalarValue, classes.Zero)


def nodes(expression: Expr) -> Iterator[Expr]:
    """Every distinct node, operands before what uses them."""
    return unique_post_traversal(expression)


def contains(expression: Expr, *kinds: type) -> bool:
    """Whether any node is of one of the kinds."""
    return any(isinstance(node, kinds) for node in nodes(expression))


def substitute(expression: Expr, rule: Callable[[Expr, Callable[[Expr], Expr]], Expr | None]) -> Expr:
    """Rewrite from the top. `rule(node, descend)` gives a node's replacement, or None to go on."""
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
    """A scalar expression without tensor algebra, derivatives of known things or free indices."""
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
    """Whether the expression is a function of the coordinate and of nothing else on the mesh."""
    terminals = [node for node in nodes(expression) if node._ufl_is_terminal_]
    allowed = (*LITERALS, classes.MultiIndex, classes.SpatialCoordinate)
    return all(isinstance(node, allowed) for node in terminals) and contains(
        expression, classes.SpatialCoordinate
    )


def is_polynomial(expression: Expr) -> bool:
    """Whether, on each cell, UFL's estimate of the degree makes quadrature exact."""
    for node in nodes(expression):
        varies = [
            contains(operand, classes.SpatialCoordinate, classes.Coefficient) for operand in node.ufl_operands
        ]
        if isinstance(node, classes.Power):
            exponent = node.ufl_operands[1]
            if not (isinstance(exponent, classes.IntValue) and int(exponent) >= 0):
                return False
        elif isinstance(node, classes.Division):
            if varies[1]:
                return False
        elif any(varies) and not isinstance(node, classes.Sum | classes.Product | classes.Indexed):
            return False
    return True

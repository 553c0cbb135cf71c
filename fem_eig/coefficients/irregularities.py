"""Where coefficients are not smooth, or may vary quickly, read off their expression trees.

Each public function takes scalars in `scalar_form`. The lists that they return hold distinct expressions in
the coordinate alone. None communicates.
"""

from collections.abc import Iterator

import ufl
from ufl import classes

from fem_eig.coefficients.trees import Expr, has_switches, is_explicit, is_polynomial, nodes

_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)


def _explicit(candidates: Iterator[Expr]) -> list[Expr]:
    return [each for each in dict.fromkeys(candidates) if is_explicit(each)]


def _factors(expression: Expr) -> Iterator[Expr]:
    """Simpler expressions that together vanish, or change sign, where this one does."""
    if isinstance(expression, classes.Product | classes.Division):
        for operand in expression.ufl_operands:
            yield from _factors(operand)
    elif isinstance(expression, classes.Power | classes.Abs | classes.Sqrt) and is_explicit(
        expression.ufl_operands[0]
    ):
        yield from _factors(expression.ufl_operands[0])
    else:
        yield expression


def level_sets(coefficients: list[Expr]) -> list[Expr]:
    """List functions whose zero sets hold every jump and kink. One that has kinks comes after theirs."""

    def candidates() -> Iterator[Expr]:
        for node in (node for coefficient in coefficients for node in nodes(coefficient)):
            if isinstance(node, _COMPARISONS):
                left, right = node.ufl_operands
                yield from _factors(right if isinstance(left, classes.Zero) else left - right)
            elif isinstance(node, classes.Abs | classes.Atan2):
                yield from _factors(node.ufl_operands[0])

    return _explicit(candidates())


def has_hidden_jumps(coefficients: list[Expr]) -> bool:
    """Tell whether a coefficient jumps where a Function that varies within cells crosses a threshold."""
    return any(
        isinstance(inner, classes.Coefficient) and inner.ufl_element().embedded_superdegree > 0
        for coefficient in coefficients
        for node in nodes(coefficient)
        if isinstance(node, classes.Condition)
        for inner in nodes(node)
    )


def poles(coefficients: list[Expr]) -> list[Expr]:
    """List the functions at whose zeros a coefficient has a pole or a branch point."""

    def candidates(node: Expr) -> Iterator[Expr]:
        if isinstance(node, classes.Condition):
            return
        if isinstance(node, classes.Division):
            yield from _factors(node.ufl_operands[1])
        elif isinstance(node, classes.Sqrt | classes.Ln):
            yield from _factors(node.ufl_operands[0])
        elif isinstance(node, classes.Power):
            exponent = node.ufl_operands[1]
            if not (
                isinstance(exponent, classes.ScalarValue) and float(exponent) > 0 and float(exponent) % 1 == 0
            ):
                yield from _factors(node.ufl_operands[0])
        elif isinstance(node, classes.Tan):
            yield ufl.cos(node.ufl_operands[0])
        elif isinstance(node, classes.Asin | classes.Acos):
            yield 1 - node.ufl_operands[0] ** 2
        elif isinstance(node, classes.Atan2):
            yield node.ufl_operands[0] ** 2 + node.ufl_operands[1] ** 2
        for operand in node.ufl_operands:
            yield from candidates(operand)

    return _explicit(each for coefficient in coefficients for each in candidates(coefficient))


def smooth_factors(coefficients: list[Expr]) -> list[Expr]:
    """List the factors of each coefficient's smooth pieces: where one vanishes, so may the coefficient."""

    def candidates(node: Expr) -> Iterator[Expr]:
        if isinstance(node, classes.Condition):
            return
        if is_explicit(node) and not has_switches(node):
            yield from _factors(node)
        else:
            for operand in node.ufl_operands:
                yield from candidates(operand)

    pieces = (each for coefficient in coefficients for each in candidates(coefficient))
    return _explicit(each for each in pieces if not each.ufl_shape)


def profiles(coefficients: list[Expr]) -> list[Expr]:
    """List the continuous terms and factors that are not polynomials: any of them may be a narrow peak."""

    def candidates(node: Expr) -> Iterator[Expr]:
        if isinstance(node, classes.Division):
            yield from candidates(node.ufl_operands[0])
            if is_explicit(node.ufl_operands[1]) and not has_switches(node.ufl_operands[1]):
                yield 1 / node.ufl_operands[1]
        elif (
            isinstance(node, classes.Sum | classes.Product | classes.Condition)
            or not is_explicit(node)
            or has_switches(node)
        ):
            for operand in node.ufl_operands:
                yield from candidates(operand)
        elif not is_polynomial(node):
            yield node

    return _explicit(each for coefficient in coefficients for each in candidates(coefficient))

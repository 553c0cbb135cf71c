"""Arithmetic typed as text, translated to UFL. Python parses it, but never evaluates it."""

import ast
import functools
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import basix.ufl
import ufl

from fem_eig.errors import InputError, InputWarning, brief, unknown
from fem_eig.runtime.parallel import Comm, warn

MAX_LENGTH = 5000
"""In characters. Longer data belongs in a table of points, which needs no compiling."""
MAX_DEPTH = 40
"""Of nesting. UFL and FFCx recurse several frames for each level, and Python allows 1,000 frames."""

_TYPOGRAPHY = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{MIDDLE DOT}": "*",
        "\N{GREEK SMALL LETTER PI}": "pi",
        "\N{LESS-THAN OR EQUAL TO}": "<=",
        "\N{GREATER-THAN OR EQUAL TO}": ">=",
        "\N{SUPERSCRIPT TWO}": "**2 ",
        "\N{SUPERSCRIPT THREE}": "**3 ",
        "^": "**",
    }
)
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
"""A name, and not the exponent of a number such as 1E5 or 1.E5."""
_CONSTANTS = {"pi": math.pi, "e": math.e}
_COMPARISONS = {
    ast.Lt: (ufl.lt, operator.lt),
    ast.LtE: (ufl.le, operator.le),
    ast.Gt: (ufl.gt, operator.gt),
    ast.GtE: (ufl.ge, operator.ge),
    ast.Eq: (ufl.eq, operator.eq),
    ast.NotEq: (ufl.ne, operator.ne),
}


def _pairwise(combine: Callable[[Any, Any], Any], items: Sequence[Any]) -> Any:
    """Combine as a balanced tree, so that a long sum is not a deep one."""
    half = len(items) // 2
    return combine(_pairwise(combine, items[:half]), _pairwise(combine, items[half:])) if half else items[0]


# By name: the number of arguments, the function in UFL, and the function for plain numbers.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any], Callable[..., float]]] = {
    **{
        name: (1, getattr(ufl, name), getattr(math, name))
        for name in (
            "sqrt",
            "exp",
            "sin",
            "cos",
            "tan",
            "asin",
            "acos",
            "atan",
            "sinh",
            "cosh",
            "tanh",
            "erf",
        )
    },
    "log": (1, ufl.ln, math.log),
    "ln": (1, ufl.ln, math.log),
    "log10": (1, lambda a: ufl.ln(a) / math.log(10), math.log10),
    "sech": (1, lambda a: 1 / ufl.cosh(a), lambda a: 1 / math.cosh(a)),
    "abs": (1, abs, abs),
    "sign": (1, ufl.sign, lambda a: (a > 0) - (a < 0)),
    "atan2": (2, ufl.atan2, math.atan2),
    "min": (2, ufl.min_value, min),
    "max": (2, ufl.max_value, max),
}


RESERVED_NAMES = frozenset([*"xyzr", *_CONSTANTS, *_FUNCTIONS, "where", "and", "or", "not"])
"""What no parameter may be called. The same words in another letter case are free."""


class Formula(str):
    """The user's text, with the parameters that it may name. An equation passes it on as any other text."""

    parameters: Mapping[str, float]

    def __new__(cls, text: str, parameters: Mapping[str, float] | None = None) -> Self:
        formula = super().__new__(cls, text)
        formula.parameters = parameters or {}
        return formula


class Expression:
    """A checked expression, which can be written in UFL for any mesh. Making one is not collective.

    A parameter's name is matched in its own letter case, and first. Any other name may be in any case.

    Args:
        what: The key whose value it is, for messages.
        text: The expression. Only a `Formula` may name parameters.
        coordinates: The names of the coordinates, besides r. None if the expression must be a number.

    Raises:
        InputError: If the text is not arithmetic, names something unknown, or is not finite.
    """

    def __init__(self, what: str, text: str, coordinates: Sequence[str] | None) -> None:
        self._what, self._text, self._coordinates = what, text, coordinates
        self._parameters = text.parameters if isinstance(text, Formula) else {}
        self._constants, self._has_capital_e = dict(_CONSTANTS), False
        if len(text) > MAX_LENGTH:
            raise self._error(f"it is too long; the limit is {MAX_LENGTH} characters")
        source = " ".join(_NAME.sub(self._rename, text.translate(_TYPOGRAPHY)).lower().split())
        if stray := re.search(r"[^a-z0-9_ .,+\-*/()<>=!]", source):
            raise self._error(f"the character {stray.group()!r} has no meaning in arithmetic")
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise self._too_deep() from None
            raise self._error("it is not valid arithmetic; check brackets, and write 2*x for 2x") from None
        self(None if coordinates is None else ufl.SpatialCoordinate(_abstract_mesh(len(coordinates) or 1)))

    def _rename(self, match: re.Match[str]) -> str:
        """Give a parameter a name that survives lower-casing and is no Python keyword, as lambda is."""
        name = match.group()
        if name in self._parameters:
            alias = f"_parameter_{len(self._constants)}"
            self._constants[alias] = self._parameters[name]
            return alias
        self._has_capital_e |= name == "E"
        alike = [other for other in self._parameters if other.lower() == name.lower()]
        if alike and name.lower() not in RESERVED_NAMES:
            raise self._error(f"there is no parameter {name}, but there is {alike[0]}; letter case matters")
        return name

    def warn_of_doubts(self, comm: Comm) -> None:
        """Warn of a capital E that is no parameter, since few mean Euler's number by it. Collective."""
        if self._has_capital_e:
            message = (
                f"In {self._what} = {brief(self._text)}, no parameter is named E, so it stands for Euler's "
                "number, 2.718. Give E a value under [parameters], or write e for Euler's number."
            )
            warn(comm, message, InputWarning)

    def __call__(self, x: Any) -> Any:
        """The expression at the UFL coordinate x: a float if it is constant."""
        try:
            return self._number(self._tree, x, 0)
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            raise self._error("a part of it is not a finite real number") from None

    def _error(self, cause: str) -> InputError:
        return InputError(f"Cannot read {self._what} = {brief(self._text)}: {cause}.")

    def _too_deep(self) -> InputError:
        return self._error(f"it is nested too deeply; the limit is a depth of {MAX_DEPTH}")

    def _number(self, node: ast.expr, x: Any, depth: int) -> Any:
        value = self._translate(node, x, depth)
        if isinstance(value, ufl.classes.Condition):
            return ufl.conditional(value, 1.0, 0.0)
        if isinstance(value, int | float | ufl.classes.ScalarValue | ufl.classes.Zero):
            value = float(value)
            if not math.isfinite(value):
                raise OverflowError
        return value

    def _condition(self, node: ast.expr, x: Any, depth: int) -> Any:
        value = self._translate(node, x, depth)
        if isinstance(value, ufl.classes.Condition):
            return value
        return bool(value) if isinstance(value, int | float) else ufl.ne(value, 0)

    def _translate(self, node: ast.expr, x: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        number = functools.partial(self._number, x=x, depth=depth + 1)
        condition = functools.partial(self._condition, x=x, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.Name(id=name):
                return self._name(name, x)
            case ast.UnaryOp(op=ast.USub()):
                return -number(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return number(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                inner = condition(node.operand)
                return not inner if isinstance(inner, bool) else ufl.Not(inner)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = []
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    terms.append(number(node.right) * (1 if isinstance(node.op, ast.Add) else -1))
                    node = node.left
                return _pairwise(operator.add, [number(node), *reversed(terms)])
            case ast.BinOp(op=ast.Mult()):
                return number(node.left) * number(node.right)
            case ast.BinOp(op=ast.Div()):
                return number(node.left) / number(node.right)
            case ast.BinOp(op=ast.Pow()):
                return _power(number(node.left), number(node.right))
            case ast.BoolOp():
                return _logic(isinstance(node.op, ast.And), [condition(value) for value in node.values])
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                sides = [number(side) for side in (node.left, *node.comparators)]
                links = zip(node.ops, sides, sides[1:])
                return _logic(True, [_apply(*_COMPARISONS[type(op)], a, b) for op, a, b in links])
            case ast.Call(func=ast.Name(id="where"), args=[test, then, otherwise], keywords=[]):
                holds, branches = condition(test), (number(then), number(otherwise))
                return branches[not holds] if isinstance(holds, bool) else ufl.conditional(holds, *branches)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, [number(argument) for argument in node.args])
        raise self._error("only numbers, coordinates, arithmetic, comparisons and functions may appear")

    def _name(self, name: str, x: Any) -> Any:
        if name in self._constants:
            return self._constants[name]
        coordinates = [] if self._coordinates is None else [*self._coordinates, "r"]
        if name not in coordinates:
            raise self._error(str(unknown("name", name, [*self._parameters, *coordinates, *_CONSTANTS]))[:-1])
        if name != "r" or not self._coordinates:  # On a radial domain, r is the first coordinate.
            return x[coordinates.index(name)]
        return abs(x[0]) if len(x) == 1 else ufl.sqrt(sum(x[i] ** 2 for i in range(len(x))))

    def _call(self, name: str, arguments: list[Any]) -> Any:
        if name == "where":
            raise self._error("where takes three arguments: where(condition, if true, if false)")
        if name not in _FUNCTIONS:
            raise self._error(str(unknown("function", name, [*_FUNCTIONS, "where"]))[:-1])
        count, symbolic, numeric = _FUNCTIONS[name]
        if name in ("min", "max") and len(arguments) >= count:
            return _pairwise(functools.partial(_apply, symbolic, numeric), arguments)
        if len(arguments) != count:
            raise self._error(f"{name} takes {count} argument(s), not {len(arguments)}")
        return _apply(symbolic, numeric, *arguments)


def _apply(symbolic: Callable[..., Any], numeric: Callable[..., Any], *arguments: Any) -> Any:
    return (numeric if all(isinstance(a, float) for a in arguments) else symbolic)(*arguments)


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, float):
        return ufl.exp(math.log(base) * exponent) if isinstance(base, float) else base**exponent
    if isinstance(base, float):
        return math.pow(base, exponent)
    if exponent % 2 == 0 and isinstance(base, ufl.classes.Sqrt | ufl.classes.Abs):
        # r^2 is a polynomial, with no kink or root for the solver to resolve.
        (inner,) = base.ufl_operands
        if isinstance(base, ufl.classes.Abs):
            return _power(inner, exponent)
        if isinstance(inner, ufl.classes.Sum) and _is_sum_of_squares(inner):
            return _power(inner, exponent / 2)
    return base ** (int(exponent) if exponent.is_integer() and abs(exponent) < 1e6 else exponent)


def _is_sum_of_squares(node: Any) -> bool:
    if isinstance(node, ufl.classes.Sum):
        return all(_is_sum_of_squares(term) for term in node.ufl_operands)
    return isinstance(node, ufl.classes.Power) and node.ufl_operands[1] == 2


def _logic(conjunction: bool, conditions: list[Any]) -> Any:
    if any(c is (not conjunction) for c in conditions):
        return not conjunction
    open_ones = [c for c in conditions if not isinstance(c, bool)]
    return _pairwise(ufl.And if conjunction else ufl.Or, open_ones) if open_ones else conjunction


@functools.cache
def _abstract_mesh(dim: int) -> ufl.Mesh:
    """A UFL domain with no cells, on which an expression can be checked before there is a mesh."""
    return ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(dim,)))

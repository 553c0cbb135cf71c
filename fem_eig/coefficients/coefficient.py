"""The many ways to give a coefficient, each turned into UFL on whatever grid is being solved."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fem_eig.coefficients.expressions import Expression
from fem_eig.coefficients.sampling import cell_coefficients, discontinuous_space, is_nodal
from fem_eig.coefficients.trees import LITERALS, Expr, substitute
from fem_eig.errors import InputError, brief, real, unknown
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain, Groups
from fem_eig.geometry.grid import Grid
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, collective, global_any

BY_REGION = "fem_eig: by region"
"""The name of the Functions that stand for regions, which any grid can make again."""


def group_labels(what: str, name: Any, groups: Groups) -> frozenset[int]:
    """The labels of a region or boundary, by its name in any letter case or by its number."""
    if name in groups:
        return groups[name]
    matches = {labels for key, labels in groups.items() if str(key).lower() == str(name).strip().lower()}
    if len(matches) != 1:
        raise unknown(what, name, sorted(groups, key=lambda key: isinstance(key, int)))
    return matches.pop()


def is_default(name: Any, groups: Groups) -> bool:
    """Whether a key stands for all that no other key names."""
    return isinstance(name, str) and name.lower() == "default" and name not in groups


def coordinate_names(domain: Domain) -> list[str]:
    """What expressions on this domain may call the coordinates, besides r."""
    return [] if domain.angular_momentum is not None else list("xyz"[: domain.gdim])


class Coefficient:
    """A checked number, expression, matrix, callable or Function, or a dict of those by region."""

    def __init__(self, what: str, value: Any, domain: Domain, may_be_matrix: bool = False) -> None:
        self.what, self._domain, self._may_be_matrix = what, domain, may_be_matrix
        self._pieces: list[tuple[frozenset[int] | None, Any]] = []
        if not isinstance(value, Mapping):
            self._pieces = [(None, self._read(value, may_be_matrix))]
            return
        names: dict[int, Any] = {}
        for name, piece in value.items():
            labels = None
            if not is_default(name, domain.regions):
                labels = group_labels(f"region (in {what})", name, domain.regions)
                for label in labels:
                    other = names.setdefault(label, name)
                    if other != name and repr(value[other]) != repr(piece):
                        raise InputError(
                            f"The regions {other!r} and {name!r} overlap, and {what} differs between them. "
                            "Name only one, and use the key 'default' for the rest."
                        )
            self._pieces.append((labels, self._read(piece, may_be_matrix)))
        self._pieces.sort(key=lambda piece: piece[0] is not None)

    def _read(self, value: Any, may_be_matrix: bool) -> Any:
        if isinstance(value, str):
            expression = Expression(self.what, value, coordinate_names(self._domain))
            expression.warn_of_doubts(self._domain.comm)
            return expression
        if isinstance(value, numbers.Number):
            return real(self.what, value)
        if isinstance(value, classes.Expr) or callable(value):
            return value
        dim = self._domain.gdim
        if may_be_matrix and isinstance(value, list | tuple | np.ndarray):
            rows = value.tolist() if isinstance(value, np.ndarray) else value
            if not (_has_length(rows, dim) and all(_has_length(row, dim) for row in rows)):
                raise InputError(f"As a matrix, {self.what} needs {dim} rows of {dim}, not {brief(value)}.")
            return [[self._read(entry, False) for entry in row] for row in rows]
        raise InputError(f"{self.what} must be a number, an expression or a function, not {brief(value)}.")

    def on(self, grid: Grid) -> Expr:
        """The coefficient in UFL. Collective."""
        x = ufl.SpatialCoordinate(grid.msh)
        with collective(grid.comm):
            pieces = [self._checked(self._to_ufl(piece, x)) for _, piece in self._pieces]
        pieces = [moved_to(grid, piece, self.what) for piece in pieces]
        if len(pieces) == 1 and self._pieces[0][0] is None:
            return pieces[0]
        chosen = self._piece_numbers(grid)
        if all(isinstance(piece, LITERALS) and not piece.ufl_shape for piece in pieces):
            return cellwise(grid, np.array([float(piece) for piece in pieces])[chosen])
        if any(piece.ufl_shape for piece in pieces):
            pieces = [piece if piece.ufl_shape else piece * ufl.Identity(grid.gdim) for piece in pieces]
        selector = cellwise(grid, chosen)
        terms = [ufl.conditional(ufl.eq(selector, i), piece, 0 * piece) for i, piece in enumerate(pieces)]
        return sum(terms[1:], terms[0])

    def _to_ufl(self, piece: Any, x: Expr) -> Expr:
        if isinstance(piece, list):
            return ufl.as_matrix([[self._to_ufl(entry, x) for entry in row] for row in piece])
        try:
            return ufl.as_ufl(piece if isinstance(piece, float | classes.Expr) else piece(x))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The function given as {self.what} must take the UFL coordinate and return a UFL expression "
                f"(use ufl.sin, not numpy.sin), but it failed with {type(error).__name__}: {error}"
            ) from error

    def _checked(self, piece: Expr) -> Expr:
        dim = self._domain.gdim
        if piece.ufl_shape not in ([(), (dim, dim)] if self._may_be_matrix else [()]):
            wanted = f"a scalar or a {dim} by {dim} matrix" if self._may_be_matrix else "a scalar"
            raise InputError(f"{self.what} must be {wanted}, but has the shape {piece.ufl_shape}.")
        return piece

    def _piece_numbers(self, grid: Grid) -> Array:
        chosen = np.full(grid.num_cells, -1)
        for number, (labels, _) in enumerate(self._pieces):
            chosen[slice(None) if labels is None else np.isin(grid.cell_labels, list(labels))] = number
        if global_any(grid.comm, chosen < 0):
            named = set().union(*(labels or () for labels, _ in self._pieces))
            left = [repr(name) for name, labels in self._domain.regions.items() if not labels <= named]
            where = f"the region {' or '.join(left)}" if left else "the cells outside every region"
            raise InputError(f"{self.what} has no value in {where}. Add one, or add the key 'default'.")
        return chosen


def _has_length(value: Any, length: int) -> bool:
    return isinstance(value, list | tuple) and len(value) == length


def cellwise(grid: Grid, values: Array) -> Any:
    """A Function that is constant on each cell."""
    function = fem.Function(fem.functionspace(grid.msh, ("DG", 0)), name=BY_REGION)
    function.x.array[function.function_space.dofmap.list[: grid.num_cells, 0]] = values
    return function


def moved_to(grid: Grid, expression: Expr, what: str) -> Expr:
    """The expression with its coordinate, Constants and Functions taken over to the grid."""
    x = ufl.SpatialCoordinate(grid.msh)

    def rule(node: Expr, _: Any) -> Expr | None:
        if isinstance(node, classes.SpatialCoordinate):
            return x
        if isinstance(node, fem.Constant):
            return ufl.as_tensor(node.value.tolist()) if node.ufl_shape else float(node.value)
        if isinstance(node, classes.ComplexValue):
            raise InputError(f"{what} must be real, but holds the complex number {complex(node)}.")
        if (
            isinstance(node, fem.Function)
            and node.function_space.mesh._cpp_object is not grid.msh._cpp_object
        ):
            return _on_descendant(grid, node, what)
        return None

    return substitute(expression, rule)


def _on_descendant(grid: Grid, function: Any, what: str) -> Any:
    lineage = grid.descent_from(function.function_space.mesh)
    if lineage is None or not is_nodal(function):
        raise InputError(
            f"The Function in {what} must be in a Lagrange or DG space, on the mesh given as the domain or "
            "on that of the spectrum given as start."
        )
    element = function.ufl_element().basix_element
    moved = fem.Function(discontinuous_space(grid, element.degree, function.ufl_shape))
    V = moved.function_space
    X = lineage.locate(V.element.interpolation_points)
    phi = reference.basis(element, X.reshape(-1, grid.tdim)).reshape(*X.shape[:2], element.dim)
    (parents,) = fetch(grid.comm, lineage.cells, cell_coefficients(function))
    moved.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[: grid.num_cells]] = phi @ parents
    return moved

"""The many ways to give a coefficient, each turned into UFL on whatever grid is being solved."""

import numbers
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fem_eig.coefficients.data import Data, ForeignFunction, NumPyData, is_spline, read_spline, read_table
from fem_eig.coefficients.expressions import Expression
from fem_eig.coefficients.sampling import cell_coefficients, discontinuous_space, is_nodal
from fem_eig.coefficients.stand_ins import StandIn
from fem_eig.coefficients.trees import LITERALS, Expr, substitute
from fem_eig.errors import InputError, brief, real, unknown
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain, Groups
from fem_eig.geometry.grid import Grid, Lineage
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, collective, global_any

BY_REGION = "fem_eig: by region"
"""The name of the Functions that stand for regions, which any grid can make again."""


def group_labels(what: str, name: Any, groups: Groups) -> frozenset[int]:
    """Return the grid labels of a region or boundary. Not collective.

    Args:
        what: The kind of group, for the message.
        name: Its name in any letter case, or its number.
        groups: The domain's groups of that kind.

    Raises:
        InputError: If no group has that name, or several do.
    """
    if name in groups:
        return groups[name]
    matches = {labels for key, labels in groups.items() if str(key).lower() == str(name).strip().lower()}
    if len(matches) != 1:
        raise unknown(what, name, sorted(groups, key=lambda key: isinstance(key, int)))
    return matches.pop()


def is_default(name: Any, groups: Groups) -> bool:
    """Tell whether a key is "default", in any letter case, and no group has that very name."""
    return isinstance(name, str) and name.lower() == "default" and name not in groups


def coordinate_names(domain: Domain) -> list[str]:
    """Return the names of the coordinates in expressions, besides r. A radial domain has only r."""
    return [] if domain.angular_momentum is not None else list("xyz"[: domain.gdim])


class Coefficient:
    """One coefficient as the user gave it, checked, and ready to be put on any grid. Collective.

    Args:
        what: Its key, for messages.
        value: A number, an expression, a callable, a Function, a spline or a table of points; or a mapping
            to those from regions and "default".
        domain: Whose regions and coordinates it names.
        may_be_matrix: Whether a (gdim, gdim) matrix is allowed, as a list of rows or in UFL.

    Raises:
        InputError: If the value is none of those, or gives overlapping regions different values.
    """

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
                    if other != name and not _is_same(value[other], piece):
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
        if is_spline(value):
            return read_spline(self.what, value, self._domain)
        if isinstance(value, classes.Expr) or callable(value):
            return value
        dim, rows = self._domain.gdim, value.tolist() if isinstance(value, np.ndarray) else value
        if may_be_matrix and _has_length(rows, dim) and all(_has_length(row, dim) for row in rows):
            return [[self._read(entry, False) for entry in row] for row in rows]
        if may_be_matrix and dim > 1 and isinstance(rows, list):
            raise InputError(f"As a matrix, {self.what} needs {dim} rows of {dim}, not {brief(value)}.")
        return read_table(self.what, value, self._domain)

    def on(self, grid: Grid) -> Expr:
        """Return the coefficient in UFL on a grid, as a scalar or a (gdim, gdim) matrix. Collective.

        Raises:
            InputError: If a callable fails, a value has the wrong shape, or some cell has no value.
        """
        chosen = self._piece_numbers(grid)
        pieces = [self._to_ufl(piece, grid, chosen == i) for i, (_, piece) in enumerate(self._pieces)]
        for piece in pieces:
            self._require_shape(piece)
        if len(pieces) == 1 and self._pieces[0][0] is None:
            return pieces[0]
        if all(isinstance(piece, LITERALS) and not piece.ufl_shape for piece in pieces):
            return cellwise(grid, np.array([float(piece) for piece in pieces])[chosen])
        if any(piece.ufl_shape for piece in pieces):
            pieces = [piece if piece.ufl_shape else piece * ufl.Identity(grid.gdim) for piece in pieces]
        selector = cellwise(grid, chosen)
        terms = [ufl.conditional(ufl.eq(selector, i), piece, 0 * piece) for i, piece in enumerate(pieces)]
        return sum(terms[1:], terms[0])

    def _to_ufl(self, piece: Any, grid: Grid, support: Array) -> Expr:
        if isinstance(piece, list):
            return ufl.as_matrix([[self._to_ufl(entry, grid, support) for entry in row] for row in piece])
        if not isinstance(piece, float | classes.Expr | Data):
            piece = self._call(piece, grid)
        if isinstance(piece, Data):
            return StandIn(piece, grid, support)
        return moved_to(grid, ufl.as_ufl(piece), self.what, support)

    def _call(self, function: Any, grid: Grid) -> Any:
        """A callable's UFL expression or, if it makes none from the UFL coordinate, the callable as data."""
        expression, refusal = None, ""
        with collective(grid.comm):
            try:
                with warnings.catch_warnings(action="ignore"):  # NumPy and UFL warn of each other's types.
                    expression = ufl.as_ufl(function(ufl.SpatialCoordinate(grid.msh)))
            except InputError:
                raise
            except Exception as error:
                refusal = f"With the UFL coordinate it failed with {type(error).__name__}: {error}."
            else:
                if grid.gdim == 1 and expression.ufl_shape == (1,):  # A function of x rather than of x[0].
                    refusal = f"With the UFL coordinate it gave the shape {expression.ufl_shape}."
        # It may have failed on some ranks only.
        if not (refusal := max(grid.comm.allgather(refusal))):
            return expression
        return NumPyData(self.what, grid.comm, lambda points: function(points.T), note=refusal)

    def _require_shape(self, piece: Expr) -> None:
        dim = self._domain.gdim
        if piece.ufl_shape not in ([(), (dim, dim)] if self._may_be_matrix else [()]):
            wanted = f"a scalar or a {dim} by {dim} matrix" if self._may_be_matrix else "a scalar"
            raise InputError(f"{self.what} must be {wanted}, but has the shape {piece.ufl_shape}.")

    def _piece_numbers(self, grid: Grid) -> Array:
        """(cell,): which piece holds there. The default comes first, so the named ones overwrite it."""
        chosen = np.full(grid.num_cells, -1)
        for number, (labels, _) in enumerate(self._pieces):
            chosen[slice(None) if labels is None else np.isin(grid.cell_labels, list(labels))] = number
        if global_any(grid.comm, chosen < 0):
            named = set().union(*(labels or () for labels, _ in self._pieces))
            left = [repr(name) for name, labels in self._domain.regions.items() if not labels <= named]
            where = f"the region {' or '.join(left)}" if left else "the cells outside every region"
            raise InputError(f"{self.what} has no value in {where}. Add one, or add the key 'default'.")
        return chosen


def _is_same(one: Any, other: Any) -> bool:
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):  # So that a table's repr is complete.
        return repr(one) == repr(other)


def _has_length(value: Any, length: int) -> bool:
    return isinstance(value, list | tuple) and len(value) == length


def cellwise(grid: Grid, values: Array) -> Any:
    """Make a DG0 Function from a value for each owned cell. Collective."""
    function = fem.Function(fem.functionspace(grid.msh, ("DG", 0)), name=BY_REGION)
    function.x.array[function.function_space.dofmap.list[: grid.num_cells, 0]] = values
    return function


def moved_to(grid: Grid, expression: Expr, what: str, support: Array | None = None) -> Expr:
    """Rewrite a UFL expression on a grid. Collective.

    Its coordinate becomes the grid's, and its Constants become numbers. A Function on an ancestor of the grid
    is carried over exactly, and one on any other mesh gets a `StandIn`.

    Args:
        grid: The mesh.
        expression: On any meshes.
        what: Its name in messages.
        support: Flags the cells on which it is needed. By default, all.

    Raises:
        InputError: If it is complex, or holds a Function that cannot be moved.
    """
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
            if not is_nodal(node):
                raise InputError(f"The Function in {what} must be in a Lagrange or DG space. Interpolate it.")
            if (lineage := grid.descent_from(node.function_space.mesh)) is not None:
                return _prolong(node, grid, lineage)
            cells = np.ones(grid.num_cells, bool) if support is None else support
            return StandIn(ForeignFunction(what, node, grid), grid, cells)
        return None

    return substitute(expression, rule)


def _prolong(function: Any, grid: Grid, lineage: Lineage) -> Any:
    """The same piecewise polynomial, as a discontinuous Function on a refinement of its mesh."""
    element = function.ufl_element().basix_element
    moved = fem.Function(discontinuous_space(grid, element.degree, function.ufl_shape))
    V = moved.function_space
    X = lineage.locate(V.element.interpolation_points)
    phi = reference.basis(element, X.reshape(-1, grid.tdim)).reshape(*X.shape[:2], element.dim)
    (parents,) = fetch(grid.comm, lineage.cells, cell_coefficients(function))
    moved.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[: grid.num_cells]] = phi @ parents
    return moved

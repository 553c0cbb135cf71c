"""Coefficients known only by value: NumPy functions, splines, tables, and Functions on other meshes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fem_eig.coefficients.location import CellFinder, find_deepest
from fem_eig.coefficients.sampling import cell_coefficients
from fem_eig.errors import InputError, InputWarning, brief
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.runtime.parallel import Array, Comm, collective, local_range, warn

_OVERHANG = 1e-6
"""The share of its extent by which a table or a mesh may end short of the domain: files hold six digits."""
_CURVED_OVERHANG = 1e-2
"""Likewise, of a cell, where two meshes follow the same curved side each in its own way."""


class Data(ABC):
    """A field that can be evaluated at any points, but not written in UFL.

    Attributes:
        what: The key whose value it is, for messages.
        shape: Of its value at a point.
        cure: What a message advises if it has no finite value somewhere.
        is_opaque: Whether it may have features between its `witnesses`, which only a scan can find.
    """

    what: str
    shape: tuple[int, ...] = ()
    cure: str
    is_opaque: bool

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """Return (n, component) for each rank's own points (n, gdim); NaN where there is none. Collective."""

    @abstractmethod
    def witnesses(self) -> tuple[Array, Array]:
        """Return this rank's share of the points at which it has detail of its own, such as knots.

        Returns:
            The points (n, gdim), and the volume (n,) that each stands for. Not collective.
        """


class NumPyData(Data):
    """A vectorised function.

    Args:
        what: As in `Data`.
        comm: The ranks that share the problem.
        function: From points (n, gdim) to n values. It must not communicate.
        axes: For a table or a spline, the ascending knots along each axis.
        note: A sentence to add to the message if the function fails.
    """

    is_opaque = True

    def __init__(
        self,
        what: str,
        comm: Comm,
        function: Callable[[Array], Any],
        axes: Sequence[Array] = (),
        note: str = "",
    ) -> None:
        self.what, self._comm, self._function, self._axes, self._note = what, comm, function, axes, note
        self.cure = "Let its points cover the domain." if len(axes) else "Define it on the whole domain."

    def __call__(self, points: Array) -> Array:
        with collective(self._comm), np.errstate(all="ignore"):
            values = self._evaluate(points) if len(points) else np.zeros(0)
            few = slice(len(points) // 2, len(points) // 2 + 5)
            scale = np.abs(values[np.isfinite(values)]).max(initial=0)
            if len(points) and not np.allclose(
                self._evaluate(points[few]), values[few], 1e-6, 1e-6 * scale, True
            ):
                raise InputError(
                    f"The function given as {self.what} must have one value at each point, but its values "
                    "depend on which other points it is given. Look for a max, a sum or a random number."
                )
        return values[:, None]

    def _evaluate(self, points: Array) -> Array:
        try:
            values = np.asarray(self._function(points.copy()))
            if values.dtype.kind not in "biuf" or values.shape not in ((len(points),), (1, len(points))):
                raise ValueError(
                    f"it returned {values.dtype} of shape {values.shape} for {len(points)} points"
                )
        except Exception as error:
            raise InputError(
                f"The function given as {self.what} must take the UFL coordinate and return UFL, "
                f"or take an array x of shape ({points.shape[1]}, n) and return n numbers. With an array "
                f"it failed with {type(error).__name__}: {error}. {self._note}".rstrip()
            ) from error
        return values.astype(float).ravel()

    def witnesses(self) -> tuple[Array, Array]:
        if not len(self._axes):
            return np.zeros((0, 0)), np.zeros(0)
        axes = [np.unique(axis) for axis in self._axes]
        if len(axes) == 1:  # A spline may peak between two knots, and a table may jump at both.
            axes = [np.union1d(axes[0], (axes[0][1:] + axes[0][:-1]) / 2)]
        sizes = [len(axis) for axis in axes]
        own = local_range(self._comm, int(np.prod(sizes)))
        indices = np.unravel_index(np.arange(own.start, own.stop), sizes)
        points = np.column_stack([axis[index] for axis, index in zip(axes, indices)])
        return points, np.prod([np.gradient(axis)[index] for axis, index in zip(axes, indices)], axis=0)


def read_table(what: str, table: Any, domain: Domain) -> NumPyData:
    """Make the piecewise linear, or multilinear, interpolant of a table of points. Not collective.

    Args:
        what: The key whose value it is.
        table: In 1-D a tuple (x, values), or a list or array of rows [x, value]; two rows with the same x
            make a jump. Otherwise a tuple (x, y, values) or (x, y, z, values), where values[i, j] is the
            value at (x[i], y[j]).
        domain: Where it is to be evaluated.

    Raises:
        InputError: If the table is misshapen, out of order or not finite.
    """
    dim = domain.gdim
    try:
        columns = table if isinstance(table, tuple) else np.array(table).T
        *axes, values = (np.asarray(column).astype(float, casting="same_kind") for column in columns)
    except (TypeError, ValueError):
        axes, values = [], np.zeros(0)
    if (
        len(axes) != dim
        or any(axis.shape != (n,) for axis, n in zip(axes, values.shape))
        or values.ndim != dim
    ):
        form = "(x, values), or rows [x, value]" if dim == 1 else f"({', '.join('xyz'[:dim])}, values)"
        raise InputError(
            f"{what} must be a number, an expression, a function, or a table of points {form}, with a value "
            f"for each point; it is {brief(table)}."
        )
    if not all(np.isfinite(column).all() for column in (*axes, values)):
        raise InputError(f"The table given as {what} holds a number that is not finite. Remove that point.")
    for axis in axes:
        steps = np.diff(axis)
        if not steps.any() or (steps < 0).any() or (dim > 1 and not steps.all()):
            raise InputError(
                f"The table given as {what} needs two or more ascending coordinates on each axis."
            )
    low, high = np.array([axis[[0, -1]] for axis in axes]).T

    def interpolate(points: Array) -> Array:
        inside = points.clip(low, high)
        if dim == 1:
            found = np.interp(inside[:, 0], axes[0], values)
        else:
            from scipy.interpolate import interpn  # Slow to import, and seldom needed.

            found = interpn(axes, values, inside)
        return np.where((np.abs(points - inside) <= _OVERHANG * (high - low)).all(axis=1), found, np.nan)

    return NumPyData(what, domain.comm, interpolate, axes)


def is_spline(value: Any) -> bool:
    """Tell whether a value is one of the interpolants of `scipy.interpolate`, without importing that."""
    return callable(value) and any(
        kind.__module__.startswith("scipy.interpolate") for kind in type(value).__mro__
    )


def read_spline(what: str, spline: Any, domain: Domain) -> NumPyData:
    """Adapt a SciPy interpolant, and warn if the domain reaches beyond its knots. Collective."""
    from scipy import interpolate

    function, axes = spline, []
    if isinstance(spline, interpolate.BivariateSpline):
        function, axes = (lambda points: spline.ev(*points.T)), spline.get_knots()
    elif isinstance(spline, interpolate.RegularGridInterpolator):
        axes = spline.grid
    elif isinstance(spline, interpolate.NdBSpline):
        axes = spline.t
    elif domain.gdim == 1 and not isinstance(spline, interpolate.RBFInterpolator):
        function = lambda points: spline(points[:, 0])  # noqa: E731
        knots = spline.get_knots() if hasattr(spline, "get_knots") else getattr(spline, "t", None)
        axes = [each for each in (getattr(spline, "x", knots),) if each is not None]
    axes = [np.sort(axis) for axis in axes]
    if len(axes) not in (0, domain.gdim):
        raise InputError(
            f"The spline given as {what} has {len(axes)} variables, but the domain has {domain.gdim}."
        )
    is_short = any(
        max(axis[0] - low, high - axis[-1]) > _OVERHANG * (high - low)
        for axis, (low, high) in zip(axes, domain.bounds)
    )
    if is_short and getattr(spline, "extrapolate", None) != "periodic":
        message = (
            f"The domain reaches beyond the knots of the spline given as {what}, which extrapolates there."
        )
        warn(domain.comm, message, InputWarning)
    return NumPyData(what, domain.comm, function, axes)


class ForeignFunction(Data):
    """A Function on a mesh from which the grid does not descend. Making one is collective.

    Each point goes to the ranks that may hold it, so neither mesh is ever gathered.

    Args:
        what: As in `Data`.
        function: In a Lagrange or DG space. Its mesh is shared by the grid's ranks, or whole on each.
        grid: The mesh on which it is needed.

    Raises:
        InputError: If its space or its mesh is of another kind.
    """

    cure = "Give a Function whose mesh covers the domain."
    is_opaque = False

    def __init__(self, what: str, function: fem.Function, grid: Grid) -> None:
        self.what, self.shape, self._function = what, function.ufl_shape, function
        msh = function.function_space.mesh
        is_alike = msh.topology.cell_name() == grid.msh.topology.cell_name() and msh.geometry.dim == grid.gdim
        if not (is_alike and grid.tdim == grid.gdim and function.x.array.dtype == np.float64):
            raise InputError(
                f"The Function in {what} lives on another mesh, so it must be in float64, and on a flat "
                f"mesh of {grid.msh.topology.cell_name()} cells in {grid.gdim}-D. Interpolate it onto one."
            )
        unlabelled = np.zeros(msh.topology.index_map(grid.tdim).size_local, np.int32)
        self._source = Grid(grid.comm, msh, unlabelled, unlabelled[:, None])
        is_curved = max(grid.geometry_degree, self._source.geometry_degree) > 1
        self._finder = CellFinder(self._source, _CURVED_OVERHANG if is_curved else _OVERHANG)
        self._element = function.ufl_element().basix_element

    def __call__(self, points: Array) -> Array:
        rows, route = self._finder.route(points)
        asked = route.there(points[rows])
        places, size = self._finder.find(asked), self._function.function_space.dofmap.bs
        answers, depths = np.full((len(asked), size), np.nan), np.full(len(asked), -np.inf)
        depths[places.rows] = places.depths
        for run in chunks(len(places.rows), self._element.dim):
            phi = reference.basis(self._element, places.X[run])[:, None]
            answers[places.rows[run]] = (phi @ cell_coefficients(self._function, places.cells[run]))[:, 0]
        best, values = find_deepest(rows, route.back(depths)), np.full((len(points), size), np.nan)
        values[rows[best]] = route.back(answers)[best]
        return values

    def witnesses(self) -> tuple[Array, Array]:
        source = self._source
        X = reference.shrunk(reference.lattice(source.tdim, max(self._element.degree, 1)), 0.3)
        X = X if self._element.degree else X.mean(axis=0, keepdims=True)
        return source.points(X).reshape(-1, source.gdim), np.repeat(source.volumes / len(X), len(X))

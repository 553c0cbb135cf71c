"""The values of modes at points."""

from typing import Any

import numpy as np
from mpi4py import MPI

from fem_eig.coefficients.location import CellFinder
from fem_eig.coefficients.sampling import cell_coefficients
from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.runtime.parallel import Array, allreduce

_SLACK = 1e-8
"""A point may lie outside a cell by this share of it, so that rounding loses none on a side."""

_WIDTH = 20
"""About how many numbers are held for each point, which sizes the chunks."""


class PointLocator:
    """Finds the cell of each point, and samples data there. It and its methods are collective.

    Of the cells whose bounding boxes hold a point, a rank takes the one that it is deepest in. The lowest
    rank that has such a cell then answers for the point.

    Args:
        grid: The mesh.
        points: (point, gdim), the same on every rank.
    """

    def __init__(self, grid: Grid, points: Array) -> None:
        self._grid, self._count = grid, len(points)
        # A point of the true domain may lie outside the curved cells, by about their misfit.
        rows, cells, X, _ = CellFinder(grid, max(_SLACK, 10 * grid.misfit)).find(points)
        claims = np.full(len(points), np.inf)
        claims[rows] = grid.comm.rank
        claims = allreduce(grid.comm, claims, MPI.MIN)
        own = claims[rows] == grid.comm.rank
        self._found, self._rows, self._cells, self._X = claims < np.inf, rows[own], cells[own], X[own]

    def _allreduce(self, own: Array) -> Array:
        """(row, point) on every rank, from each rank's columns for its own points."""
        values = np.zeros((len(own), self._count))
        values[:, self._rows] = own
        return np.where(self._found, allreduce(self._grid.comm, values), np.nan)

    def sample_cells(self, values: Array) -> Array:
        """(point,), from a value for each owned cell; NaN outside the domain."""
        return self._allreduce(values[None, self._cells])[0]

    def sample_functions(self, functions: list[Any]) -> Array:
        """(function, point), for functions of one space; NaN outside the domain."""
        own = np.zeros((len(functions), len(self._rows)))
        for run in chunks(len(self._rows), _WIDTH) if functions else []:
            phi = reference.basis(functions[0].ufl_element().basix_element, self._X[run])
            for values, function in zip(own, functions):
                values[run] = np.einsum(
                    "pn,pn->p", phi, cell_coefficients(function, self._cells[run])[..., 0]
                )
        return self._allreduce(own)


def evaluate(grid: Grid, functions: list[Any], points: Any) -> Array:
    """The values of Functions of one space at a user's points. Collective.

    Args:
        grid: The Functions' mesh.
        functions: Scalar Functions whose dofs are point values.
        points: (..., gdim), the same on every rank. In 1-D the last axis may be left out.

    Returns:
        (function, ...), with NaN outside the domain.
    """
    try:
        x = np.array(points, float)
    except (TypeError, ValueError):
        x = np.array(np.nan)
    if grid.gdim == 1 and (x.ndim < 2 or x.shape[-1] != 1):
        x = x[..., None]
    if x.ndim == 0 or x.shape[-1] != grid.gdim or not np.isfinite(x).all():
        raise InputError(f"points must be finite numbers in an array of shape (n, {grid.gdim}).")
    flat = x.reshape(-1, grid.gdim)
    if len(set(grid.comm.allgather(hash(tuple(flat.sum(axis=0)) + flat.shape)))) > 1:
        raise InputError("Every rank must ask for the same points.")
    return PointLocator(grid, flat).sample_functions(functions).reshape(len(functions), *x.shape[:-1])

"""The surface of a mesh and the level sets of a function, as flat triangles that are small enough to draw."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_eig.coefficients.sampling import cell_coefficients
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.runtime.parallel import Array, global_max

_MOST_DIVISIONS = 16
"""Of a cell's edge. It bounds the work on cells that are far larger than the view."""
_MOST_PIECES = 500_000
"""Of all cells together: more than an image has pixels."""


@functools.cache
def _subdivide(dim: int, divisions: int) -> tuple[Array, Array]:
    """Cut the reference simplex into divisions^dim equal ones: their points, and (simplex, vertex) numbers.

    These are the simplices of Kuhn's triangulation of the integer lattice that have a_1 >= ... >= a_dim.
    """
    steps = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
    paths = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    a = (np.array(list(np.ndindex(*[divisions] * dim)))[:, None, None] + paths).reshape(-1, dim + 1, dim)
    a = a[(np.diff(a, axis=2) <= 0).all(axis=(1, 2))]
    points, numbers = np.unique(a.reshape(-1, dim), axis=0, return_inverse=True)
    return -np.diff(points, axis=1, append=0) / divisions, numbers.reshape(-1, dim + 1)


def _group_by_divisions(grid: Grid, cells: Array, size: float) -> Iterator[tuple[int, Array]]:
    """Group cells by how often their edges must be divided to be no longer than `size`, up to a limit."""
    divisions = np.ceil(grid.diameters[cells] / size).clip(1, _MOST_DIVISIONS).astype(int)
    for count in np.unique(divisions).tolist():
        yield count, cells[divisions == count]


def _common_divisions(grid: Grid, cells: Array, size: float, dim: int) -> int:
    """One number for all ranks' cells, since curved pieces of different sizes leave cracks. Collective."""
    affordable = (_MOST_PIECES / max(grid.comm.allreduce(len(cells)), 1)) ** (1 / dim)
    wanted = np.ceil(global_max(grid.comm, grid.diameters[cells]) / size)
    return int(max(min(wanted, affordable, _MOST_DIVISIONS), 1))


class Surface:
    """This rank's part of the boundary of a solid, or of a surface in space. Making one is collective.

    Args:
        grid: The mesh.
        size: The longest edge that a triangle should have.

    Attributes:
        triangles: (triangle, vertex, 3).
        labels: (triangle,): the label of the solid's facet, or of the surface's cell.
    """

    def __init__(self, grid: Grid, size: float) -> None:
        self._patches: list[tuple[Array, Array, Array]] = []
        triangles, labels = [np.zeros((0, 3, 3))], [np.zeros(0)]
        is_outer = grid.exterior if grid.tdim == 3 else np.ones((grid.num_cells, 1), bool)
        common = _common_divisions(grid, np.nonzero(is_outer)[0], size, 2)
        for face, vertices in enumerate(reference.vertices(grid.tdim)[reference.entities(grid.tdim, 2)]):
            own = grid.facet_labels[:, face] if grid.tdim == 3 else grid.cell_labels
            shown = np.flatnonzero(is_outer[:, face])
            is_flat = grid.geometry_degree == 1 or not len(shown)
            for divisions, cells in _group_by_divisions(grid, shown, size) if is_flat else [(common, shown)]:
                Y, pieces = _subdivide(2, divisions)
                X = reference.barycentric(Y) @ vertices
                self._patches.append((cells, X, pieces))
                triangles.append(grid.points(X, cells)[:, pieces].reshape(-1, 3, 3))
                labels.append(own[cells].repeat(len(pieces)))
        self.triangles, self.labels = np.concatenate(triangles), np.concatenate(labels)

    def sample(self, function: Any) -> Array:
        """(triangle, vertex): the values of a scalar Function on the grid."""
        element, values = function.ufl_element().basix_element, [np.zeros((0, 3))]
        for cells, X, pieces in self._patches:
            at_points = cell_coefficients(function, cells)[..., 0] @ reference.basis(element, X).T
            values.append(at_points[:, pieces].reshape(-1, 3))
        return np.concatenate(values)


def find_level_set(grid: Grid, function: Any, level: float, size: float) -> tuple[Array, Array]:
    """Triangulate this rank's part of {function = level} in a solid, by marching tetrahedra. Collective.

    Args:
        grid: The mesh.
        function: A scalar Function on it.
        level: Not zero.
        size: The longest edge that a tetrahedron should have.

    Returns:
        The triangles (triangle, vertex, 3), and the function's gradient at their vertices, of that shape.
    """
    element, nodal = function.ufl_element().basix_element, cell_coefficients(function)[..., 0] / level
    # Between its nodes, a polynomial may go a little beyond their values.
    near = np.flatnonzero(np.abs(nodal.mean(axis=1) - 1) <= 1.2 * np.ptp(nodal, axis=1))
    found = [np.zeros((0, 3, 6))]
    X, pieces = _subdivide(3, _common_divisions(grid, near, size, 3))
    phi, slopes = reference.basis(element, X), reference.gradients(element, X)
    for cells in (near[run] for run in chunks(len(near), len(pieces)) if len(near)):
        values = nodal[cells] @ phi.T - 1
        gradients = np.tensordot(nodal[cells], slopes, (1, 2)).swapaxes(1, 2)[..., None, :]
        gradients = (gradients @ reference.inverse(grid.jacobians(X, cells)))[..., 0, :]
        data = np.concatenate([grid.points(X, cells), level * gradients], axis=2)
        cell, piece = np.nonzero((values > 0)[:, pieces].sum(axis=2) % 4)
        corners = cell[:, None], pieces[piece]
        found += _cut_tetrahedra(values[corners], data[corners])
    both = np.concatenate(found)
    return both[..., :3], both[..., 3:]


# With its vertices sorted by value, a tetrahedron with 1, 2 or 3 of them below zero is cut on these edges.
_CUTS = [(1, "01 02 03"), (2, "02 03 13"), (2, "02 13 12"), (3, "03 13 23")]


def _cut_tetrahedra(values: Array, data: Array) -> list[Array]:
    """Interpolate data (tetrahedron, 4, k) to where values (tetrahedron, 4) vanish: (triangle, 3, k)."""
    order = np.arange(len(values))[:, None], values.argsort(axis=1)
    values, data, triangles = values[order], data[order], []
    for below, edges in _CUTS:
        low, high = ([int(edge[end]) for edge in edges.split()] for end in (0, 1))
        is_case = (values <= 0).sum(axis=1) == below
        v, d = values[is_case], data[is_case]
        triangles.append(
            d[:, low] + (v[:, low] / (v[:, low] - v[:, high]))[..., None] * (d[:, high] - d[:, low])
        )
    return triangles

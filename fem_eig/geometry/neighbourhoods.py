"""Points where modes are singular, and meshes refined in cubes around them."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_eig.errors import InputError, brief, real
from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR, Grid
from fem_eig.geometry.refinement import Wrap, bisect, rebalance
from fem_eig.runtime.exchange import sum_at
from fem_eig.runtime.parallel import Array, anywhere, everyones, largest

_REENTRANT = 1.05 * np.pi
"""Curved cells meet at slightly more than a straight angle even where the true boundary is smooth."""


def likely_singular_points(grid: Grid) -> Array:
    """(point, gdim): the re-entrant corners of a 2-D grid; or else the origin, if the grid holds it."""
    corners = _reentrant_corners(grid) if grid.tdim == 2 else np.zeros((0, grid.gdim))
    origin = np.zeros((1, grid.gdim))
    return corners if len(corners) or not anywhere(grid.comm, _cells_at(grid, origin)) else origin


def _reentrant_corners(grid: Grid) -> Array:
    X, vertices, vertex_map = reference.vertices(2), grid.entities(0), grid.index_map(0)
    sides = np.stack([np.roll(X, 1, axis=0) - X, np.roll(X, 2, axis=0) - X], axis=2)
    tangents = grid.jacobians(X) @ sides
    tangents /= np.linalg.norm(tangents, axis=2, keepdims=True)
    angles = sum_at(vertex_map, vertices, np.arccos(tangents.prod(axis=3).sum(axis=2).clip(-1, 1)))
    outer = sum_at(vertex_map, vertices[:, reference.entities(2, 1)][grid.facet_labels != INTERIOR]) > 0
    return np.unique(everyones(grid.comm, grid.corners()[(outer & (angles > _REENTRANT))[vertices]]), axis=0)


def checked_points(grid: Grid, points: Any) -> Array:
    """(point, gdim): the user's points, which must lie in the grid."""
    try:
        given = np.array(points, dtype=object)
    except ValueError:
        given = np.array(None)
    if given.ndim != 2 or given.shape[1] != grid.gdim or not len(given):
        example = [[0] * grid.gdim]
        raise InputError(f"points must be a list of points, such as {example}, not {brief(points)}.")
    result = np.array([[real("Each coordinate in points", x) for x in point] for point in given])
    for point in result:
        if not anywhere(grid.comm, _cells_at(grid, point[None])):
            raise InputError(f"The point {point.tolist()} is outside the domain. Move it, or leave it out.")
    return result


def _distances(x: Array, points: Array) -> Array:
    """To the nearest point, along the axis where that is furthest."""
    return KDTree(points).query(x, p=np.inf)[0]


def _cells_at(grid: Grid, points: Array) -> Array:
    """Flags the cells that hold a point, and a few beside them."""
    corners = grid.corners()
    centroids = corners.mean(axis=1)
    extents = np.abs(corners - centroids[:, None]).max(axis=(1, 2))
    return _distances(centroids, points) <= (1 + 1e-6) * extents


def reach(grid: Grid, points: Array) -> float:
    """Half the side of the cubes around the points that just cover the grid."""
    return largest(grid.comm, _distances(grid.corners().reshape(-1, grid.gdim), points))


def refined_around(grid: Grid, points: Array, radius: float, wrap: Wrap | None) -> tuple[Grid, Array]:
    """The grid with the cells in cubes around the points halved, and a flag for each cell that is new."""
    near = (_distances(grid.centroids(), points) < radius) | _cells_at(grid, points)
    fine = rebalance(bisect(grid, near, near, wrap)).forget_between(grid)
    assert fine.origin is not None
    corners = fine.origin.corners
    return fine, np.abs(reference.determinant(corners[:, 1:] - corners[:, :1])) < 0.75

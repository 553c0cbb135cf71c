"""Meshes refined in cubes around given points."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_eig.errors import InputError, brief, real
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import Wrap, bisect, rebalance
from fem_eig.runtime.parallel import Array, global_any, global_max


def checked_points(grid: Grid, points: Any) -> Array:
    """Return the user's points as (point, gdim), and refuse any that is outside the grid. Collective."""
    try:
        given = np.array(points, dtype=object)
    except ValueError:
        given = np.array(None)
    if given.ndim != 2 or given.shape[1] != grid.gdim or not len(given):
        example = [[0] * grid.gdim]
        raise InputError(f"points must be a list of points, such as {example}, not {brief(points)}.")
    result = np.array([[real("Each coordinate in points", x) for x in point] for point in given])
    for point in result:
        if not global_any(grid.comm, cells_at(grid, point[None])):
            raise InputError(f"The point {point.tolist()} is outside the domain. Move it, or leave it out.")
    return result


def _distances(x: Array, points: Array) -> Array:
    """Return for each row of x the distance to the nearest point, in the maximum norm."""
    return KDTree(points).query(x, p=np.inf)[0]


def cells_at(grid: Grid, points: Array) -> Array:
    """Flag the cells that hold any of the points (point, gdim), and a few beside them."""
    corners = grid.corners()
    centroids = corners.mean(axis=1)
    extents = np.abs(corners - centroids[:, None]).max(axis=(1, 2))
    return _distances(centroids, points) <= (1 + 1e-6) * extents


def reach(grid: Grid, points: Array) -> float:
    """Return half the side of the cubes around the points (point, gdim) that cover the grid. Collective."""
    return global_max(grid.comm, _distances(grid.corners().reshape(-1, grid.gdim), points))


def refined_around(grid: Grid, points: Array, radius: float, wrap: Wrap | None) -> tuple[Grid, Array]:
    """Halve the cells in cubes around some points. Collective.

    Args:
        grid: What to refine.
        points: (point, gdim), the cubes' centres.
        radius: Half their side.
        wrap: The periodic sides, which are then cut alike.

    Returns:
        The refined grid, and a flag for each of its cells that is smaller than its parent.
    """
    near = (_distances(grid.centroids(), points) < radius) | cells_at(grid, points)
    fine = rebalance(bisect(grid, near, near, wrap)).forget_between(grid)
    assert fine.origin is not None
    corners = fine.origin.corners
    return fine, np.abs(reference.determinant(corners[:, 1:] - corners[:, :1])) < 0.75

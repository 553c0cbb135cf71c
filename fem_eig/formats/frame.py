"""Finding the plane or line that a mesh lies in."""

from dataclasses import dataclass

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import place
from fem_eig.runtime.parallel import Array, Comm, allreduce, global_max, global_min

_FLATNESS = 1e-5
"""Relative to the extent. Coordinates in single precision or with six digits pass."""

_NOT_FLAT = {
    1: "It has only line cells, and they are not on one straight line. If it should have surfaces: gmsh "
    "saves only the physical groups once there are any, so add a Physical Surface or set Mesh.SaveAll = 1.",
    2: "It has only surface cells, and they are not flat: the surface itself (dim = 2) is not "
    "supported. If it is closed, give dim = 3 (--dim 3) for the solid inside. If it should have solid cells: "
    "gmsh saves only the physical groups once there are any, so add a Physical Volume.",
}


@dataclass
class Frame:
    """Orthonormal coordinates in a plane, on a line or in all of space."""

    axes: Array
    """(3, dim)."""
    origin: Array

    def flatten(self, points: Array) -> Array:
        """Convert points (..., 3) to the frame's coordinates (..., dim)."""
        return points @ self.axes

    def lift(self, points: Array) -> Array:
        """Convert points (..., dim) back to space."""
        return self.origin + points @ self.axes.T

    @property
    def is_tilted(self) -> bool:
        return bool(np.count_nonzero(self.axes) > self.axes.shape[1])

    def doubts(self) -> list[str]:
        """A warning if the coordinates are not among the file's own."""
        meanings = " and ".join(f"{name} along {place(axis)}" for name, axis in zip("xy", self.axes.T))
        doubt = f"It is tilted against the axes, so expressions and results measure {meanings}."
        return [doubt] if self.is_tilted else []


def find_frame(comm: Comm, points: Array, dim: int) -> Frame:
    """Find the frame of cells of a dimension from their nodes (node, 3). Collective.

    It keeps the file's axes if it can. Otherwise it projects them onto the plane or line of least squares.
    """
    low = np.array([global_min(comm, x) for x in points.T])
    extents = np.array([global_max(comm, x) for x in points.T]) - low
    scale = extents.max()
    if not max(1e-50, 1e-12 * np.abs(low).max()) < scale < 1e50:
        raise InputError(f"Its extent of {scale:g} is zero or beyond floating point. Use other units.")
    order = np.argsort(-extents, kind="stable")
    if (extents[order[dim:]] <= _FLATNESS * extents[order[dim - 1]]).all():
        axes = np.eye(3)[:, np.sort(order[:dim])]
        return Frame(axes, low - axes @ (low @ axes))
    mean = low + allreduce(comm, (points - low).sum(axis=0)) / comm.allreduce(len(points))
    spread = (points - mean) / scale
    normals = np.linalg.eigh(allreduce(comm, spread.T @ spread))[1][:, : 3 - dim]
    if global_max(comm, np.abs(spread @ normals)) > _FLATNESS:
        raise InputError(_NOT_FLAT[dim])
    shadows = np.eye(3) - normals @ normals.T
    longest = np.sort(np.argsort(-shadows.diagonal().round(6), kind="stable")[:dim])
    axes, triangle = np.linalg.qr(shadows[:, longest])
    return Frame(axes * np.sign(triangle.diagonal()), normals @ (mean @ normals))

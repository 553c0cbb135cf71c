"""Drawing triangles in space into an image, with a depth buffer in NumPy.

VTK would need OpenGL, which a cluster's nodes seldom have. Matplotlib's 3-D axes sort whole triangles, which
fails on concave shapes, and need them all on one rank. Here each rank draws its own part of one image.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fem_eig.runtime.parallel import Array, Comm, allreduce

_CREASE = np.cos(np.radians(28))
"""Normals further apart meet at an edge. A faceted cylinder of 13 sides or more then looks smooth."""
_LIGHT = np.array([-0.35, 0.55, -0.76])
"""In the camera's frame: from above the viewer's left shoulder, so that a box's three faces differ."""


@dataclass(frozen=True)
class Camera:
    """A parallel projection that fits a box into an image, with z pointing up.

    Attributes:
        box: (3, 2): the least and greatest coordinates of what is to be seen.
        pixels: Along the longer side of the image.
        azimuth, elevation: The viewer's direction in degrees. The defaults line up no two corners of a cube.
    """

    box: Array
    pixels: int
    azimuth: float = -58.0
    elevation: float = 24.0

    @cached_property
    def axes(self) -> Array:
        """(3, 3): the unit vectors to the right, upwards, and away from the viewer."""
        a, e = np.radians([self.azimuth, self.elevation])
        right, away = (
            [-np.sin(a), np.cos(a), 0],
            -np.array([np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)]),
        )
        return np.array([right, np.cross(right, away), away])

    @cached_property
    def scale(self) -> float:
        """Pixels per unit of length, which leaves room for an outline."""
        return (self.pixels - 8) / (np.abs(self.axes[:2]) @ np.ptp(self.box, axis=1)).max()

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The image's rows and columns. Row 0 is the lowest."""
        columns, rows = np.abs(self.axes[:2]) @ np.ptp(self.box, axis=1) * self.scale + 8
        return round(rows), round(columns)

    def project(self, x: Array) -> Array:
        """Map points (..., 3) to their column, row and depth, all in pixels."""
        rows, columns = self.shape
        centre = [
            columns / 2 - 0.3,
            rows / 2 - 0.3,
            0,
        ]  # So that no edge of the box runs through pixel centres.
        return (x - self.box.mean(axis=1)) @ self.axes.T * self.scale + centre


class Layer:
    """What each pixel sees of some triangles. Making one, and its methods, are collective.

    Images are (row, column, ...), the same on every rank, and NaN where nothing is seen.

    Args:
        comm: The ranks.
        camera: The view.
        triangles: (triangle, vertex, 3): this rank's.
        farthest: Whether to see the farthest triangle, in place of the nearest.
        is_cut: From points (point, 3) and their triangles to flags for those that are to be left out.

    Attributes:
        depth: The image of the distance from the viewer, in pixels.
    """

    def __init__(
        self,
        comm: Comm,
        camera: Camera,
        triangles: Array,
        farthest: bool = False,
        is_cut: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self._comm, self._camera, self._corners = comm, camera, triangles
        projected, sign = camera.project(triangles), -1 if farthest else 1
        pixels, numbers, weights = _cover(projected[..., :2], camera.shape)
        depths = sign * np.einsum("pv,pv->p", weights, projected[numbers, :, 2])
        if is_cut is not None:
            depths[is_cut(np.einsum("pv,pvi->pi", weights, triangles[numbers]), numbers)] = np.nan
        nearest = np.full(np.prod(camera.shape), np.inf)
        np.fmin.at(nearest, pixels, depths)
        nearest = allreduce(comm, nearest, MPI.MIN)
        seen = depths == nearest[pixels]
        self._pixels, self._numbers, self._weights = pixels[seen], numbers[seen], weights[seen]
        self.depth = np.where(np.isfinite(nearest), sign * nearest, np.nan).reshape(camera.shape)

    def _merge(self, own: Array) -> Array:
        """An image, from the values at this rank's pixels. Any rank's value will do for a shared one."""
        image = np.full((self.depth.size, *own.shape[1:]), -np.inf)
        image[self._pixels] = own
        image = allreduce(self._comm, image, MPI.MAX)
        return np.where(image > -np.inf, image, np.nan).reshape(*self.depth.shape, *own.shape[1:])

    def paint(self, values: Array) -> Array:
        """The image of values (triangle, ...) that are constant on each triangle."""
        return self._merge(values[self._numbers])

    def interpolate(self, values: Array) -> Array:
        """The image of values (triangle, vertex, ...) that are linear on each triangle."""
        return self._merge(np.einsum("pv,pv...->p...", self._weights, values[self._numbers]))

    def shade(self, normals: Array | None = None) -> Array:
        """The image of the brightness, from 0 to 1: dark along edges and outlines, and 1 in the background.

        Args:
            normals: (triangle, vertex, 3), of any length and sign. By default, those of the flat triangles.
        """
        if normals is None:
            sides = self._corners[:, 1:] - self._corners[:, :1]
            n = self.paint(np.cross(sides[:, 0], sides[:, 1]))
        else:
            n = self.interpolate(normals)
        n = n @ self._camera.axes.T
        n /= np.copysign(np.linalg.norm(n, axis=2).clip(1e-300), -n[..., 2])[..., None]  # Towards the viewer.
        brightness = np.nan_to_num(0.66 + 0.34 * (n @ _LIGHT).clip(0, 1), nan=1)
        for axis in (0, 1):
            depth, other = np.roll(self.depth, 1, axis), np.roll(n, 1, axis)
            is_edge = np.isnan(depth) != np.isnan(self.depth)
            # On one smooth sheet, the depth changes by at most 1 / |n_depth| from a pixel to the next.
            is_edge |= np.abs(depth - self.depth) * np.minimum(-n[..., 2], -other[..., 2]) > 2
            if normals is None:
                is_edge |= (n * other).sum(axis=2) < _CREASE
            is_edge.swapaxes(0, axis)[0] = False
            brightness[is_edge] = 0.15
        return brightness


def _cover(corners: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Find the pixels whose centres lie in plane triangles (triangle, vertex, 2), row by row.

    Returns:
        For each such pair: the pixel's flat index, the triangle, and the barycentric coordinates (pair, 3).
    """
    # The barycentric coordinate of each vertex is a x + b y + c, which vanishes on the opposite side.
    p, q = np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1)
    a, b = p[..., 1] - q[..., 1], q[..., 0] - p[..., 0]
    c = -a * p[..., 0] - b * p[..., 1]
    areas = c.sum(axis=1)
    low, high = np.ceil(corners[..., 1].min(axis=1)), np.floor(corners[..., 1].max(axis=1))
    numbers, rows = _expand(low, np.where(np.abs(areas) > 1e-6, high, -1), shape[0])
    slopes = a[numbers] / areas[numbers, None]
    offsets = (b[numbers] * rows[:, None] + c[numbers]) / areas[numbers, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = -(offsets + 1e-7) / slopes  # The margin leaves no gap between neighbours.
    low = np.ceil(crossings.max(axis=1, where=slopes > 0, initial=-1))
    spans, columns = _expand(
        low, np.floor(crossings.min(axis=1, where=slopes < 0, initial=shape[1])), shape[1]
    )
    return rows[spans] * shape[1] + columns, numbers[spans], slopes[spans] * columns[:, None] + offsets[spans]


def _expand(low: Array, high: Array, size: int) -> tuple[Array, Array]:
    """List every pair (i, j) with low[i] <= j <= high[i] and 0 <= j < size."""
    low = low.clip(0, size).astype(int)
    counts = (high.clip(-1, size - 1).astype(int) - low + 1).clip(0)
    owners = np.repeat(np.arange(len(low)), counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts - low)[owners]

"""Choosing what a picture shows: the box that holds the modes, and flat slices through it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_eig.coefficients.sampling import cell_coefficients
from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR, Grid
from fem_eig.output.evaluation import PointLocator
from fem_eig.runtime.parallel import Array, global_max, global_min

PIXELS = 280
"""Samples along each side of a slice: about the dots of a panel 2.8 inches wide."""
_VISIBLE = 0.02
"""A mode below this part of its peak would be drawn as zero."""


@dataclass
class Slice:
    """A rectangle of sample points: the whole picture in 2-D, a cut in 3-D.

    Attributes:
        axes: The coordinates that run across and up the picture.
        across: The samples of the first.
        up: Those of the second.
        caption: The plane of a cut, such as "z = 0.5"; empty in 2-D.
        locator: Of the points, row by row.
    """

    axes: tuple[int, int]
    across: Array
    up: Array
    caption: str
    locator: PointLocator

    def image(self, values: Array) -> Array:
        """Values at the points, as rows and columns."""
        return values.reshape(*values.shape[:-1], len(self.up), len(self.across))


def make_slice(grid: Grid, box: Array, normal: int = 2, position: float = 0.0, pixels: int = PIXELS) -> Slice:
    """Sample a box (gdim, 2); in 3-D, on the plane x[normal] = position. Collective."""
    first, second = (axis for axis in range(3) if axis != normal)
    across, up = (np.linspace(box[axis, 0], box[axis, 1], pixels) for axis in (first, second))
    points = np.full((pixels, pixels, 3), position)
    points[..., first], points[..., second] = np.meshgrid(across, up)
    shown = round(position / np.ptp(box[normal]), 3) * np.ptp(box[normal]) + 0.0 if grid.gdim == 3 else 0
    caption = f"{'xyz'[normal]} = {shown:.3g}" if grid.gdim == 3 else ""
    return Slice(
        (first, second), across, up, caption, PointLocator(grid, points.reshape(-1, 3)[:, : grid.gdim])
    )


def bounding_box(grid: Grid) -> Array:
    """(gdim, 2): the least and greatest coordinates of the mesh. Collective."""
    return np.array([[global_min(grid.comm, x), global_max(grid.comm, x)] for x in grid.nodes().T])


def visible_box(grid: Grid, functions: list[Any], visible: float = _VISIBLE) -> Array:
    """The domain's box, or a smaller one if in most of it |u| < visible * max |u| for each u. Collective."""
    whole, seen = bounding_box(grid), np.zeros((0, grid.gdim))
    X = functions[0].ufl_element().basix_element.points
    for function in functions:
        sizes = np.abs(cell_coefficients(function)[..., 0])
        shows = sizes > visible * global_max(grid.comm, sizes)
        cells = np.flatnonzero(shows.any(axis=1))
        if len(cells):
            points = grid.points(X, cells)[shows[cells]]
            seen = np.vstack([seen, points.min(axis=0), points.max(axis=0)])
    box = np.array([[global_min(grid.comm, x), global_max(grid.comm, x)] for x in seen.T])
    # Leave a margin, and zoom only along axes where that enlarges the modes noticeably.
    box += 0.15 * np.ptp(box, axis=1, keepdims=True) * [-1, 1]
    is_small = (np.ptp(box, axis=1) < 0.7 * np.ptp(whole, axis=1)) & (np.ptp(box, axis=1) > 0)
    return np.where(is_small[:, None], box.clip(whole[:, :1], whole[:, 1:]), whole)


def edge_lines(grid: Grid, boundary_only: bool) -> Array:
    """(edge, point, 2) on rank 0: the edges of a mesh of triangles, curved as they are. Collective."""
    steps = np.linspace(0, 1, 2 if grid.geometry_degree == 1 else 9)[:, None]
    lines = []
    for edge, (start, stop) in enumerate(reference.vertices(2)[reference.entities(2, 1)]):
        cells = np.flatnonzero((grid.facet_labels[:, edge] != INTERIOR) | (not boundary_only))
        lines.append(grid.points(start + steps * (stop - start), cells))
    return np.concatenate(grid.comm.gather(np.concatenate(lines)) or lines)

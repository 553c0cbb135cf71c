"""Where modes are not smooth, and how strongly."""

import math
from dataclasses import dataclass

import numpy as np

from fem_eig.geometry.grid import Grid
from fem_eig.runtime.parallel import Array

SMOOTH = np.inf
"""The exponent of a place that is not singular."""


@dataclass
class Singularities:
    """Singular exponents s, or SMOOTH, and the shape of the singular set.

    The error in energy on the cells at a singularity falls as h^(2 s) with their width, and as p^(-4 s) with
    the degree. An exponent need only be low enough: it sets how far estimates extrapolate, and how many
    geometric layers those cells get. Along a *line*, such as a re-entrant edge, a mode is smooth.

    Attributes:
        at_vertices: (cell, vertex), the same in every cell of a vertex.
        in_cells: (cell,): the least at a cell's vertices, or that of a pole which the mesh does not follow.
        lines: (cell, local edge): flags the edges that lie in the singular set.
        on_lines: (cell, vertex): flags their ends.
        corners: (cell, vertex): how singular a mode is along the lines there, from 0 to 1, which it is
            where they meet.
    """

    at_vertices: Array
    in_cells: Array
    lines: Array
    on_lines: Array
    corners: Array

    @classmethod
    def at_points(cls, exponents: Array) -> "Singularities":
        """Isolated singular vertices, with these exponents by (cell, vertex)."""
        lines = np.zeros((len(exponents), math.comb(exponents.shape[1], 2)), bool)
        return cls(
            exponents,
            exponents.min(axis=1),
            lines,
            np.zeros(exponents.shape, bool),
            np.zeros(exponents.shape),
        )

    def joined(self, other: "Singularities") -> "Singularities":
        """The union with others on this grid. A point of one on a line of the other is a corner."""
        on_lines = self.on_lines | other.on_lines
        points = [(each.at_vertices < SMOOTH) & ~each.on_lines for each in (self, other)]
        return Singularities(
            np.minimum(self.at_vertices, other.at_vertices),
            np.minimum(self.in_cells, other.in_cells),
            self.lines | other.lines,
            on_lines,
            np.maximum(np.maximum(self.corners, other.corners), on_lines & (points[0] | points[1])),
        )

    def widths(self, grid: Grid) -> Array:
        """Per cell, its size across the singular set: on a line, that of the needle or strip that it is."""
        return np.where(self.on_lines.any(axis=1), cell_widths(grid), grid.diameters)


def cell_widths(grid: Grid) -> Array:
    """Per cell, the mean of its sizes across the longest edge. For a well-shaped cell, its diameter."""
    if grid.tdim == 1:
        return grid.diameters
    across = (math.factorial(grid.tdim) * grid.volumes / grid.diameters) ** (1 / (grid.tdim - 1))
    return np.minimum(grid.diameters, 2 * across)

"""Finding the cells in which points lie."""

from typing import NamedTuple

import numpy as np
from dolfinx import geometry

from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.geometry.reshaping import pull_back
from fem_eig.runtime.exchange import Route
from fem_eig.runtime.parallel import Array, global_max

_WIDTH = 20
"""About how many numbers are held for each pair of a point and a cell, which sizes the chunks."""


class Places(NamedTuple):
    """Where n points lie among one rank's cells.

    Attributes:
        rows: (n,): which of the points asked for, ascending.
        cells: (n,): local cell numbers.
        X: (n, tdim): reference coordinates.
        depths: (n,): the least barycentric coordinate, which is negative outside the cell.
    """

    rows: Array
    cells: Array
    X: Array
    depths: Array


def find_deepest(rows: Array, depths: Array) -> Array:
    """Among candidates for the points `rows`, return the position of the deepest one for each point."""
    order = np.lexsort((-depths, rows))
    return order[np.unique(rows[order], return_index=True)[1]]


class CellFinder:
    """A search tree over a grid's cells. Making one is collective.

    Args:
        grid: The mesh.
        slack: How far outside a cell, in barycentric coordinates, a point still counts as in it.
    """

    def __init__(self, grid: Grid, slack: float) -> None:
        self._grid, self._slack = grid, slack
        # A curved cell may bulge out of the box of its nodes.
        padding = max(slack, 1e-2 * (grid.geometry_degree > 1)) * global_max(grid.comm, grid.diameters)
        cells = np.arange(grid.num_cells, dtype=np.int32)
        self._tree = geometry.bb_tree(grid.msh, grid.tdim, entities=cells, padding=padding)
        x = grid.msh.geometry.x[:, : grid.gdim]
        box = x.min(axis=0, initial=np.inf) - padding, x.max(axis=0, initial=-np.inf) + padding
        self._boxes = grid.comm.allgather(box)

    def find(self, points: Array) -> Places:
        """Place those of the points (n, gdim) that lie in this rank's cells. Not collective."""
        grid = self._grid
        boxes = geometry.compute_collisions_points(self._tree, np.pad(points, [(0, 0), (0, 3 - grid.gdim)]))
        rows, cells = np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), np.array(boxes.array)
        X = np.concatenate(
            [pull_back(grid, cells[run], points[rows[run]]) for run in chunks(len(rows), _WIDTH)]
        )
        depths = reference.barycentric(X).min(axis=1)
        near = np.flatnonzero(depths > -self._slack)
        best = near[find_deepest(rows[near], depths[near])]
        return Places(rows[best], cells[best], X[best], depths[best])

    def route(self, points: Array) -> tuple[Array, Route]:
        """Address this rank's points (n, gdim) to each rank whose bounding box holds them. Collective.

        Returns:
            The rows of `points` to send, with repeats, and the exchange that sends them.
        """
        inside = [
            np.flatnonzero(((low <= points) & (points <= high)).all(axis=1)) for low, high in self._boxes
        ]
        ranks = np.repeat(np.arange(len(inside)), list(map(len, inside)))
        return np.concatenate(inside), Route(self._grid.comm, ranks)

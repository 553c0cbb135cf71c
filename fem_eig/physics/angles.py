"""The fan of cells around each ridge of a mesh: a vertex in 2-D, an edge in 3-D."""

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.grid import ALL, Grid
from fem_eig.geometry.incidence import max_at_entities
from fem_eig.runtime.exchange import sum_at
from fem_eig.runtime.parallel import Array


def inward_normals(grid: Grid, X: Array, cells: Array | slice = ALL) -> Array:
    """(cell, point, facet, gdim): the unit gradients of the barycentric coordinates at reference points."""
    slopes = reference.inverse(grid.jacobians(X, cells))
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    normals = (slopes / np.linalg.norm(slopes, axis=3, keepdims=True))[
        :, :, reference.opposite_vertices(grid.tdim)
    ]
    return np.broadcast_to(normals, (len(normals), len(X), *normals.shape[2:]))


def angles_between(products: Array) -> Array:
    """The angle inside two facets, from the (..., 2, 2) inner products of their inward normals."""
    with np.errstate(all="ignore"):
        cosines = -products[..., 0, 1] / np.sqrt(products[..., 0, 0] * products[..., 1, 1])
    return np.arccos(np.nan_to_num(cosines).clip(-1, 1))


class Fans:
    """Each cell's sector of the fan at each of its ridges. The methods are collective.

    They take and return arrays by (cell, local ridge), unless they say otherwise.

    Attributes:
        centres: (ridge, tdim): the ridges' centres in the reference cell.
        facets: (ridge, 2): the two local facets that meet in each.
        normals: (cell, ridge, 2, gdim): their inward normals there.
        angles: (cell, ridge): the angle between them.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self._dim = grid, grid.tdim - 2
        ridges, facets = (reference.entities(grid.tdim, dim) for dim in (self._dim, self._dim + 1))
        self.centres = reference.vertices(grid.tdim)[ridges].mean(axis=1)
        self.facets = np.array(
            [np.flatnonzero(np.isin(facets, each).sum(axis=1) == len(each)) for each in ridges]
        )
        self.normals = inward_normals(grid, self.centres)[:, np.arange(len(ridges))[:, None], self.facets]
        self.angles = angles_between(self.normals @ self.normals.swapaxes(2, 3))

    def sum(self, values: Array) -> Array:
        """The sum over each fan."""
        ridges = self.grid.entities(self._dim)
        return sum_at(self.grid.index_map(self._dim), ridges, values)[ridges]

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """The least and the largest value in each fan."""
        return -max_at_entities(self.grid, -values, self._dim), max_at_entities(self.grid, values, self._dim)

    def count(self, facets: Array) -> Array:
        """How many flagged (cell, local facet) meet in each ridge."""
        return self.sum(facets[:, self.facets].sum(axis=2))

    def length(self, vectors: Array) -> Array:
        """The length of the sum of (cell, ridge, gdim) vectors over each fan."""
        return np.sqrt(sum(self.sum(component) ** 2 for component in np.moveaxis(vectors, 2, 0)))

    def bend(self, facets: Array) -> Array:
        """The length of the sum of the unit vectors that run from each ridge along the flagged facets."""
        along = self.normals[:, :, ::-1] + np.cos(self.angles)[..., None, None] * self.normals
        along /= np.linalg.norm(along, axis=3, keepdims=True).clip(1e-300)
        return self.length((along * facets[:, self.facets, None]).sum(axis=2))

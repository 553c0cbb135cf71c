"""The smooth companion of a Morley function: a Hsieh-Clough-Tocher cubic spline with averaged gradients.

It has the same vertex values and edge slopes, a continuous gradient, and meets the plate's
supports exactly. So it bounds eigenvalues from above, and carries coarse functions to fine meshes.
"""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from fem_eig.discretisation.bending import EDGES, turned
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.summation import assemble_block, assemble_sparse
from fem_eig.geometry import reference
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.exchange import fetch, sum_at
from fem_eig.runtime.parallel import Array

if TYPE_CHECKING:
    from fem_eig.discretisation.morley import Morley

CUBIC = reference.lagrange(2, 3)
PIECES = np.array([[*reference.vertices(2)[edge], [1 / 3, 1 / 3]] for edge in EDGES])
"""(piece, vertex, 2): the three parts of the reference cell, each between an edge and the centroid."""

_POWERS = np.array([(i, 3 - i - k, k) for k in range(4) for i in range(3 - k, -1, -1)])
"""(Bernstein polynomial, vertex): the cubic's powers of the barycentric coordinates."""
_BERNSTEIN = (reference.barycentric(CUBIC.points)[:, None] ** _POWERS).prod(axis=2) * [
    6 / math.prod(map(math.factorial, powers)) for powers in _POWERS
]
"""(node of CUBIC, Bernstein polynomial): from a Bezier net to nodal values."""


def cubics(corners: Array, directions: Array, dofs: Array) -> Array:
    """Compute Hsieh-Clough-Tocher splines from their dofs, through their Bezier nets.

    The net's points next to a vertex lie in its tangent plane, the middle one of each piece gives the slope
    across the edge, and the inner ones follow from the continuity of the gradient.

    Args:
        corners: (cell, vertex, 2).
        directions: (cell, edge), as in `BendingSpace`.
        dofs: (cell, 12, vector): Morley's six, then the gradients at the vertices.

    Returns:
        (cell, piece, node of CUBIC, vector): the values.
    """
    values, gradients = dofs[:, :3], dofs[:, 6:].reshape(len(dofs), 3, 2, dofs.shape[2])
    corners = corners - corners[:, :1]
    centre = corners.mean(axis=1)

    def towards(vertex: int, point: Array) -> Array:
        return (
            values[:, vertex] + np.einsum("cd,cdn->cn", point - corners[:, vertex], gradients[:, vertex]) / 3
        )

    spokes, rims, middles = [towards(vertex, centre) for vertex in range(3)], [], []
    for edge, (i, j) in enumerate(EDGES):
        rim = values[:, i], towards(i, corners[:, j]), towards(j, corners[:, i]), values[:, j]
        tangent, inward = corners[:, j] - corners[:, i], centre - (corners[:, i] + corners[:, j]) / 2
        along, across = (
            ((inward * axis).sum(axis=1) / (tangent**2).sum(axis=1))[:, None]
            for axis in (tangent, turned(tangent))
        )
        slope = along * 0.75 * (rim[3] + rim[2] - rim[1] - rim[0])
        slope += across * directions[:, edge, None] * dofs[:, 3 + edge]
        rims.append(rim)
        middles.append(
            2 * slope / 3 + (rim[0] + 3 * rim[1] + 3 * rim[2] + rim[3]) / 4 - (spokes[i] + spokes[j]) / 2
        )
    inner = [
        (spokes[vertex] + sum(middle for middle, ends in zip(middles, EDGES) if vertex in ends)) / 3
        for vertex in range(3)
    ]
    nets = [
        [*rim, spokes[i], middle, spokes[j], inner[i], inner[j], sum(inner) / 3]
        for rim, middle, (i, j) in zip(rims, middles, EDGES)
    ]
    return _BERNSTEIN @ np.array(nets).transpose(2, 0, 1, 3)


class Companion:
    """The map from a Morley space's functions to their companions. Its methods are collective."""

    def __init__(self, space: "Morley") -> None:
        self._space, self._grid = space, space.grid
        self._rows = (2 * self._grid.global_vertices()[..., None] + np.arange(2)).reshape(-1, 6)
        self._local_rows = 2 * self._grid.index_map(0).size_local

    def _sum_at_vertices(self, vertices: Array, values: Array) -> Array:
        return sum_at(self._grid.index_map(0), vertices, values)[self._grid.entities(0)]

    @functools.cached_property
    def allowed_gradients(self) -> Array:
        """(cell, vertex, 2, 2): the projection onto the gradients that the supports allow."""
        grid, boundary = self._grid, self._space.operator.boundary
        cell, edge = np.nonzero(boundary.facets(grid, "clamped", "simply-supported"))
        ends = grid.corners()[cell[:, None], EDGES[edge]]
        tangents = ends[:, 1] - ends[:, 0]
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        held = tangents[:, :, None] * tangents[:, None]
        held[boundary.facets(grid, "clamped")[cell, edge]] = np.eye(2)
        vertices, sums = grid.entities(0)[cell[:, None], EDGES[edge]], np.empty((grid.num_cells, 3, 2, 2))
        for i, j in np.ndindex(2, 2):
            sums[..., i, j] = self._sum_at_vertices(vertices, held[:, i, j, None])
        allowed = np.eye(2) - sums / np.maximum(np.trace(sums, axis1=2, axis2=3), 1)[..., None, None]
        allowed[reference.determinant(sums) > 1e-14] = 0
        return allowed

    @functools.cached_property
    def _shares(self) -> Array:
        """(cell, 6, dof): each cell's part of the mean gradients at its vertices; small cells weigh most."""
        space, grid, quadratic = self._space, self._grid, reference.lagrange(2, 2)
        corners = grid.corners()
        inverse = reference.inverse((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
        nodal = np.concatenate([space.deflections(quadratic.points, cells) for cells in space.cell_chunks])
        slopes = reference.gradients(quadratic, reference.vertices(2)).swapaxes(0, 1) @ nodal[:, None]
        weights = 1 / grid.volumes[:, None]
        weights = weights / self._sum_at_vertices(grid.entities(0), weights)
        values = weights[..., None, None] * self.allowed_gradients @ inverse.swapaxes(1, 2)[:, None] @ slopes
        return values.reshape(-1, 6, 6)

    def unknowns(self) -> tuple[Array, int]:
        """Return (cell, 12) global numbers of the splines' dofs, or -1; and how many this rank owns."""
        space = self._space
        own = space.numbering[space.cell_dofs]
        ends, gradient_ends = np.cumsum(space.comm.allgather((space.local_size, self._local_rows)), axis=0).T
        first = own + np.append(0, gradient_ends)[np.searchsorted(ends, own, side="right")]
        second = self._rows + ends[np.searchsorted(gradient_ends, self._rows, side="right")]
        return np.hstack([np.where(own < 0, -1, first), second]), space.local_size + self._local_rows

    def dofs(self, X: Array) -> Array:
        """Return the `dofs` (cell, 12, vector) that `cubics` takes, for a block of Morley vectors."""
        space = self._space
        own = space.cell_values(space.dof_values(X))
        sums = assemble_block(space.comm, self._shares @ own, self._rows, self._local_rows)
        (gradients,) = fetch(space.comm, self._rows.ravel(), sums)
        return np.concatenate([own, gradients.reshape(own.shape)], axis=1)

    def prolongation(self, fine: "Morley") -> Mat:
        """Return the matrix that takes Morley's dofs, on a refinement, of each companion."""
        space, (cells, places) = self._space, fine.homes
        lineage = fine.grid.descent_from(self._grid.msh)
        assert lineage is not None, "the grids must be nested"
        tables = self._grid.corners(), space.directions, space.numbering[space.cell_dofs], self._rows
        corners, directions, own, gradients = fetch(fine.comm, lineage.cells[cells], *tables)

        # Each fine unknown is a value or a derivative at one point of the parent's reference cell.
        ends = np.vstack([np.repeat(np.arange(3)[:, None], 2, axis=1), EDGES])[places]
        inner, outer = lineage.corners[cells], fine.grid.corners(cells)
        rows = np.arange(len(cells))
        points = (inner[rows, ends[:, 0]] + inner[rows, ends[:, 1]]) / 2
        normals = turned(outer[rows, ends[:, 1]] - outer[rows, ends[:, 0]])
        normals *= fine.directions[cells, places % 3, None]
        to_parent = reference.inverse(outer[:, 1:] - outer[:, :1]) @ (inner[:, 1:] - inner[:, :1])
        piece = np.argsort(reference.opposite_vertices(2))[reference.barycentric(points).argmin(axis=1)]
        to_piece = reference.inverse(PIECES[:, 1:] - PIECES[:, :1])[piece]
        points, normals = (
            (points - PIECES[piece, 0])[:, None] @ to_piece,
            normals[:, None] @ to_parent @ to_piece,
        )

        values = np.empty((len(cells), 1, 12))
        for some in chunks(len(cells), 100):
            table = CUBIC.tabulate(1, points[some, 0])[..., 0].swapaxes(0, 1)
            functionals = normals[some] @ table[:, 1:] + (places[some] < 3)[:, None, None] * table[:, :1]
            nodal = cubics(corners[some], directions[some], np.tile(np.eye(12), (len(table), 1, 1)))
            values[some] = functionals @ nodal[np.arange(len(table)), piece[some]]
        numbers = fine.first + rows[:, None]
        direct = assemble_sparse(
            fine.comm, values[..., :6], numbers, own, (fine.local_size, space.local_size)
        )
        spread = assemble_sparse(
            fine.comm, values[..., 6:], numbers, gradients, (fine.local_size, self._local_rows)
        )
        shape = (self._local_rows, space.local_size)
        means = assemble_sparse(space.comm, self._shares, self._rows, space.numbering[space.cell_dofs], shape)
        direct.axpy(1, spread.matMult(means))
        return direct

"""Moving nodes along the curved facets of a grid, which is all that is known of its shape."""

from collections.abc import Callable

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.curving import STRAIGHT, bend, distortions, misfits
from fem_eig.geometry.grid import INTERIOR, Grid, build_grid, cells_of
from fem_eig.geometry.incidence import any_at_entities, max_at_entities, on_facets
from fem_eig.runtime.parallel import Array, allgather, exscan, global_any, global_max

type Level = Callable[[Array], tuple[Array, Array]]
"""From points (n, 3) to a function's values (n,) and gradients (n, 3)."""

_STEPS = 12
"""Of Gauss-Newton, which starts within a tenth of a cell."""
_SMOOTH = 1e-2
"""Facets whose normals at a vertex differ by less lie on one smooth sheet: their misfit tilts them too."""
_LEAST_JACOBIAN = 0.1
"""The share of its det J that a cell must keep everywhere when a vertex slides."""
_ROUNDS = 4
"""Neighbours take turns. Along a curve, two or three turns reach all of them."""


class Walls:
    """Some facets of tetrahedra, known to every rank. Each stands for the surface that continues it.

    They must be few, such as those along a curve. Creating them is collective.

    Args:
        grid: The mesh.
        nodes: (cell, node, 3), of its geometry degree.
        flags: (cell, local facet), which they are.

    Attributes:
        numbers: (cell, local facet), STRAIGHT for other facets.
    """

    def __init__(self, grid: Grid, nodes: Array, flags: Array) -> None:
        self._element, element = (reference.lagrange(dim, grid.geometry_degree) for dim in (2, 3))
        cell, facet = np.nonzero(flags)
        self._nodes = allgather(
            grid.comm, nodes[cell[:, None], np.array(element.entity_closure_dofs[2])[facet]]
        )
        self.numbers = np.full(flags.shape, STRAIGHT)
        self.numbers[flags] = exscan(grid.comm, len(cell)) + np.arange(len(cell))

    def locate(self, points: Array, walls: Array) -> Array:
        """Return the reference coordinates (..., 2) of points (..., 3) over their walls' flat triangles."""
        corners = self._nodes[:, :3]
        inverses = reference.inverse((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
        return (inverses[walls] @ (points - corners[walls, 0])[..., None])[..., 0]

    def project(self, points: Array, walls: Array, level: Level | None = None) -> Array:
        """Move points (n, 3) onto their walls (n,), and along them to where a level vanishes; NaN if lost."""
        origins, X = self._nodes[walls, 0], self.locate(points, walls)
        nodes, targets = self._nodes[walls] - origins[:, None], points - origins
        with np.errstate(all="ignore"):
            for _ in range(_STEPS):
                mapped = self._element.tabulate(1, X)[..., 0].swapaxes(0, 1) @ nodes
                found, J = mapped[:, 0], mapped[:, 1:].swapaxes(1, 2)
                inverse, moves = reference.inverse(J), targets - found
                if level is not None:
                    values, slopes = level(origins + found)
                    slopes = (J @ inverse @ slopes[..., None])[..., 0]
                    moves -= (
                        slopes * ((values + (slopes * moves).sum(axis=1)) / (slopes**2).sum(axis=1))[:, None]
                    )
                steps = np.nan_to_num((inverse @ moves[..., None])[..., 0], nan=1).clip(-1, 1)
                X = X + steps
                if np.abs(steps).max() < 1e-8:
                    break
        found = origins + found + (J @ steps[..., None])[..., 0]
        return np.where(np.abs(steps).max(axis=1, keepdims=True) < 1e-5, found, np.nan)


def slide_vertices(grid: Grid, moves: Array) -> Grid:
    """Move vertices along the boundary of curved tetrahedra, and put their facets back on it. Collective.

    Args:
        grid: The mesh.
        moves: (cell, vertex, 3), each to a point of the vertex's own boundary facets.

    Returns:
        A new grid without a parent, or `grid` itself if nothing moves. A vertex stays if it is on a crease or
        between labels, or if a cell would become flat.
    """
    degree, numbers = grid.geometry_degree, grid.global_vertices()
    waiting = moves.any(axis=2) & _on_smooth_boundary(grid)
    if not global_any(grid.comm, waiting):
        return grid
    X, cells = reference.lagrange(3, degree).points, cells_of(grid)
    nodes, cells.cell_misfits = grid.points(X), grid.local_misfits().copy()
    before = reference.determinant(grid.jacobians(reference.quadrature(3, 1)[0]))[:, 0]
    on_boundary = {1: any_at_entities(grid, on_facets(3, grid.exterior, 1), 1), 2: grid.exterior}
    # Short moves first, since they prevent the worst slivers. Position breaks ties.
    urgency = -np.linalg.norm(moves + 1e-6 * grid.corners(), axis=2)
    for _ in range(_ROUNDS):
        ranks = np.where(waiting, urgency, -np.inf)
        chosen = waiting & ~any_at_entities(grid, ranks < ranks.max(axis=1, keepdims=True))
        chosen &= ~any_at_entities(
            grid, np.broadcast_to(chosen.sum(axis=1, keepdims=True) > 1, chosen.shape) & chosen
        )
        own, vertex = chosen.any(axis=1), np.where(chosen, numbers, STRAIGHT)
        around = {
            dim: np.where(on, vertex[:, reference.entities(3, dim)].max(axis=2), STRAIGHT)
            for dim, on in on_boundary.items()
        }
        walls, stars = (
            Walls(grid, nodes, around[2] != STRAIGHT),
            allgather(grid.comm, around[2][around[2] != STRAIGHT]),
        )

        def project(points: Array, on: Array, walls: Walls = walls, stars: Array = stars) -> Array:
            """Onto the facet that holds the point, of those around the vertex `on`."""
            order = np.argsort(stars)
            first, end = (np.searchsorted(stars[order], on, side) for side in ("left", "right"))
            near = order[np.minimum(first[:, None] + np.arange((end - first).max()), end[:, None] - 1)]
            best = reference.barycentric(walls.locate(points[:, None], near)).min(axis=2).argmax(axis=1)
            return walls.project(points, near[np.arange(len(near)), best])

        carriers = {dim: on[own] for dim, on in around.items()}
        moved = nodes[own] + reference.barycentric(X) @ (chosen[..., None] * moves)[own]
        moved = bend(moved, degree, carriers, project, degree)
        largest, shares = misfits(moved, degree, carriers, project)
        spoilt = np.zeros(len(own), bool)
        spoilt[own] = ~(distortions(moved, degree, before[own]) > _LEAST_JACOBIAN) | np.isnan(largest)
        kept = (chosen & ~any_at_entities(grid, chosen & spoilt[:, None])).any(axis=1)
        nodes[kept], waiting = moved[kept[own]], waiting & ~chosen
        cells.cell_misfits[kept] += shares[kept[own]]
        cells.misfit = max(
            cells.misfit, grid.misfit + global_max(grid.comm, np.append(largest[kept[own]], 0))
        )
    is_owned = grid.entities(0) < len(cells.points)
    cells.points[grid.entities(0)[is_owned]], cells.nodes = nodes[:, :4][is_owned], nodes
    return build_grid(grid.comm, cells, partition=False)


def _on_smooth_boundary(grid: Grid) -> Array:
    """Flag the (cell, vertex) in one region whose labelled facets share a label and a normal. Collective."""
    slopes = reference.inverse(grid.jacobians(reference.vertices(3)))
    normals = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)[
        :, :, reference.opposite_vertices(3)
    ]
    normals /= np.linalg.norm(normals, axis=3, keepdims=True)
    # (cell, vertex, facet)
    touches = (grid.facet_labels != INTERIOR)[:, None] & on_facets(3, np.eye(4, dtype=bool), 0).T
    is_smooth = any_at_entities(grid, on_facets(3, grid.exterior, 0))
    for values in (*np.moveaxis(normals, 3, 0), grid.facet_labels[:, None]):
        most, least = (
            max_at_entities(grid, np.where(touches, sign * values, -np.inf).max(axis=2)) for sign in (1, -1)
        )
        is_smooth &= most + least < _SMOOTH
    labels = grid.cell_labels[:, None]
    return is_smooth & (max_at_entities(grid, labels) == -max_at_entities(grid, -labels))

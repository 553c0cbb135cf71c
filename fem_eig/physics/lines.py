"""Telling the stretches of singular lines from the points where they meet, bend or end."""

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.incidence import any_at_entities, max_at_entities
from fem_eig.physics.angles import inward_normals
from fem_eig.physics.singularities import SMOOTH, Singularities
from fem_eig.runtime.exchange import sum_at
from fem_eig.runtime.parallel import Array, global_any

_WEAK = 1.95
"""From this exponent the error falls as degree^-8 or faster, which is cheaper than layers."""
_STRONG = 1.25
"""A line with a larger exponent, as between faces at an obtuse angle, makes no corner of another."""
_STRAIGHT = 0.05
"""Radians. A smaller kink, or tilt of the face that a line ends on, is too weak to be worth layers."""


def singular_lines(grid: Grid, exponents: Array) -> Singularities:
    """The singularities of some edges, from their exponents by (cell, local edge). Collective."""
    ends, lines = reference.entities(grid.tdim, 1), exponents < _WEAK
    at_vertices = np.full((grid.num_cells, grid.tdim + 1), SMOOTH)
    if not global_any(grid.comm, exponents < SMOOTH):
        return Singularities.at_points(at_vertices)
    for edge, vertices in enumerate(ends):
        at_vertices[:, vertices] = np.minimum(at_vertices[:, vertices], exponents[:, edge, None])
    at_vertices = -max_at_entities(grid, -at_vertices)
    on_lines, corners = at_vertices < _WEAK, np.zeros(at_vertices.shape)
    if global_any(grid.comm, exponents < _STRONG):
        corners = _find_corners(grid, exponents < _STRONG)
    return Singularities(
        np.where(on_lines, at_vertices, SMOOTH), at_vertices.min(axis=1), lines, on_lines, corners
    )


def _find_corners(grid: Grid, lines: Array) -> Array:
    """(cell, vertex): 1 where lines meet or bend, 1/2 where one ends, and 0 if it ends square on a face."""
    X, ends = reference.vertices(grid.tdim), reference.entities(grid.tdim, 1)
    vertices, vertex_map, edges = grid.entities(0), grid.index_map(0), grid.entities(1)
    cell, edge = np.nonzero(lines)
    shares = 1 / sum_at(grid.index_map(1), edges[lines])[edges[lines]]
    J = np.broadcast_to(grid.jacobians(X, cell), (len(cell), len(X), grid.gdim, grid.tdim))
    # (line, end, gdim): the unit tangents that lead away from each end.
    tangents = np.einsum(
        "legt,lt->leg", J[np.arange(len(cell))[:, None], ends[edge]], np.diff(X[ends[edge]], axis=1)[:, 0]
    )
    tangents *= np.array([1, -1])[:, None] / np.linalg.norm(tangents, axis=2, keepdims=True)
    numbers = vertices[cell[:, None], ends[edge]]
    count = sum_at(vertex_map, numbers, shares[:, None])[vertices].round()
    sums = np.stack(
        [sum_at(vertex_map, numbers, shares[:, None] * t)[vertices] for t in np.moveaxis(tangents, 2, 0)], 2
    )

    last = np.flatnonzero((count == 1).any(axis=1))
    cosines = np.abs(np.einsum("cvfg,cvg->cvf", inward_normals(grid, X, last), sums[last]))
    through = np.arange(grid.tdim + 1)[:, None] != reference.opposite_vertices(grid.tdim)
    faces = grid.exterior[last, None] & through
    is_tilted, is_square = np.zeros((2, *count.shape), bool)
    is_square[last] = (faces & (cosines > np.cos(_STRAIGHT))).any(axis=2)
    is_tilted[last] = (faces & (cosines > _STRAIGHT) & (cosines <= np.cos(_STRAIGHT))).any(axis=2)
    ends_square = any_at_entities(grid, is_square) & ~any_at_entities(grid, is_tilted)
    is_kink = (count > 2) | (np.linalg.norm(sums, axis=2) > _STRAIGHT)
    return np.where(count == 1, 0.5 * ~ends_square, is_kink)

"""Bending straight cells onto curved surfaces, smoothly enough to keep high-order convergence."""

import functools
from collections.abc import Callable

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.parallel import Array

STRAIGHT = -1
"""The carrier of an edge or face that lies on no curved surface."""

MAX_GEOMETRY_DEGREE = 10
"""A tetrahedron then has 286 nodes, and the error on a 30-degree arc is near rounding."""

GEOMETRY_DEGREES = {tdim: range(2, MAX_GEOMETRY_DEGREE + 1, tdim - 1) for tdim in (2, 3)}
"""To try in turn. A trial is dear in space, and an odd degree gains little on a symmetric arc."""

LEAST_JACOBIAN = 0.02
"""Of a curved cell, over the straight one's. It is only sampled, so it needs a margin above zero."""

type Carriers = dict[int, Array]
"""For dimension 1, and 2 in a volume: (cell, local entity), the curve or surface it lies on."""
type Projection = Callable[[Array, Array], Array]
"""From points (n, gdim) and their carriers (n,) to the nearest points on those carriers."""


def bend(nodes: Array, degree: int, carriers: Carriers, project: Projection, new_degree: int) -> Array:
    """Move the edges and faces of cells onto the curves and surfaces that they stand for, their carriers.

    Each entity's displacement is blended into the cell with its bubble function, edges before
    faces (Gordon and Hall). It depends on that entity alone, so neighbours agree.

    Args:
        nodes: (cell, node, gdim) of `reference.lagrange(tdim, degree)`; for degree 1, the corners.
        degree: Their degree.
        carriers: What each edge and face lies on. Its vertices must lie there already.
        project: The projection onto the carriers.
        new_degree: The degree of the result.

    Returns:
        (cell, node, gdim) of `reference.lagrange(tdim, new_degree)`.
    """
    tdim = max(carriers) + 1
    element = reference.lagrange(tdim, new_degree)
    nodes = _elevation(tdim, degree, new_degree) @ nodes
    for dim in sorted(carriers):
        if new_degree <= dim:
            continue
        cells, entity = np.nonzero(carriers[dim] != STRAIGHT)
        inner = np.array(element.entity_dofs[dim])
        moves = _gaps(nodes[cells[:, None], inner[entity]], carriers[dim][cells, entity], project)
        for local, blend in enumerate(_blends(tdim, new_degree, dim)):
            nodes[cells[entity == local]] += blend @ moves[entity == local]
    return nodes


@functools.cache
def _elevation(tdim: int, degree: int, new_degree: int) -> Array:
    return reference.basis(reference.lagrange(tdim, degree), reference.lagrange(tdim, new_degree).points)


@functools.cache
def _blends(tdim: int, degree: int, dim: int) -> list[Array]:
    """For each local entity, the matrix from the moves of its inner nodes to those of the cell's nodes."""
    element, blends = reference.lagrange(tdim, degree), []
    weights = reference.barycentric(element.points).clip(0)
    for vertices, inner in zip(reference.entities(tdim, dim), element.entity_dofs[dim]):
        shadow = weights[:, vertices] + (1 - weights[:, vertices].sum(axis=1, keepdims=True)) / len(vertices)
        bubble, shadow_bubble = weights[:, vertices].prod(axis=1), shadow.prod(axis=1)
        fade = np.divide(bubble, shadow_bubble, out=np.zeros_like(bubble), where=bubble > 1e-14)
        # On an entity, the cell's basis is the entity's own, whose inner functions come last.
        blends.append(
            fade[:, None] * reference.basis(reference.lagrange(dim, degree), shadow[:, 1:])[:, -len(inner) :]
        )
    return blends


def _gaps(points: Array, carriers: Array, project: Projection) -> Array:
    """Return the vectors from points (entity, point, gdim) to their carriers, in one costly projection."""
    if len(points) == 0:
        return points
    flat = points.reshape(-1, points.shape[2])
    return project(flat, carriers.repeat(points.shape[1])).reshape(points.shape) - points


def misfits(nodes: Array, degree: int, carriers: Carriers, project: Projection) -> tuple[Array, Array]:
    """Measure how far cells are from the shape that they stand for. The arguments are those of `bend`.

    Returns:
        For each cell, the largest distance of a curved edge or face from its carrier, over the cell's height;
        and tdim times the mean distance over the height, which for a facet is the volume between it and its
        carrier, over the cell's.
    """
    tdim = max(carriers) + 1
    edges = nodes[:, 1 : tdim + 1] - nodes[:, :1]
    slopes = reference.inverse(edges.swapaxes(1, 2))
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    inverse_heights = np.linalg.norm(slopes, axis=2)[:, reference.opposite_vertices(tdim)]
    facets, (largest, shares) = reference.entities(tdim, tdim - 1), np.zeros((2, len(nodes)))
    # Edges too: a curved one may bound nothing but flat faces.
    for dim in carriers:
        X, weights = reference.quadrature(dim, 2 * degree + 2)
        cells, entity = np.nonzero(carriers[dim] != STRAIGHT)
        on_entity = np.array(reference.lagrange(tdim, degree).entity_closure_dofs[dim])
        points = (
            reference.basis(reference.lagrange(dim, degree), X) @ nodes[cells[:, None], on_entity[entity]]
        )
        around = np.array([np.isin(facets, each).sum(axis=1) > dim for each in reference.entities(tdim, dim)])
        scales = np.where(around[entity], inverse_heights[cells], np.inf).min(axis=1)
        gaps = np.linalg.norm(_gaps(points, carriers[dim][cells, entity], project), axis=2)
        np.maximum.at(largest, cells, gaps.max(axis=1) * scales)
        np.add.at(shares, cells, tdim * (gaps @ weights) / weights.sum() * scales)
    return largest, shares


def is_folded(nodes: Array, degree: int, before: Array) -> Array:
    """Flag the cells (cell, node, tdim) whose det J comes near zero, or below, relative to `before` (cell,).

    At a vertex it may vanish. It must where the shape has a cusp, as when an arc touches a line, and the
    cell's integrals stay finite.
    """
    inside, at_vertices = _distortions(nodes, degree, before).T
    return ~((inside > LEAST_JACOBIAN) & (at_vertices > -LEAST_JACOBIAN / 2))


def distortions(nodes: Array, degree: int, before: Array | None = None) -> Array:
    """Return for each cell min det J / det J_straight, sampled on a lattice: 1 if straight, < 0 if folded.

    Args:
        nodes: (cell, node, tdim) of `reference.lagrange(tdim, degree)`.
        degree: Their degree.
        before: (cell,), to stand for det J_straight.
    """
    if before is None:
        before = reference.determinant(nodes[:, 1 : nodes.shape[2] + 1] - nodes[:, :1])
    return _distortions(nodes, degree, before).min(axis=1)


def _distortions(nodes: Array, degree: int, before: Array) -> Array:
    """(cell, 2): the least off the vertices, and at them."""
    tdim, result = nodes.shape[2], np.empty((len(nodes), 2))
    slopes = _slopes_on_lattice(tdim, degree)
    at_vertex = reference.barycentric(reference.lattice(tdim, degree + 2)).max(axis=1) > 1 - 1e-9
    for cells in chunks(len(nodes), slopes.shape[1] * tdim):
        relative = nodes[cells] - nodes[cells, :1]
        J = np.tensordot(relative, slopes, axes=(1, 2)).transpose(0, 3, 1, 2)
        ratios = reference.determinant(J) / before[cells, None]
        result[cells] = np.column_stack([ratios[:, ~at_vertex].min(axis=1), ratios[:, at_vertex].min(axis=1)])
    return result


@functools.cache
def _slopes_on_lattice(tdim: int, degree: int) -> Array:
    return reference.gradients(reference.lagrange(tdim, degree), reference.lattice(tdim, degree + 2))

"""Bending straight cells onto curved surfaces, smoothly enough to keep high-order convergence."""

from collections.abc import Callable

import numpy as np

from fem_eig.geometry import reference
from fem_eig.runtime.parallel import Array

STRAIGHT = -1
"""The carrier of an edge or face that lies on no curved surface."""

MAX_GEOMETRY_DEGREE = 10
"""A tetrahedron then has 286 nodes, and the error on a 30-degree arc is near rounding."""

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
    X, weights = element.points, reference.barycentric(element.points).clip(0)
    nodes = reference.basis(reference.lagrange(tdim, degree), X) @ nodes
    for dim in sorted(carriers):
        if new_degree <= dim:
            continue
        cells, entity = np.nonzero(carriers[dim] != STRAIGHT)
        inner = np.array(element.entity_dofs[dim])
        moves = _gaps(nodes[cells[:, None], inner[entity]], carriers[dim][cells, entity], project)
        for local, vertices in enumerate(reference.entities(tdim, dim)):
            shadow = np.zeros_like(weights)
            shadow[:, vertices] = weights[:, vertices]
            shadow[:, vertices] += (1 - shadow.sum(axis=1, keepdims=True)) / len(vertices)
            bubble, shadow_bubble = weights[:, vertices].prod(axis=1), shadow[:, vertices].prod(axis=1)
            fade = np.divide(bubble, shadow_bubble, out=np.zeros_like(bubble), where=bubble > 1e-14)
            blend = fade[:, None] * reference.basis(element, shadow[:, 1:])[:, inner[local]]
            nodes[cells[entity == local]] += blend @ moves[entity == local]
    return nodes


def _gaps(points: Array, carriers: Array, project: Projection) -> Array:
    """Return the vectors from points (entity, point, gdim) to their carriers, in one costly projection."""
    if len(points) == 0:
        return points
    flat = points.reshape(-1, points.shape[2])
    return project(flat, carriers.repeat(points.shape[1])).reshape(points.shape) - points


def misfits(nodes: Array, degree: int, carriers: Carriers, project: Projection) -> Array:
    """Measure how far cells are from the shape that they stand for. The arguments are those of `bend`.

    Returns:
        For each cell, the largest distance of a curved edge or face from its carrier, over the cell's height.
    """
    tdim = max(carriers) + 1
    edges = nodes[:, 1 : tdim + 1] - nodes[:, :1]
    slopes = reference.inverse(edges.swapaxes(1, 2))
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    inverse_heights = np.linalg.norm(slopes, axis=2)[:, reference.opposite_vertices(tdim)]
    facets, result = reference.entities(tdim, tdim - 1), np.zeros(len(nodes))
    # Edges too: a curved one may bound nothing but flat faces.
    for dim in carriers:
        weights = reference.barycentric(reference.quadrature(dim, 2 * degree + 1)[0])
        cells, entity = np.nonzero(carriers[dim] != STRAIGHT)
        points, scales = np.empty((len(cells), len(weights), nodes.shape[2])), np.empty(len(cells))
        for local, vertices in enumerate(reference.entities(tdim, dim)):
            X, own = weights @ reference.vertices(tdim)[vertices], cells[entity == local]
            points[entity == local] = reference.basis(reference.lagrange(tdim, degree), X) @ nodes[own]
            around = np.isin(facets, vertices).sum(axis=1) == len(vertices)
            scales[entity == local] = inverse_heights[own][:, around].min(axis=1)
        gaps = np.linalg.norm(_gaps(points, carriers[dim][cells, entity], project), axis=2)
        np.maximum.at(result, cells, gaps.max(axis=1) * scales)
    return result


def distortions(nodes: Array, degree: int, tdim: int) -> Array:
    """Return for each cell min det J / det J_straight, sampled on a lattice: 1 if straight, < 0 if folded.

    Args:
        nodes: (cell, node, tdim) of `reference.lagrange(tdim, degree)`.
        degree: Their degree.
        tdim: The cells' dimension.
    """
    slopes = reference.gradients(reference.lagrange(tdim, degree), reference.lattice(tdim, degree + 2))
    relative = nodes - nodes[:, :1]
    J = np.tensordot(relative, slopes, axes=(1, 2)).transpose(0, 3, 1, 2)
    straight = reference.determinant(relative[:, 1 : tdim + 1])
    return (reference.determinant(J) / straight[:, None]).min(axis=1)

"""Bending straight cells onto curved surfaces, smoothly enough to keep high-order convergence."""

from collections.abc import Callable

import numpy as np

from fem_eig.geometry import reference
from fem_eig.runtime.parallel import Array

STRAIGHT = -1
"""The carrier of an edge or face that lies on no curved surface."""

MAX_GEOMETRY_DEGREE = 10

type Carriers = dict[int, Array]
"""For dimension 1, and 2 in a volume: (cell, local entity), the curve or surface it lies on."""
type Projection = Callable[[Array, Array], Array]
"""From points (n, gdim) and their carriers (n,) to the nearest points on those carriers."""


def bend(nodes: Array, degree: int, carriers: Carriers, project: Projection, new_degree: int) -> Array:
    """The nodes of cells whose edges and faces are moved onto their carriers.

    Each entity's displacement is blended into the cell with its bubble function, edges before
    faces (Gordon and Hall). It depends on that entity alone, so neighbours agree.

    Args:
        nodes: (cell, node, gdim) of `reference.lagrange(tdim, degree)`; for degree 1, the corners.
        degree: Their degree.
        carriers: What each edge and face lies on. Its vertices must lie there already.
        project: The projection onto the carriers.
        new_degree: The degree of the result.
    """
    tdim = max(carriers) + 1
    element = reference.lagrange(tdim, new_degree)
    X, weights = element.points, reference.barycentric(element.points).clip(0)
    nodes = reference.basis(reference.lagrange(tdim, degree), X) @ nodes
    for dim in sorted(carriers):
        for local, vertices in enumerate(reference.entities(tdim, dim)):
            cells = np.flatnonzero(carriers[dim][:, local] != STRAIGHT)
            own = element.entity_dofs[dim][local]
            if len(cells) == 0 or not own:
                continue
            points = nodes[cells][:, own]
            on = np.repeat(carriers[dim][cells, local], len(own))
            moves = project(points.reshape(len(on), -1), on).reshape(points.shape) - points
            shadow = np.zeros_like(weights)
            shadow[:, vertices] = weights[:, vertices]
            shadow[:, vertices] += (1 - shadow.sum(axis=1, keepdims=True)) / len(vertices)
            bubble, shadow_bubble = weights[:, vertices].prod(axis=1), shadow[:, vertices].prod(axis=1)
            fade = np.divide(bubble, shadow_bubble, out=np.zeros_like(bubble), where=bubble > 1e-14)
            nodes[cells] += (fade[:, None] * reference.basis(element, shadow[:, 1:])[:, own]) @ moves
    return nodes


def misfits(nodes: Array, degree: int, carriers: Carriers, project: Projection) -> Array:
    """Per cell, the largest distance of a curved edge or face from its carrier, over the cell's height."""
    tdim = max(carriers) + 1
    edges = nodes[:, 1 : tdim + 1] - nodes[:, :1]
    slopes = reference.inverse(edges.swapaxes(1, 2))
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    inverse_heights = np.linalg.norm(slopes, axis=2)[:, reference.opposite_vertices(tdim)]
    facets, result = reference.entities(tdim, tdim - 1), np.zeros(len(nodes))
    # Edges too: a curved one may bound nothing but flat faces.
    for dim in carriers:
        weights = reference.barycentric(reference.quadrature(dim, 2 * degree + 1)[0])
        for local, vertices in enumerate(reference.entities(tdim, dim)):
            cells = np.flatnonzero(carriers[dim][:, local] != STRAIGHT)
            if len(cells) == 0:
                continue
            X = weights @ reference.vertices(tdim)[vertices]
            points = reference.basis(reference.lagrange(tdim, degree), X) @ nodes[cells]
            on = np.repeat(carriers[dim][cells, local], len(X))
            gaps = project(points.reshape(len(on), -1), on).reshape(points.shape) - points
            around = np.isin(facets, vertices).sum(axis=1) == len(vertices)
            relative = np.linalg.norm(gaps, axis=2).max(axis=1) * inverse_heights[cells][:, around].min(
                axis=1
            )
            result[cells] = np.maximum(result[cells], relative)
    return result


def distortions(nodes: Array, degree: int, tdim: int) -> Array:
    """Per cell, the least Jacobian over that of the straight cell: 1 if straight, below 0 if folded."""
    slopes = reference.gradients(reference.lagrange(tdim, degree), reference.lattice(tdim, degree + 2))
    relative = nodes - nodes[:, :1]
    J = np.tensordot(relative, slopes, axes=(1, 2)).transpose(0, 3, 1, 2)
    straight = reference.determinant(relative[:, 1 : tdim + 1])
    return (reference.determinant(J) / straight[:, None]).min(axis=1)

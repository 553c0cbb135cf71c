"""Unfolding curved cells, by bending and moving what the shape leaves free.

A face that bulges into a flat cell folds it. The vertices and edges around such a cell get a displacement of
degree 2 that minimises sum (_GOAL - det J / det J_before)_+^2 over a lattice of points in each cell.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.curving import STRAIGHT, Carriers, distortions
from fem_eig.geometry.grid import INTERIOR, Cells, Grid
from fem_eig.geometry.incidence import any_at_entities, entities_of, identify, on_facets
from fem_eig.runtime.parallel import Array, allgather, exscan, global_any

POOR_JACOBIAN = 0.15
"""A cell with a lower det J / det J_before is worked on."""
_GOAL = 0.3
"""Above POOR_JACOBIAN, since a penalty leaves its constraint a little short."""
_ITERATIONS = 40
"""Of L-BFGS. Only a valid mesh is wanted, not the best."""


def untangle(nodes: Array, degree: int, dofs: Array, freedom: Array, before: Array) -> Array:
    """Raise the Jacobians of folded and nearly folded cells. Some may stay folded.

    Args:
        nodes: (cell, node, tdim) of `reference.lagrange(tdim, degree)`.
        degree: Their degree, at least 2.
        dofs: (cell, vertices and then edges), their numbers.
        freedom: (dof, tdim, tdim), the projector onto the directions in which each may move.
        before: (cell,), det J before the cells were bent.

    Returns:
        The new nodes.
    """
    tdim = nodes.shape[2]
    poor = ~(distortions(nodes, degree, before) > POOR_JACOBIAN) & np.isfinite(nodes).all(axis=(1, 2))
    if not poor.any():
        return nodes
    # Scipy's optimisers are slow to import, and most meshes need none.
    from scipy.optimize import minimize

    moving = np.unique(dofs[poor])
    moving = moving[freedom[moving].any(axis=(1, 2))]
    if len(moving) == 0:
        return nodes
    patch = np.flatnonzero(np.isin(dofs, moving).any(axis=1) & np.isfinite(nodes).all(axis=(1, 2)))
    places = np.full(len(freedom), len(moving))
    places[moving] = np.arange(len(moving))
    places = places[dofs[patch]]

    element, X = reference.lagrange(tdim, degree), reference.lattice(tdim, min(degree + 2, 8))
    relative = nodes[patch] - nodes[patch, :1]
    straight = relative[:, 1 : tdim + 1].swapaxes(1, 2)
    # (cell, gdim, tdim, point). The last point stands for the straight cell, which must stay valid too.
    start = np.tensordot(relative, reference.gradients(element, X), axes=(1, 2))
    start = np.concatenate([start, straight[..., None]], axis=3)
    slopes = _hierarchical(reference.gradients, X)
    slopes = np.concatenate([slopes, slopes[:, :1] * (np.arange(dofs.shape[1]) <= tdim)], axis=1)
    weights = np.append(np.ones(len(X)), len(X) * freedom[dofs[:, : tdim + 1]].any())
    volumes = before[patch, None]
    heights = np.full(len(moving) + 1, np.inf)
    np.minimum.at(
        heights, places, np.abs(volumes) / np.linalg.norm(reference.cofactors(straight), axis=(1, 2))[:, None]
    )
    scaled = freedom[moving] * heights[:-1, None, None]

    def moves(x: Array) -> Array:
        return np.vstack([(scaled @ x.reshape(-1, tdim, 1))[..., 0], np.zeros(tdim)])[places]

    def penalty(x: Array) -> tuple[float, Array]:
        J = start + np.tensordot(moves(x), slopes, axes=(1, 2))
        lack = (_GOAL - reference.determinant(np.moveaxis(J, 3, 1)) / volumes).clip(0)
        cell, point = np.nonzero(lack)
        # d det J = cofactors : dJ
        by_J = (
            reference.cofactors(J[cell, :, :, point])
            * (-2 * weights * lack / volumes)[cell, point, None, None]
        )
        gradient = np.zeros((len(heights), tdim))
        np.add.at(gradient, places[cell], (by_J @ slopes[:, point].swapaxes(0, 1)).swapaxes(1, 2))
        return (weights * lack**2).sum(), (scaled @ gradient[:-1, :, None]).ravel()

    options = {"maxiter": _ITERATIONS, "gtol": 1e-2}
    best = minimize(penalty, np.zeros(len(moving) * tdim), jac=True, method="L-BFGS-B", options=options).x
    nodes = nodes.copy()
    nodes[patch] += _hierarchical(reference.basis, element.points) @ moves(best)
    return nodes


def untangle_edges(
    grid: Grid, nodes: Array, degree: int, before: Array, free: Array, curved: Array, may_slide: bool
) -> Array:
    """As `untangle`, for the cells of a distributed grid, by bending edges only. Collective.

    The few cells around the poor ones go to every rank, so the result does not depend on the partition.

    Args:
        grid: The mesh, for its connectivity and labels.
        nodes: (cell, node, tdim), its bent cells.
        degree: Their degree.
        before: (cell,), det J before they were bent.
        free: Flags the (cell, local edge) that may bend, unless a label holds them.
        curved: Flags the (cell, local facet) whose edges must stay.
        may_slide: Whether edges may bend within the flat facets that have a label.
    """
    tdim, poor = grid.tdim, free.any(axis=1)
    poor[poor] = distortions(nodes[poor], degree, before[poor]) < POOR_JACOBIAN
    free = free & any_at_entities(grid, poor[:, None], 1)
    own = free.any(axis=1)
    if not global_any(grid.comm, own):
        return nodes
    arrays = grid.global_vertices(), grid.cell_labels, grid.facet_labels, nodes, before, free, curved
    vertices, regions, labels, patch, before, free, curved = (
        allgather(grid.comm, each[own]) for each in arrays
    )
    _, first, vertices = np.unique(vertices, return_index=True, return_inverse=True)
    cells = Cells(
        patch[:, : tdim + 1].reshape(-1, tdim)[first], vertices.reshape(len(patch), -1), regions, labels
    )
    flags = {1: ~free | curved} if tdim == 2 else {1: ~free, 2: curved}
    dofs, freedom = find_freedom(
        cells, {dim: np.where(on, 0, STRAIGHT) for dim, on in flags.items()}, may_slide
    )
    freedom[: len(first)] = 0
    nodes, count = nodes.copy(), int(own.sum())
    nodes[own] = untangle(patch, degree, dofs, freedom, before)[exscan(grid.comm, count) :][:count]
    return nodes


def _hierarchical(tabulate: Callable[[Any, Array], Array], X: Array) -> Array:
    """Tabulate the linear functions and the edges' quadratic ones: a vertex then takes its edges with it."""
    linear, quadratic = (tabulate(reference.lagrange(X.shape[1], degree), X) for degree in (1, 2))
    return np.concatenate([linear, quadratic[..., linear.shape[-1] :]], axis=-1)


def held(cells: Cells, carriers: Carriers) -> Array:
    """Flag the (cell, local facet) that the shape holds: on the boundary, in a group, or between regions."""
    tdim = cells.points.shape[1]
    facets = identify(entities_of(cells.vertices, tdim - 1))
    region = np.empty(facets.max() + 1, int)
    region[facets] = cells.cell_labels[:, None]
    between = np.isin(facets, facets[region[facets] != cells.cell_labels[:, None]])
    return between | (cells.facet_labels != INTERIOR) | (carriers[tdim - 1] != STRAIGHT)


def find_freedom(cells: Cells, carriers: Carriers, may_slide: bool) -> tuple[Array, Array]:
    """Return `dofs` and `freedom` for `untangle`, such that a whole mesh's labelled parts keep their shapes.

    Args:
        cells: The straight mesh.
        carriers: What its edges and faces lie on.
        may_slide: Whether edges may bend within the flat faces of the shape.
    """
    dofs = np.hstack([cells.vertices, len(cells.points) + identify(entities_of(cells.vertices, 1))])
    tdim, fixed = cells.points.shape[1], held(cells, carriers)
    freedom, edges = np.tile(np.eye(tdim), (dofs.max() + 1, 1, 1)), dofs[:, tdim + 1 :]
    freedom[dofs[np.hstack([on_facets(tdim, fixed, 0), on_facets(tdim, fixed, 1)])]] = 0
    if tdim == 3 and may_slide:
        cell, facet = np.nonzero(fixed)
        corners = cells.points[entities_of(cells.vertices, 2)[cell, facet]]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        sides = edges[cell][on_facets(3, np.eye(4, dtype=bool), 1)[facet]].reshape(-1, 3)
        # Any one facet at each edge, with which all the others must agree.
        other = np.zeros(len(freedom), int)
        other[sides] = np.arange(len(cell))[:, None]
        labels = cells.facet_labels[cell, facet]
        freedom[sides] = (np.eye(3) - normals[:, :, None] * normals[:, None])[other[sides]]
        differs = np.linalg.norm(np.cross(normals[:, None], normals[other[sides]]), axis=2) > 1e-12
        differs |= (labels[:, None] != labels[other[sides]]) | (carriers[2][cell, facet, None] != STRAIGHT)
        freedom[sides[differs]] = 0
    is_curved = carriers[1] != STRAIGHT
    freedom[edges[is_curved]] = freedom[entities_of(cells.vertices, 1)[is_curved]] = 0
    return dofs, freedom

"""Curving a straight mesh of a shape, on one rank: the choice of degree, and the repair of folded cells."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.curving import (
    GEOMETRY_DEGREES,
    STRAIGHT,
    Carriers,
    Projection,
    bend,
    is_folded,
    misfits,
)
from fem_eig.geometry.grid import INTERIOR, Cells
from fem_eig.geometry.incidence import entities_of, identify, look_up, on_facets
from fem_eig.geometry.untangling import POOR_JACOBIAN, find_freedom, held, untangle
from fem_eig.runtime.parallel import Array

_SHAPE_DEGREE = 4
"""By this degree a cell has its shape, and shows whether it folds."""
_IN_LINE = np.cos(np.radians(150))
"""Two edges along one smooth curve meet at more than this angle."""
_POOR_RANGE = 20
"""Cells within this factor of the worst are made smaller together, so that the sum of the misfits falls."""
_UNTANGLINGS = 4
"""Rounds of untangling and straightening, after which cells are only straightened."""


@dataclass
class Draft:
    """Straight cells, and the curves and surfaces that they stand for, if any."""

    cells: Cells
    carriers: Carriers = field(default_factory=dict)
    project: Projection | None = None
    finer: Callable[[Array], "Draft"] | None = None
    """Meshes the shape again, with smaller cells at least around some given as (cell, vertex, gdim)."""
    may_slide: bool = True
    """Whether edges may bend within flat faces. On periodic sides they would no longer match."""


@dataclass
class Fit:
    """Curved cells, and where smaller ones would do better."""

    cells: Cells
    misfit: float
    """What is held against the target: in a plane the largest misfit. In space it is the mean by
    volume, since tetrahedra are dear and small features hold little of a mode."""
    poor: Array
    """(cell, vertex, gdim): the cells that fold, or else those that keep the misfit above the target."""
    is_folded: bool


def curve(draft: Draft, target: float, must_finish: bool) -> Fit:
    """Curve the cells, at the lowest geometry degree that meets a target misfit, or else at the best one.

    Args:
        draft: The cells and their shape.
        target: For `Fit.misfit`.
        must_finish: Whether to leave straight the edges and faces of cells that fold. If not, the work ends
            when such cells are found, with an infinite misfit.
    """
    cells, project = draft.cells, draft.project
    if project is None:
        return Fit(cells, 0, np.zeros(0), False)
    cells, carriers = _free_tangent_corners(cells, draft.carriers, project)
    corners, followed, rounds = cells.points[cells.vertices], carriers, 0
    tdim, measured = corners.shape[2], _without_edges_of_curved_faces(cells.vertices, carriers)
    volumes = reference.determinant(corners[:, 1:] - corners[:, :1])
    is_bent = (np.hstack(list(carriers.values())) != STRAIGHT).any(axis=1)
    rounding = 2e-15 * np.abs(corners).max() / np.ptp(corners[is_bent], axis=1).max(axis=1).min()
    goal, freedom = max(target, rounding), find_freedom(cells, carriers, draft.may_slide)

    def measure(nodes: Array, degree: int) -> Fit:
        largest, shares = misfits(nodes, degree, measured, project)
        vertices = cells.points.copy()
        vertices[cells.vertices] = nodes[:, : tdim + 1]
        curved = replace(cells, points=vertices, nodes=nodes if degree > 1 else None)
        curved.misfit, curved.cell_misfits = float(largest.max()), shares
        parts = shares * np.abs(volumes) / np.abs(volumes).sum() if tdim == 3 else largest
        misfit = float(parts.sum() if tdim == 3 else parts.max())
        poor = (parts > parts.max() / _POOR_RANGE) & (misfit > max(target, 4 * rounding))
        return Fit(curved, misfit, corners[poor], followed is not carriers)

    while True:
        nodes, degree, folded = corners, 1, np.zeros(len(corners), bool)
        # Straight cells meet only a loose target, and are the last resort.
        fits = [measure(nodes, 1)] if target > 1e-3 else []
        for higher in GEOMETRY_DEGREES[tdim]:
            if fits and fits[-1].misfit <= goal:
                break
            # Knots, an apex, or gaps between the faces of a CAD model stall the convergence.
            if (
                len(fits) > (back := 4 - tdim)
                and degree > 4
                and fits[-1].misfit > fits[-1 - back].misfit / 1.5
            ):
                break
            nodes, degree = bend(nodes, degree, followed, project, higher), higher
            if degree <= _SHAPE_DEGREE and rounds < _UNTANGLINGS:
                nodes = untangle(nodes, degree, *freedom, volumes)
            folded = is_folded(nodes, degree, volumes)
            folded |= reference.determinant(nodes[:, 1 : tdim + 1] - nodes[:, :1]) / volumes <= 0
            if not folded.any():
                fits.append(measure(nodes, degree))
            elif degree >= _SHAPE_DEGREE:
                break
        if not folded.any() or degree > _SHAPE_DEGREE:
            best = min(fits, key=lambda fit: fit.misfit)
            return replace(best, poor=corners[folded], is_folded=True) if folded.any() else best
        if not must_finish:
            return Fit(cells, np.inf, corners[folded], True)
        followed, rounds = _straighten(cells.vertices, followed, folded), rounds + 1


def _anywhere(vertices: Array, flags: Array, dim: int) -> Array:
    """Flag each (cell, local entity of a dimension) that any cell sharing it flags."""
    numbers = identify(entities_of(vertices, dim))
    return np.isin(numbers, numbers[np.broadcast_to(flags, numbers.shape)])


def _without_edges_of_curved_faces(vertices: Array, carriers: Carriers) -> Carriers:
    """Return the carriers whose misfit counts. An edge adds none to that of a face which it bounds."""
    if 2 not in carriers:
        return carriers
    covered = _anywhere(vertices, on_facets(3, carriers[2] != STRAIGHT, 1), 1)
    return carriers | {1: np.where(covered, STRAIGHT, carriers[1])}


def _straighten(vertices: Array, carriers: Carriers, flagged: Array) -> Carriers:
    """Leave straight the flagged cells' edges, and every face that one of the curved ones bounds."""
    edges = _anywhere(vertices, flagged[:, None], 1) & (carriers[1] != STRAIGHT)
    result = {1: np.where(edges, STRAIGHT, carriers[1])}
    if 2 in carriers:
        faces = _anywhere(vertices, flagged[:, None], 2) | edges @ on_facets(3, np.eye(4, dtype=bool), 1).T
        result[2] = np.where(faces, STRAIGHT, carriers[2])
    return result


def _free_tangent_corners(cells: Cells, carriers: Carriers, project: Projection) -> tuple[Cells, Carriers]:
    """Split the triangles that curving would flatten or fold at a vertex, whatever is done around them.

    Their two edges at that vertex are held by the shape. Either they become one smooth curve, or the triangle
    is inside the domain and they turn it into the tangent plane. The third edge is halved; if that is curved
    too, an inner triangle is split at its centre.
    """
    tdim, corners = max(carriers) + 1, cells.points[cells.vertices]
    # The Jacobian at a vertex depends on the edges alone.
    of_edges = {dim: on if dim == 1 else np.full_like(on, STRAIGHT) for dim, on in carriers.items()}
    nodes = bend(bend(corners, 1, of_edges, project, 2), 2, of_edges, project, _SHAPE_DEGREE)
    edges = reference.entities(tdim, 1)
    number = {(a, b): i for i, ends in enumerate(edges.tolist()) for a, b in (ends, ends[::-1])}
    held_facets = held(cells, carriers)
    is_held = _anywhere(cells.vertices, on_facets(tdim, held_facets, 1), 1) | (carriers[1] != STRAIGHT)
    volumes = reference.determinant(corners[:, 1:] - corners[:, :1])
    slopes = reference.gradients(reference.lagrange(tdim, _SHAPE_DEGREE), reference.vertices(tdim))
    to_split: dict[int, list[Array]] = {dim: [] for dim in carriers}
    for c in range(tdim + 1):
        J = slopes[:, c] @ (nodes - nodes[:, :1])
        is_poor = reference.determinant(J) / volumes < POOR_JACOBIAN
        for a, b in edges[(edges != c).all(axis=1)]:
            u, v = ((reference.vertices(tdim)[end] - reference.vertices(tdim)[c]) @ J for end in (a, b))
            is_flat = (u * v).sum(axis=1) < _IN_LINE * np.linalg.norm(u, axis=1) * np.linalg.norm(v, axis=1)
            is_inner = np.zeros(len(J), bool)
            if tdim == 3:
                is_inner = ~held_facets[:, reference.opposite_vertices(3).tolist().index(6 - a - b - c)]
            is_stuck = is_poor & is_held[:, number[a, c]] & is_held[:, number[b, c]]
            is_straight = carriers[1][:, number[a, b]] == STRAIGHT
            to_split[1].append(cells.vertices[is_stuck & is_straight & (is_flat | is_inner)][:, [a, b]])
            if tdim == 3:
                to_split[2].append(cells.vertices[is_stuck & ~is_straight & is_inner][:, [a, b, c]])
    for dim, parts in to_split.items():
        wanted = np.concatenate(parts)
        # In rounds, within which no two share a cell. Position decides, so periodic twins are split alike.
        order = np.argsort(cells.points[wanted].sum(axis=1) @ reference.GENERIC_DIRECTION[:tdim])
        while len(wanted):
            ranks = look_up(entities_of(cells.vertices, dim), wanted[order], 1 + np.arange(len(wanted)), 0)
            if not ranks.any():
                break
            chosen = (ranks > 0) & ~np.isin(ranks, ranks[ranks < ranks.max(axis=1, keepdims=True)])
            cells, carriers = _split_at_centres(cells, carriers, chosen, dim)
    return cells, carriers


def _split_at_centres(cells: Cells, carriers: Carriers, flags: Array, dim: int) -> tuple[Cells, Carriers]:
    """Put a vertex at the centre of each flagged (cell, local entity of a dimension), one to a cell."""
    tdim = max(carriers) + 1
    cell, local = np.nonzero(flags)
    slots = reference.entities(tdim, dim)[local]
    split = cells.vertices[cell[:, None], slots]
    _, first, centre_of = np.unique(identify(split), return_index=True, return_inverse=True)
    points = np.concatenate([cells.points, cells.points[split[first]].mean(axis=1)])
    centres = len(cells.points) + centre_of
    children = np.where(
        slots[..., None] == np.arange(tdim + 1), centres[:, None, None], cells.vertices[cell, None]
    )
    whole = ~flags.any(axis=1)
    vertices = np.concatenate([cells.vertices[whole], children.reshape(-1, tdim + 1)])

    def inherited(values: Array, own: int, default: int, faces: Array | None = None) -> Array:
        """Values for the entities of dimension `own`: a piece has those of the least entity that holds it."""
        old = entities_of(cells.vertices, own)
        keys, known = [old.reshape(-1, own + 1)], [values.ravel()]
        holds = (old[cell][..., None] == split[:, None, None]).any(axis=2).all(axis=2)
        for end in split.T:
            keys.append(np.where(old[cell] == end[:, None, None], centres[:, None, None], old[cell])[holds])
            known.append(values[cell][holds])
        if faces is not None and dim == 1:
            for facet, opposite in enumerate(reference.opposite_vertices(3)):
                on = (slots != opposite).all(axis=1)
                third = cells.vertices[cell[on], 6 - opposite - slots[on].sum(axis=1)]
                keys.append(np.column_stack([centres[on], third]))
                known.append(faces[cell[on], facet])
        return look_up(entities_of(vertices, own), np.concatenate(keys), np.concatenate(known), default)

    labels = np.concatenate([cells.cell_labels[whole], cells.cell_labels[cell].repeat(dim + 1)])
    return Cells(points, vertices, labels, inherited(cells.facet_labels, tdim - 1, INTERIOR)), {
        own: inherited(on, own, STRAIGHT, carriers.get(own + 1)) for own, on in carriers.items()
    }

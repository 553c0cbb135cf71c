"""Fitting a mesh to the surfaces across which coefficients jump or kink."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from fem_eig.coefficients.sampling import evaluate
from fem_eig.coefficients.trees import Expr
from fem_eig.geometry import reference
from fem_eig.geometry.curving import GEOMETRY_DEGREES, STRAIGHT, Carriers, bend, distortions, misfits
from fem_eig.geometry.grid import INTERIOR, Grid, chunks, curved_mesh
from fem_eig.geometry.refinement import Wrap, bisect, split
from fem_eig.geometry.reshaping import (
    any_at_entities,
    max_at_entities,
    move_vertices,
    on_facets,
    permitted_moves,
)
from fem_eig.physics.singularities import cell_widths
from fem_eig.runtime.parallel import Array, allgather, global_any, global_max

type Pins = Callable[[Grid], Array]
"""Flags, by (cell, vertex), what must not move."""

_NEARLY_LINEAR = {1: 0.1, 2: 0.05, 3: 0.1}
"""The sagitta allowed, relative to the cell; tetrahedra are too costly to make it smaller."""
_SNAP = 0.4
_ATTEMPTS = 12
_TRIAL_MISFIT = 1e-3
_LEAST_JACOBIAN = 0.02


def _samples(grid: Grid, level: Expr, divisions: int = 4) -> Array:
    """(cell, point), the vertices first."""
    X = np.vstack([reference.vertices(grid.tdim), reference.lattice(grid.tdim, divisions)])
    return np.concatenate(
        [evaluate(level, grid.points(X, cells)) for cells in chunks(grid.num_cells, 4 * len(X))]
    )


def _negligible(grid: Grid, values: Array) -> Array:
    """Per cell, how small a sample must be to count as zero, given rounding and the mesh's misfit."""
    extent = global_max(grid.comm, np.abs(grid.corners()))
    distance = 1e-14 * extent + 2 * grid.misfit * global_max(grid.comm, grid.diameters)
    return np.ptp(values, axis=1) * distance / cell_widths(grid)


def crossed_cells(grid: Grid, levels: list[Expr]) -> Array:
    """Flags the cells that one of the level sets passes through."""
    crossed = np.zeros(grid.num_cells, bool)
    for level in levels:
        values = _samples(grid, level)
        zero = _negligible(grid, values)
        crossed |= (values.max(axis=1) > zero) & (values.min(axis=1) < -zero)
    return crossed


def resolve_level(grid: Grid, level: Expr, wrap: Wrap | None, most_cells: int) -> Grid:
    """Refine until, wherever the level set may pass, its function is nearly linear on each cell."""
    first, tdim = grid, grid.tdim
    linear = np.vstack([np.eye(tdim + 1), reference.barycentric(reference.lattice(tdim, 4))])
    for _ in range(20 * tdim):
        values = _samples(grid, level)
        vertices = values[:, : tdim + 1]
        bending = np.abs(values - vertices @ linear.T).max(axis=1)
        zero = _negligible(grid, values)
        crosses = (values.max(axis=1) > zero) & (values.min(axis=1) < -zero)
        closest = np.abs(values).min(axis=1)
        may_hide = (closest < bending) & (closest > zero)
        corners = grid.corners()
        slopes = reference.inverse((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
        steepness = np.linalg.norm(np.einsum("ct,ctg->cg", vertices[:, 1:] - vertices[:, :1], slopes), axis=1)
        rough = (crosses | may_hide) & (bending > _NEARLY_LINEAR[tdim] * steepness * grid.diameters)
        if grid.total_cells > most_cells or not global_any(grid.comm, rough):
            break
        grid = bisect(grid, rough, wrap=wrap).forget_between(first)
    return grid


def _project(level: Expr, points: Array, reach: float) -> Array:
    """Points moved onto the level set by Newton's method; NaN where that fails."""
    steps = 1e-5 * reach * np.eye(points.shape[-1])
    with np.errstate(all="ignore"):
        for _ in range(10):
            ahead, behind = (evaluate(level, points[..., None, :] + sign * steps) for sign in (1, -1))
            slopes = (ahead - behind) / (2e-5 * reach)
            moves = slopes * (evaluate(level, points) / (slopes**2).sum(axis=-1))[..., None]
            points = points - moves
    return np.where(np.linalg.norm(moves, axis=-1, keepdims=True) < 1e-9 * reach, points, np.nan)


def _vertex_signs(grid: Grid, level: Expr) -> Array:
    """(cell, vertex): -1, 0 or 1, and the same in every cell."""
    values = _samples(grid, level, 1)[:, : grid.tdim + 1]
    on_level = any_at_entities(grid, ~(np.abs(values) > _negligible(grid, values)[:, None]))
    return np.where(on_level, 0, np.sign(values))


def _crossings(grid: Grid, level: Expr) -> tuple[Array, Array]:
    """(cell, local edge): whether the level set cuts the edge, and how far along."""
    ends = reference.entities(grid.tdim, 1)
    signs = _vertex_signs(grid, level)[:, ends]
    cut = signs.prod(axis=2) < 0
    cell, edge = np.nonzero(cut)
    start, stop = reference.vertices(grid.tdim)[ends[edge]].swapaxes(0, 1)
    # An edge is a polynomial curve, known by its points at these parameters.
    curve = reference.lagrange(1, grid.geometry_degree)
    nodes = grid.points(start[:, None] + curve.points * (stop - start)[:, None], cell)
    low, high = np.zeros(len(cell)), np.ones(len(cell))
    for _ in range(54):
        middle = (low + high) / 2
        points = nodes[:, 0] + np.einsum(
            "cn,cng->cg", reference.basis(curve, middle[:, None]), nodes - nodes[:, :1]
        )
        before = evaluate(level, points) * signs[cell, edge, 0] > 0
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    fractions = np.full(cut.shape, 0.5)
    fractions[cut] = (low + high) / 2
    return cut, fractions


def fit_level(
    grid: Grid, level: Expr, earlier: list[Expr], pinned: Pins, target: float, wrap: Wrap | None
) -> Grid:
    """A mesh with facets along the level set, curved if it is, made by moving vertices and cutting cells.

    Where curving would fold a sliver, the vertices nearby are shaken and the fit is tried again.
    """

    def free(grid: Grid) -> Array:
        return ~np.any([pinned(grid), *(_vertex_signs(grid, other) == 0 for other in earlier)], axis=0)

    best: tuple[int, Grid] | None = None
    for attempt in range(1, _ATTEMPTS + 1):
        cut = cut_along_level(_snapped(grid, level, free(grid)), level)
        trial = _curved(cut, level, _TRIAL_MISFIT)
        unfitted = allgather(
            grid.comm, trial.corners(np.flatnonzero(crossed_cells(trial, [level]))).mean(axis=1)
        )
        if best is None or len(unfitted) < best[0]:
            best = len(unfitted), cut
        if len(unfitted) == 0:
            break
        corners, sizes = grid.corners(), max_at_entities(grid, grid.diameters[:, None])
        near = KDTree(unfitted).query(corners)[0] < (0.3 if grid.tdim == 3 else 0.7) * sizes
        if attempt in (2, 7) or (grid.tdim == 2 and attempt % 2 == 0):
            grid = bisect(grid, near.any(axis=1), wrap=wrap).forget_between(grid)
            continue
        # Noise that depends on position alone, so that every cell moves a vertex alike.
        noise = np.sin(997 * attempt * (corners / sizes[..., None]) @ (1 + np.tri(grid.gdim)))
        grid = move_vertices(grid, 0.1 * sizes[..., None] * noise * (near & free(grid))[..., None])
    assert best is not None
    return _curved(best[1], level, target)


def _snapped(grid: Grid, level: Expr, free: Array) -> Grid:
    """Move free vertices that lie close to the level set onto it, so that cutting leaves no slivers."""
    cut, fractions = _crossings(grid, level)
    ends = reference.entities(grid.tdim, 1)
    close = np.zeros(free.shape, bool)
    for end, near in enumerate((cut & (fractions < _SNAP), cut & (fractions > 1 - _SNAP))):
        cell, edge = np.nonzero(near)
        close[cell, ends[edge, end]] = True
    close = any_at_entities(grid, close) & free
    corners, moves = grid.corners(), np.zeros((*close.shape, grid.gdim))
    moves[close] = np.nan_to_num(
        _project(level, corners[close], global_max(grid.comm, grid.diameters)) - corners[close]
    )
    # A cell with every vertex on the surface would have no side to lie on.
    moves = permitted_moves(grid, moves)
    lengths = np.linalg.norm(moves, axis=2)
    flat = ((lengths > 0) | (_vertex_signs(grid, level) == 0)).all(axis=1, keepdims=True)
    moves[any_at_entities(grid, flat & (lengths == lengths.max(axis=1, keepdims=True)))] = 0
    return move_vertices(grid, moves)


def cut_along_level(grid: Grid, level: Expr) -> Grid:
    """Put a vertex wherever the level set crosses an edge."""
    cut, fractions = _crossings(grid, level)
    return split(grid, cut, fractions) if global_any(grid.comm, cut) else grid


def _curved(grid: Grid, level: Expr, target: float) -> Grid:
    """Bend the facets that follow a curved level set onto it, except those that would fold a cell."""
    comm, tdim, degree = grid.comm, grid.tdim, grid.geometry_degree
    if tdim == 1 or not global_any(comm, crossed_cells(grid, [level])):
        return grid
    signs = _vertex_signs(grid, level)
    sides = np.sign(signs.sum(axis=1, keepdims=True))
    between = (max_at_entities(grid, sides, tdim - 1) > 0) & (max_at_entities(grid, -sides, tdim - 1) > 0)
    facets = between & (signs[:, reference.entities(tdim, tdim - 1)] == 0).all(axis=2)
    flags = {dim: any_at_entities(grid, on_facets(tdim, facets, dim), dim) for dim in range(1, tdim)}
    reach, nodes = global_max(comm, grid.diameters), grid.points(reference.lagrange(tdim, degree).points)

    def project(points: Array, _: Array) -> Array:
        projected = _project(level, points, reach)
        return np.where(np.isnan(projected), points, projected)

    def carriers() -> Carriers:
        return {dim: np.where(on, 0, STRAIGHT) for dim, on in flags.items()}

    for new_degree in range(max(degree, 2), GEOMETRY_DEGREES[tdim][-1] + 1):
        while True:
            bent = bend(nodes, degree, carriers(), project, new_degree)
            touched = np.hstack(list(flags.values())).any(axis=1)
            folded = np.zeros(grid.num_cells, bool)
            folded[touched] = distortions(bent[touched], new_degree) < _LEAST_JACOBIAN
            if not global_any(comm, folded):
                break
            flags[1] &= ~any_at_entities(grid, folded[:, None], 1)
            if tdim == 3:
                edges_of_faces = on_facets(3, np.eye(4, dtype=bool), 1)
                flags[2] &= ~any_at_entities(grid, folded[:, None], 2) & ~(~flags[1] @ edges_of_faces.T)
        misfit = global_max(comm, misfits(bent, new_degree, carriers(), project)[0])
        if misfit <= target:
            break
    misfit = max(grid.misfit, misfit, _boundary_shift(grid, nodes, bent, new_degree))
    return dataclasses.replace(grid, msh=curved_mesh(grid.msh, bent), misfit=misfit, origin=None)


def _boundary_shift(grid: Grid, nodes: Array, bent: Array, new_degree: int) -> float:
    """How far bending has pushed the boundary, or facets between regions, across themselves."""
    tdim, element = grid.tdim, reference.lagrange(grid.tdim, new_degree)
    moves = bent - reference.basis(reference.lagrange(tdim, grid.geometry_degree), element.points) @ nodes
    labels = grid.cell_labels[:, None]
    fixed = (grid.facet_labels != INTERIOR) | (
        max_at_entities(grid, labels, tdim - 1) != -max_at_entities(grid, -labels, tdim - 1)
    )
    shift = 0.0
    for facet, vertex in enumerate(reference.opposite_vertices(tdim)):
        cells, on = np.flatnonzero(fixed[:, facet]), element.entity_closure_dofs[tdim - 1][facet]
        inverses = reference.inverse(grid.jacobians(element.points[on], cells))
        across = reference.barycentric((inverses @ moves[cells][:, on, :, None])[..., 0])[..., vertex] - (
            vertex == 0
        )
        shift = max(shift, np.abs(across).max(initial=0))
    return global_max(grid.comm, np.array(shift))

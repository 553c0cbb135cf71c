"""Fitting a mesh to the surfaces across which coefficients jump or kink."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from fem_eig.coefficients.sampling import evaluate
from fem_eig.coefficients.trees import Expr
from fem_eig.geometry import reference
from fem_eig.geometry.curving import GEOMETRY_DEGREES, LEAST_JACOBIAN, STRAIGHT, bend, distortions, misfits
from fem_eig.geometry.grid import INTERIOR, Grid, chunks, curved_mesh
from fem_eig.geometry.refinement import Wrap, bisect, split
from fem_eig.geometry.reshaping import (
    any_at_entities,
    max_at_entities,
    move_vertices,
    on_facets,
    permitted_moves,
)
from fem_eig.geometry.untangling import untangle_edges
from fem_eig.geometry.walls import Walls, slide_vertices
from fem_eig.physics.singularities import cell_widths
from fem_eig.runtime.parallel import Array, allgather, allreduce, global_any, global_max

type Pins = Callable[[Grid], Array]
"""Flags, by (cell, vertex), what must not move."""

_NEARLY_LINEAR = {1: 0.1, 2: 0.05, 3: 0.2}
"""The sagitta allowed, relative to the cell; tetrahedra are too costly to make it smaller."""
_SNAP = 0.4
"""A vertex within this share of an edge from the level set is moved onto it. Only one end can be."""
_ATTEMPTS = 12
"""Fits to try, while some cells fold."""
_TRIAL_MISFIT = 1e-3
"""Cells that are this close have their shape, and show whether they fold."""
_STEPS = 12
"""Of Newton's method, which starts within a tenth of a cell."""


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


def _gradient(level: Expr, points: Array, reach: float) -> Array:
    """By central differences, at points (..., gdim). `reach` is the size of the cells."""
    steps = 1e-5 * reach * np.eye(points.shape[-1])
    ahead, behind = (evaluate(level, points[..., None, :] + sign * steps) for sign in (1, -1))
    return (ahead - behind) / (2e-5 * reach)


def _project(level: Expr, points: Array, reach: float) -> Array:
    """Points moved onto the level set by Newton's method; NaN where that fails."""
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            slopes = _gradient(level, points, reach)
            moves = slopes * (evaluate(level, points) / (slopes**2).sum(axis=-1))[..., None]
            points = points - moves
            if not (np.abs(moves) > 1e-10 * reach).any():
                break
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
    """Return a mesh with facets along a level set, curved if it is, by moving vertices and cutting cells.

    Where curving would fold a sliver, the vertices nearby are shaken and the fit is tried again. Collective.

    Args:
        grid: A mesh on whose cells the level function is nearly linear.
        level: That function.
        earlier: The level sets that the mesh follows already, and must go on following.
        pinned: The other vertices that must stay.
        target: The misfit to aim for: the largest in a plane, and the mean by volume in space.
        wrap: The periodic sides, which are cut alike.
    """

    def free(grid: Grid) -> Array:
        return ~np.any([pinned(grid), *(_vertex_signs(grid, other) == 0 for other in earlier)], axis=0)

    best: tuple[int, Grid] | None = None
    for attempt in range(1, _ATTEMPTS + 1):
        slid = grid
        if grid.tdim == 3 and grid.geometry_degree > 1:
            slid = slide_vertices(grid, free(grid)[..., None] * _slides(grid, *_crossings(grid, level)))
        cut = _without_chords(cut_along_level(_snapped(slid, level, free(slid)), level), level, wrap)
        trial = _curved(cut, level, earlier, _TRIAL_MISFIT, wrap)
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
    return _curved(best[1], level, earlier, target, wrap)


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
    stuck = close & ~moves.any(axis=2)
    if grid.tdim == 3 and global_any(grid.comm, stuck):
        moves += permitted_moves(grid, stuck[..., None] * _slides(grid, cut, fractions))
    lengths = np.linalg.norm(moves, axis=2)
    flat = ((lengths > 0) | (_vertex_signs(grid, level) == 0)).all(axis=1, keepdims=True)
    moves[any_at_entities(grid, flat & (lengths == lengths.max(axis=1, keepdims=True)))] = 0
    return move_vertices(grid, moves)


def _slides(grid: Grid, cut: Array, fractions: Array) -> Array:
    """(cell, vertex, gdim): the move to the nearest crossing on an edge of the boundary, if one is near."""
    ends, corners = reference.entities(grid.tdim, 1), grid.corners()
    cell, edge = np.nonzero(cut & on_facets(grid.tdim, grid.exterior, 1))
    start, stop = reference.vertices(grid.tdim)[ends[edge]].swapaxes(0, 1)
    parts, crossings = fractions[cell, edge], np.zeros((0, grid.gdim))
    if len(cell):
        crossings = grid.points((start + parts[:, None] * (stop - start))[:, None], cell)[:, 0]
    vertex = ends[edge, (parts > 0.5).astype(int)]
    offers = crossings - corners[cell, vertex]
    # Direction breaks ties, so that all the cells around a vertex choose the same edge.
    ranks = np.abs(parts - 0.5) + 1e-6 * offers @ reference.GENERIC_DIRECTION / np.linalg.norm(offers, axis=1)
    best, moves = np.full(corners.shape[:2], 0.5 - _SNAP), np.full(corners.shape, -np.inf)
    np.maximum.at(best, (cell, vertex), ranks)
    wins = ranks == max_at_entities(grid, best)[cell, vertex]
    moves[cell[wins], vertex[wins]] = offers[wins]
    return np.nan_to_num(
        np.stack([max_at_entities(grid, each) for each in np.moveaxis(moves, 2, 0)], axis=2), neginf=0
    )


def cut_along_level(grid: Grid, level: Expr) -> Grid:
    """Put a vertex wherever the level set crosses an edge."""
    cut, fractions = _crossings(grid, level)
    return split(grid, cut, fractions) if global_any(grid.comm, cut) else grid


def _without_chords(grid: Grid, level: Expr, wrap: Wrap | None) -> Grid:
    """Halve the edges that join two vertices of a curved interface but lie on none of its facets.

    Bending would turn a triangle of such an edge and two on the interface into the tangent plane.
    """
    if grid.tdim < 3 or not global_any(grid.comm, crossed_cells(grid, [level])):
        return grid
    on_level = any_at_entities(grid, on_facets(3, _facets_on(grid, level), 1), 1)
    edges_of_facets = on_facets(3, np.eye(4, dtype=bool), 1)
    is_cornered = on_level.astype(int) @ edges_of_facets.T == 2
    chords = any_at_entities(grid, (is_cornered @ edges_of_facets) & ~on_level, 1)
    if wrap is not None:
        chords = any_at_entities(grid, wrap.flag_twins(grid, chords, 1), 1)
    return cut_along_level(split(grid, chords), level) if global_any(grid.comm, chords) else grid


def _facets_on(grid: Grid, level: Expr) -> Array:
    """Flag the (cell, local facet) between the two sides of a level set. Collective."""
    signs, dim = _vertex_signs(grid, level), grid.tdim - 1
    sides = np.sign(signs.sum(axis=1, keepdims=True))
    between = (max_at_entities(grid, sides, dim) > 0) & (max_at_entities(grid, -sides, dim) > 0)
    return between & (signs[:, reference.entities(grid.tdim, dim)] == 0).all(axis=2)


def _curved(grid: Grid, level: Expr, earlier: list[Expr], target: float, wrap: Wrap | None) -> Grid:
    """Bend the facets that follow a curved level set onto it, except those that would fold a cell.

    Where it ends on a wall, its edges slide along the wall, whose facets are then put back in shape.
    """
    comm, tdim, labels = grid.comm, grid.tdim, grid.cell_labels[:, None]
    if tdim == 1 or not global_any(comm, crossed_cells(grid, [level])):
        return grid
    held = max_at_entities(grid, labels, tdim - 1) != -max_at_entities(grid, -labels, tdim - 1)
    on_earlier = np.any([np.zeros_like(held), *(_facets_on(grid, other) for other in earlier)], axis=0)
    held |= (grid.facet_labels != INTERIOR) | on_earlier
    facets, reach = _facets_on(grid, level) & ~held, global_max(comm, grid.diameters)
    edges = any_at_entities(grid, on_facets(tdim, facets, 1), 1)
    edges_of_facets = on_facets(tdim, np.eye(tdim + 1, dtype=bool), 1)
    nodes = grid.points(reference.lagrange(tdim, grid.geometry_degree).points)
    # The carrier 0 is the level set, 2 k + 1 is wall k, and 2 k + 2 is where the two meet.
    carriers = {1: np.where(edges, 0, STRAIGHT)}
    if tdim == 3:
        walls = Walls(grid, nodes, held & (edges @ edges_of_facets.T))
        beside = max_at_entities(grid, np.where(edges_of_facets, walls.numbers[..., None], -1).max(axis=1), 1)
        carriers[1] = np.where(edges, 2 * beside.astype(int) + 2, STRAIGHT)
        carriers[2] = np.where(facets, 0, np.where(walls.numbers < 0, STRAIGHT, 2 * walls.numbers + 1))

    def with_gradient(points: Array) -> tuple[Array, Array]:
        return evaluate(level, points), _gradient(level, points, reach)

    def project(points: Array, on: Array) -> Array:
        found = np.empty_like(points)
        found[on == 0] = _project(level, points[on == 0], reach)
        for chosen, meets in ((on % 2 == 1, None), ((on > 0) & (on % 2 == 0), with_gradient)):
            if chosen.any():
                found[chosen] = walls.project(points[chosen], (on[chosen] - 1) // 2, meets)
        # What misses the level set shows as a crossed cell. What misses a wall must fold its cell.
        return np.where(np.isnan(found) & (on == 0)[:, None], points, found)

    degree = grid.geometry_degree
    free = any_at_entities(grid, edges.any(axis=1, keepdims=True), 1) & ~edges
    touched, curved = (edges | free).any(axis=1), facets | (held & (degree > 1)) | on_earlier
    before = reference.determinant(grid.jacobians(reference.quadrature(tdim, 1)[0]))[:, 0]
    whole = allreduce(comm, grid.volumes.sum())
    last = np.inf
    for new_degree in sorted({max(degree, each) for each in GEOMETRY_DEGREES[tdim]}):
        while True:
            bent = bend(nodes, degree, carriers, project, new_degree)
            bent = untangle_edges(grid, bent, new_degree, before, free, curved, may_slide=wrap is None)
            folded = np.zeros(grid.num_cells, bool)
            folded[touched] = ~(distortions(bent[touched], new_degree, before[touched]) > LEAST_JACOBIAN)
            left = any_at_entities(grid, folded[:, None], 1) & (carriers[1] != STRAIGHT)
            # Where untangling has folded a cell that does not touch the interface, it must stay away.
            loose = free & any_at_entities(grid, (folded & ~left.any(axis=1))[:, None], 1)
            if not global_any(comm, left | loose):
                break
            free &= ~loose
            carriers[1][left] = STRAIGHT
            if tdim == 3:
                # A wall must stay in shape as long as one of its edges moves.
                still_moves = ~facets & ((carriers[1] != STRAIGHT) @ edges_of_facets.T)
                carriers[2][(left @ edges_of_facets.T) & ~still_moves] = STRAIGHT
        largest, shares = np.nan_to_num(misfits(bent, new_degree, carriers, project), nan=1)
        misfit = (
            float(allreduce(comm, shares @ grid.volumes) / whole) if tdim == 3 else global_max(comm, largest)
        )
        if misfit <= target or (tdim == 3 and misfit > last / 2):
            break
        last = misfit
    return dataclasses.replace(
        grid,
        msh=curved_mesh(grid.msh, bent),
        misfit=max(grid.misfit, global_max(comm, largest)),
        origin=None,
        cell_misfits=grid.local_misfits() + shares,
    )

"""Moving and inserting vertices, so that a first mesh follows points and surfaces."""

import numpy as np
from mpi4py import MPI

from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR, Grid, build_grid, cells_of
from fem_eig.geometry.incidence import any_at_entities, max_at_entities, on_facets
from fem_eig.geometry.refinement import split
from fem_eig.runtime.parallel import Array, global_any

_LEAST_VOLUME = 0.2
"""The share of its volume that a cell must keep. One much flatter would spoil the matrices' condition."""


def permitted_moves(grid: Grid, moves: Array) -> Array:
    """Cancel the moves that would change a region, the boundary or a named group of facets. Collective.

    Args:
        grid: The mesh.
        moves: (cell, vertex, gdim), displacements on which the cells that share a vertex agree.

    Returns:
        The moves, with zeros for the vertices that must stay.
    """
    labels = grid.cell_labels[:, None]
    blocked = max_at_entities(grid, labels) != -max_at_entities(grid, -labels)
    corners, tdim = grid.corners(), grid.tdim
    inverses = reference.inverse((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
    changes = np.einsum("ctg,cvg->cvt", inverses, moves)
    across = np.concatenate([changes.sum(axis=2, keepdims=True), changes], axis=2)[
        ..., reference.opposite_vertices(tdim)
    ]
    # (cell, vertex, facet): a vertex may slide within a flat boundary that has one label all around it.
    on_boundary = (grid.facet_labels != INTERIOR)[:, None] & on_facets(
        tdim, np.eye(tdim + 1, dtype=bool), 0
    ).T
    blocked |= (on_boundary & ((np.abs(across) > 1e-13) | (grid.geometry_degree > 1))).any(axis=2)
    most, least = (
        np.where(on_boundary, sign * grid.facet_labels[:, None], -np.inf).max(axis=2) for sign in (1, -1)
    )
    blocked |= max_at_entities(grid, most) > -max_at_entities(grid, least)
    return moves * ~any_at_entities(grid, blocked)[..., None]


def move_vertices(grid: Grid, moves: Array) -> Grid:
    """Displace vertices by (cell, vertex, gdim), where `permitted_moves` allows it. Collective.

    Returns:
        A new grid without a parent, or `grid` itself if nothing moves. No move is made that flattens a cell.
    """
    corners, moves = grid.corners(), permitted_moves(grid, moves)
    before = reference.determinant(corners[:, 1:] - corners[:, :1])
    while True:
        moved = corners + moves
        moved[np.abs(moved) < 1e-15 * np.abs(corners)] = 0
        flattened = reference.determinant(moved[:, 1:] - moved[:, :1]) / before < _LEAST_VOLUME
        if not global_any(grid.comm, flattened):
            break
        lengths = np.linalg.norm(moves, axis=2)
        moves[any_at_entities(grid, flattened[:, None] & (lengths == lengths.max(axis=1, keepdims=True)))] = 0
    if not global_any(grid.comm, moves):
        return grid
    cells, numbers = cells_of(grid), grid.entities(0)
    cells.cell_misfits = grid.local_misfits() if grid.misfit else None
    own = numbers < len(cells.points)
    cells.points[numbers[own]] = moved[own]
    if cells.nodes is not None:
        cells.nodes += (
            reference.barycentric(reference.lagrange(grid.tdim, grid.geometry_degree).points) @ moves
        )
    return build_grid(grid.comm, cells, partition=False)


def pull_back(grid: Grid, cells: Array, points: Array) -> Array:
    """Invert the cells' maps, by Newton's method where they are curved.

    Args:
        grid: The mesh.
        cells: (n,), local cell numbers.
        points: (n, gdim), one for each of those.

    Returns:
        (n, tdim), the reference coordinates. They are only rough for a point well outside a curved cell.
    """
    distinct, rows = np.unique(cells, return_inverse=True)
    nodes = grid.nodes(distinct)
    origins, nodes = nodes[:, 0], nodes - nodes[:, :1]
    inverses = reference.inverse(nodes[:, 1 : grid.tdim + 1].swapaxes(1, 2))
    targets = points - origins[rows]
    X = np.einsum("ctg,cg->ct", inverses[rows], targets)
    element = grid.coordinate_element
    bulges = np.abs(nodes @ inverses.swapaxes(1, 2) - element.points).sum(axis=2).max(axis=1)[rows]
    active = np.flatnonzero((bulges > 1e-11) & (reference.barycentric(X).min(axis=1) > -1.5 * bulges))
    for _ in range(12):
        if len(active) == 0:
            break
        mapped = element.tabulate(1, X[active])[..., 0].swapaxes(0, 1) @ nodes[rows[active]]
        steps = np.einsum(
            "ctg,cg->ct", reference.inverse(mapped[:, 1:].swapaxes(1, 2)), targets[active] - mapped[:, 0]
        )
        X[active] = (X[active] + steps).clip(-0.5, 1.5)
        sizes = np.abs(steps).sum(axis=1)
        active = active[(sizes > 1e-7) & (reference.barycentric(X[active]).min(axis=1) > -sizes - 1e-3)]
    return X


def insert_vertex(grid: Grid, point: Array, may_move: Array | None, may_split: bool = True) -> Grid:
    """Make a point a vertex, if it lies in the domain. Collective.

    Args:
        grid: The mesh.
        point: (gdim,), the same on every rank.
        may_move: Flags the (cell, vertex) that may be moved onto the point, which is tried first; or None.
        may_split: Whether to cut cells otherwise.

    Returns:
        The new grid, or `grid` itself if nothing was done.
    """
    comm, ends = grid.comm, reference.entities(grid.tdim, 1)
    for _ in range(grid.tdim + 1):
        cells = np.arange(grid.num_cells)
        weights = reference.barycentric(pull_back(grid, cells, np.tile(point, (len(cells), 1))))
        best = int(weights.min(axis=1).argmax()) if len(cells) else None
        depth, owner = comm.allreduce(
            (-np.inf if best is None else weights[best].min(), comm.rank), MPI.MAXLOC
        )
        if not depth > -1e-12:
            break
        vertices = cells_of(grid).vertices
        w, numbers = comm.bcast((weights[best], vertices[best]) if comm.rank == owner else None, owner)
        second, first = np.argsort(w)[-2:]
        if w[second] < 1e-12:
            break
        if may_move is not None:
            chosen = (vertices == numbers[first]) & may_move
            moved, may_move = move_vertices(grid, chosen[..., None] * (point - grid.corners())), None
            if moved is not grid:
                return moved
        if not may_split:
            break
        # After this cut the point lies on a facet of the new cells, then on an edge, then at a vertex.
        forward, backward = (
            (vertices[:, ends] == numbers[pair]).all(axis=2) for pair in ([first, second], [second, first])
        )
        fraction = w[second] / (w[first] + w[second])
        grid = split(grid, forward | backward, np.where(forward, fraction, 1 - fraction))
    return grid

"""Conforming refinement by splitting edges, with each child's place in its parent.

DOLFINx's own `refine` cuts only at midpoints, aborts on curved cells and does not say where in
the parent a child lies, which fitting interfaces, grading corners and exact transfers all need.
"""

import functools

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.domain import require_room_for_cells
from fem_eig.geometry.grid import INTERIOR, Cells, Grid, Lineage, build_grid, cells_of
from fem_eig.geometry.periodicity import Periodicity
from fem_eig.geometry.prepartitioned import grid_in_place
from fem_eig.runtime.exchange import sum_at, with_ghosts
from fem_eig.runtime.parallel import Array, exscan, global_any

type Wrap = Periodicity

_IMBALANCE = 1.25
"""The load, over the mean, that is worth a new partition. All ranks wait for the fullest."""


def refine_uniformly(grid: Grid, times: int = 1) -> Grid:
    """Halve every edge, `times` times over. Collective.

    Cells stay on their rank, and triangles stay similar. The result's parent is `grid`.
    """
    require_room_for_cells(grid.comm, grid.total_cells * 2.0 ** min(grid.tdim * times, 1000))
    fine = grid
    for _ in range(times):
        fine = split(fine, np.ones(fine.entities(1).shape, bool))
    return fine.forget_between(grid)


def bisect(grid: Grid, cells: Array, all_edges: Array | None = None, wrap: Wrap | None = None) -> Grid:
    """Refine by longest-edge bisection. Collective.

    Edges are marked until every triangle with a marked edge has its longest edge marked too, which keeps the
    cells in shape.

    Args:
        grid: What to refine.
        cells: Flags the cells whose longest edge is to be cut.
        all_edges: Flags the cells all of whose edges are to be cut.
        wrap: The periodic sides, which are then cut alike.

    Returns:
        The conforming refined grid, whose parent is `grid`.
    """
    edges, edge_map = grid.entities(1), grid.index_map(1)
    ranks = _edge_ranks(grid)
    marked = cells[:, None] & (ranks == 0)
    if all_edges is not None:
        marked |= all_edges[:, None]
    faces = _face_edges(grid.tdim)
    longest = faces[np.arange(len(faces)), ranks[:, faces].argmin(axis=2)] if len(faces) else faces
    while True:
        marked = sum_at(edge_map, edges[marked])[edges] > 0
        closed = marked.copy() if wrap is None else wrap.flag_twins(grid, marked, 1)
        if len(faces):
            cell, face = np.nonzero(closed[:, faces].any(axis=2))
            closed[cell, longest[cell, face]] = True
        if not global_any(grid.comm, closed != marked):
            return split(grid, marked)
        marked = closed


def shrink_towards(grid: Grid, vertices: Array, fraction: float = 0.5, wrap: Wrap | None = None) -> Grid:
    """Add one layer of geometric grading, by cutting every edge at some vertices. Collective.

    Args:
        grid: What to refine.
        vertices: Flags the (cell, vertex) to grade towards.
        fraction: The part of each edge that is left at the flagged vertex.
        wrap: The periodic sides, which are then cut alike.

    Returns:
        The refined grid, whose parent is `grid`.
    """
    if wrap is not None:
        vertices = wrap.flag_twins(grid, vertices, 0)
    numbers = grid.entities(0)
    ends = (sum_at(grid.index_map(0), numbers[vertices])[numbers] > 0)[:, reference.entities(grid.tdim, 1)]
    fractions = np.where(ends.all(axis=2), 0.5, np.where(ends[..., 0], fraction, 1 - fraction))
    return split(grid, ends.any(axis=2), fractions)


def rebalance(grid: Grid) -> Grid:
    """Partition the cells again if some rank has too many, or else return `grid` itself. Collective."""
    comm = grid.comm
    if not global_any(comm, grid.num_cells > _IMBALANCE * grid.total_cells / comm.size + 8):
        return grid
    numbers = exscan(comm, grid.num_cells) + np.arange(grid.num_cells)
    corners = np.tile(reference.vertices(grid.tdim), (grid.num_cells, 1, 1))
    return build_grid(comm, cells_of(grid), origin=Lineage(grid, numbers, corners))


def split(grid: Grid, marked: Array, fractions: Array | None = None) -> Grid:
    """Cut some edges. Collective.

    Each cell is bisected along its cut edges, longest first. A face's pieces then depend on that face alone,
    so the result is conforming.

    Args:
        grid: What to refine.
        marked: Flags the (cell, local edge) to cut. The cells that share an edge must agree.
        fractions: (cell, local edge), where to cut, from the edge's first vertex. By default, halfway.

    Returns:
        The refined grid, whose parent is `grid`. Its cells stay on their parents' ranks.
    """
    comm, tdim = grid.comm, grid.tdim
    parents, slots, facets = _children(tdim, marked, _edge_ranks(grid))

    # A cell's slots are its vertices, then one point on each edge.
    ends = reference.vertices(tdim)[reference.entities(tdim, 1)]
    along = np.full((1, len(ends)), 0.5) if fractions is None else fractions
    on_edges = ends[:, 0] + along[..., None] * (ends[:, 1] - ends[:, 0])
    at_vertices = np.broadcast_to(reference.vertices(tdim), (len(on_edges), tdim + 1, tdim))
    X = np.concatenate([at_vertices, on_edges], axis=1)
    corners = X[0][slots] if fractions is None else X[parents[:, None], slots]

    vertex_map, edge_map = grid.index_map(0), grid.index_map(1)
    vertices, edges = grid.entities(0), grid.entities(1)
    is_cut = np.zeros(edge_map.size_local + edge_map.num_ghosts, bool)
    is_cut[edges[marked]] = True
    is_cut = is_cut[: edge_map.size_local]
    old = vertex_map.size_local
    first = exscan(comm, old + is_cut.sum())
    vertex_numbers = with_ghosts(vertex_map, first + np.arange(old))
    edge_numbers = with_ghosts(edge_map, np.where(is_cut, first + old + is_cut.cumsum() - 1, -1))
    numbers = np.concatenate([vertex_numbers[vertices], edge_numbers[edges]], axis=1)

    points = np.empty((old + is_cut.sum(), grid.gdim))
    if fractions is None:
        cuts = grid.points(on_edges[0])
    else:
        cuts, touched = np.zeros((*marked.shape, grid.gdim)), np.flatnonzero(marked.any(axis=1))
        cuts[touched] = grid.points(on_edges[touched], touched)
        # Cells can be graded much further towards an exact zero than towards a rounded one.
        cuts[np.abs(cuts) < 1e-15 * np.abs(grid.corners()).max(axis=1, keepdims=True)] = 0
    own = (numbers >= first) & (numbers < first + len(points))
    points[numbers[own] - first] = np.concatenate([grid.corners(), cuts], axis=1)[own]

    origin = Lineage(grid, exscan(comm, grid.num_cells) + parents, corners)
    nodes = None
    if grid.geometry_degree > 1:
        nodes = _child_nodes(grid, parents, origin)
    labels = np.column_stack([grid.facet_labels, np.full(grid.num_cells, INTERIOR, np.int32)])
    rows = parents[:, None]
    cells = Cells(
        points, numbers[rows, slots], grid.cell_labels[parents], labels[rows, facets], nodes, grid.misfit
    )
    return grid_in_place(comm, cells, origin)


def _child_nodes(grid: Grid, parents: Array, origin: Lineage) -> Array:
    """Evaluate the parents' curved maps at the children's nodes. Children of one shape share a table."""
    X = reference.lagrange(grid.tdim, grid.geometry_degree).points
    nodes = np.empty((len(parents), len(X), grid.gdim))
    is_whole = (origin.corners == reference.vertices(grid.tdim)).all(axis=(1, 2))
    is_whole &= np.array_equal(grid.coordinate_element.points, X)  # A user's mesh may have other nodes.
    nodes[is_whole], pieces = grid.nodes(parents[is_whole]), np.flatnonzero(~is_whole)
    shapes, shape_of = np.unique(origin.corners[pieces], axis=0, return_inverse=True)
    for number, corners in enumerate(shapes):
        alike = pieces[shape_of == number]
        nodes[alike] = grid.points(reference.barycentric(X) @ corners, parents[alike])
    return nodes


def _edge_ranks(grid: Grid) -> Array:
    """Rank each (cell, local edge) by length, from 0 for the longest.

    Lengths are compared in single precision, and position breaks ties. So the order is the same on any number
    of ranks, and on periodic twins.
    """
    corners, ends = grid.corners(), reference.entities(grid.tdim, 1)
    a, b = corners[:, ends[:, 0]], corners[:, ends[:, 1]]
    mantissa, exponent = np.frexp(sum((a[..., i] - b[..., i]) ** 2 for i in range(grid.gdim)))
    lengths = np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
    position = sum((a[..., i] + b[..., i]) * reference.GENERIC_DIRECTION[i] for i in range(grid.gdim))
    ranks = np.zeros(lengths.shape, np.int8)
    for i in range(len(ends)):
        for j in range(i):
            j_first = (lengths[:, j] > lengths[:, i]) | (
                (lengths[:, j] == lengths[:, i]) & (position[:, j] <= position[:, i])  # type: ignore[index]
            )
            ranks[:, i] += j_first
            ranks[:, j] += ~j_first
    return ranks


@functools.cache
def _face_edges(tdim: int) -> Array:
    """The local edges of each triangle of a cell."""
    faces = reference.entities(tdim, 2) if tdim > 1 else np.zeros((0, 3))
    edges = reference.entities(tdim, 1)
    return np.array([np.flatnonzero(np.isin(edges, face).all(axis=1)) for face in faces], int).reshape(-1, 3)


def _children(tdim: int, marked: Array, ranks: Array) -> tuple[Array, Array, Array]:
    """Return each child's parent, its slots there, and the parent's facet under each of its own."""
    count = marked.shape[1]
    codes = np.where(marked, ranks, count) @ (count + 1) ** np.arange(count)
    _, examples, pattern_of = np.unique(codes, return_index=True, return_inverse=True)
    patterns = [
        _pattern(tdim, tuple(edge for edge in np.argsort(ranks[cell]) if marked[cell, edge]))
        for cell in examples
    ]
    table = np.concatenate([np.zeros((0, 2, tdim + 1), np.int8), *patterns])
    sizes = np.array([len(pattern) for pattern in patterns], int)
    counts = sizes[pattern_of]
    parents = np.repeat(np.arange(len(marked)), counts)
    rows = np.arange(len(parents)) + (sizes.cumsum()[pattern_of] - counts.cumsum())[parents]
    return parents, table[rows, 0], table[rows, 1]


@functools.cache
def _pattern(tdim: int, cuts: tuple[int, ...]) -> Array:
    """Bisect the reference cell along some edges in turn. Return (child, slots or facets, vertex)."""
    edges = reference.entities(tdim, 1).tolist()
    children = [list(range(tdim + 1))]
    if tdim == 2 and len(cuts) == 3:
        children = [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]
        cuts = ()
    for edge in cuts:
        whole = [child for child in children if set(edges[edge]) <= set(child)]
        children = [child for child in children if child not in whole]
        for end in edges[edge]:
            children += [[tdim + 1 + edge if slot == end else slot for slot in child] for child in whole]
    supports = [{vertex} for vertex in range(tdim + 1)] + [set(edge) for edge in edges]
    facets = reference.entities(tdim, tdim - 1).tolist()

    def parent_facet(slots: list[int]) -> int:
        support = set().union(*(supports[slot] for slot in slots))
        return next((i for i, facet in enumerate(facets) if support <= set(facet)), tdim + 1)

    under = [[parent_facet([child[vertex] for vertex in facet]) for facet in facets] for child in children]
    return np.stack([children, under], axis=1).astype(np.int8)

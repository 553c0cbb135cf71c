"""Cutting cells into simplices, so that neighbours agree and curved cells keep their shape."""

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, place
from fem_eig.formats.elements import Element
from fem_eig.geometry import reference
from fem_eig.geometry.curving import MAX_GEOMETRY_DEGREE
from fem_eig.runtime.parallel import Array

STRAIGHTNESS = 1e-10
"""The deviation from straight or flat, relative to a cell, that is put down to rounding."""

_FAIR_SHARE = 0.04
"""A piece with less of its cell's volume is a sliver: a quarter of the share that each has of a cube."""


def has_repeats(vertices: Array) -> Array:
    """Flag the simplices (..., vertex) in which a vertex occurs twice."""
    return (np.diff(np.sort(vertices, axis=-1), axis=-1) == 0).any(axis=-1)


def _elevations(x: Array) -> Array:
    """Order points (..., dim) alike in every cell, whatever their numbers, and alike on periodic sides."""
    return sum(x[..., i] * reference.GENERIC_DIRECTION[i] for i in range(x.shape[-1]))  # type: ignore[return-value]


def _pieces(elevations: Array, side: list[int]) -> Array:
    """Cut a side into simplices, as (cell, piece, corner). A quadrilateral is cut at its lowest corner."""
    if len(side) < 4:
        return np.tile(side, (len(elevations), 1, 1))
    cuts = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])
    return np.take(side, cuts[elevations[:, side].argmin(axis=1) % 2])


def split_facets(block: Block, x: Array) -> Array:
    """Return the vertices of the simplices that `split_cells` makes of these sides, with nodes x."""
    slots = _pieces(_elevations(x), list(range(block.element.num_corners)))
    vertices = np.take_along_axis(block.nodes[:, None], slots, axis=2).reshape(-1, slots.shape[2])
    return vertices[~has_repeats(vertices)]


def centre(element: Element) -> Array:
    """Return the centre of the reference cell, as (1, dim)."""
    return element.first_order.layout.mean(axis=0, keepdims=True)


def split_cells(block: Block, x: Array) -> tuple[Array, Array]:
    """Cut cells into simplices.

    A simplex joins one apex to a piece of a side. In 3-D the apex must be the lowest corner,
    which cuts the sides at it as `_pieces` does; the centre serves where that gives slivers.

    Args:
        block: The cells. They may be collapsed, by repeating vertices.
        x: (cell, node, dim): their nodes.

    Returns:
        Each simplex's cell, and its vertices as corners of that cell; one past the last is the centre.
    """
    element, count = block.element, len(block.nodes)
    corners = block.nodes[:, : element.num_corners]
    if element.is_simplex:
        cells = np.flatnonzero(~has_repeats(corners))
        return cells, np.tile(np.arange(element.num_corners), (len(cells), 1))
    numbers = np.column_stack([corners, np.full(count, -1)])
    x = np.concatenate([x[:, : element.num_corners], element.basis(centre(element)) @ x], axis=1)
    elevations = _elevations(x[:, :-1])
    bases = np.concatenate([_pieces(elevations, side) for side in element.sides], axis=1)
    rows = np.arange(count)[:, None, None]

    def cones(apex: Array | int) -> tuple[Array, Array, Array]:
        slots = np.concatenate(
            [np.broadcast_to(np.reshape(apex, (-1, 1, 1)), (*bases.shape[:2], 1)), bases], axis=2
        )
        kept = ~has_repeats(numbers[rows, slots])
        volumes = reference.determinant(x[rows, slots[..., 1:]] - x[rows, slots[..., :1]]) * kept
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(volumes / volumes.sum(axis=1, keepdims=True))
        return slots, kept, np.where(kept, shares, np.inf).min(axis=1)

    first, second = (0, 1) if element.dim == 2 else (elevations.argmin(axis=1), element.num_corners)
    slots, kept, share = cones(first)
    other_slots, other_kept, other_share = cones(second)
    switch = (other_share > share + 1e-6) & ((share < _FAIR_SHARE) | (element.dim == 2))
    slots[switch], kept[switch], share[switch] = other_slots[switch], other_kept[switch], other_share[switch]
    if share.min() <= 0:
        raise InputError(
            f"The {element.shape} at {place(x[share.argmin(), -1])} is twisted or degenerate. Check the "
            "order of its nodes, or remesh."
        )
    return np.nonzero(kept)[0], slots[kept]


def deviates(offsets: Array, x: Array) -> Array:
    """Flag the cells with nodes x (cell, node, dim) for which any of offsets (cell, ...) exceeds rounding."""
    allowed = STRAIGHTNESS * np.ptp(x, axis=1).max(axis=1) + 1e-15 * np.abs(x).max(axis=(1, 2))
    return np.abs(offsets).max(axis=tuple(range(1, offsets.ndim))) > allowed


def curved_degree(element: Element, x: Array) -> int:
    """Return the degree at which simplices reproduce these cells' sides, or 1 if all edges are straight."""
    straight = element.first_order.basis(element.layout) @ x[:, : element.num_corners]
    if element.order == 1 or not deviates(x - straight, x).any():
        return 1
    return min(element.order * (1 if element.is_simplex else 2), MAX_GEOMETRY_DEGREE)


def is_warped(element: Element, x: Array) -> bool:
    """Tell whether any cell with nodes x has a side whose four corners are not in a plane."""
    for side in (side for side in element.sides if len(side) == 4):
        a, b, c, d = x[:, side].swapaxes(0, 1)
        if deviates(heights((b - a)[:, None], c - a, d - b), x).any():
            return True
    return False


def heights(offsets: Array, u: Array, v: Array) -> Array:
    """Project offsets (cell, offset, 3) onto each cell's unit normal to u and v; 0 if those are parallel."""
    normals = np.cross(u, v)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    return (offsets * normals[:, None]).sum(axis=2)


def simplex_nodes(element: Element, x: Array, cells: Array, slots: Array, degree: int) -> Array:
    """Evaluate the cells' maps at the nodes of the simplices from `split_cells`, as `Cells.nodes`."""
    places = np.vstack([element.first_order.layout, centre(element)])
    weights = reference.barycentric(reference.lagrange(element.dim, degree).points)
    nodes = np.empty((len(cells), len(weights), x.shape[2]))
    patterns, pattern_of = np.unique(slots, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        alike = pattern_of == number
        parents = x[cells[alike]]
        nodes[alike] = parents[:, :1] + element.basis(weights @ places[pattern]) @ (parents - parents[:, :1])
    return nodes

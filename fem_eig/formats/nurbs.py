"""Conforming NURBS patches as curved cells.

Between knots, a patch is polynomial in the homogeneous coordinates (w x, w). If the weights w are constant,
Lagrange cells hold it exactly. If not, simplices interpolate it, and their distance from it is measured.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats import splitting
from fem_eig.formats.contents import Block, Contents, Membership, place
from fem_eig.formats.elements import Element
from fem_eig.formats.lattices import LatticeNumbers, lattice_cells, tensor_element
from fem_eig.geometry import reference
from fem_eig.geometry.curving import MAX_GEOMETRY_DEGREE, distortions
from fem_eig.runtime.parallel import Array

_MISFITS = {1: 1e-12, 2: 1e-12, 3: 1e-9}
"""What to aim for, by dimension. Halving the cells costs most in 3-D, where tolerances are also looser."""
_FEW_CELLS = {2: 100, 3: 50}
"""More than this are not halved for a smaller misfit: the solver's first mesh should stay coarse."""
_MOST_CELLS = {1: 0, 2: 2000, 3: 100}
"""More than this are not halved to untwist them, which bounds the cost of refusing a tangled mesh."""

type Knots = dict[tuple[int, int], Array]
"""For each edge of a patch, in both directions: knots from 0 to 1, whose ends occur degree + 1 times."""


@dataclass
class Patch:
    """A patch, or a side of one that is in some groups."""

    vertices: list[int]
    """In the order of `tensor_element`."""
    groups: Membership
    control: Array | None = None
    """(z, y, x, coordinate): the control points, homogeneous. None for a side."""


type Patches = tuple[list[Patch], list[Patch], Knots]
"""The arguments of `mesh_patches`."""


def axis_knots(vertices: list[int], knots: Knots) -> list[Array]:
    """Return the knots along the x, y and z of a patch, or of one of its sides or edges."""
    return [knots[vertices[0], vertices[end]] for end in (1, 3, 4) if end < len(vertices)]


def degree_of(knots: Array) -> int:
    """Return the degree of the splines with these knots."""
    return int(np.count_nonzero(knots == 0)) - 1


def mesh_patches(patches: list[Patch], sides: list[Patch], knots: Knots) -> Contents:
    """Make a cell of each knot span, or several if that keeps them from twisting or is needed to fit."""
    dim, order = len(axis_knots(patches[0].vertices, knots)), max(map(degree_of, knots.values()))
    straight = tensor_element(dim)
    # The corners come first.
    grid = np.array(list(itertools.product(range(order + 1), repeat=dim)))[:, ::-1]
    columns = (straight.layout.astype(int) * order) @ (order + 1) ** np.arange(dim)
    columns = np.append(columns, np.setdiff1d(np.arange(len(grid)), columns))
    element = Element(straight.shape, order, grid[columns] / order)
    for parts in (1, 2, 4, 8):
        numbers, corners, nodes = LatticeNumbers(), [], []
        for patch in patches + sides:
            splines = axis_knots(patch.vertices, knots)
            counts = [parts * (len(np.unique(t)) - 1) + 1 for t in splines]
            corners.append(lattice_cells(numbers.of(patch.vertices, counts)))
            if patch.control is not None:
                nodes.append(_sample(patch.control, splines, parts, order)[:, columns])
        owners = np.arange(len(patches)).repeat(list(map(len, nodes)))
        cells = Block(element, np.concatenate(corners[: len(patches)]))
        try:
            block, x, parents, misfit = _polynomial_cells(cells, np.concatenate(nodes), len(numbers))
        except InputError:
            if parts == 8 or len(owners) > _MOST_CELLS[dim]:
                raise
        else:
            if misfit <= _MISFITS[dim] or len(owners) > _FEW_CELLS[dim]:
                break

    # Only vertices need be shared.
    first, count = len(numbers) + len(owners), block.element.num_corners
    own = first + np.arange(x[..., 0].size).reshape(x.shape[:2])
    own[:, :count] = block.nodes
    contents = Contents(np.zeros((first + own.size, 3)), misfit=misfit)
    contents.points[own, : x.shape[2]] = x
    for number, patch in enumerate(patches):
        contents.blocks.append(Block(block.element, own[owners[parents] == number], patch.groups))
    for side, rows in zip(sides, corners[len(patches) :]):
        contents.blocks.append(Block(tensor_element(dim - 1), rows, side.groups))
    return contents


def as_patches(contents: Contents, space: int) -> Patches:
    """Turn Lagrange quadrilaterals or hexahedra into Bezier patches."""
    patches, sides, dim = [], [], contents.dim
    knots: Knots = {}
    for block in contents.blocks:
        element, order = block.element, block.element.order
        corners = block.nodes[:, : element.num_corners].tolist()
        if element.dim < dim:
            sides += [Patch(vertices, block.groups) for vertices in corners]
            continue
        t = np.repeat([0.0, 1.0], order + 1)
        bernstein = np.ones((len(element.layout), 1))
        for X in element.layout.T.clip(0, 1):
            along = _spline_class().design_matrix(X, t, order).toarray()
            bernstein = (along[:, :, None] * bernstein[:, None]).reshape(len(X), -1)
        control = np.linalg.inv(bernstein) @ contents.points[block.nodes, :space]
        control = np.pad(control, [(0, 0), (0, 0), (0, 1)], constant_values=1)
        for vertices, own in zip(corners, control):
            patches.append(Patch(vertices, block.groups, own.reshape(*[order + 1] * dim, -1)))
            knots |= dict.fromkeys(itertools.permutations(vertices, 2), t)
    return patches, sides, knots


def _sample(control: Array, splines: list[Array], parts: int, order: int) -> Array:
    """Evaluate a patch at its cells' equispaced nodes, as (cell, node, coordinate), x running fastest."""
    dim, values = len(splines), control
    for axis, t in enumerate(splines[::-1]):
        ends = np.unique(t)
        places = np.arange(parts * (len(ends) - 1))[:, None] + np.linspace(0, 1, order + 1)
        spline = _spline_class()(t, values, degree_of(t), axis=2 * axis)
        values = spline(np.interp(places / parts, np.arange(len(ends)), ends))
    values = values.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2), 2 * dim)
    return values.reshape(-1, (order + 1) ** dim, values.shape[-1])


def _require_unfolded(nodes: Array, degree: int) -> None:
    for x in nodes[~(distortions(nodes, degree) > -1e-9)][:1]:
        raise InputError(f"The curved cell at {place(x.mean(axis=0))} is folded over. Untangle it.")


def _cartesian(homogeneous: Array) -> Array:
    return homogeneous[..., :-1] / homogeneous[..., -1:]


def _polynomial_cells(
    block: Block, homogeneous: Array, first_centre: int
) -> tuple[Block, Array, Array, float]:
    """Return Lagrange cells for rational ones.

    Args:
        block: The rational cells, with their corners alone.
        homogeneous: (cell, node, coordinate): their nodes.
        first_centre: The point number for the first cell's centre, which simplices may need as a vertex.

    Returns:
        The new cells with their corners alone; their nodes (cell, node, gdim); the row of `block` that each
        lies in; and their largest distance from the rational cells, relative to their least heights.
    """
    element, x, weights = block.element, _cartesian(homogeneous), homogeneous[..., -1]
    dim, rows = element.dim, np.arange(len(x))
    if x.shape[2] != dim:
        raise InputError("NURBS curves and surfaces in a space of higher dimension are not supported.")
    cells, slots = splitting.split_cells(block, x)
    if dim == 1 or (
        np.ptp(weights) < 1e-14 * weights.max() and (dim - 1) * element.order <= MAX_GEOMETRY_DEGREE
    ):
        degree = splitting.curved_degree(element, x)
        _require_unfolded(splitting.simplex_nodes(element, x, cells, slots, degree), degree)
        return block, x, rows, 0.0
    for degree in range(4, MAX_GEOMETRY_DEGREE + 1, 2):
        # The nodes of the next degree lie between those of this one.
        nodes, exact = (
            _cartesian(splitting.simplex_nodes(element, homogeneous, cells, slots, each))
            for each in (degree, degree + 1)
        )
        lagrange = reference.lagrange(dim, degree)
        gaps = reference.basis(lagrange, reference.lagrange(dim, degree + 1).points) @ nodes - exact
        slopes = reference.inverse((nodes[:, 1 : dim + 1] - nodes[:, :1]).swapaxes(1, 2))
        slopes = np.concatenate([slopes, slopes.sum(axis=1, keepdims=True)], axis=1)
        misfit = float(
            (np.linalg.norm(gaps, axis=2).max(axis=1) * np.linalg.norm(slopes, axis=2).max(axis=1)).max()
        )
        if misfit <= _MISFITS[dim]:
            break
    _require_unfolded(nodes, degree)
    simplex = Element(reference.CELL_TYPES[dim].name, degree, lagrange.points)
    vertices = np.column_stack([block.nodes, first_centre + rows])[cells[:, None], slots]
    return Block(simplex, vertices), nodes, cells, misfit


def _spline_class() -> Any:
    """Return SciPy's BSpline, which is slow to import, and which other files do not need."""
    from scipy.interpolate import BSpline

    return BSpline

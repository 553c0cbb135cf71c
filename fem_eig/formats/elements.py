"""The kinds of cell in files: where their nodes are, and the maps that those define."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import io, mesh

from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.runtime.parallel import Array

_SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
_TRIANGLE = [[0, 0], [1, 0], [0, 1]]

# In the order of gmsh and VTK, on Basix's reference cells.
_CORNERS: dict[str, Any] = {
    "point": [[]],
    "interval": [[0], [1]],
    "triangle": _TRIANGLE,
    "quadrilateral": _SQUARE,
    "tetrahedron": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "hexahedron": [[*xy, z] for z in (0, 1) for xy in _SQUARE],
    "prism": [[*xy, z] for z in (0, 1) for xy in _TRIANGLE],
    "pyramid": [*([*xy, 0] for xy in _SQUARE), [0, 0, 1]],
}

# VTK's further nodes at second order, each as the corners that it is the centre of.
_VTK_CENTRES = {
    "interval": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
    "prism": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "pyramid": "01 12 23 30 04 14 24 34 0123",
}

EDGES_BY_LAYER = {
    "wedge": "01 12 20 03 14 25 34 45 53 0143 1254 2035",
    "hex": "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0374 1265 0154 3267",
}
"""Where Nastran and Exodus differ from VTK: they take the base's edges, the upright ones, then the top's."""

# The corners of each side, anticlockwise from outside.
_SIDES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "021 013 123 032",
    "hexahedron": "0321 4567 0154 1265 2376 3047",
    "prism": "021 345 0143 1254 2035",
    "pyramid": "0321 014 124 234 304",
}

_SPELLINGS = {
    "point": ("point", "vertex", "polyvertex"),
    "interval": ("interval", "line", "polyline", "edge", "curve"),
    "triangle": ("tri",),
    "quadrilateral": ("quad",),
    "tetrahedron": ("tet",),
    "hexahedron": ("hex",),
    "prism": ("prism", "wedge"),
    "pyramid": ("pyr",),
}


@dataclass(eq=False)
class Element:
    """A cell's shape and nodes."""

    shape: str
    order: int
    layout: Array
    """(node, dim): the nodes on the reference cell, corners first."""

    @property
    def dim(self) -> int:
        return self.layout.shape[1]

    @property
    def num_corners(self) -> int:
        return len(_CORNERS[self.shape])

    @property
    def is_simplex(self) -> bool:
        return self.num_corners == self.dim + 1

    @property
    def first_order(self) -> "Element":
        return vtk_element(self.shape, self.num_corners)

    @property
    def sides(self) -> list[list[int]]:
        """The corners of each side, anticlockwise from outside."""
        return [list(map(int, side)) for side in _SIDES[self.shape].split()]

    def nodes_on(self, corners: list[int]) -> Array:
        """Flag the nodes that lie on the side with these corners."""
        return self.first_order.basis(self.layout)[:, corners].sum(axis=1) > 1 - 1e-9

    def basis(self, X: Array) -> Array:
        """Evaluate the shape functions at reference points (point, dim), as (point, node)."""
        return reference.basis(_lagrange(self.shape, self.order), X) @ self._coefficients

    @functools.cached_property
    def _coefficients(self) -> Array:
        lagrange = _lagrange(self.shape, self.order)
        if lagrange.dim == len(self.layout):
            return np.linalg.inv(reference.basis(lagrange, self.layout))
        # Without nodes on faces: add each edge's bulge to the straight cell, as serendipity elements do.
        corners, X = self.num_corners, lagrange.points
        straight, straight_at_middles = (self.first_order.basis(Y) for Y in (X, self.layout[corners:]))
        ends = straight_at_middles > 0.25
        bulges = np.column_stack(
            [np.where((straight[:, on] > 1e-9).all(axis=1), straight[:, on].sum(axis=1), 0) for on in ends]
        )
        return np.hstack([straight - bulges @ straight_at_middles, bulges])


@functools.cache
def _lagrange(shape: str, order: int) -> Any:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], order, variant)


def _unsupported(name: str, count: int) -> InputError:
    return InputError(
        f"Its cells of type '{name}' with {count} nodes are not supported. Export first- or second-order "
        "lines, triangles, quadrilaterals, tetrahedra, hexahedra, prisms or pyramids."
    )


def _shape(name: str, count: int) -> str:
    word = name.lower().removeprefix("vtk_lagrange_")
    if word.startswith("polygon"):
        word = {3: "tri", 4: "quad"}.get(count, word)
    for shape, spellings in _SPELLINGS.items():
        if word.startswith(spellings):
            return shape
    raise _unsupported(name, count)


@functools.cache
def vtk_element(name: str, count: int) -> Element:
    """Return the element of so many nodes in VTK's order, for a name as in meshio or XDMF, or its start."""
    shape = _shape(name, count)
    corners = np.array(_CORNERS[shape], float)
    if count == len(corners):
        return Element(shape, 1, corners)
    centres = _VTK_CENTRES.get(shape, "").split()
    if count - len(corners) in (len(centres), sum(len(centre) == 2 for centre in centres)):
        further = [corners[list(map(int, centre))].mean(axis=0) for centre in centres]
        return Element(shape, 2, np.vstack([corners, further])[:count])
    if shape in ("interval", "triangle", "quadrilateral", "tetrahedron"):
        order = next(
            order for order in itertools.count(1) if order > 10 or _lagrange(shape, order).dim >= count
        )
        if _lagrange(shape, order).dim == count:
            permutation = io.utils.cell_perm_vtk(mesh.CellType[shape], count)
            return Element(shape, order, _lagrange(shape, order).points[permutation])
    raise _unsupported(name, count)


def vtk_order(element: Element, listing: str) -> list[int]:
    """Return the permutation that takes a format's nodes to VTK's order.

    Args:
        element: From `vtk_element`.
        listing: The format's nodes in order, each as the corners that it is the centre of. The corners may be
            left out if they come first. "" stands for VTK's own order.
    """
    count, corners = len(element.layout), list(map(str, range(element.num_corners)))
    if not listing or element.order == 1:
        return list(range(count))
    given = [set(node) for node in (corners if "0" not in listing.split() else []) + listing.split()][:count]
    wanted = [set(node) for node in corners + _VTK_CENTRES[element.shape].split()][:count]
    if element.order > 2 or any(node not in given for node in wanted):
        raise _unsupported(element.shape, count)
    return [given.index(node) for node in wanted]


def gmsh_element(properties: tuple[Any, ...]) -> Element:
    """Return the element that gmsh's `getElementProperties` describes."""
    name, dim, order, count, local, _ = properties
    shape = _shape(name, count)
    corners = np.array(_CORNERS[shape], float)
    if count == len(corners):
        return vtk_element(shape, count)
    if order > 2 and _lagrange(shape, order).dim != count:
        raise _unsupported(name, count)
    affine = np.column_stack([np.reshape(local, (count, dim)), np.ones(count)])
    return Element(shape, order, (affine @ np.linalg.lstsq(affine[: len(corners)], corners)[0]).round(15))

"""Lattices of points in lines, quadrilaterals and hexahedra. As arrays, their axes are (z, y, x)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from fem_eig.formats.elements import Element, vtk_element
from fem_eig.runtime.parallel import Array


def tensor_element(dim: int) -> Element:
    """Return the first-order point, line, quadrilateral or hexahedron."""
    return vtk_element(("point", "line", "quad", "hex")[dim], 2**dim)


def lattice_cells(numbers: Array) -> Array:
    """Return the corners (cell, corner) of the cells between a lattice of point numbers."""
    cuts = (slice(None, -1), slice(1, None))
    corners = tensor_element(numbers.ndim).layout.astype(int)
    return np.column_stack([np.ravel(numbers[tuple(cuts[i] for i in each[::-1])]) for each in corners])


class LatticeNumbers(dict[frozenset[tuple[int, int]], int]):
    """Numbers lattice points as they are first met, and alike in all cells that share an edge or a face.

    A point is known by its multilinear weights on the cell's vertices, so coordinates play no part.
    """

    def of(self, vertices: Sequence[int], counts: Sequence[int]) -> Array:
        """Return the numbers in a cell that has `counts` points along its x, y and z."""
        corners, numbers = tensor_element(len(counts)).layout.astype(int)[:, ::-1].tolist(), []
        for point in itertools.product(*([(n - 1 - i, i) for i in range(n)] for n in counts[::-1])):
            weights = [math.prod(pair[end] for pair, end in zip(point, corner)) for corner in corners]
            common = math.gcd(*weights)
            key = frozenset((vertex, w // common) for vertex, w in zip(vertices, weights) if w)
            numbers.append(self.setdefault(key, len(self)))
        return np.reshape(numbers, counts[::-1])

"""Where modes are not smooth, and how strongly."""

from dataclasses import dataclass

import numpy as np

from fem_eig.runtime.parallel import Array

SMOOTH = np.inf
"""The exponent of a place that is not singular."""


@dataclass
class Singularities:
    """Singular exponents s, or SMOOTH.

    The error in energy on the cells at a singularity falls as h^(2 s) with their size, and as p^(-4 s) with
    the degree. An exponent need only be low enough: it sets how far estimates extrapolate, and how many
    geometric layers those cells get.

    Attributes:
        at_vertices: (cell, vertex), the same in every cell of a vertex.
        in_cells: (cell,): the least at a cell's vertices, or that of a pole which the mesh does not follow.
        along_edges: (cell,): flags the cells that touch a singular edge of a volume.
    """

    at_vertices: Array
    in_cells: Array
    along_edges: Array

    @classmethod
    def at_points(cls, exponents: Array) -> "Singularities":
        """Isolated singular vertices, with these exponents by (cell, vertex)."""
        return cls(exponents, exponents.min(axis=1), np.zeros(len(exponents), bool))

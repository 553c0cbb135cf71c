"""Morley's element: quadratic on each triangle, with values at vertices and mean slopes across edges."""

from typing import Any

import numpy as np
from dolfinx import fem

from fem_eig.coefficients.sampling import discontinuous_space
from fem_eig.discretisation.bending import EDGES, BendingSpace, symmetric_product
from fem_eig.discretisation.companion import Companion
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.space import Space
from fem_eig.geometry import reference
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array


class Morley(BendingSpace):
    """Morley's element, which has the unknowns and stiffness of order 1, but a quadratic deflection.

    On a curved mesh, second derivatives are those on the triangle of each cell's vertices.
    """

    prolongation_keeps_energy = False

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator, 1)
        self.degree = 2

    @property
    def _is_curved(self) -> bool:
        return False

    def _jacobians(self, X: Array, cells: slice) -> Array:
        corners = self.grid.corners(cells)
        return np.repeat((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)[:, None], len(X), axis=1)

    def deflections(self, X: Array, cells: slice) -> Array:
        # A quadratic falls below its chord by half its second derivative times the edge's bubble.
        corners = self.grid.corners(cells)
        edges = corners[:, EDGES[:, 1]] - corners[:, EDGES[:, 0]]
        squares = symmetric_product(edges, edges).swapaxes(1, 2) * [1, 1, 2]
        bends = squares @ self.hessians(cells)[:, :, 0] * reference.orthonormal(X, 0)[0, 0, 0]
        return super().deflections(X, cells) - reference.barycentric(X)[:, EDGES].prod(axis=2) @ bends / 2

    def prolongation(self, fine: Space) -> Mat:
        """Return the matrix to Morley's space on a refinement, through the smooth companion. Collective."""
        assert isinstance(fine, Morley)
        return Companion(self).prolongation(fine)

    def functions(self, X: Array) -> list[Any]:
        """Return the columns of a block as discontinuous quadratic Functions. Collective."""
        V, values = discontinuous_space(self.grid, 2), self.dof_values(X)
        nodes = V.element.interpolation_points
        pieces = [
            self.deflections(nodes, cells) @ self.cell_values(values, cells) for cells in self.cell_chunks
        ]
        functions = [fem.Function(V) for _ in range(X.shape[1])]
        for function, piece in zip(functions, np.moveaxis(np.concatenate(pieces), 2, 0)):
            function.x.array[V.dofmap.list[: self.grid.num_cells]] = piece
            function.x.scatter_forward()
        return functions

"""Crouzeix-Raviart elements: linear on each cell, continuous at the centres of facets."""

from typing import Any

import basix.ufl
import numpy as np

from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.summation import assemble_sparse
from fem_eig.geometry import reference
from fem_eig.problem.operator import Operator


class CrouzeixRaviart(Space):
    """One unknown for each facet of a mesh of triangles or tetrahedra."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator, 1)

    def _ufl_element(self) -> Any:
        return basix.ufl.element("CR", reference.CELL_TYPES[self.grid.tdim], 1)

    def prolongation(self, fine: Space) -> Mat:
        """Return the matrix to a refinement, through the P1 function of the vertex means. Collective.

        Keeping the jumps would multiply their energy by the ratio of the two cell sizes.
        """
        linear = Space(self.operator, 1)
        at_vertices = reference.basis(self.element, linear.element.points)
        means = assemble_sparse(
            self.comm,
            np.broadcast_to(at_vertices, (self.grid.num_cells, *at_vertices.shape)),
            linear.numbering[linear.cell_dofs],
            self.numbering[self.cell_dofs],
            (linear.local_size, self.local_size),
        )
        weights = means.createVecLeft()
        weights.array[:] = 1 / linear.cells_per_unknown
        means.diagonalScale(weights)
        return linear.prolongation(fine).matMult(means)

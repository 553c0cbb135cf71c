"""The Raviart-Thomas fluxes that best equilibrate given residuals.

They are found by the hybrid form of the mixed method, which stays accurate on the tiny cells at
corners. Each cell is taken with its vertices in global order, so that neighbours agree on the moments
over their common facet.
"""

from typing import Any

import basix
import numpy as np

from fem_eig.algebra.costs import factor_cost
from fem_eig.algebra.solvers import Solver, factor_kind
from fem_eig.discretisation.summation import assemble_block, assemble_sparse, gather_on_cells
from fem_eig.geometry import reference
from fem_eig.geometry.grid import chunks
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import with_ghosts
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, exscan
from fem_eig.runtime.progress import report


class FluxElement:
    """Raviart-Thomas fields on the reference cell, whose first dofs are the moments of outward fluxes.

    Values at points are scaled by the roots of the quadrature weights, so that sums are integrals.

    Attributes:
        per_facet: How many dofs each facet has.
        values: (component, point, dof).
        scalars: (point, polynomial): an orthonormal basis of the divergences.
        divergence: (polynomial, dof), in that basis.
        masses: (component, component, dof, dof): the integrals of products of components.
    """

    def __init__(self, degree: int, X: Array, weights: Array) -> None:
        """Tabulate the element at a quadrature rule that is exact for twice its degree."""
        tdim, roots = X.shape[1], np.sqrt(weights)[:, None]
        element: Any = reference.lagrange(1, degree)
        if tdim > 1:
            family, variant = basix.ElementFamily.RT, basix.LagrangeVariant.legendre
            element = basix.create_element(family, reference.CELL_TYPES[tdim], degree, variant)
        table = element.tabulate(1, X)
        self.per_facet = len(element.entity_dofs[tdim - 1][0])
        self.scalars: Array = roots * reference.orthonormal(X, degree - 1)[0]
        divergence = self.scalars.T @ (roots * np.einsum("dpid->pi", table[1:]))
        # A facet's first dof is its total flux, whose mean divergence tells which way Basix's normal points.
        signs, on_facets = np.ones(element.dim), (tdim + 1) * self.per_facet
        signs[:on_facets] = np.sign(divergence[0, : on_facets : self.per_facet]).repeat(self.per_facet)
        self.divergence: Array = divergence * signs
        self.values: Array = np.ascontiguousarray(roots * np.moveaxis(table[0], 2, 0) * signs)
        self.masses: Array = self.values.swapaxes(1, 2)[:, None] @ self.values


def _number_multipliers(operator: Operator, per_facet: int) -> tuple[Array, Array, int]:
    """Number the Lagrange multipliers of the flux's continuity, which Dirichlet facets do not have.

    Returns:
        As (cell, facet dof), the global multiplier or -1, and whether the facet is interior; and how
        many multipliers this rank owns.
    """
    grid, tdim = operator.grid, operator.grid.tdim
    facets, facet_map = grid.entities(tdim - 1), grid.index_map(tdim - 1)
    free = np.ones(facet_map.size_local, bool)
    free[facets[operator.boundary.facets(grid, "dirichlet")]] = False
    numbers = with_ghosts(facet_map, np.where(free, exscan(grid.comm, free.sum()) + free.cumsum() - 1, -1))
    opposite = reference.opposite_vertices(tdim)
    local = np.argsort(opposite)[np.argsort(grid.global_vertices(), axis=1)[:, opposite]]
    numbers, is_interior = (
        np.take_along_axis(each, local, axis=1).repeat(per_facet, axis=1)
        for each in (numbers[facets], ~grid.exterior)
    )
    unknowns = np.where(numbers < 0, -1, per_facet * numbers + np.tile(np.arange(per_facet), tdim + 1))
    return unknowns, is_interior, per_facet * int(free.sum())


def equilibrate(
    operator: Operator, element: FluxElement, metrics: Array, reactions: Array, targets: Array, sources: Array
) -> Array:
    """Minimise the sum over reference cells of |s - f|_M^2 + |g + div s|^2 / c. Collective.

    Args:
        operator: Gives the grid and its Dirichlet sides.
        element: The space of s on a cell.
        metrics: (cell, dim, dim): M.
        reactions: (cell,): c, which is positive.
        targets: (cell, dof, vector): the integrals of M f against the element's basis.
        sources: (cell, polynomial, vector): those of g against `element.scalars`.

    Returns:
        (cell, dof, vector): fields s that lie in H(div) and have no flux through Neumann sides, however
        inaccurately the minimum was found.
    """
    grid, comm = operator.grid, operator.grid.comm
    (inner, size), outer = element.divergence.shape, (grid.tdim + 1) * element.per_facet
    unknowns, is_interior, local_size = _number_multipliers(operator, element.per_facet)
    needed = 8.0 * grid.total_cells * (size + inner) * (outer + inner + 5 * sources.shape[2])
    needed += factor_cost(comm.allreduce(local_size), grid.total_cells * outer**2, grid.tdim)[1]
    require_memory(
        comm, needed, "The fluxes for bounds", "Use a larger tol or fewer cells, or leave out bounds."
    )

    # Static condensation. With w = (g + div s) / c, `responses` gives each cell's (s, w) from the
    # multipliers on its facets and from its source. `fluxes` starts as the projection of f, cell by cell.
    constraints = np.vstack([element.divergence, -np.eye(outer, size)]).T
    responses, fluxes = np.empty((grid.num_cells, size + inner, outer + inner)), np.empty(targets.shape)
    for cells in chunks(grid.num_cells, size**2 // 2):
        masses = np.tensordot(metrics[cells], element.masses, 2)
        loads = np.concatenate([np.tile(constraints, (len(masses), 1, 1)), targets[cells]], axis=2)
        fields, fluxes[cells] = np.split(np.linalg.solve(masses, loads), [inner + outer], axis=2)
        Z = element.divergence @ fields
        inverse = np.linalg.inv(Z[..., :inner] + reactions[cells, None, None] * np.eye(inner))
        responses[cells, size:] = np.concatenate([-inverse @ Z[..., inner:], inverse], axis=2)
        responses[cells, :size] = -fields[..., :inner] @ responses[cells, size:]
        responses[cells, :size, :outer] -= fields[..., inner:]
    report("bounds: solving for the fluxes")
    matrix = assemble_sparse(comm, responses[:, :outer, :outer], unknowns, unknowns, (local_size, local_size))
    solver = Solver(matrix, factor_kind(grid.tdim), "flux")

    def jumps(fields: Array) -> Array:
        return assemble_block(comm, fields[:, :outer], unknowns, local_size)

    # A tiny cell's divergence magnifies the rounding in its fluxes, so the solve is repeated on the defect.
    w = np.zeros(sources.shape)
    for _ in range(2):
        defects = sources + element.divergence @ fluxes - reactions[:, None, None] * w
        step = responses[..., outer:] @ defects
        multipliers = gather_on_cells(comm, solver(jumps(fluxes + step[:, :size])), unknowns)
        step -= responses[..., :outer] @ multipliers
        fluxes, w = fluxes + step[:, :size], w + step[:, size:]
        # The theorem needs exact continuity, so the two cells of a facet share what jump is left.
        fluxes[:, :outer] -= gather_on_cells(comm, jumps(fluxes), unknowns) / (1 + is_interior[..., None])
    return fluxes

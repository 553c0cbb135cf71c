"""Lower bounds for second-order operators from Crouzeix-Raviart elements, on a mesh adapted for them."""

import numpy as np

from fem_eig.bounds.envelopes import Envelopes
from fem_eig.bounds.nonconforming import NonconformingBound
from fem_eig.discretisation.crouzeix_raviart import CrouzeixRaviart
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.summation import assemble_block, gather_on_cells
from fem_eig.geometry import reference
from fem_eig.runtime.parallel import Array, allreduce

_CONSTANTS = {1: 0.31831, 2: 0.1893, 3: 0.3804}
"""k / h for the Laplacian, by dimension (Liu 2015). On intervals it is 1/pi, rounded up."""
_MAX_STEPS = 40
"""Ends a refinement that adds only a few cells each time, as at a very strong singularity."""


class CrouzeixRaviartBound(NonconformingBound):
    """On intervals the element is the continuous linear one."""

    @staticmethod
    def _interpolation_constants(envelopes: Envelopes) -> Array:
        # h is the longest edge, in the coordinates that turn the mean of A into the identity.
        grid = envelopes.grid
        ends = grid.corners()[:, reference.entities(grid.tdim, 1)]
        edges = (ends[:, :, 1] - ends[:, :, 0]) @ reference.inverse(envelopes.roots).swapaxes(1, 2)
        return _CONSTANTS[grid.tdim] ** 2 * (edges**2).sum(axis=2).max(axis=1)

    def _create_space(self) -> Space:
        operator = self.envelopes.operator
        return CrouzeixRaviart(operator) if operator.grid.tdim > 1 else Space(operator, 1)

    def _tabulate(self, X: Array) -> tuple[Array, Array]:
        grid, element = self.envelopes.grid, self.space.element
        to_reference = reference.inverse(grid.jacobians(X)[:, 0]) @ self.envelopes.roots
        slopes = reference.gradients(element, X)[:, 0].T @ to_reference
        return grid.volumes[:, None, None] * slopes @ slopes.swapaxes(1, 2), reference.basis(element, X)[None]

    def estimate_losses(self, X: Array) -> Array:
        """(cell, mode): about how much each cell lowers the bound that a discrete mode gives. Collective.

        The sum of what the theorem gives away, and of the energy of the mode's distance from a continuous
        function. It only steers the refinement: no bound depends on it.
        """
        space, envelopes, linear = self.space, self.envelopes, Space(self.envelopes.operator, 1)
        v = space.cell_values(space.dof_values(X))
        to_vertices = reference.basis(space.element, linear.element.points)
        # Means at the vertices, in which the stiffest cells weigh most.
        weights, unknowns = np.trace(self._stiffness, axis1=1, axis2=2), linear.numbering[linear.cell_dofs]
        sums = assemble_block(
            space.comm, weights[:, None, None] * (to_vertices @ v), unknowns, linear.local_size
        )
        means = gather_on_cells(space.comm, sums / linear.sum_over_cells(weights)[:, None], unknowns)
        jumps = v - np.linalg.inv(to_vertices) @ means
        distance, energy = ((w * (self._stiffness @ w)).sum(axis=1) for w in (jumps, v))
        # A high wall is lowered a long way, but to a height that still keeps the mode out.
        lowered = envelopes.shifted_potential(self.shift).coefficients.mean(axis=0) - self._potential.mean(
            axis=1
        )
        lowered = np.minimum(lowered, 2 * np.abs(self._potential).max(axis=1)) * space.grid.volumes
        softened = 1 / self._stiffness_factor - 1
        return distance + softened[:, None] * energy + lowered[:, None] * (v**2).mean(axis=1)


def bound_adaptively(
    envelopes: Envelopes, count: int, goal: float, allowance: float, max_cells: float
) -> tuple[Array, Envelopes]:
    """Bound the lowest eigenvalues from below, refining until the last bound reaches a goal. Collective.

    Refinement also ends when the estimated loss is under half of the allowance or of the distance to the
    goal, since the eigenvalue then lies below the goal; and when the budget is spent.

    Args:
        envelopes: On the grid to start from.
        count: How many eigenvalues.
        goal: What the bound on the last of them should reach.
        allowance: How far that eigenvalue is expected to lie above the goal.
        max_cells: The budget.

    Returns:
        The (count,) guaranteed bounds, and the envelopes on the last grid.
    """
    comm, shift = envelopes.grid.comm, goal
    # Eight cells a mode leave more unknowns than modes, even if most facets are on the boundary.
    envelopes = envelopes.refine_until(lambda each: np.full(each.grid.num_cells, 5), 8 * count)
    envelopes = envelopes.refine_until(lambda each: CrouzeixRaviartBound.coarseness(each, goal), max_cells)
    for _ in range(_MAX_STEPS):
        bound = CrouzeixRaviartBound(envelopes.prove_positive(), shift)
        envelopes, (mu, X) = bound.envelopes, bound.compute_modes(count, 4 * allowance)
        estimates, cells = bound.transform(mu[:count]), envelopes.grid.total_cells
        if estimates[-1] >= goal or 2 * cells > max_cells:
            break
        # Lower modes count too, by their distance: one of them may be spurious, and belong above the last.
        losses = bound.estimate_losses(X[:, :count]) / (1 + (estimates[-1] - estimates) / (2 * allowance))
        totals = allreduce(comm, losses.sum(axis=0))
        enough = max(allowance, goal - estimates[-1]) / 2
        shift = min(goal, estimates[-1] + totals[-1])
        if totals.max() > enough:
            # Cells near or above the mean loss are refined; near the budget, by one bisection only.
            excess = 1.5 * losses.sum(axis=1) * cells / totals.sum()
            envelopes = envelopes.refine(excess if 4 * cells < max_cells else excess.clip(max=2))
        elif abs(bound.shift - shift) <= 2 * enough:
            break
    return bound.certify(mu, X, count), envelopes

"""The Gram matrices of conforming functions and of their residuals, by exact quadrature."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_eig.bounds.envelopes import Envelopes
from fem_eig.bounds.fluxes import FluxElement, equilibrate
from fem_eig.bounds.lehmann import EPS, Gram, cell_norms, ritz_bounds
from fem_eig.discretisation.space import Space
from fem_eig.geometry import reference
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.parallel import Array


class _Samples(NamedTuple):
    """Values at the quadrature points of some cells, scaled so that sums of products are integrals.

    The last axis runs over the functions. Errors are (cell, function) bounds on the norm of the rounding.
    """

    cells: Array
    u: Array
    """(cell, point, function)."""
    u_errors: Array
    gradients: Array
    """(cell, component, point, function): L^T grad u, with L as in `Envelopes.roots`."""
    gradient_errors: Array
    fluxes: Array
    """L^-1 A grad u, in the same shape."""
    potential: Array
    """(cell, point, 1), unscaled."""
    density: Array


class TrialFunctions:
    """Approximate modes u_i in a Lagrange space. Making them is collective.

    Attributes:
        energy: (A grad u_i, grad u_j) + (V u_i, u_j).
        mass: (rho u_i, u_j).
        values: The Rayleigh quotients.
        kinetic: The part of each that is due to A.
        upper: Upper bounds on as many of the lowest eigenvalues as there are functions.
    """

    def __init__(self, space: Space, X: Array, envelopes: Envelopes) -> None:
        """Take the functions as a block X (unknown, function), and the coefficients on the space's grid."""
        self.space, self.envelopes = space, envelopes
        grid, degree = space.grid, space.degree
        # Fluxes of one degree more cost little below 3-D, and make their own error negligible.
        self._flux_degree = degree + (grid.tdim < 3 or degree == 1)
        surplus = max(envelopes.potential.degree, envelopes.density.degree, envelopes.diffusion.degree - 1)
        exact = 2 * max(degree + surplus, self._flux_degree)
        # Sums of squares need positive weights, which some rules on tetrahedra lack.
        rules = (reference.quadrature(grid.tdim, each) for each in itertools.count(exact))
        self._rule = next(rule for rule in rules if rule[1].min() > 0)
        self._nodal = space.cell_values(space.dof_values(X))

        # The reference cell is that of the fluxes, with the vertices in global order.
        self._orders = np.argsort(grid.global_vertices(), axis=1)
        corners = np.take_along_axis(grid.corners(), self._orders[..., None], axis=1)
        J = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        self._root_volumes = np.sqrt(reference.stretch(J))[:, None, None]
        self._to_gradients = self._root_volumes * (reference.inverse(J) @ envelopes.roots).swapaxes(1, 2)
        # The Jacobian of a flat cell loses digits in proportion to its aspect ratio.
        self._rounding = 8 * EPS * grid.diameters[:, None] ** grid.tdim / self._root_volumes[:, 0] ** 2
        self._greatest_diffusion = 1 + envelopes.deviations.max(axis=0)

        kinetic, potential, mass = (Gram.zero(X.shape[1]) for _ in range(3))
        for at in self._sample():
            kinetic.accumulate(
                at.gradients, at.gradient_errors, at.fluxes, self._greatest_diffusion[at.cells]
            )
            for gram, weight in ((potential, at.potential), (mass, at.density)):
                gram.accumulate(at.u, at.u_errors, weight * at.u, np.abs(weight).max(axis=(1, 2)))
        kinetic, potential, self.mass = (
            gram.sum_over_ranks(grid.comm) for gram in (kinetic, potential, mass)
        )
        self.energy, floor = kinetic + potential, envelopes.floor
        self.values: Array = np.diag(self.energy.matrix) / np.diag(self.mass.matrix)
        self.kinetic: Array = np.diag(kinetic.matrix) / np.diag(self.mass.matrix)
        self.upper = floor + ritz_bounds(self.energy + self.mass * -floor, self.mass)

    def _sample(self) -> Iterator[_Samples]:
        """Runs of cells that have their vertices in the same order, and so share their tables."""
        (X, weights), envelopes, element = self._rule, self.envelopes, self.space.element
        orders, kinds = np.unique(self._orders, axis=0, return_inverse=True)
        for kind, order in enumerate(orders):
            corners, roots = reference.vertices(X.shape[1])[order], np.sqrt(weights)[:, None]
            points, alike = reference.barycentric(X) @ corners, np.flatnonzero(kinds == kind)
            slopes = roots * np.tensordot(corners[1:] - corners[0], reference.gradients(element, points), 1)
            basis = roots * reference.basis(element, points)
            for run in chunks(len(alike), len(X) * self._nodal.shape[2] // 2):
                cells, nodal = alike[run], self._nodal[alike[run]]
                u, u_errors = self._evaluate(self._root_volumes, basis[None], nodal, cells)
                # Differences of nodal values keep the gradient accurate on tiny cells.
                gradients, errors = self._evaluate(self._to_gradients, slopes, nodal - nodal[:, :1], cells)
                A = envelopes.diffusion.evaluate(points, cells)
                fluxes = (A @ gradients.swapaxes(1, 2)).swapaxes(1, 2)
                V, rho = (
                    c.evaluate(points, cells)[..., None] for c in (envelopes.potential, envelopes.density)
                )
                yield _Samples(cells, u[:, 0], u_errors, gradients, errors, fluxes, V, rho)

    def _evaluate(self, maps: Array, table: Array, dofs: Array, cells: Array) -> tuple[Array, Array]:
        """The fields maps @ (table @ dofs) as (cell, component, point, function), and their errors."""
        values, magnitudes = (
            (m @ (t @ d[:, None]).reshape(len(d), len(t), -1)).reshape(len(d), *t.shape[:2], -1)
            for m, t, d in ((maps[cells], table, dofs), map(np.abs, (maps[cells], table, dofs)))
        )
        return values, self._rounding[cells] * cell_norms(magnitudes)

    def residuals(self, shift: float) -> Gram:
        """An upper bound on (A^-1 d_i, d_j) + (e_i / c, e_j), for fluxes s_i that make it small. Collective.

        Here d_i = s_i - A grad u_i, e_i = (values_i rho - V) u_i + div s_i and c = V - shift rho. Both d and
        e are polynomials on each cell; A and c are replaced by their lower bounds there.

        Args:
            shift: Below the envelopes' floor, so that c is positive.
        """
        envelopes, element = self.envelopes, FluxElement(self._flux_degree, *self._rule)
        theta = envelopes.least_diffusion[:, None, None]
        c = envelopes.shifted_potential(shift).coefficients.min(axis=0)[:, None, None]
        # Piola's map, scaled as the samples are.
        to_fluxes = reference.inverse(self._to_gradients).swapaxes(1, 2)
        num_cells, _, count = self._nodal.shape
        sources, targets = (np.empty((num_cells, size, count)) for size in element.divergence.shape)
        for at in self._sample():
            pulled_back = np.einsum("cij,cipn->cjpn", to_fluxes[at.cells] / theta[at.cells], at.fluxes)
            targets[at.cells] = (element.values.swapaxes(1, 2) @ pulled_back).sum(axis=1)
            sources[at.cells] = element.scalars.T @ ((self.values * at.density - at.potential) * at.u)
        metrics, reactions = (
            to_fluxes.swapaxes(1, 2) @ to_fluxes / theta,
            (c * self._root_volumes**2)[:, 0, 0],
        )
        dofs = equilibrate(
            self.space.operator, element, metrics, reactions, targets, self._root_volumes * sources
        )

        gram, divergences = Gram.zero(count), (element.scalars @ element.divergence)[None]
        for at in self._sample():
            s, errors = self._evaluate(to_fluxes, element.values, dofs[at.cells], at.cells)
            errors += self._greatest_diffusion[at.cells, None] * at.gradient_errors
            roots = np.sqrt(theta[at.cells])
            gram.accumulate((s - at.fluxes) / roots[..., None], errors / roots[:, 0])
            div, errors = self._evaluate(1 / self._root_volumes, divergences, dofs[at.cells], at.cells)
            errors += (np.abs(self.values) * at.density + np.abs(at.potential)).max(axis=1) * at.u_errors
            roots = np.sqrt(c[at.cells])
            e = (self.values * at.density - at.potential) * at.u + div[:, 0]
            gram.accumulate(e / roots, errors / roots[:, 0])
        return gram.sum_over_ranks(self.space.comm)

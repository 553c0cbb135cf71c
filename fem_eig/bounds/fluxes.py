"""The three matrices of the Lehmann-Goerisch theorem, from conforming modes and their best fluxes.

The fluxes are Raviart-Thomas fields, found by the hybrid form of the mixed method, which stays
accurate on the tiny cells at corners. Each cell is taken with its vertices in global order, so that
neighbours agree on the moments over their common facet.
"""

import functools
import math
from typing import Any

import basix
import numpy as np

from fem_eig.algebra.costs import factor_cost
from fem_eig.algebra.solvers import Solver, factor_kind
from fem_eig.bounds.hypotheses import Materials
from fem_eig.bounds.lehmann import EPS, Gram
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.summation import assemble_block, assemble_sparse, gather_on_cells
from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR, chunks
from fem_eig.runtime.exchange import with_ghosts
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, exscan
from fem_eig.runtime.progress import report


@functools.cache
def _moment_rule(tdim: int, degree: int) -> tuple[Array, Array]:
    """Points, and the matrix from a polynomial's values there to its orthonormal coefficients."""
    X, weights = reference.quadrature(tdim, 2 * degree)
    return X, reference.orthonormal(X, degree)[0].T * weights


@functools.cache
def _mode_tables(degree: int, order: tuple[int, ...]) -> tuple[Array, Array]:
    """From nodal values to the coefficients of a function and of its gradient, on the reordered cell."""
    tdim = len(order) - 1
    (X, moments), element = _moment_rule(tdim, degree), reference.lagrange(tdim, degree)
    corners = reference.vertices(tdim)[list(order)]
    points = reference.barycentric(X) @ corners
    slopes = np.tensordot(corners[1:] - corners[0], reference.gradients(element, points), 1)
    return moments @ reference.basis(element, points), moments[: math.comb(degree - 1 + tdim, tdim)] @ slopes


class _FluxElement:
    """Raviart-Thomas fields on the reference cell, whose first dofs are the moments of outward fluxes."""

    def __init__(self, tdim: int, degree: int) -> None:
        element: Any = reference.lagrange(1, degree)
        if tdim > 1:
            family, variant = basix.ElementFamily.RT, basix.LagrangeVariant.legendre
            element = basix.create_element(family, reference.CELL_TYPES[tdim], degree, variant)
        X, moments = _moment_rule(tdim, degree)
        table = element.tabulate(1, X)
        self.per_facet = len(element.entity_dofs[tdim - 1][0])
        self.on_facets = (tdim + 1) * self.per_facet
        divergence = moments[: math.comb(degree - 1 + tdim, tdim)] @ np.einsum("dpid->pi", table[1:])
        signs = np.ones(element.dim)
        signs[: self.on_facets] = np.sign(divergence[0, : self.on_facets : self.per_facet]).repeat(
            self.per_facet
        )
        self.divergence: Array = divergence * signs
        self.values: Array = moments @ np.moveaxis(table[0], 2, 0) * signs
        """(component, orthonormal polynomial, dof)."""
        self.masses: Array = self.values.swapaxes(1, 2)[:, None] @ self.values


_flux_element = functools.cache(_FluxElement)


def _norms(values: Array) -> Array:
    """(cell, vector), over all axes between."""
    return np.sqrt((values**2).sum(axis=tuple(range(1, values.ndim - 1))))


class TrialFunctions:
    """Conforming functions u, with the matrices of their energy and mass for V - floor rho."""

    def __init__(self, space: Space, X: Array, materials: Materials) -> None:
        self._space, self._materials = space, materials
        grid, tdim, count = space.grid, space.grid.tdim, X.shape[1]
        self._order = np.argsort(grid.global_vertices(), axis=1)
        corners = np.take_along_axis(grid.corners(), self._order[..., None], axis=1)
        J = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        self._volumes = reference.stretch(J)
        # The energy is |F grad u|^2, and a flux's is |F^-T flux|^2, both on the reference cell.
        roots = np.linalg.cholesky(materials.diffusion).swapaxes(1, 2)
        self._F = np.sqrt(self._volumes)[:, None, None] * roots @ reference.inverse(J).swapaxes(1, 2)
        self._rounding = (8 * EPS * grid.diameters**tdim / self._volumes)[:, None]

        nodal, masses = space.cell_values(space.dof_values(X)), (materials.density * self._volumes)[:, None]
        self._u, self._u_errors = np.empty(nodal.shape), np.empty((len(nodal), count))
        self.energy, self.mass = Gram(count), Gram(count)
        orders, kinds = np.unique(self._order, axis=0, return_inverse=True)
        for kind, order in enumerate(orders):
            to_values, to_slopes = _mode_tables(space.degree, tuple(order))
            cells = np.flatnonzero(kinds == kind)
            self._u[cells] = to_values @ nodal[cells]
            self._u_errors[cells] = self._rounding[cells] * _norms(np.abs(to_values) @ np.abs(nodal[cells]))
            variations = nodal[cells] - nodal[cells, :1]
            self._add(self.energy, self._F[cells], to_slopes, variations, cells)
        for gram, weights in (
            (self.mass, masses),
            (self.energy, (materials.excess * self._volumes)[:, None]),
        ):
            gram.add(np.sqrt(weights)[..., None] * self._u, np.sqrt(weights) * self._u_errors)
            gram.summed(space.comm)

    def _add(self, gram: Gram, F: Array, table: Array, dofs: Array, cells: Array | slice) -> None:
        """The products of the vector fields F (table @ dofs)."""
        values, sizes = (
            (f @ (t @ d[:, None]).reshape(len(d), len(t), t.shape[1] * d.shape[2])).reshape(
                len(d), len(t) * t.shape[1], d.shape[2]
            )
            for f, t, d in ((F, table, dofs), map(np.abs, (F, table, dofs)))
        )
        gram.add(values, self._rounding[cells] * _norms(sizes))

    def dual_energy(self, count: int, shift: float) -> Gram:
        """Goerisch's matrix for the first `count` functions: (A^-1 s, s) + (c w, w), for fluxes s.

        Here c = V - floor rho + shift rho, and c w = rho u + div s.
        """
        materials, tdim, degree = self._materials, self._space.grid.tdim, self._space.degree
        element = _flux_element(tdim, degree + (tdim < 3 or degree == 1))
        reactions = (materials.excess + shift * materials.density) * self._volumes
        masses = (materials.density * self._volumes)[:, None]
        loads = masses[..., None] * self._u[..., :count]
        duals = reference.inverse(self._F).swapaxes(1, 2)
        fluxes, gram = self._fluxes(element, duals, reactions, loads), Gram(count)
        for cells in chunks(len(loads), element.values[..., 0].size * count):
            self._add(gram, duals[cells], element.values, fluxes[cells], cells)
        sizes = _norms(np.abs(element.divergence) @ np.abs(fluxes))
        loads[:, : len(element.divergence)] += element.divergence @ fluxes
        roots = np.sqrt(reactions)[:, None]
        gram.add(
            loads / roots[..., None], (masses * self._u_errors[:, :count] + self._rounding * sizes) / roots
        )
        return gram.summed(self._space.comm)

    def _facet_unknowns(self, per_facet: int) -> tuple[Array, Array, int]:
        """(cell, facet dof): its multiplier or -1, and whether it is inside; and this rank's multipliers."""
        grid, tdim = self._space.grid, self._space.grid.tdim
        facets, facet_map = grid.entities(tdim - 1), grid.index_map(tdim - 1)
        free = np.ones(facet_map.size_local, bool)
        free[facets[self._space.operator.boundary.facets(grid, "dirichlet")]] = False
        numbers = with_ghosts(
            facet_map, np.where(free, exscan(grid.comm, free.sum()) + free.cumsum() - 1, -1)
        )
        opposite = reference.opposite_vertices(tdim)
        local = np.argsort(opposite)[self._order[:, opposite]]
        numbers, labels = (
            np.take_along_axis(each, local, axis=1).repeat(per_facet, axis=1)
            for each in (numbers[facets], grid.facet_labels)
        )
        unknowns = np.where(numbers < 0, -1, per_facet * numbers + np.tile(np.arange(per_facet), tdim + 1))
        return unknowns, labels == INTERIOR, per_facet * int(free.sum())

    def _fluxes(self, element: _FluxElement, duals: Array, reactions: Array, loads: Array) -> Array:
        """(cell, dof, vector): the fields of least dual energy in H(div), with no flux on Neumann sides."""
        grid, comm = self._space.grid, self._space.comm
        (inner, size), outer = element.divergence.shape, element.on_facets
        unknowns, is_inside, local_size = self._facet_unknowns(element.per_facet)
        needed = 8.0 * grid.total_cells * (size + inner) * (outer + inner + 4 * loads.shape[2])
        needed += factor_cost(comm.allreduce(local_size), grid.total_cells * outer**2, grid.tdim)[1]
        require_memory(
            comm, needed, "The fluxes for bounds", "Use a larger tol or fewer cells, or leave out bounds."
        )

        # On each cell, the flux and then w, as functions of the multipliers on its facets and of its load.
        constraints = np.vstack([element.divergence, -np.eye(outer, size)])
        responses = np.empty((len(loads), size + inner, outer + inner))
        for cells in chunks(len(loads), size**2 // 2):
            masses = np.tensordot(duals[cells].swapaxes(1, 2) @ duals[cells], element.masses, 2)
            fields = np.linalg.solve(masses, constraints.T[None])
            Z = element.divergence @ fields
            inverse = np.linalg.inv(Z[..., :inner] + reactions[cells, None, None] * np.eye(inner))
            responses[cells, size:] = np.concatenate([-inverse @ Z[..., inner:], inverse], axis=2)
            responses[cells, :size] = -fields[..., :inner] @ responses[cells, size:]
            responses[cells, :size, :outer] -= fields[..., inner:]
        report("bounds: solving for the fluxes")
        matrix = assemble_sparse(
            comm, responses[:, :outer, :outer], unknowns, unknowns, (local_size, local_size)
        )
        solver = Solver(matrix, factor_kind(grid.tdim), "flux")

        def leaks(fluxes: Array) -> Array:
            return assemble_block(comm, fluxes[:, :outer], unknowns, local_size)

        def joined(fluxes: Array) -> Array:
            """The theorem needs exact continuity, however well the system was solved."""
            fluxes[:, :outer] -= gather_on_cells(comm, leaks(fluxes), unknowns) / (1 + is_inside[..., None])
            return fluxes

        def solved(loads: Array) -> list[Array]:
            apart = responses[..., outer:] @ loads
            multipliers = gather_on_cells(comm, solver(leaks(apart)), unknowns)
            return np.split(apart - responses[..., :outer] @ multipliers, [size], axis=1)

        fluxes, w = solved(loads[:, :inner])
        fluxes = joined(fluxes)
        # A tiny cell's divergence magnifies the rounding in its fluxes, so solve again for what is off.
        defects = loads[:, :inner] + element.divergence @ fluxes - reactions[:, None, None] * w
        return joined(fluxes + solved(defects)[0])

"""Enclosures for plates: Morley's element from below, Hsieh-Clough-Tocher splines from above."""

from typing import cast

import numpy as np

from fem_eig.algebra.solvers import Solver
from fem_eig.bounds.envelopes import Envelopes
from fem_eig.bounds.lehmann import EPS, Gram, ritz_bounds
from fem_eig.bounds.nonconforming import NonconformingBound
from fem_eig.discretisation.bending import bending_law, symmetric_product
from fem_eig.discretisation.companion import CUBIC, PIECES, Companion, cubics
from fem_eig.discretisation.morley import Morley
from fem_eig.discretisation.summation import assemble_block, assemble_sparse, gather_on_cells
from fem_eig.geometry import reference
from fem_eig.geometry.grid import ALL, chunks
from fem_eig.physics.plate.equation import Plate
from fem_eig.runtime.parallel import Array, allreduce
from fem_eig.spectrum import Spectrum

_MORLEY_CONSTANT = 0.25746
"""k / h^2 for the form D^2 u : D^2 v (Carstensen and Gallistl 2014), rounded up."""
_MORLEY_ERROR = 0.25
"""About the relative error of a Morley eigenvalue, over (wavenumber h)^2. It only chooses the mesh."""
_MAX_CELLS = 40_000
"""The width falls only as 1 / cells, so a small tol would otherwise take all the memory."""
_INVERSE_ITERATIONS = 2
"""A companion has the first-order error of Morley's function in energy; inverse iteration smooths it away."""


def _poisson(envelopes: Envelopes) -> float:
    return cast(Plate, envelopes.operator.physics).poisson


class MorleyBound(NonconformingBound):
    """The stiffness D is the scalar A."""

    space: Morley

    @staticmethod
    def _interpolation_constants(envelopes: Envelopes) -> Array:
        # The bending energy is at least D (1 - |poisson|) D^2 u : D^2 u.
        least = envelopes.roots[:, 0, 0] ** 2 * (1 - abs(_poisson(envelopes)))
        return _MORLEY_CONSTANT**2 * envelopes.grid.diameters**4 / least

    def _create_space(self) -> Morley:
        return Morley(self.envelopes.operator)

    def _tabulate(self, X: Array) -> tuple[Array, Array]:
        envelopes = self.envelopes
        H = self.space.hessians(ALL)[:, :, 0] * reference.orthonormal(X, 0)[0, 0, 0]
        weights = (envelopes.grid.volumes * envelopes.roots[:, 0, 0] ** 2)[:, None, None]
        law = bending_law(_poisson(envelopes))
        return weights * H.swapaxes(1, 2) @ law @ H, self.space.deflections(X, ALL)


def enclose_plate(envelopes: Envelopes, spectrum: Spectrum, tol: float | None) -> tuple[Array, Array, Array]:
    """As `enclose_second_order`, on the spectrum's mesh or, with tol, on a refinement. Collective."""
    count, top, grid = spectrum._first + len(spectrum), spectrum.values[-1], envelopes.grid

    def error(each: Envelopes) -> Array:
        """(cell,): Morley's relative error for the highest value, over tol."""
        depth = -each.shifted_potential(top).coefficients.min(axis=0).clip(max=0)
        return _MORLEY_ERROR * np.sqrt(depth) / each.roots[:, 0, 0] * each.grid.diameters**2 / (tol or np.inf)

    # The cells needed go as the error, and bisection overshoots by about a quarter.
    max_cells = max(_MAX_CELLS, 2 * grid.total_cells)
    limit = max(1.0, 1.25 * float(allreduce(grid.comm, error(envelopes).sum())) / max_cells)
    envelopes = envelopes.refine_until(lambda each: error(each) / limit, max_cells).prove_positive()
    # The loss goes as (lambda - shift)^2, so relative to lambda it is least for the shift nearest to zero.
    bound = MorleyBound(envelopes, min(max(0, spectrum.values[0]), top))
    # A free plate's first bending mode is of the order of 100 D / (rho diameter^4) above the floor.
    volumes, rho = envelopes.grid.volumes, envelopes.density.coefficients.mean(axis=0)
    stiffness, mass = allreduce(grid.comm, [envelopes.roots[:, 0, 0] ** 2 @ volumes, rho @ volumes])
    spacing = 100 * stiffness / mass / envelopes.operator.problem.domain.diameter**4
    mu, X = bound.compute_modes(count, spacing)
    heights = bound.transform(mu) - envelopes.floor + spacing
    upper = _spline_bounds(bound.space, X, heights, envelopes)[:count]
    return bound.certify(mu, X, count), upper, upper - envelopes.floor


def _integrands(space: Morley, envelopes: Envelopes, cells: slice) -> tuple[Array, Array]:
    """Two (cell, row, spline dof) tables T, whose T^T T are the energy above the floor and the mass."""
    excess, density, stiffness = (
        envelopes.shifted_potential(envelopes.floor),
        envelopes.density,
        envelopes.diffusion,
    )
    (X, weights), (Y, bend_weights) = (
        reference.quadrature(2, degree) for degree in (6 + excess.degree, 2 + stiffness.degree)
    )
    to_values = np.sqrt(weights)[:, None] * reference.basis(CUBIC, X)
    to_bends = np.sqrt(bend_weights)[:, None] * CUBIC.tabulate(2, Y)[[3, 4, 4, 5], ..., 0]
    law = np.linalg.cholesky(bending_law(_poisson(envelopes))).T
    corners = space.grid.corners(cells)
    n, measure = len(corners), 2 / 3 * space.grid.volumes[cells, None]
    nodal = cubics(corners, space.directions[cells], np.tile(np.eye(12), (n, 1, 1)))
    inverses = reference.inverse(
        (PIECES[:, 1:] - PIECES[:, :1]) @ (corners[:, None, 1:] - corners[:, None, :1])
    )
    inverses = inverses.swapaxes(2, 3).reshape(-1, 2, 2)
    chain = law @ symmetric_product(inverses[:, :, None], inverses[:, None]).reshape(-1, 3, 4)
    bends = np.tensordot(chain, to_bends, 1).reshape(n, 3, 3, len(Y), CUBIC.dim) @ nodal[:, :, None]
    values = (to_values @ nodal).reshape(n, 3 * len(X), 12)
    # The coefficients at the points of the three pieces.
    X, Y = ((reference.barycentric(points) @ PIECES).reshape(-1, 2) for points in (X, Y))
    D = measure * envelopes.roots[cells, :1, 0] ** 2 * stiffness.evaluate(Y, cells)[..., 0, 0]
    bends = (np.sqrt(D).reshape(n, 3, 1, len(Y) // 3, 1) * bends).reshape(n, 3 * len(Y), 12)
    potential, mass = (
        np.sqrt(measure * c.evaluate(X, cells).clip(0))[..., None] * values for c in (excess, density)
    )
    return np.concatenate([bends, potential], axis=1) if potential.any() else bends, mass


def _spline_bounds(space: Morley, X: Array, heights: Array, envelopes: Envelopes) -> Array:
    """Upper bounds: the Ritz values of the companions of Morley modes X, improved by inverse iteration.

    `heights` are positive, and about the modes' eigenvalues above the floor; they keep the iterates in scale.
    """
    comm, grid, companion, count = space.comm, space.grid, Companion(space), len(heights)
    parts, dofs = chunks(grid.num_cells, 200), companion.dofs(X)
    allowed = np.tile(np.eye(12), (grid.num_cells, 1, 1))
    for vertex in range(3):
        pair = slice(6 + 2 * vertex, 8 + 2 * vertex)
        allowed[:, pair, pair] = companion.allowed_gradients[:, vertex]
    # The gradients that supports forbid keep an equation of their own, and are then projected away.
    matrices, masses = (np.eye(12) - allowed) * envelopes.roots[:, :1, :1] ** 2, np.empty(allowed.shape)
    shift = heights[-1] / 10  # Makes the matrix of a free plate definite.
    for cells in parts:
        energy, mass = (table @ allowed[cells] for table in _integrands(space, envelopes, cells))
        masses[cells] = mass.swapaxes(1, 2) @ mass
        matrices[cells] += energy.swapaxes(1, 2) @ energy + shift * masses[cells]
    unknowns, size = companion.unknowns()
    solver = Solver(assemble_sparse(comm, matrices, unknowns, unknowns, (size, size)), "planar", "spline")
    for _ in range(_INVERSE_ITERATIONS):
        loads = assemble_block(comm, masses @ dofs, unknowns, size) * (heights + shift)
        dofs = allowed @ gather_on_cells(comm, solver(loads), unknowns)

    grams, rounding = (Gram.zero(count), Gram.zero(count)), 16 * EPS * grid.diameters**2 / grid.volumes
    for cells in parts:
        for gram, table in zip(grams, _integrands(space, envelopes, cells)):
            sizes = np.linalg.norm(np.abs(table) @ np.abs(dofs[cells]), axis=1)
            gram.accumulate(table @ dofs[cells], rounding[cells, None] * sizes)
    return envelopes.floor + ritz_bounds(*(gram.sum_over_ranks(comm) for gram in grams))

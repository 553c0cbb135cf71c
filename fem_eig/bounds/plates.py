"""Enclosing a plate's eigenvalues: Morley's from below, and their smooth companions' from above."""

import numpy as np

from fem_eig.algebra.solvers import Solver
from fem_eig.bounds.hypotheses import Materials, materials_of
from fem_eig.bounds.lehmann import EPS, Gram, ritz_bounds
from fem_eig.bounds.nonconforming import FromBelow, refined_until
from fem_eig.discretisation.bending import bending_law, symmetric_product
from fem_eig.discretisation.companion import CUBIC, PIECES, Companion, cubics
from fem_eig.discretisation.morley import Morley
from fem_eig.discretisation.summation import assemble_block, assemble_sparse, gather_on_cells
from fem_eig.geometry import reference
from fem_eig.geometry.grid import chunks
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array

_MOST_CELLS = 40_000
_INVERSE_ITERATIONS = 2
_MORLEY_ERROR = 0.25
"""About the relative error of a Morley eigenvalue, over (wavenumber h)^2."""


def enclose_plate(operator: Operator, count: int, top: float, tol: float | None) -> tuple[Array, Array]:
    """Bounds measured from the floor: on this mesh, or with tol on one refined for values up to `top`."""

    def excess(operator: Operator) -> Array:
        materials = materials_of(operator)
        waves = np.sqrt(max(top - materials.floor, 0) * materials.density / materials.diffusion[:, 0, 0])
        return _MORLEY_ERROR * waves * operator.grid.diameters**2 / (tol or np.inf)

    operator = refined_until(operator, excess, _MOST_CELLS)
    below = FromBelow(operator)
    assert isinstance(below.space, Morley)
    modes = direct_modes(below.space, count)
    return below.bounds(modes, count), _spline_bounds(below.space, modes, materials_of(operator))[:count]


def _integrands(space: Morley, materials: Materials, cells: slice) -> tuple[Array, Array]:
    """(cell, component, spline dof): what squares and sums, exactly, to the energy and to the mass."""
    (points, weights), (few, few_weights) = reference.quadrature(2, 6), reference.quadrature(2, 2)
    to_values = np.sqrt(weights)[:, None] * reference.basis(CUBIC, points)
    to_bends = np.sqrt(few_weights)[:, None] * CUBIC.tabulate(2, few)[[3, 4, 4, 5], ..., 0]
    law = np.linalg.cholesky(bending_law(space.operator.problem.poisson)).T
    corners = space.grid.corners(cells)
    nodal = cubics(corners, space.directions[cells], np.tile(np.eye(12), (len(corners), 1, 1)))
    inverses = reference.inverse(
        (PIECES[:, 1:] - PIECES[:, :1]) @ (corners[:, None, 1:] - corners[:, None, :1])
    )
    inverses = inverses.swapaxes(2, 3).reshape(-1, 2, 2)
    chain = law @ symmetric_product(inverses[:, :, None], inverses[:, None]).reshape(-1, 3, 4)
    bends = np.tensordot(chain, to_bends, 1).reshape(len(corners), 3, 3 * len(few), CUBIC.dim) @ nodal
    values = (to_values @ nodal).reshape(len(corners), 3 * len(points), 12)
    stiffness, excess, density = (
        np.sqrt(2 / 3 * space.grid.volumes[cells] * coefficient[cells])[:, None, None]
        for coefficient in (materials.diffusion[:, 0, 0], materials.excess, materials.density)
    )
    energy = [stiffness * bends.reshape(len(corners), 9 * len(few), 12)] + [excess * values] * bool(
        excess.any()
    )
    return np.concatenate(energy, axis=1), density * values


def _spline_bounds(space: Morley, modes: Modes, materials: Materials) -> Array:
    """Ritz values of the modes' companions, after two steps of inverse iteration among the splines."""
    comm, grid, companion, count = space.comm, space.grid, Companion(space), len(modes.values)
    parts, dofs = chunks(grid.num_cells, 200), companion.dofs(modes.vectors)
    allowed = np.tile(np.eye(12), (grid.num_cells, 1, 1))
    for vertex in range(3):
        pair = slice(6 + 2 * vertex, 8 + 2 * vertex)
        allowed[:, pair, pair] = companion.allowed_gradients[:, vertex]
    # The gradients that supports forbid keep an equation of their own, and are then projected away.
    matrices, masses = (np.eye(12) - allowed) * materials.diffusion[:, :1, :1], np.empty(allowed.shape)
    shift = (modes.values[-1] - modes.shift) / 10
    for cells in parts:
        energy, mass = (table @ allowed[cells] for table in _integrands(space, materials, cells))
        masses[cells] = mass.swapaxes(1, 2) @ mass
        matrices[cells] += energy.swapaxes(1, 2) @ energy + shift * masses[cells]
    unknowns, size = companion.unknowns()
    solver = Solver(assemble_sparse(comm, matrices, unknowns, unknowns, (size, size)), "planar", "spline")
    for _ in range(_INVERSE_ITERATIONS):
        loads = assemble_block(comm, masses @ dofs, unknowns, size) * (modes.values - materials.floor + shift)
        dofs = allowed @ gather_on_cells(comm, solver(loads), unknowns)

    grams, rounding = (Gram(count), Gram(count)), 16 * EPS * grid.diameters**2 / grid.volumes
    for cells in parts:
        for gram, table in zip(grams, _integrands(space, materials, cells)):
            sizes = np.linalg.norm(np.abs(table) @ np.abs(dofs[cells]), axis=1)
            gram.add(table @ dofs[cells], rounding[cells, None] * sizes)
    return ritz_bounds(grams[0].summed(comm), grams[1].summed(comm), count)

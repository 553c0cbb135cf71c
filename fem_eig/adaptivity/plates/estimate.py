"""Estimating a plate's eigenvalue errors, cell by cell, against the solution of a higher order.

Near a corner where the deflection behaves as r^(1 + a), the error falls only as order^(-4 a). So
the difference between the two orders is scaled up to the whole series that it begins.
"""

from dataclasses import dataclass

import numpy as np

from fem_eig.adaptivity.interfaces import crossed_cells
from fem_eig.coefficients.irregularities import level_sets
from fem_eig.coefficients.sampling import Sampler
from fem_eig.discretisation.bending import BendingSpace
from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.reshaping import any_at_entities, max_at_entities
from fem_eig.methods.steps.modes import Modes
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import sum_at
from fem_eig.runtime.parallel import Array, allreduce, collective, global_max
from fem_eig.runtime.progress import phase

_LEAST_EXPONENT = 0.25
"""Of any corner or crack in one material, except between two simply supported sides (Williams 1952)."""
_HOPELESS_EXPONENT = 0.05
_SAFETY = 1.3
_GEOMETRY_SAFETY = 30.0
_UNSETTLED = 0.1
"""Second derivatives that change by this share between the orders are unbounded at that vertex."""


@dataclass
class PlateErrors:
    """The errors of the lower order's values."""

    totals: Array
    by_cell: Array
    """(cell, mode): where they arise."""
    geometry: Array
    """The part of `totals` that refinement cannot reduce."""
    singular: Array
    """(cell, vertex, mode): whether the mode's second derivatives are unbounded there."""
    exponents: Array
    """(cell, vertex): the exponent a where it is known, else infinity."""


def hinge_exponents(operator: Operator) -> Array:
    """(cell, vertex): the exponent a where two simply supported sides meet at an angle, else infinity."""
    grid, vertices, vertex_map = operator.grid, operator.grid.entities(0), operator.grid.index_map(0)
    X = reference.vertices(2)
    J = np.broadcast_to(grid.jacobians(X), (grid.num_cells, 3, 2, 2))
    a, b = (np.einsum("cvij,vj->cvi", J, np.roll(X, step, axis=0) - X) for step in (1, 2))
    turns = np.arctan2(reference.stretch(np.stack([a, b], axis=3)), (a * b).sum(axis=2)) / np.pi
    turns = sum_at(vertex_map, vertices, turns)[vertices]
    cell, edge = np.nonzero(operator.boundary.facets(grid, "simply-supported"))
    is_hinge = sum_at(vertex_map, vertices[cell[:, None], reference.entities(2, 1)[edge]])[vertices] == 2
    rounding = 1e-13 * np.abs(operator.problem.domain.bounds).max() / grid.diameters[:, None]
    straight = 1e-6 + 300 * grid.misfit + max_at_entities(grid, rounding)
    is_hinge &= np.minimum(np.abs(turns - 1), np.abs(turns - 2)) > straight
    return np.where(is_hinge, np.minimum(np.abs(1 / turns - 1), np.abs(2 / turns - 1)), np.inf)


def refuse_blunt_hinges(operator: Operator) -> None:
    """Refuse a polygon whose eigenvalues no mesh can reach, and which are probably not those meant."""
    blunt = hinge_exponents(operator) < _HOPELESS_EXPONENT
    with collective(operator.grid.comm):
        if blunt.any():
            x, y = operator.grid.corners()[blunt][0]
            raise InputError(
                f"Two simply supported sides meet in a nearly straight line at ({x:.4g}, {y:.4g}). Such a "
                "polygon's eigenvalues are far from those of the curved plate that it resembles (Babuska's "
                "paradox), and no tol can be reached. Give the curved shape as a ball or a CAD file, or use "
                'method = "direct" without tol for the values on this mesh.'
            )


def _partners(low: Modes, high: Modes, low_values: Array, high_values: Array) -> Array:
    """The combinations of the higher order's modes that are nearest to each of the lower order's."""
    lower, higher = low.space, high.space
    assert isinstance(lower, BendingSpace) and isinstance(higher, BendingSpace)
    X, overlaps = higher.quadrature_points, np.zeros((len(high.values), len(low.values)))
    for cells in higher.cell_chunks:
        u = lower.deflections(X, cells) @ lower.cell_values(low_values, cells)
        v = higher.deflections(X, cells) @ higher.cell_values(high_values, cells)
        overlaps += np.tensordot(higher.weights("density", cells)[..., None] * v, u, ([0, 1], [0, 1]))
    return allreduce(higher.comm, overlaps)


def _rough_coefficients(
    lower: BendingSpace, higher: BendingSpace, U: Array, values: Array, crossed: Array, cells: slice
) -> Array:
    """(cell, mode): what quadrature misses of the potential and the density."""
    integrals = []
    for space in (lower, higher):
        squares = (higher.deflections(space.quadrature_points, cells) @ U) ** 2
        V, rho = (space.weights(name, cells)[..., None] for name in ("potential", "density"))
        integrals.append(((V - rho * values) * squares).sum(axis=1))
    V, rho = (
        np.ptp(_inside(higher, name, cells), axis=1, keepdims=True) for name in ("potential", "density")
    )
    jumps = (V + rho * np.abs(values)) * squares.max(axis=1) * higher.grid.volumes[cells, None]
    return np.abs(integrals[0] - integrals[1]) + np.where(crossed[:, None], jumps, 0)


def _inside(space: BendingSpace, name: str, cells: slice) -> Array:
    """(cell, point): a coefficient all over each cell, first at its vertices."""
    X = reference.shrunk(np.vstack([reference.vertices(2), reference.lattice(2, 4)]), 1e-3)
    return Sampler(space.grid, X, cells)(space.coefficient(name))


@phase("estimates")
def plate_errors(low: Modes, high: Modes) -> PlateErrors:
    """Compare modes of two orders on one grid; `high` has at least as many. Collective."""
    lower, higher, grid, count = low.space, high.space, low.space.grid, len(low.values)
    assert isinstance(lower, BendingSpace) and isinstance(higher, BendingSpace)
    low_values, high_values = lower.dof_values(low.vectors), higher.dof_values(high.vectors)
    high_values = high_values @ _partners(low, high, low_values, high_values)
    at_vertices = reference.orthonormal(reference.vertices(2), higher.order - 1)[0]
    crossed = crossed_cells(grid, level_sets([higher.coefficient(name) for name in higher.COEFFICIENTS]))
    changes, energies, rough = np.zeros((3, grid.num_cells, count))
    singular = np.zeros((grid.num_cells, 3, count), bool)
    for cells in higher.cell_chunks:
        U = higher.cell_values(high_values, cells)
        H = higher.hessians(cells) @ U[:, None]
        coarser = lower.hessians(cells) @ lower.cell_values(low_values, cells)[:, None]
        change = H - np.pad(coarser, [(0, 0), (0, 0), (0, H.shape[2] - coarser.shape[2]), (0, 0)])
        changes[cells], energies[cells] = (
            (M * higher.moments(M, cells)).sum(axis=(1, 2)) for M in (change, H)
        )
        peaks, moves = (((at_vertices @ M) ** 2).sum(axis=1) for M in (H, change))
        singular[cells] = (moves > _UNSETTLED**2 * peaks.max(axis=1, keepdims=True)) & (
            peaks == peaks.max(axis=1, keepdims=True)
        )
        rough[cells] = _rough_coefficients(lower, higher, U, low.values, crossed[cells], cells)

    energy = allreduce(grid.comm, energies.sum(axis=0))
    singular &= energy > 1e-8 * energy.max()  # A rigid motion's second derivatives are noise.
    stiffness = _inside(higher, "diffusion", slice(None))
    rough += np.where(crossed, stiffness.max(axis=1) / stiffness.min(axis=1) - 1, 0)[:, None] * energies
    # Where materials meet, the exponent can fall with the root of their contrast.
    softness = np.sqrt(-max_at_entities(grid, -stiffness[:, :3]) / max_at_entities(grid, stiffness[:, :3]))
    at_junction = any_at_entities(grid, singular.any(axis=2))
    exponents = hinge_exponents(lower.operator)
    least = (
        np.minimum(exponents, np.where(at_junction, softness / 2, 1)).clip(max=_LEAST_EXPONENT).min(axis=1)
    )
    series = 1 / (1 - (lower.order / higher.order) ** (4 * least))
    by_cell = _SAFETY * series[:, None] * changes + 2 * rough

    geometry = _GEOMETRY_SAFETY * grid.misfit * energy
    # A side that is short against its distance from the origin is only known to rounding.
    extent = global_max(grid.comm, np.abs(grid.corners())) / lower.operator.problem.domain.diameter
    geometry += 1e-13 * (extent * np.abs(low.values) + np.abs(high.values).max())
    totals = (
        allreduce(grid.comm, by_cell.sum(axis=0))
        + _SAFETY * np.abs(low.values - high.values[:count])
        + geometry
    )
    return PlateErrors(totals, by_cell, geometry, singular, exponents)

"""Plate elements under adaptivity: errors from comparing two high orders on one mesh.

Near a corner where the deflection behaves as r^(1 + s), the error falls only as order^(-4 s). So the
difference between the two orders is scaled up to the whole series that it begins.
"""

import math
from collections.abc import Callable

import numpy as np

from fem_eig.adaptivity.cell_limits import room_to_halve
from fem_eig.adaptivity.estimators.base import Estimate, Estimator, Solution
from fem_eig.adaptivity.fitting.interfaces import crossed_cells
from fem_eig.algebra.inertia import num_finite_eigenvalues
from fem_eig.coefficients.irregularities import level_sets
from fem_eig.coefficients.sampling import Sampler
from fem_eig.discretisation.bending import BendingSpace
from fem_eig.discretisation.space import Space
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.incidence import any_at_entities, max_at_entities
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.methods.windows import window_modes
from fem_eig.options import MAX_DEGREE
from fem_eig.physics.angles import Fans
from fem_eig.physics.singularities import SMOOTH, Singularities
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, allreduce, global_max
from fem_eig.runtime.progress import phase

_LEAST_EXPONENT = 0.25
"""Of any corner or crack in one material, except between two simply supported sides (Williams 1952)."""
_USUAL_EXPONENT = 0.6
"""What layers are planned for where the exponent is not known: about that of a clamped L-shape."""
_SAFETY = 1.3
"""On the series, which already assumes the slowest convergence that the corners allow."""
_GEOMETRY_SAFETY = 30.0
"""Larger than a membrane's, since a plate feels the slope and curvature of a side as well as its place."""
_UNSETTLED = 0.1
"""Second derivatives that change by this share between the orders are unbounded at that vertex."""
_CLUSTER = 0.02
"""Values closer than this share of their spread may be mixed differently by the two orders."""


class BendingEstimator(Estimator):
    """The elements of Hellan, Herrmann and Johnson. A step's result has the lower of its two orders."""

    is_nested = False

    def create_space(self, operator: Operator, degree: int) -> Space:
        return BendingSpace(operator, degree)

    def count_dofs(self, grid: Grid, degree: int) -> int:
        vertices, edges, cells = (grid.index_map(dim).size_global for dim in range(3))
        return vertices + (2 * degree + 3) * edges + math.comb(degree + 1, 2) * cells

    def bytes_needed(self, operator: Operator, degree: int, modes: int) -> float:
        entries = operator.grid.total_cells * (math.comb(degree + 4, 2) + 3 * degree + 6) ** 2
        return 200.0 * entries + self.count_dofs(operator.grid, degree) * (2000 + 150 * modes)

    def first_mesh(self, domain: Domain, count: int) -> tuple[float, float]:
        # Flat cells cost a plate its digits, so a strip gets cells of about its own width.
        lengths = np.ptp(domain.bounds, axis=1)
        return max(32, 4 * count, min(4 * lengths.max() / lengths.min(), 2000)), max(self.tol / 1e5, 1e-13)

    def first_degrees(self, tdim: int) -> range:
        return range(2, 5 + (self.tol < 1e-4) + (self.tol < 1e-8))

    def next_degrees(self, degree: int) -> range:
        return range(degree, min(degree + 2, MAX_DEGREE - 2) + 1)

    def estimate(self, solution: Solution, excess: Callable[[Estimate], float], has_room: bool) -> Estimate:
        return _compare_orders(solution, _solve_higher_order(solution))


def _solve_higher_order(solution: Solution) -> Modes:
    """The modes two orders up, with all of the clusters that the solution's first and last belong to."""
    values, lower = solution.modes.values, solution.modes.space
    higher, margin = BendingSpace(lower.operator, lower.degree + 2), _CLUSTER * np.ptp(values)
    if solution.skipped:
        return window_modes(higher, Wanted(interval=(values[0] - margin, values[-1] + margin)))[0]
    high = direct_modes(higher, len(values))
    while high.values[-1] - high.values[len(values) - 1] < margin:
        if len(high.values) == num_finite_eigenvalues(higher.pencil):
            break
        high = direct_modes(higher, len(high.values) + 3)
    return high


def _find_corners(operator: Operator) -> Array:
    """Flags the (cell, vertex) where the sides bend, end or change their condition."""
    fans, numbers = Fans(operator.grid), operator.boundary.numbers(operator.grid)
    counts = [fans.count(numbers == number) for number in range(len(operator.boundary.conditions))]
    is_straight = (np.abs(fans.sum(fans.angles) - np.pi) < 1e-3) & (np.max(counts, axis=0) == 2)
    return (np.sum(counts, axis=0) > 0) & ~is_straight


def _least_sizes(modes: Modes) -> Array:
    """Per cell, the size below which rounding in its stiffness, eps p^7 D u^2 / h^2, spoils the solve."""
    space = modes.space
    assert isinstance(space, BendingSpace)
    squares = (space.cell_values(space.dof_values(modes.vectors))[:, :3] ** 2).max(axis=2).min(axis=1)
    stiffness = space.weights("diffusion", slice(None)).sum(axis=1) / space.grid.volumes
    noise = 10 * np.finfo(float).eps * (space.order + 2) ** 7 * stiffness * squares
    extent = np.abs(space.operator.problem.domain.bounds).max()
    return np.maximum(np.sqrt(noise / (0.1 * (modes.values[-1] - modes.shift))), 1e-12 * extent)


def _overlaps(low: Modes, high: Modes, low_values: Array, high_values: Array) -> Array:
    """(high mode, low mode): their inner products in the mass form."""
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
        np.ptp(_sample(higher, name, cells), axis=1, keepdims=True) for name in ("potential", "density")
    )
    jumps = (V + rho * np.abs(values)) * squares.max(axis=1) * higher.grid.volumes[cells, None]
    return np.abs(integrals[0] - integrals[1]) + np.where(crossed[:, None], jumps, 0)


def _sample(space: BendingSpace, name: str, cells: slice) -> Array:
    """(cell, point): a coefficient all over each cell, first at its vertices."""
    X = reference.shrunk(np.vstack([reference.vertices(2), reference.lattice(2, 4)]), 1e-3)
    return Sampler(space.grid, X, cells)(space.coefficient(name))


@phase("estimates")
def _compare_orders(solution: Solution, high: Modes) -> Estimate:
    """The errors of a solution, from the modes of a higher order that span it."""
    low = solution.modes
    lower, higher, grid, count = low.space, high.space, low.space.grid, len(low.values)
    assert isinstance(lower, BendingSpace) and isinstance(higher, BendingSpace)
    low_values, high_values = lower.dof_values(low.vectors), higher.dof_values(high.vectors)
    overlaps = _overlaps(low, high, low_values, high_values)
    high_values, partners = high_values @ overlaps, high.values @ overlaps**2 / (overlaps**2).sum(axis=0)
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
    stiffness = _sample(higher, "diffusion", slice(None))
    rough += np.where(crossed, stiffness.max(axis=1) / stiffness.min(axis=1) - 1, 0)[:, None] * energies
    # Where materials meet, the exponent can fall with the root of their contrast.
    softness = np.sqrt(-max_at_entities(grid, -stiffness[:, :3]) / max_at_entities(grid, stiffness[:, :3]))
    singular &= (_find_corners(lower.operator) | (softness < 0.98))[..., None]
    at_junction = any_at_entities(grid, singular.any(axis=2))
    exponents = lower.operator.singularities.at_vertices
    least = (
        np.minimum(exponents, np.where(at_junction, softness / 2, 1)).clip(max=_LEAST_EXPONENT).min(axis=1)
    )
    series = 1 / (1 - (lower.order / higher.order) ** (4 * least))
    by_cell = _SAFETY * series[:, None] * changes + 2 * rough

    by_cell *= 1 + _SAFETY * np.abs(low.values - partners) / allreduce(grid.comm, by_cell.sum(axis=0)).clip(
        1e-300
    )

    # A side that is short against its distance from the origin is only known to rounding.
    extent = global_max(grid.comm, np.abs(grid.corners())) / lower.operator.problem.domain.diameter
    rounding = 1e-13 * (extent * np.abs(low.values) + np.abs(high.values).max())
    singularities = Singularities.at_points(
        np.where(at_junction, exponents.clip(max=_USUAL_EXPONENT), SMOOTH)
    )
    singularities.in_cells[crossed] = np.minimum(singularities.in_cells[crossed], 0.5)
    is_singular = singular.any(axis=1) | crossed[:, None]
    return Estimate(
        solution,
        smooth=by_cell * ~is_singular,
        singular=by_cell * is_singular,
        decay=np.full(by_cell.shape, 0.2),
        singularities=singularities,
        room=room_to_halve(grid, _least_sizes(low)),
        geometry=_GEOMETRY_SAFETY * grid.misfit * energy,
        rounding=rounding,
        noise=rounding,
    )

"""Lagrange elements under adaptivity: errors extrapolated while planning, and measured before ending."""

import math
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from fem_eig.adaptivity.assessment import tolerance_scales
from fem_eig.adaptivity.cell_limits import room_to_halve
from fem_eig.adaptivity.estimators.base import Estimate, Estimator, Solution
from fem_eig.adaptivity.estimators.correction import measure_errors, richer_degree
from fem_eig.adaptivity.estimators.extrapolation import CellErrors, extrapolate_errors
from fem_eig.adaptivity.estimators.walls import find_walls, join_walls
from fem_eig.algebra.ritz import rounding_errors
from fem_eig.discretisation.assembly import compile_energies
from fem_eig.discretisation.quadrature import is_exact
from fem_eig.discretisation.space import Space, bytes_needed, estimated_size
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid
from fem_eig.methods.steps.modes import Modes
from fem_eig.options import MAX_DEGREE
from fem_eig.physics.singularities import Singularities, cell_widths
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, allreduce, global_any
from fem_eig.runtime.progress import phase

_FIRST_DEGREE = {1: 6, 2: 5, 3: 4}
"""By dimension. Few cells of a high degree are the cheapest way to five digits or more."""
_FIRST_CELLS = {1: 8, 2: 32, 3: 100}
_CELLS_PER_MODE = {1: 0.75, 2: 3, 3: 16}
"""At those degrees a few cells a side give about 1,000 unknowns, and these give over 4 for each half wave."""
_OVERSTATEMENT = {1: 2.5, 2: 2.5, 3: 5.0}
"""By about this much, extrapolation overstates what a correction then measures."""
_PROMISING = 3.0
"""A step that is expected within this factor of the tolerance gets its errors measured."""
_DEAR_ENTRIES = 3e6
"""A correction whose matrix has more entries takes over a second."""
_EPS = np.finfo(float).eps


class LagrangeEstimator(Estimator):
    """Continuous elements of degree 1 to 8."""

    takes = ("degree", "coarse_degree", "subdomains", "indicator")
    is_nested = True

    @property
    def _fixed_degree(self) -> int | None:
        """The user's; or the paper's 2 for its indicators."""
        return self.options.degree or (2 if self.options.indicator not in (None, "correction") else None)

    def create_space(self, operator: Operator, degree: int) -> Space:
        return Space(operator, degree)

    def count_dofs(self, grid: Grid, degree: int) -> int:
        return sum(grid.index_map(d).size_global * math.comb(degree - 1, d) for d in range(grid.tdim + 1))

    def bytes_needed(self, operator: Operator, degree: int, modes: int) -> float:
        grid, degree = operator.grid, richer_degree(operator.grid.tdim, degree)
        # Below three dimensions there must be room to factorise too.
        return bytes_needed(grid, degree, modes) + 3000 * (grid.tdim < 3) * estimated_size(grid, degree)[0]

    def first_mesh(self, domain: Domain, count: int) -> tuple[float, float]:
        # In the plane, following a curve to rounding costs next to nothing.
        misfit = max(self.tol / 30, 1e-14) if domain.tdim == 3 else np.clip(self.tol / 30, 1e-14, 1e-12)
        return max(_FIRST_CELLS[domain.tdim], _CELLS_PER_MODE[domain.tdim] * count), float(misfit)

    def first_degrees(self, tdim: int) -> range:
        least = self._fixed_degree or max(self.options.coarse_degree or 2, 2)
        return range(least, (self._fixed_degree or max(least, _FIRST_DEGREE[tdim])) + 1)

    def next_degrees(self, degree: int) -> range:
        # The decay of a mode's parts foretells no more than three degrees.
        return range(degree, (self._fixed_degree or min(MAX_DEGREE, degree + 3)) + 1)

    def find_singularities(self, operator: Operator, values: Array, degree: int) -> Singularities:
        found = super().find_singularities(operator, values, degree)
        return join_walls(operator, found, find_walls(operator, values.tolist(), degree))[0]

    def estimate(self, solution: Solution, excess: Callable[[Estimate], float], has_room: bool) -> Estimate:
        modes, space, tdim = solution.modes, solution.modes.space, solution.modes.space.grid.tdim
        extrapolated = extrapolate_errors(modes) if space.degree > 1 else None
        if extrapolated is not None:
            estimate = self._with_rounding(solution, extrapolated)
            reached, estimate.is_final = excess(estimate), _extrapolates_safely(space)
            estimate.overstatement = 1.0 if estimate.is_final else _OVERSTATEMENT[tdim]
            is_dear = estimated_size(space.grid, richer_degree(tdim, space.degree))[1] > _DEAR_ENTRIES
            is_far = reached > _PROMISING * _OVERSTATEMENT[tdim] and tdim > 1
            if is_far or not has_room or (estimate.is_final and reached <= 1 and is_dear):
                return estimate
        return self._with_rounding(solution, measure_errors(modes, extrapolated))

    def _with_rounding(self, solution: Solution, errors: CellErrors) -> Estimate:
        modes, order = solution.modes, np.arange(len(solution.remaining))
        discretisation = allreduce(modes.space.comm, (errors.smooth + errors.singular).sum(axis=0))
        noise = rounding = rounding_errors(modes.space.pencil, modes.values, modes.vectors)
        allowed = self.tol * tolerance_scales(modes.values, discretisation + rounding)
        if np.any((rounding > 0.1 * allowed) & (rounding > 0.3 * discretisation)):
            modes, rounding, order = _integrate_quotients(modes, rounding)
        smooth, singular, decay = (each[:, order] for each in (errors.smooth, errors.singular, errors.decay))
        solution = solution._replace(modes=modes, remaining=solution.remaining[order])
        room, geometry = room_to_halve(modes.space.grid), errors.geometry[order]
        return Estimate(
            solution,
            smooth,
            singular,
            decay,
            errors.singularities,
            room,
            geometry,
            rounding,
            noise,
            errors.ends,
        )


def _extrapolates_safely(space: Space) -> bool:
    """Whether a result may rest on extrapolation: on well-shaped tetrahedra, with polynomial coefficients.

    There the correction costs more than the solve, and the many kinds of cell steady the extrapolation.
    """
    grid, terms = space.grid, space.operator.sampled_terms
    assert terms is not None
    if grid.tdim < 3 or space.degree < 3 or not is_exact(terms.in_cells(), grid):
        return False
    return not global_any(
        grid.comm,
        space.operator.singularities.on_lines.any(axis=1) | (cell_widths(grid) < grid.diameters / 3),
    )


@phase("estimates")
def _integrate_quotients(modes: Modes, rounding: Array) -> tuple[Modes, Array, Array]:
    """Rayleigh quotients integrated as squares of gradients, which the matrices' rounding hardly touches.

    Returns:
        The modes with those values, their rounding errors, and the order in which they were sorted.
    """
    space = modes.space
    u = fem.Function(space.V)
    forms = compile_energies(space.operator, u)
    values = np.empty(len(rounding))
    for number, column in enumerate(space.dof_values(modes.vectors).T):
        u.x.array[:] = column
        a, b = allreduce(space.comm, [fem.assemble_scalar(form) for form in forms])
        values[number] = a / b
    # The vectors are those of the rounded matrices: mixed with each neighbour by rounding over distance.
    apart = np.abs(values[:, None] - values) + np.finfo(float).tiny
    mixing = np.minimum(apart, np.outer(rounding, rounding) / np.maximum(apart, _EPS * rounding)).sum(axis=1)
    energies = np.abs(values) + abs(modes.shift)
    summing = _EPS * energies * (32 + np.sqrt(space.grid.total_cells))
    errors = mixing + 2 * np.sqrt(_EPS * rounding * energies) + summing
    order = np.argsort(values, kind="stable")
    better = Modes(space, values[order], modes.vectors[:, order], modes.shift)
    return better, np.minimum(rounding + np.abs(values - modes.values), errors)[order], order

"""Choosing the next degree and mesh: the cheapest that the estimates predict will do."""

import math
from dataclasses import dataclass

import numpy as np

from fem_eig.adaptivity.assessment import Step
from fem_eig.adaptivity.budget import Budget
from fem_eig.adaptivity.estimators.base import Estimate, Estimator
from fem_eig.adaptivity.layers import LINE_RATIO, POINT_RATIO, add_line_layers, add_point_layers
from fem_eig.adaptivity.shortfall import TOO_SINGULAR, Shortfall
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import bisect, rebalance
from fem_eig.physics.singularities import SMOOTH, Singularities
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, allreduce, global_any, global_max
from fem_eig.runtime.progress import phase

_GOAL = 0.3
"""The part of the allowed error to aim for, so that one more step is seldom needed."""
_MOST_GROWTH = {1: 64, 2: 40, 3: 60}
"""How many times the cost may grow in a step: estimates on a coarse mesh do not reach further."""
_MOST_HALVINGS = 3
"""Of a cell in one step, for the same reason."""
_CLOSURE = {1: 0, 2: 0.15, 3: 1.0}
"""How many neighbours conformity bisects for each of a cell's first few bisections."""
_RING_DECAY = {False: 0.15, True: 0.25}
"""Per degree, of the error in the layers that replace a singular cell: at a point, and along a line."""
_CORNER_SHARE = 0.6
"""Of a line's halvings, for the points where lines meet. Their exponent is near 1, and a line's near 2/3."""


@dataclass
class Plan:
    """What to do to each cell."""

    degree: int
    halvings: Array
    """(cell, 2): how often to halve it all over, and where it is rough. A bisection is a fraction of that."""
    point_layers: Array
    """(cell, vertex): how many isotropic layers to add."""
    line_layers: Array
    """(cell,): how many flat layers to add along the lines that it touches."""
    cells: float
    """About how many the new grid will have."""
    errors: Array
    """Each mode's predicted error, in units of what is allowed."""

    def cost(self, tdim: int) -> float:
        """In arbitrary units: cells times a power of their dofs, between those of storing and factorising."""
        return self.cells * math.comb(self.degree + tdim, tdim) ** (1.2 + 0.2 * tdim)


def refine_by_plan(step: Step, allowed: Array, estimator: Estimator, budget: Budget) -> tuple[Operator, int]:
    """The mesh and degree that are predicted to meet the tolerance at least cost. Collective.

    Args:
        step: The last step, whose estimate the prediction rests on.
        allowed: (mode,): the discretisation error to stay below.
        estimator: Says which degrees may follow.
        budget: Limits the result.

    Raises:
        Shortfall: If no plan within the budget would reduce the error.
    """
    space, estimate = step.modes.space, step.estimate
    operator, grid, degrees = space.operator, space.grid, estimator.next_degrees(space.degree)
    room = {degree: budget.headroom(operator, degree) * grid.total_cells for degree in degrees}
    most_cells = dict(room)
    planner = _Planner(grid, space.degree, estimate, allowed * min(1, 0.9 * step.excess))
    while (plan := planner.find_cheapest(degrees, most_cells)) is not None:
        fine = operator.on(_carry_out(plan, step, estimator))
        if (headroom := budget.headroom(fine, plan.degree)) >= 1:
            return fine, plan.degree
        # The other degrees' plans would outgrow their predictions alike, and a mesh is dear to try.
        bias = fine.grid.total_cells / plan.cells
        most_cells = {degree: min(most_cells[degree], room[degree] / bias) for degree in degrees}
        most_cells[plan.degree] = 0.95 * plan.cells * headroom
    is_cramped = most_cells[space.degree] < 4 * grid.total_cells
    raise Shortfall(budget.reason(operator, space.degree) if is_cramped else TOO_SINGULAR)


class _Planner:
    """Predicts errors and costs from one step's estimate, in units of each mode's allowed error."""

    def __init__(self, grid: Grid, degree: int, estimate: Estimate, allowed: Array) -> None:
        self._grid, self._degree, self._estimate = grid, degree, estimate
        self._smooth = estimate.smooth / allowed / estimate.overstatement
        self._singular = estimate.singular / allowed
        # Each layer multiplies a mode's rounding errors, so once those tell, enough layers must do.
        is_enough = allreduce(grid.comm, self._singular.sum(axis=0)) < 0.8 - _GOAL
        self._singular[:, is_enough & (estimate.noise > 0.05 * allowed)] = 0
        found = estimate.singularities
        self._exponents = np.minimum(found.in_cells, 50)
        self._is_point = (found.at_vertices < SMOOTH) & ~found.on_lines

    @phase("estimates")
    def find_cheapest(self, degrees: range, most_cells: dict[int, float]) -> Plan | None:
        """The plan that reaches the goal at least cost or, within the budget, comes nearest to it."""
        tdim = self._grid.tdim
        now = self._predict(self._degree, np.inf)
        most_cost = max(_MOST_GROWTH[tdim] * now.cost(tdim), 1e5)
        plans = []
        for degree in degrees:
            unrefined = self._predict(degree, np.inf)
            room = min(most_cells[degree], unrefined.cells * most_cost / unrefined.cost(tdim))
            if unrefined.cells <= room:
                plans.append(
                    unrefined if unrefined.errors.max() <= _GOAL else self._find_sufficient(degree, room)
                )
        best = min(plans, key=lambda plan: (max(plan.errors.max(), _GOAL), plan.cost(tdim)), default=None)
        return best if best is not None and best.errors.max() < 0.9 * now.errors.max() else None

    def _find_sufficient(self, degree: int, room: float) -> Plan:
        """Bisects for the largest error per cell that meets the goal, or the least that there is room for."""
        low = math.log(0.01 * _GOAL / (self._grid.total_cells * _MOST_GROWTH[self._grid.tdim]))
        high = math.log(global_max(self._grid.comm, self._smooth + self._singular))
        best = self._predict(degree, np.inf)
        for _ in range(10):
            middle = (low + high) / 2
            plan = self._predict(degree, math.exp(middle))
            enough = plan.errors.max() <= _GOAL
            low, high = (middle, high) if enough or plan.cells > room else (low, middle)
            if plan.cells <= room and (enough or best.errors.max() > _GOAL):
                best = plan
        return best

    def _predict(self, degree: int, threshold: float) -> Plan:
        """Refine each cell until its pieces' errors are below a threshold."""
        grid, tdim, estimate = self._grid, self._grid.tdim, self._estimate
        singular = self._singular * (self._degree / degree) ** (4 * self._exponents[:, None])
        # Waves decay ever faster with the degree, and modes near a singularity at a steady rate.
        quickening = math.prod(self._degree / higher for higher in range(self._degree + 1, degree + 1))
        smooth = self._smooth * estimate.decay ** (degree - self._degree) * quickening
        found, room = estimate.singularities, estimate.room
        at_point, on_line = self._is_point.any(axis=1), found.on_lines.any(axis=1)
        is_graded = at_point | on_line
        with np.errstate(divide="ignore"):
            excess = np.log2(singular.max(axis=1) / threshold).clip(0)
            # A point costs a few cells per halving, so it is graded well past the threshold.
            graded = (excess + 2 * (excess > 0) * ~on_line) / 2
            shrink = np.where(is_graded, graded, excess / (2 + 1 / self._exponents)) / self._exponents
            shrink = np.where(np.isfinite(estimate.ends) & (excess > 0), estimate.ends, shrink)
            shrink = np.minimum(shrink, np.minimum(room, np.where(is_graded, 40, _MOST_HALVINGS)))
            rings = np.where(on_line, _RING_DECAY[True], _RING_DECAY[False]) ** degree
            smooth = smooth + singular * (is_graded * (shrink > 0) * rings)[:, None]
            halvings = np.log2(smooth.max(axis=1) / threshold).clip(0) / (2 * degree + tdim)
        halvings = np.ceil(tdim * np.minimum(halvings, np.minimum(room, _MOST_HALVINGS))) / tdim
        local = np.where(is_graded, 0, np.ceil(tdim * shrink) / tdim)
        per_point, per_line = -math.log2(POINT_RATIO[tdim]), -math.log2(LINE_RATIO)
        lines = on_line * np.ceil(shrink / per_line)
        points = np.where(self._is_point, np.ceil(shrink / per_point)[:, None], 0)
        points += found.corners * _CORNER_SHARE * shrink[:, None] // per_point

        # A flat layer cuts a cell in up to 2 tdim pieces, and leaves more cells on the line for the next.
        flat = lines * (tdim + found.lines.any(axis=1) * (tdim - 1) * tdim / 2 * lines)
        pieces = 2 ** (tdim * halvings) + 3 * (2 ** ((tdim - 1) * local) - 1)
        pieces += _CLOSURE[tdim] * np.minimum(pieces - 1, tdim)
        pieces += tdim * points.sum(axis=1) + flat * (2**halvings + points.sum(axis=1))
        gained = np.where(on_line, lines * per_line, points.max(axis=1) * per_point) + np.maximum(
            local, halvings
        )
        smooth *= 4.0 ** (-degree * halvings[:, None])
        singular *= np.where(gained < estimate.ends, 4.0 ** (-self._exponents * gained), 0)[:, None]
        *errors, cells = allreduce(grid.comm, [*(smooth + singular).sum(axis=0), pieces.sum()])
        return Plan(degree, np.column_stack([halvings, local]), points, lines, cells, np.array(errors))


@phase("mesh")
def _carry_out(plan: Plan, step: Step, estimator: Estimator) -> Grid:
    """The step's grid after a plan's halvings and layers."""
    space, operator, estimate = step.modes.space, step.modes.space.operator, step.estimate
    first = grid = operator.grid
    tdim, comm = first.tdim, first.comm

    def find_singularities(grid: Grid) -> Singularities:
        return estimator.find_singularities(operator.on(grid), step.modes.values, space.degree)

    def inherit(grid: Grid, values: Array) -> tuple[Array, Array]:
        """Values by cell of the first grid, on a descendant; and its vertices' barycentric coordinates."""
        if (lineage := None if grid is first else grid.descent_from(first.msh)) is None:
            return values, np.eye(tdim + 1)[None]
        return fetch(comm, lineage.cells, values)[0], reference.barycentric(lineage.corners)

    # For each cell, the volume to go down to: all over it, and where it is rough.
    volumes, is_rough = (
        1.001 * first.volumes[:, None] / 2 ** (tdim * plan.halvings),
        estimate.singularities.in_cells < SMOOTH,
    )
    while True:
        targets, slack = inherit(grid, volumes)[0], 1 if grid is first or grid.geometry_degree == 1 else 1.3
        if grid is not first:
            is_rough = np.zeros(grid.num_cells, bool)
            if global_any(comm, grid.volumes > targets[:, 1]):
                is_rough = find_singularities(grid).in_cells < SMOOTH
        excess = grid.volumes / (slack * np.where(is_rough, targets.min(axis=1), targets[:, 0]))
        if not global_any(comm, excess > 1):
            break
        grid = bisect(grid, excess > 1, excess > 2 ** (tdim - 1), operator.wrap).forget_between(first)
    layers, weights = inherit(grid, plan.point_layers)
    layers = ((weights > 1 - 1e-9) * layers[:, None]).max(axis=2)
    grid = add_point_layers(grid, layers, operator.wrap).forget_between(first)
    if global_any(comm, plan.line_layers):
        layers = inherit(grid, plan.line_layers)[0]
        grid = add_line_layers(grid, find_singularities(grid), layers, operator.wrap)
    return rebalance(grid.forget_between(first)).forget_between(first)

"""Choosing the next degree and mesh: the cheapest that the estimates predict will do."""

import math
from dataclasses import dataclass

import numpy as np

from fem_eig.adaptivity.assessment import Step
from fem_eig.adaptivity.budget import Budget
from fem_eig.adaptivity.estimators.base import Estimate, Estimator
from fem_eig.adaptivity.shortfall import TOO_SINGULAR, Shortfall
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import bisect, rebalance, shrink_towards
from fem_eig.physics.singularities import SMOOTH
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, allreduce, global_any, global_max
from fem_eig.runtime.progress import phase

_GOAL = 0.3
"""The part of the allowed error to aim for, so that one more step is seldom needed."""
_LAYER_RATIO = {1: 0.25, 2: 0.35, 3: 0.5}
"""Of each geometric layer's size to the last one's. Steeper layers give simplices worse shapes."""
_MOST_GROWTH = {1: 64, 2: 40, 3: 60}
"""How many times the cost may grow in a step: estimates on a coarse mesh do not reach further."""
_MOST_HALVINGS = 3
"""Of a cell in one step, for the same reason."""
_RING_DECAY = 0.15
"""Per degree, of the error in the layers that replace a singular cell."""


@dataclass
class Plan:
    """What to do to each cell."""

    degree: int
    halvings: Array
    """(cell, 2): how often to halve it all over, and where it is rough. A bisection is a fraction of that."""
    layers: Array
    """How many geometric layers to add at its singular vertices."""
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
    singular = allreduce(grid.comm, estimate.singular[estimate.singularities.in_cells < 2].sum(axis=0))
    if grid.tdim == 3 and np.any(singular > np.maximum(allowed, 0.1 * step.discretisation)):
        # A singularity takes so many tetrahedra that high degrees and overshooting are both dear.
        degrees = degrees[: max(1, (6 if estimator.tol >= 1e-5 else 7) - space.degree)]
        allowed = allowed * min(2, max(1, step.excess / 10))
    most_cells = {degree: budget.headroom(operator, degree) * grid.total_cells for degree in degrees}
    planner = _Planner(grid, space.degree, estimate, allowed * min(1, 0.9 * step.excess))
    while (plan := planner.find_cheapest(degrees, most_cells)) is not None:
        fine = operator.on(_carry_out(plan, step, estimator))
        if (headroom := budget.headroom(fine, plan.degree)) >= 1:
            return fine, plan.degree
        most_cells[plan.degree] = 0.95 * plan.cells * headroom
    is_cramped = most_cells[space.degree] < 4 * grid.total_cells
    raise Shortfall(budget.reason(operator, space.degree) if is_cramped else TOO_SINGULAR)


class _Planner:
    """Predicts errors and costs from one step's estimate, in units of each mode's allowed error."""

    def __init__(self, grid: Grid, degree: int, estimate: Estimate, allowed: Array) -> None:
        self._grid, self._degree, self._estimate = grid, degree, estimate
        self._smooth = estimate.smooth / allowed / estimate.overstatement
        self._singular = estimate.singular / allowed
        found = estimate.singularities
        self._exponents = np.minimum(found.in_cells, 50)
        self._at_vertex = found.at_vertices.min(axis=1) < SMOOTH
        self._room = estimate.room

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
        is_graded = self._at_vertex & ~estimate.singularities.along_edges
        with np.errstate(divide="ignore"):
            excess = np.log2(singular.max(axis=1) / threshold).clip(0)
            # A point costs a few cells per halving, so it is graded well past the threshold.
            shrink = (
                np.where(is_graded, (excess + 2 * (excess > 0)) / 2, excess / (2 + 1 / self._exponents))
                / self._exponents
            )
            shrink = np.minimum(shrink, np.minimum(self._room, np.where(is_graded, 40, _MOST_HALVINGS)))
            smooth = smooth + singular * (is_graded & (shrink > 0))[:, None] * _RING_DECAY**degree
            halvings = np.log2(smooth.max(axis=1) / threshold).clip(0) / (2 * degree + tdim)
        per_layer = -math.log2(_LAYER_RATIO[tdim])
        layers = np.where(is_graded, np.ceil(shrink / per_layer), 0)
        halvings = np.ceil(tdim * np.minimum(halvings, np.minimum(self._room, _MOST_HALVINGS))) / tdim
        local = np.where(is_graded, 0, np.ceil(tdim * shrink) / tdim)
        pieces = 2 ** (tdim * halvings) + tdim * layers + 3 * (2 ** ((tdim - 1) * local) - 1)
        # Keeping the mesh conforming bisects neighbours too.
        pieces += (0.15 * (tdim - 1)) * np.minimum(pieces - 1, 2)
        smooth *= 4.0 ** (-degree * halvings[:, None])
        singular *= 4.0 ** (-self._exponents * (np.maximum(local, halvings) + layers * per_layer))[:, None]
        *errors, cells = allreduce(grid.comm, [*(smooth + singular).sum(axis=0), pieces.sum()])
        return Plan(degree, np.column_stack([halvings, local]), layers, cells, np.array(errors))


@phase("mesh")
def _carry_out(plan: Plan, step: Step, estimator: Estimator) -> Grid:
    """The step's grid after a plan's halvings and layers."""
    operator, estimate = step.modes.space.operator, step.estimate
    first = grid = operator.grid
    tdim, comm = first.tdim, first.comm
    # For each cell, the volume to go down to: all over it, and where it touches a singularity.
    targets = 1.001 * first.volumes[:, None] / 2 ** (tdim * plan.halvings)
    layers = np.where(estimate.singularities.at_vertices < SMOOTH, plan.layers[:, None], 0)
    touches = estimate.singularities.in_cells < SMOOTH

    def follow(fine: Grid) -> Grid:
        """Carry the targets over to a grid that was just made from the current one."""
        nonlocal targets, layers
        assert fine.origin is not None
        targets, inherited = fetch(comm, fine.origin.cells, targets, layers)
        weights = reference.barycentric(fine.origin.corners)
        layers = ((weights > 1 - 1e-9) * inherited[:, None]).max(axis=2)
        return fine.forget_between(first)

    while True:
        slack = 1 if grid is first or grid.geometry_degree == 1 else 1.3
        excess = grid.volumes / (slack * np.where(touches, targets.min(axis=1), targets[:, 0]))
        if not global_any(comm, excess > 1):
            break
        grid = follow(bisect(grid, excess > 1, excess > 2 ** (tdim - 1), operator.wrap))
        touches = np.zeros(grid.num_cells, bool)
        if global_any(comm, grid.volumes > targets[:, 1]):
            touches = estimator.rough_cells(operator.on(grid), step.modes.values[0], plan.degree)
    while global_any(comm, layers > 0):
        grid = follow(shrink_towards(grid, layers > 0, _LAYER_RATIO[tdim], operator.wrap))
        layers -= 1
    return rebalance(grid).forget_between(first)

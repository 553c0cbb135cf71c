"""The adaptive loop: solve, estimate, plan, refine, until every estimate meets the tolerance."""

import math

import numpy as np

from fem_eig.adaptivity.assessment import Assessment, Solved, assess
from fem_eig.adaptivity.budget import Budget, lagrange_dofs
from fem_eig.adaptivity.enrichment import measured, richer_degree
from fem_eig.adaptivity.estimate import estimate
from fem_eig.adaptivity.first_mesh import too_coarse_for_waves
from fem_eig.adaptivity.indicators import INDICATORS, bulk
from fem_eig.adaptivity.planning import Planner, refined, room_to_halve
from fem_eig.adaptivity.shortfall import Stop
from fem_eig.adaptivity.stepping import Stepper
from fem_eig.discretisation.quadrature import is_exact
from fem_eig.discretisation.space import Space
from fem_eig.geometry.refinement import bisect, rebalance
from fem_eig.methods.steps.sweeping import good_shift
from fem_eig.options import MAX_DEGREE
from fem_eig.problem.singularities import SMOOTH
from fem_eig.runtime.parallel import Array, allreduce, global_any
from fem_eig.runtime.progress import phase, record, report

_ROUNDING = "rounding errors allow no more digits"
_TOO_SINGULAR = "a singularity is too strong for floating point, so even the estimate is in doubt"
_HEDGE = 2.5
"""By about this much, extrapolation overstates what a correction then measures."""
_MOST_STEPS = 60
_PATIENCE = 8
"""Steps without progress before giving up."""


class Loop:
    """The steps of one run."""

    def __init__(self, stepper: Stepper, budget: Budget, degree: int | None, indicator: str) -> None:
        self._stepper, self._budget, self._degree = stepper, budget, degree
        self._indicator = INDICATORS.get(indicator)
        self._pace = 4 if self._indicator else 1
        """Bisection by an indicator takes this many times more steps."""
        self._caution = 1.0
        """A factor on the estimates, raised when a later step shows that one was too low."""
        self._margin = 1.0
        """How much of the last estimate's safety factor a correction is expected to remove."""
        self.best: Assessment | None = None

    def run(self, space: Space) -> None:
        """Step until the tolerance is met; raise Stop if it cannot be."""
        first, last, stalled = space.grid, None, 0
        for _ in range(_MOST_STEPS * self._pace):
            step = self._step(space, last)
            best = self.best or step
            is_news = step.contradicts(best)
            stalled = 0 if best is step or is_news or step.excess < max(1, 0.9 * best.excess) else stalled + 1
            if step.excess < 1.5 * best.excess or is_news:
                self.best = step
            if stalled and np.any(
                (step.errors > step.allowed) & (step.errors < 1e3 * step.noise) & (step.noise > step.allowed)
            ):
                raise Stop(_ROUNDING)
            coarse = self._too_coarse(step)
            if step.excess <= 1 and not global_any(space.comm, coarse):
                self.best = step
                if self._stepper.doubt:
                    raise Stop(self._stepper.doubt)
                return
            if stalled >= _PATIENCE * self._pace:
                break
            space, last = self._next_space(step, coarse), step
            # Only the first mesh, on which the user's Functions may live, and the last need stay.
            last.modes.space.grid.forget_between(first)
        raise Stop("refinement has stopped reducing the error, so even its estimate is in doubt")

    def _step(self, space: Space, last: Assessment | None) -> Assessment:
        """Solve and assess; and before accepting the result, make sure that it misses nothing."""
        stepper = self._stepper
        step = self._assess(stepper.solve(space, last), last)
        if step.excess <= 1 and (again := stepper.completed(step)) is not None:
            step = self._assess(again, None)
        values, errors = step.modes.values[step.chosen], step.errors[step.chosen]
        record(space.degree, space.dofs, stepper.sweeps, values.tolist(), errors=errors.tolist())
        self.best = self.best or step
        reached = step.excess * stepper.tol
        text = f"degree {space.degree}, {space.dofs} dofs: estimated error {reached:.1e}"
        report(text, math.log(min(reached, 1)) / math.log(stepper.tol))
        return step

    def _will_measure(self, space: Space) -> bool:
        """Whether the result will be checked by a correction, as against extrapolated alone.

        Extrapolation is enough for polynomial coefficients on straight tetrahedra, where a
        correction would cost more than the solve.
        """
        grid, terms = space.grid, space.operator.sampled_terms
        assert terms is not None
        if space.degree == 1:
            return True
        if grid.tdim == 3 and space.degree > 2 and is_exact(terms.in_cells(), grid):
            return False
        return self._budget.has_memory_for(grid, richer_degree(grid.tdim, space.degree))

    def _assess(self, solved: Solved, last: Assessment | None) -> Assessment:
        modes, wanted, tol = solved.modes, self._stepper.wanted, self._stepper.tol
        if (
            last is not None
            and last.solved.skipped == solved.skipped
            and len(last.errors) == len(modes.values)
        ):
            # The values cannot have fallen by more than the last step's true errors.
            telling = (last.errors < 1e-2 * last.allowed / tol) & (wanted.clearances(modes.values) == 0)
            underestimate = 1.2 * ((last.modes.values - modes.values) / last.errors)[telling].max(initial=0)
            self._caution = max(math.sqrt(self._caution), min(self._caution * underestimate, 100))
        found = estimate(modes) if modes.space.degree > 1 else None
        self._margin, will_measure = 1.0, self._will_measure(modes.space)
        if found is not None:
            step = assess(solved, found.scaled(self._caution), wanted, tol)
            if not will_measure or (step.excess > 3 * _HEDGE and modes.space.grid.tdim > 1):
                self._margin = _HEDGE if will_measure else 1
                return step
        shift = good_shift(modes.values, modes.shift) if solved.skipped == 0 else modes.shift
        return assess(solved, measured(modes, shift, found).scaled(self._caution), wanted, tol)

    def _too_coarse(self, step: Assessment) -> Array:
        space = step.modes.space
        top = step.modes.values[max(step.chosen.stop - 1, 0)]
        return too_coarse_for_waves(
            space.operator, top, space.degree, step.estimate.singularities.in_cells < SMOOTH
        )

    def _next_space(self, step: Assessment, coarse: Array) -> Space:
        allowed = self._allowed_discretisation(step)
        if self._indicator or step.excess <= 1:
            return self._bisected(step, coarse, allowed)
        return self._planned(step, coarse, allowed)

    def _allowed_discretisation(self, step: Assessment) -> Array:
        grid = step.modes.space.grid
        # What refinement cannot reduce leaves less for what it can; past that, refining is futile.
        too_small = room_to_halve(grid) == 0
        floors = {
            _ROUNDING: step.rounding,
            "the curved boundary or interface cannot be followed more closely": step.estimate.geometry,
            _TOO_SINGULAR: allreduce(
                grid.comm, (step.estimate.singular + step.estimate.smooth)[too_small].sum(axis=0)
            ),
        }
        floor = np.sum(list(floors.values()), axis=0)
        allowed = np.maximum(step.allowed - floor, 0.3 * floor) + floors[_TOO_SINGULAR]
        if np.any(floor > 0.75 * step.allowed) and np.all(step.discretisation <= allowed):
            raise Stop(max(floors, key=lambda reason: (floors[reason] / step.allowed).max()))
        return allowed

    def _bisected(self, step: Assessment, coarse: Array, allowed: Array) -> Space:
        space, budget = step.modes.space, self._budget
        operator, grid, marked = space.operator, space.grid, coarse
        if self._indicator and step.excess > 1:
            indicators = self._indicator(step.modes)
            sums = allreduce(space.comm, indicators.sum(axis=0)).clip(np.finfo(float).tiny)
            marked = marked | bulk(grid, indicators @ (step.discretisation / allowed / sums))
        with phase("mesh"):
            fine = rebalance(bisect(grid, marked, coarse, operator.wrap)).forget_between(grid)
        if lagrange_dofs(fine, space.degree) > budget.dofs(fine, space.degree):
            raise Stop(budget.reason(fine, space.degree))
        return Space(operator.on(fine), space.degree)

    def _planned(self, step: Assessment, coarse: Array, allowed: Array) -> Space:
        space, budget = step.modes.space, self._budget
        operator, grid = space.operator, space.grid
        highest = min(MAX_DEGREE, space.degree + 3)
        is_strong = step.estimate.singularities.in_cells < 2
        singular = allreduce(grid.comm, step.estimate.singular[is_strong].sum(axis=0))
        if grid.tdim == 3 and np.any(singular > np.maximum(allowed, 0.1 * step.discretisation)):
            # A singularity takes so many tetrahedra that high degrees and overshooting are both dear.
            highest = min(highest, max(space.degree, 5 if self._stepper.tol >= 1e-5 else 6))
            allowed = allowed * min(2, max(1, step.excess / 10))
        degrees = range(space.degree, (self._degree or highest) + 1)
        most_cells = {p: budget.dofs(grid, p) * grid.total_cells / lagrange_dofs(grid, p) for p in degrees}
        with phase("estimates"):
            planner = Planner(
                grid, space.degree, step.estimate, allowed * min(1, 0.9 * step.excess), self._margin
            )
        while True:
            with phase("estimates"):
                plan = planner.cheapest(degrees, most_cells)
            if plan is None:
                is_cramped = most_cells[space.degree] < 4 * grid.total_cells
                raise Stop(budget.reason(grid, space.degree) if is_cramped else _TOO_SINGULAR)
            plan.halvings[coarse, 0] = plan.halvings[coarse, 0].clip(1 / grid.tdim)
            fine = refined(operator, step.estimate, plan, step.modes.values[0])
            overrun = lagrange_dofs(fine, plan.degree) / budget.dofs(fine, plan.degree)
            if overrun <= 1:
                return Space(operator.on(fine), plan.degree)
            most_cells[plan.degree], coarse = 0.95 * plan.cells / overrun, np.zeros_like(coarse)

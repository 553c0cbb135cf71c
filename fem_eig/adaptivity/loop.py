"""The adaptive loop: solve, estimate, count, plan, refine.

It stops when every error bar meets the tolerance, rests on a final estimate, and no eigenvalue can be
missing. Otherwise it raises `Shortfall`, and the best step is returned with that reason.
"""

import math

import numpy as np

from fem_eig.adaptivity import shortfall
from fem_eig.adaptivity.assessment import Step, assess
from fem_eig.adaptivity.budget import Budget
from fem_eig.adaptivity.completeness import Completeness
from fem_eig.adaptivity.estimators.base import Estimate, Estimator, Solution
from fem_eig.adaptivity.estimators.data import add_data_errors
from fem_eig.adaptivity.first_space import create_first_space
from fem_eig.adaptivity.indicators import INDICATORS, bisect_by_indicator
from fem_eig.adaptivity.planning import refine_by_plan
from fem_eig.adaptivity.shortfall import Shortfall
from fem_eig.adaptivity.stepping import Stepper
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import partition
from fem_eig.methods.steps.coarse import num_guards
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.methods.windows import window_spectrum
from fem_eig.options import DEFAULT_COUNT
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, allreduce
from fem_eig.runtime.progress import offer_result, record, report
from fem_eig.spectrum import Spectrum

_PATIENCE = 8
"""Steps without progress before giving up. Bisection by an indicator gets four times as many."""
_MOST_STEPS = 8 * _PATIENCE
_MOST_GROWTH = 8
"""Of the number of cells, for the sake of states that no mode has shown yet, between two solves."""


def solve_to_tolerance(problem: Problem, estimator: Estimator, start: Spectrum | None) -> Spectrum:
    """Eigenvalues within `tol` of the exact ones, or the best that can be had. Collective.

    Args:
        problem: What to solve.
        estimator: That of the problem's elements, with the options of the solve.
        start: An earlier result, whose mesh and modes are reused where they suit.
    """
    options, comm = estimator.options, problem.domain.comm
    count = options.count or DEFAULT_COUNT
    wanted, budget = (
        Wanted(count, options.near, options.interval, options.in_hertz),
        Budget(comm, estimator, count + num_guards(count)),
    )
    require_memory(comm, 2000.0 * count**2, f"Finding {count} modes", "Lower the count.")
    space, saw_everything, start = create_first_space(problem, estimator, wanted, budget, start)
    loop = _Loop(wanted, estimator, budget, Stepper(wanted, estimator, start))
    causes, is_interrupted = [] if saw_everything else [shortfall.UNSEEN_FEATURES], False
    try:
        loop.run(space)
    except shortfall.CUT_SHORT as error:
        if loop.best is None:
            raise
        causes.append(shortfall.cause_of(error))
        is_interrupted = not isinstance(error, Shortfall)
    return loop.create_result(causes, may_work=not is_interrupted)


class _Loop:
    """The steps of one run."""

    def __init__(self, wanted: Wanted, estimator: Estimator, budget: Budget, stepper: Stepper) -> None:
        self._wanted, self._estimator, self._budget, self._stepper = wanted, estimator, budget, stepper
        self._completeness = Completeness(wanted, estimator)
        self._indicator = INDICATORS.get(estimator.options.indicator or "")
        self._caution = 1.0
        """A factor on the estimates, raised when a later step shows that one was too low."""
        self.best: Step | None = None

    def run(self, space: Space) -> None:
        """Step until the result stands; raise Shortfall if it cannot."""
        first, last, stalled, pace = space.grid, None, 0, 4 if self._indicator else 1
        tol = self._estimator.tol
        for _ in range(_MOST_STEPS * pace):
            step = self._take_step(space, last)
            best = self.best or step
            is_news = step.contradicts(best)
            stalled = 0 if best is step or is_news or step.excess < max(1, 0.9 * best.excess) else stalled + 1
            if step.excess < max(1, 1.5 * best.excess) or is_news:
                self.best = step
            if step.excess <= 1 and step.estimate.is_final and self._completeness.covers(step):
                return
            noise = step.estimate.noise
            if stalled and np.any(
                (step.errors > step.allowed) & (step.errors < 1e3 * noise) & (noise > step.allowed)
            ):
                raise Shortfall(shortfall.ROUNDING)
            if stalled >= _PATIENCE * pace:
                break
            reached = step.excess * tol
            text = f"degree {space.degree}, {space.dofs} dofs: estimated error {reached:.1e}"
            report(text, math.log(min(reached, 1)) / math.log(tol))
            offer_result(lambda: self.create_result(["interrupted"], may_work=False))
            space, last = self._create_next_space(step), step
            # Only the first mesh, on which the user's Functions may live, and the last need stay.
            last.modes.space.grid.forget_between(first)
        raise Shortfall(shortfall.STALLED)

    def _take_step(self, space: Space, last: Step | None) -> Step:
        """Solve, estimate and count."""
        stepper, completeness = self._stepper, self._completeness
        solution = stepper.solve(space, last)
        if last is not None:
            self._check_estimate(last, solution)
        step = self._assess(solution)
        self.best = self.best or step
        if not completeness.covers(step) and completeness.count(step) is False and not solution.is_counted:
            step = self._assess(stepper.solve_directly(space))  # The sweeps may have missed a mode.
            completeness.count(step)
        values, errors = step.modes.values[step.chosen], step.errors[step.chosen]
        record(space.degree, space.dofs, stepper.sweeps, values.tolist(), errors=errors.tolist())
        return step

    def _check_estimate(self, last: Step, solution: Solution) -> None:
        """Values cannot move by more than the last step's true errors; if they beat its bars, widen ours."""
        values = solution.modes.values
        if last.solution.skipped == solution.skipped and len(last.errors) == len(values):
            telling = last.errors < 1e-2 * last.allowed / self._estimator.tol
            telling &= (self._wanted.clearances(values) == 0) & self._completeness.covers(last)
            shortage = 1.2 * (np.abs(last.modes.values - values) / last.errors)[telling].max(initial=0)
            self._caution = max(math.sqrt(self._caution), min(self._caution * shortage, 100))

    def _assess(self, solution: Solution, insist: bool = False) -> Step:
        """The step, with a final estimate if it may be the last or `insist` is set, and if there is room."""
        space, tol = solution.modes.space, self._estimator.tol

        def excess(estimate: Estimate) -> float:
            return 0.0 if insist else assess(estimate, self._wanted, tol, self._caution).excess

        has_room = self._budget.memory_headroom(space.operator, space.degree) >= 1
        estimate = add_data_errors(self._estimator.estimate(solution, excess, has_room))
        return assess(estimate, self._wanted, tol, self._caution)

    def _create_next_space(self, step: Step) -> Space:
        space, budget = step.modes.space, self._budget
        operator, degree = space.operator, space.degree
        if step.excess <= 1 and not step.estimate.is_final:
            raise Shortfall(shortfall.OUT_OF_MEMORY)
        try:
            if step.excess > 1 and self._indicator:
                operator = bisect_by_indicator(step, self._indicator, _reducible_allowance(step), budget)
            elif step.excess > 1:
                operator, degree = refine_by_plan(step, _reducible_allowance(step), self._estimator, budget)
            stop = None
        except Shortfall as error:  # These modes are as good as they get, but others may still hide.
            stop = str(error)
        if not self._completeness.covers(step):
            self._completeness.count_ahead(step, self._estimator.count_dofs(operator.grid, degree))
        if not self._completeness.covers(step):
            cells = operator.grid.total_cells
            most_cells = min(budget.headroom(operator, degree) * cells, max(_MOST_GROWTH * cells, 2000))
            operator = self._completeness.refine(operator, degree, step, most_cells)
        if operator is space.operator and degree == space.degree:
            is_cramped = budget.headroom(operator, degree) < _MOST_GROWTH
            raise Shortfall(stop or (budget.reason(operator, degree) if is_cramped else shortfall.UNCOUNTED))
        operator.grid.forget_between(space.grid)
        return self._estimator.create_space(operator, degree)

    def create_result(self, causes: list[str], may_work: bool) -> Spectrum:
        """The best step, with the causes of any shortfall. If `may_work`, its estimate is made final."""
        step, tol = self.best, self._estimator.tol
        assert step is not None
        if may_work and not step.estimate.is_final:
            step = self._assess(step.solution, insist=True)
        if not self._completeness.covers(step):
            causes = list(dict.fromkeys([*causes, shortfall.UNCOUNTED]))
        errors, reason = self._completeness.error_bars(step)[step.chosen], None
        if causes:
            reached, own = (
                tol * (each / step.allowed[step.chosen]).max(initial=0)
                for each in (errors, step.errors[step.chosen])
            )
            reason = f"{', and '.join(causes)}; the estimated relative error is {reached:.1e}"
            reason += f" ({own:.1e} if none is missing)" * bool(reached > 2 * own) + f", for tol = {tol:g}"
        parts = partition(step.modes.space.operator, self._estimator.options.subdomains)
        solution, method = step.solution, self._stepper.method
        return window_spectrum(
            solution.modes, solution.skipped, step.chosen, method, errors=errors, reason=reason, parts=parts
        )


def _reducible_allowance(step: Step) -> Array:
    """(mode,): what is left for the discretisation. Raises Shortfall where refining further is futile."""
    estimate = step.estimate
    on_least_cells = (estimate.singular + estimate.smooth)[estimate.room == 0].sum(axis=0)
    floors = {
        shortfall.ROUNDING: estimate.rounding,
        shortfall.CURVED: estimate.geometry,
        shortfall.TOO_SINGULAR: allreduce(step.modes.space.comm, on_least_cells),
    }
    floor = np.sum(list(floors.values()), axis=0)
    allowed = np.maximum(step.allowed - floor, 0.3 * floor) + floors[shortfall.TOO_SINGULAR]
    if np.any(floor > 0.75 * step.allowed) and np.all(step.discretisation <= allowed):
        raise Shortfall(max(floors, key=lambda reason: (floors[reason] / step.allowed).max()))
    return allowed

"""Solving to a tolerance: solve, estimate, plan, refine, until every estimate meets it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_eig.accuracy.assessment import Assessment, Solved, assess
from fem_eig.accuracy.enrichment import measured, richer_degree
from fem_eig.accuracy.estimate import estimate
from fem_eig.accuracy.first_mesh import Fitter, too_coarse_for_waves
from fem_eig.accuracy.indicators import INDICATORS, bulk
from fem_eig.accuracy.planning import Planner, refined, room_to_halve
from fem_eig.accuracy.singularities import SMOOTH, find_singularities
from fem_eig.accuracy.stepping import Stepper
from fem_eig.discretisation.quadrature import is_exact
from fem_eig.discretisation.space import Space, bytes_needed, estimated_size, require_room
from fem_eig.errors import InputError
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import bisect, rebalance, refine_uniformly
from fem_eig.methods.correction import good_shift
from fem_eig.methods.modes import algorithm, guards_for
from fem_eig.methods.start import inherited_operator
from fem_eig.methods.windows import Wanted, window_spectrum
from fem_eig.options import DEFAULT_COUNT, DEFAULT_TOL, MAX_DEGREE
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import available_bytes, require_memory
from fem_eig.runtime.parallel import anywhere, total
from fem_eig.runtime.progress import phase, record, report
from fem_eig.spectrum import Spectrum

_FIRST_CELLS = {1: 8, 2: 32, 3: 100}
_CELLS_PER_MODE = {1: 0.75, 2: 3, 3: 16}
_FIRST_DEGREE = {1: 6, 2: 5, 3: 4}
_FIRST_DOFS = 30_000
_ROUNDING = "rounding errors allow no more digits"
_TOO_SINGULAR = "a singularity is too strong for cells that floating point can hold"
_HEDGE = 2.5
_MOST_STEPS = 60
_PATIENCE = 6
"""Steps without progress before giving up."""


class _Stop(Exception):
    """Why the run ends short of its tolerance."""


class Budget:
    """How many unknowns a step may have."""

    def __init__(self, problem: Problem, max_dofs: int | None, modes: int) -> None:
        self.max_dofs, self._modes = max_dofs, modes
        self._bytes = 0.5 * available_bytes(problem.domain.comm)
        self._tdim = problem.domain.tdim

    def _bytes_for(self, grid: Grid, degree: int) -> float:
        # Below three dimensions there must be room to factorise too.
        return (
            bytes_needed(grid, degree, self._modes)
            + 3000 * (self._tdim < 3) * estimated_size(grid, degree)[0]
        )

    def has_memory_for(self, grid: Grid, degree: int) -> bool:
        return self._bytes_for(grid, degree) < 1.3 * self._bytes

    def dofs(self, grid: Grid, degree: int) -> float:
        """At a degree."""
        return min(
            self.max_dofs or math.inf,
            self._bytes / self._bytes_for(grid, degree) * estimated_size(grid, degree)[0],
        )

    def reason(self, grid: Grid, degree: int) -> str:
        if self.max_dofs is not None and self.dofs(grid, degree) == self.max_dofs:
            return f"the budget of max_dofs = {self.max_dofs} ended first"
        return "the available memory ended first"


def _dofs(grid: Grid, degree: int) -> int:
    """The dimension of the Lagrange space. Collective."""
    return sum(grid.index_map(dim).size_global * math.comb(degree - 1, dim) for dim in range(grid.tdim + 1))


@algorithm
def adaptive(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    tol: float = DEFAULT_TOL,
    near: float | None = None,
    interval: tuple[float, float] | None = None,
    degree: int | None = None,
    coarse_degree: int | None = None,
    refinements: int = 0,
    method: str = "local",
    subdomains: int | Sequence[Any] | None = None,
    indicator: str = "correction",
    max_dofs: int | None = None,
    start: Spectrum | None = None,
) -> Spectrum:
    """Eigenvalues within `tol` of the exact ones. The arguments are those of `fem_eig.solve`."""
    wanted = Wanted(count, near, interval)
    if degree is None and indicator in INDICATORS:
        degree = 2
    if degree is not None and (coarse_degree or 1) > degree:
        raise InputError(f"coarse_degree ({coarse_degree}) must not exceed degree ({degree}).")
    budget = Budget(problem, max_dofs, count + guards_for(count))
    with phase("mesh"):
        operator, fitter, start = _first_operator(problem, wanted, tol, refinements, budget, start)
        space = _first_space(operator, wanted, degree, budget, start)
    stepper = Stepper(wanted, tol, method, coarse_degree, subdomains, start)
    loop = _Loop(stepper, budget, degree, indicator, space.grid)
    reason = (
        None if fitter.saw_everything else "a coefficient has features too narrow for the budget to resolve"
    )
    try:
        loop.run(space)
    except _Stop as stop:
        reason = str(stop)
    except (KeyboardInterrupt, MemoryError) as error:
        if loop.best is None:
            raise
        reason = "interrupted" if isinstance(error, KeyboardInterrupt) else "the available memory ended first"
    best = loop.best
    assert best is not None
    if reason:
        worst = (best.errors / best.allowed)[best.chosen].max(initial=0) * tol
        reason += f"; the estimated relative error is {worst:.1e}, for tol = {tol:g}"
    name = method if wanted.is_lowest else "direct"
    return window_spectrum(
        best.modes,
        best.solved.skipped,
        best.chosen,
        name,
        errors=best.errors[best.chosen],
        reason=reason,
        parts=stepper.partition_of(best.modes.space),
    )


def _first_operator(
    problem: Problem, wanted: Wanted, tol: float, refinements: int, budget: Budget, start: Spectrum | None
) -> tuple[Operator, Fitter, Spectrum | None]:
    """The problem on a mesh fitted to its coefficients; and `start`, if that mesh descends from its own."""
    tdim, misfit = problem.domain.tdim, max(tol / 30, 1e-14)
    if tdim < 3:
        misfit = min(misfit, 1e-12)  # It costs next to nothing there.

    def fitter_for(operator: Operator) -> Fitter:
        if operator.survey is None:
            raise InputError(
                "tol needs forms made of (A grad u, grad v), (V u, v) and boundary terms in u v, with "
                "coefficients that do not depend on the mesh. For other forms, give degree instead."
            )
        most_cells = budget.dofs(operator.grid, 4) * math.factorial(tdim) / 4**tdim / 3
        return Fitter(operator, tol, misfit, int(min(most_cells, 1e5)))

    operator = inherited_operator(problem, start)
    if operator is not None:
        fitter = fitter_for(operator)
        # Cutting a mesh again for each new position of an interface would fill it with slivers.
        if not operator.has_functions and (
            operator.grid.misfit > 10 * misfit or fitter.needs_new_vertices(operator.grid)
        ):
            operator = None
    if operator is None:
        cells = max(_FIRST_CELLS[tdim], _CELLS_PER_MODE[tdim] * wanted.count)
        cells = min(cells, (budget.max_dofs or math.inf) / 4**tdim)
        operator, start = Operator(problem, problem.domain.grid(int(cells), misfit)), None
        fitter = fitter_for(operator)
    return operator.on(refine_uniformly(fitter.fitted(operator.grid), refinements)), fitter, start


def _first_space(
    operator: Operator, wanted: Wanted, degree: int | None, budget: Budget, start: Spectrum | None
) -> Space:
    """A space that is cheap, yet large enough to hold the wanted modes."""
    first, tdim = operator.grid, operator.grid.tdim
    chosen = degree or (start.functions[0].ufl_element().degree if start is not None else _FIRST_DEGREE[tdim])
    require_room(first, 2, wanted.count)
    while True:
        grid = operator.grid
        if degree is None:
            most = (
                budget.dofs(grid, chosen)
                if start is not None
                else min(budget.dofs(grid, chosen), _FIRST_DOFS + 100 * wanted.count)
            )
            while chosen > 2 and _dofs(grid, chosen) > most:
                chosen -= 1
        if budget.max_dofs is not None and _dofs(grid, chosen) > budget.max_dofs:
            raise InputError(
                f"max_dofs is {budget.max_dofs}, but the first mesh that can hold these modes has "
                f"{_dofs(grid, chosen)} dofs. Raise max_dofs, or ask for fewer modes or a coarser mesh."
            )
        require_room(grid, chosen, wanted.count)
        space = Space(operator, chosen)
        marked = np.full(
            grid.num_cells, space.eigenvalue_bound() < 2 * (wanted.count + guards_for(wanted.count))
        )
        if not wanted.is_lowest:
            top = wanted.interval[1] if wanted.interval else wanted.near
            _require_reachable(operator, top, chosen, wanted)  # type: ignore[arg-type]
            singular = find_singularities(operator).in_cells < SMOOTH
            waves = operator.survey.wavenumbers(top) * grid.diameters  # type: ignore[union-attr, arg-type]
            marked |= (waves > 1.5 * chosen) & ~(
                singular & (waves > 2 * np.median(waves) if len(waves) else False)
            )
        if not anywhere(grid.comm, marked) or (
            space.size > 2 * wanted.count and 2 * space.dofs > budget.dofs(grid, chosen)
        ):
            return space
        operator = operator.on(rebalance(bisect(grid, marked, wrap=operator.wrap)).forget_between(first))


def _require_reachable(operator: Operator, top: float, degree: int, wanted: Wanted) -> None:
    """Refuse a window so far up the spectrum, by Weyl's law, that its modes would not fit in memory."""
    grid, survey = operator.grid, operator.survey
    assert survey is not None
    ball = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}[grid.tdim] / (2 * math.pi) ** grid.tdim

    def below(value: float) -> float:
        with np.errstate(over="ignore"):
            return float(total(grid.comm, ball * grid.volumes @ survey.wavenumbers(value) ** grid.tdim))

    modes = below(top) - below(wanted.interval[0]) if wanted.interval else wanted.count
    unknowns = 4**grid.tdim * below(top)
    what = f"Resolving modes up to {top:g}, the {below(top):.2g}th or so,"
    require_memory(grid.comm, unknowns * (3000 + 50 * modes), what, "Check the units of near or interval.")


class _Loop:
    """The steps of one run."""

    def __init__(
        self, stepper: Stepper, budget: Budget, degree: int | None, indicator: str, first: Grid
    ) -> None:
        self._stepper, self._budget, self._degree, self._indicator, self._first = (
            stepper,
            budget,
            degree,
            indicator,
            first,
        )
        self._caution = 1.0
        """A factor on the estimates, raised when a later step shows that one was too low."""
        self._margin = 1.0
        """How much of the last estimate's safety factor a correction is expected to remove."""
        self.best: Assessment | None = None

    def run(self, space: Space) -> None:
        """Step until the tolerance is met; raise _Stop if it cannot be."""
        last, stalled = None, 0
        for _ in range(_MOST_STEPS * (4 if self._indicator in INDICATORS else 1)):
            step = self._step(space, last)
            best = self.best or step
            stalled = 0 if best is step or step.excess < 0.9 * best.excess else stalled + 1
            if step.excess < best.excess or step.contradicts(best):
                self.best = step
            if stalled and np.any(step.noise > step.allowed):
                raise _Stop(_ROUNDING)
            coarse = self._too_coarse(step)
            if step.excess <= 1 and not anywhere(space.comm, coarse):
                self.best = step
                if self._stepper.doubt:
                    raise _Stop(self._stepper.doubt)
                return
            if stalled >= _PATIENCE * (4 if self._indicator in INDICATORS else 1):
                break
            space, last = self._next_space(step, coarse), step
        raise _Stop("refinement has stopped reducing the error; a coefficient may be too singular")

    def _step(self, space: Space, last: Assessment | None) -> Assessment:
        """Solve and assess; and before accepting the result, make sure that it misses nothing."""
        stepper = self._stepper
        step = self._assess(stepper.solve(space, last), last)
        if step.excess <= 1 and (again := stepper.completed(step, last)) is not None:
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
        if last is not None and (last.solved.skipped, len(last.errors)) == (
            solved.skipped,
            len(modes.values),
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

    def _too_coarse(self, step: Assessment) -> Any:
        space = step.modes.space
        top = step.modes.values[max(step.chosen.stop - 1, 0)]
        return too_coarse_for_waves(
            space.operator, top, space.degree, step.estimate.singularities.in_cells < SMOOTH
        )

    def _next_space(self, step: Assessment, coarse: Any) -> Space:
        space, budget = step.modes.space, self._budget
        operator, grid = space.operator, space.grid
        # What refinement cannot reduce leaves less for what it can; past that, refining is futile.
        too_small = room_to_halve(grid) == 0
        floors = {
            _ROUNDING: step.rounding,
            "the curved boundary or interface cannot be followed more closely": step.estimate.geometry,
            _TOO_SINGULAR: total(
                grid.comm, (step.estimate.singular + step.estimate.smooth)[too_small].sum(axis=0)
            ),
        }
        floor = np.sum(list(floors.values()), axis=0)
        allowed = np.maximum(step.allowed - floor, 0.3 * floor) + floors[_TOO_SINGULAR]
        if np.any(floor > 0.75 * step.allowed) and np.all(step.discretisation <= allowed):
            raise _Stop(max(floors, key=lambda reason: (floors[reason] / step.allowed).max()))

        if self._indicator in INDICATORS or step.excess <= 1:
            marked = coarse
            if step.excess > 1:
                indicators = INDICATORS[self._indicator](step.modes)
                sums = space.comm.allreduce(indicators.sum(axis=0)).clip(np.finfo(float).tiny)
                marked = marked | bulk(grid, indicators @ (step.discretisation / allowed / sums))
            with phase("mesh"):
                fine = rebalance(bisect(grid, marked, coarse, operator.wrap)).forget_between(grid)
            if _dofs(fine, space.degree) > budget.dofs(fine, space.degree):
                raise _Stop(budget.reason(fine, space.degree))
            return Space(operator.on(fine), space.degree)

        degrees = range(space.degree, (self._degree or min(MAX_DEGREE, space.degree + 3)) + 1)
        most_cells = {p: budget.dofs(grid, p) * grid.total_cells / _dofs(grid, p) for p in degrees}
        with phase("estimates"):
            planner = Planner(
                grid, space.degree, step.estimate, allowed * min(1, 0.9 * step.excess), self._margin
            )
        while True:
            with phase("estimates"):
                plan = planner.cheapest(degrees, most_cells)
            if plan is None:
                is_cramped = most_cells[space.degree] < 4 * grid.total_cells
                raise _Stop(budget.reason(grid, space.degree) if is_cramped else _TOO_SINGULAR)
            plan.halvings[coarse, 0] = plan.halvings[coarse, 0].clip(1 / grid.tdim)
            fine = refined(operator, step.estimate, plan)
            overrun = _dofs(fine, plan.degree) / budget.dofs(fine, plan.degree)
            if overrun <= 1:
                return Space(operator.on(fine), plan.degree)
            most_cells[plan.degree], coarse = 0.95 * plan.cells / overrun, np.zeros_like(coarse)

"""The first space of the adaptive loop: cheap, yet able to hold the wanted modes."""

import math

import numpy as np

from fem_eig.adaptivity.budget import Budget, lagrange_dofs
from fem_eig.adaptivity.first_mesh import Fitter
from fem_eig.discretisation.space import Space, require_room
from fem_eig.errors import InputError
from fem_eig.geometry.refinement import bisect, rebalance, refine_uniformly
from fem_eig.methods.steps.coarse import num_guards
from fem_eig.methods.steps.start import inherited_operator
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.problem.singularities import SMOOTH, find_singularities
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import allreduce, global_any
from fem_eig.spectrum import Spectrum

_FIRST_CELLS = {1: 8, 2: 32, 3: 100}
_CELLS_PER_MODE = {1: 0.75, 2: 3, 3: 16}
_FIRST_DEGREE = {1: 6, 2: 5, 3: 4}
_FIRST_DOFS = 30_000


def fitted_operator(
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
                "coefficients that do not depend on the mesh. For other forms, or ones with a fixed "
                "quadrature degree, give degree instead."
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


def first_space(
    operator: Operator,
    wanted: Wanted,
    degree: int | None,
    least_degree: int,
    budget: Budget,
    start: Spectrum | None,
) -> Space:
    """A space that is cheap, yet large enough to hold the wanted modes."""
    first, tdim = operator.grid, operator.grid.tdim
    chosen = degree or (start.functions[0].ufl_element().degree if start is not None else _FIRST_DEGREE[tdim])
    if degree is None:
        chosen = max(chosen, least_degree, 2)
    require_room(first, 2, wanted.count)
    while True:
        grid = operator.grid
        if degree is None:
            most = (
                budget.dofs(grid, chosen)
                if start is not None
                else min(budget.dofs(grid, chosen), _FIRST_DOFS + 100 * wanted.count)
            )
            while chosen > max(least_degree, 2) and lagrange_dofs(grid, chosen) > most:
                chosen -= 1
        if budget.max_dofs is not None and lagrange_dofs(grid, chosen) > budget.max_dofs:
            raise InputError(
                f"max_dofs is {budget.max_dofs}, but the first mesh that can hold these modes has "
                f"{lagrange_dofs(grid, chosen)} dofs. Raise it, or ask for fewer modes or cells."
            )
        require_room(grid, chosen, wanted.count)
        space = Space(operator, chosen)
        marked = np.full(
            grid.num_cells, space.eigenvalue_bound() < 2 * (wanted.count + num_guards(wanted.count))
        )
        if not wanted.is_lowest:
            top = wanted.interval[1] if wanted.interval else wanted.near
            _require_reachable(operator, top, chosen, wanted)  # type: ignore[arg-type]
            singular = find_singularities(operator).in_cells < SMOOTH
            waves = operator.survey.wavenumbers(top) * grid.diameters  # type: ignore[union-attr, arg-type]
            marked |= (waves > 1.5 * chosen) & ~(
                singular & (waves > 2 * np.median(waves) if len(waves) else False)
            )
        if not global_any(grid.comm, marked) or (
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
            return float(allreduce(grid.comm, ball * grid.volumes @ survey.wavenumbers(value) ** grid.tdim))

    modes = below(top) - below(wanted.interval[0]) if wanted.interval else wanted.count
    unknowns = 4**grid.tdim * below(top)
    what = f"Resolving modes up to {top:g}, the {below(top):.2g}th or so,"
    require_memory(grid.comm, unknowns * (3000 + 50 * modes), what, "Check the units of near or interval.")

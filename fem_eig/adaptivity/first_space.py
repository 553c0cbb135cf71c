"""The first space of the adaptive loop: cheap, fitted to the coefficients, and able to hold the modes."""

import math
from typing import NamedTuple

import numpy as np

from fem_eig.adaptivity.budget import Budget
from fem_eig.adaptivity.estimators.base import Estimator
from fem_eig.adaptivity.fitting.fitter import Fitter
from fem_eig.adaptivity.resolution import LARGEST_ERROR, measure_resolution, refine_until_resolved
from fem_eig.algebra.inertia import num_finite_eigenvalues
from fem_eig.coefficients.irregularities import poles
from fem_eig.coefficients.sampling import Sampler
from fem_eig.discretisation.space import Space, require_room
from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.contacts import separate_contacts
from fem_eig.geometry.incidence import any_at_entities, on_facets
from fem_eig.geometry.refinement import bisect, rebalance, refine_uniformly
from fem_eig.methods.steps.coarse import num_guards
from fem_eig.methods.steps.start import inherited_operator
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import allreduce, global_any, global_min
from fem_eig.runtime.progress import phase
from fem_eig.spectrum import Spectrum

_FIRST_DOFS = 30_000
"""A first step only guides the next, so on a fine first mesh it takes a lower degree to stay below this."""
_MOST_FITTED_CELLS = 100_000
"""However large the budget: a coefficient that needs more is rough all over, and fitting would not end."""
_FITTED_SHARE = 1 / 3
"""Of the budget, at degree 4, that fitting the coefficients may use up."""
_HIGH_UP = 100
"""A window above this many eigenvalues makes every step dear, so the first aims at the tolerance itself."""
_DIRECTIONS = {1: 0.5, 2: 30, 3: 30}
"""The dispersion error to aim at, over tol. It is that along the longest edge, and few modes run that way."""


class FirstSpace(NamedTuple):
    """Where the loop starts."""

    space: Space
    saw_everything: bool
    """Whether the mesh shows every feature of the coefficients."""
    start: Spectrum | None
    """The earlier result, if the mesh descends from its own."""


class _Window(NamedTuple):
    """The top of a window, the degree for modes up to there, and the relative error to aim at."""

    top: float
    degree: int
    error: float


@phase("mesh")
def create_first_space(
    problem: Problem, estimator: Estimator, wanted: Wanted, budget: Budget, start: Spectrum | None
) -> FirstSpace:
    """Mesh the domain, or take over an earlier result's mesh, and choose the first degree. Collective.

    Raises:
        InputError: If the problem cannot be solved to a tolerance, or no first space fits the budget.
    """
    domain, degrees = problem.domain, estimator.first_degrees(problem.domain.tdim)
    cells, misfit = estimator.first_mesh(domain, wanted.count)
    most_dofs: float = _FIRST_DOFS + 100 * wanted.count
    operator = _inherit_mesh(problem, start, estimator.tol, misfit)
    if operator is None:
        most_cells = budget.max_dofs / 4**domain.tdim / (problem._physics.order / 2) ** 2
        operator, start = _create_mesh(problem, min(cells, most_cells), misfit), None
    elif start is not None and len(degrees) > 1:
        last = max(degrees[0], start.functions[0].ufl_element().degree)
        degrees, most_dofs = range(degrees[0], last + 1), math.inf
    window = None if wanted.is_lowest else _aim_at_window(operator, estimator, wanted, degrees)
    if window is not None and start is None:
        # What every cell needs is better had from the mesher, since bisection can only double the cells.
        errors = measure_resolution(operator, window.degree, operator.waves(window.top)).smooth
        growth = (global_min(domain.comm, errors) / window.error) ** (domain.tdim / 2 / window.degree)
        if (growth := min(1.05 * growth, budget.headroom(operator, window.degree))) > 2:
            operator = _create_mesh(problem, growth * operator.grid.total_cells, misfit)

    contacts = operator.warn_of_contacts("so they are solved as separate parts")
    if global_any(domain.comm, contacts):
        operator = operator.on(separate_contacts(operator.grid, contacts))
    most_cells = min(
        _FITTED_SHARE * budget.headroom(operator, 4) * operator.grid.total_cells, _MOST_FITTED_CELLS
    )
    fitter = Fitter(operator, estimator.tol, misfit, int(most_cells))
    operator = operator.on(
        refine_uniformly(fitter.fit(operator.grid, start is None), estimator.options.refinements or 0)
    )
    operator.check(to_tolerance=True)

    if window is None and start is None:
        operator = _resolve_bound_states(operator, degrees[-1], most_cells)
    if window is not None:
        top, degree, error = window
        most_cells = budget.headroom(operator, degree) * operator.grid.total_cells
        operator = refine_until_resolved(
            operator, degree, top, lambda each: error + each.singular, most_cells
        )
        degrees, most_dofs = range(degrees[0], degree + 1), math.inf
    space = _hold_modes(operator, estimator, degrees, most_dofs, wanted.count, budget)
    return FirstSpace(space, fitter.saw_everything, start)


def _resolve_bound_states(operator: Operator, degree: int, most_cells: float) -> Operator:
    """Make room for the states that poles and sides bind below the potential of every cell's centre."""
    grid, terms = operator.grid, operator.sampled_terms
    assert terms is not None
    if not (terms.robin or poles([terms.potential])):
        return operator
    sample = Sampler(grid, reference.quadrature(grid.tdim, 1)[0])
    value = 0.0 if terms.steklov else global_min(grid.comm, sample(terms.potential) / sample(terms.density))
    # Layers are cheap, and with a few to spare the count can be settled on this first, small space.
    return refine_until_resolved(
        operator,
        degree,
        value,
        lambda each: LARGEST_ERROR / (1 + 9 * (each.singular > each.smooth)),
        most_cells,
    )


def _create_mesh(problem: Problem, cells: float, misfit: float) -> Operator:
    return _require_terms(Operator(problem, problem.domain.grid(int(cells), misfit)))


def _require_terms(operator: Operator) -> Operator:
    if operator.survey is None:
        raise InputError(
            "tol needs forms made of (A grad u, grad v), (V u, v) and boundary terms in u v, with "
            "coefficients that do not depend on the mesh. For other forms, or ones with a fixed "
            "quadrature degree, give degree instead."
        )
    return operator


def _inherit_mesh(problem: Problem, start: Spectrum | None, tol: float, misfit: float) -> Operator | None:
    """The problem on the mesh of `start`, if that suits these coefficients."""
    operator = inherited_operator(problem, start)
    if operator is None or _require_terms(operator).has_functions:
        return operator
    # Cutting a mesh again for each new position of an interface would fill it with slivers.
    if operator.grid.misfit > 10 * misfit or Fitter(operator, tol, misfit, 0).needs_new_vertices(
        operator.grid
    ):
        return None
    return operator


def _aim_at_window(operator: Operator, estimator: Estimator, wanted: Wanted, degrees: range) -> _Window:
    """Refuses a window so far up the spectrum, by Weyl's law, that its modes would not fit in memory."""
    grid, top = operator.grid, wanted.interval[1] if wanted.interval else wanted.near
    assert top is not None
    ball = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}[grid.tdim] / (2 * math.pi) ** grid.tdim

    def count_by_weyl(value: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(
                allreduce(grid.comm, ball * grid.volumes @ operator.waves(value).wavenumbers ** grid.tdim)
            )

    below = count_by_weyl(top)
    modes = below - count_by_weyl(wanted.interval[0]) if wanted.interval else wanted.count
    what = f"Resolving modes up to {top:g}, the {below:.2g}th or so,"
    require_memory(
        grid.comm, 4**grid.tdim * below * (3000 + 50 * modes), what, "Check the units of near or interval."
    )
    rough = LARGEST_ERROR / 3
    if below < _HIGH_UP:
        return _Window(top, degrees[-1], rough)
    return _Window(
        top, estimator.next_degrees(degrees[-1])[-1], min(rough, _DIRECTIONS[grid.tdim] * estimator.tol)
    )


def _hold_modes(
    operator: Operator, estimator: Estimator, degrees: range, most_dofs: float, count: int, budget: Budget
) -> Space:
    """The space of the highest affordable degree, bisected until it has twice the eigenvalues needed."""
    first = operator.grid
    require_room(first, 2, count)
    while True:
        grid = operator.grid
        affordable = (
            degree
            for degree in reversed(degrees)
            if estimator.count_dofs(grid, degree) <= most_dofs and budget.headroom(operator, degree) >= 1
        )
        degree = next(affordable, degrees[0])
        if (dofs := estimator.count_dofs(grid, degree)) > budget.max_dofs:
            raise InputError(
                f"max_dofs is {budget.max_dofs}, but the first mesh that can hold these modes has {dofs} "
                "dofs. Raise it, or ask for fewer modes or cells."
            )
        require_room(grid, degree, count)
        space = estimator.create_space(operator, degree)
        available, marked = space.size, np.ones(grid.num_cells, bool)
        assert operator.terms is not None
        if operator.terms.steklov and space.size and grid.tdim > 1:
            # Where only the sides carry mass, only their unknowns add eigenvalues.
            sides = np.any([mask for mask, _ in operator.terms.steklov], axis=0)
            marked = any_at_entities(grid, on_facets(grid.tdim, sides, 0)).any(axis=1)
            available = num_finite_eigenvalues(space.pencil)
        if available >= 2 * (count + num_guards(count)) or (
            available > 2 * count and budget.headroom(operator, degree) < 2
        ):
            return space
        operator = operator.on(rebalance(bisect(grid, marked, wrap=operator.wrap)).forget_between(first))

"""Plates to a tolerance: two high orders on one mesh, which is graded until they agree."""

import itertools
import math

import numpy as np

from fem_eig.adaptivity.plates.meshes import first_plate, refined_plate
from fem_eig.adaptivity.plates.stepping import plate_step
from fem_eig.adaptivity.shortfall import CUT_SHORT, OUT_OF_DOFS, UNSEEN_FEATURES, Stop, cause_of, shortfall
from fem_eig.discretisation.elements import choose_element
from fem_eig.errors import InputError, SolverError
from fem_eig.geometry.grid import Grid
from fem_eig.methods.steps.entry import algorithm
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.methods.windows import window_spectrum
from fem_eig.options import DEFAULT_COUNT, DEFAULT_TOL
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import available_bytes, require_memory
from fem_eig.runtime.progress import phase, record, report
from fem_eig.spectrum import Spectrum

_FIRST_DOFS = 100_000
_MOST_STEPS = 40
_PATIENCE = 4
"""Steps without progress before giving up."""


def _dofs(grid: Grid, order: int) -> int:
    counts = [grid.index_map(dim).size_global for dim in range(3)]
    return counts[0] + (2 * order - 1) * counts[1] + math.comb(order - 1, 2) * counts[2]


def _bytes(grid: Grid, order: int, count: int) -> float:
    """About the memory of a step whose higher order this is."""
    return 200.0 * grid.total_cells * (math.comb(order + 2, 2) + 3 * order) ** 2 + _dofs(grid, order) * (
        2000 + 150 * count
    )


def _first_order(grid: Grid, tol: float, count: int, max_dofs: int | None) -> int:
    """The lower of the two orders: what suits the tolerance, or the most that a fine first mesh allows."""
    order = 4 + (tol < 1e-4) + (tol < 1e-8)
    while order > 2 and _dofs(grid, order + 2) > min(max_dofs or math.inf, _FIRST_DOFS):
        order -= 1
    if _dofs(grid, order + 2) > (max_dofs or math.inf):
        raise InputError(
            f"max_dofs is {max_dofs}, but an error estimate on the first mesh takes {_dofs(grid, order + 2)} "
            "dofs. Raise max_dofs, or use a coarser mesh."
        )
    cure = 'Use a coarser mesh, or method = "direct" without tol.'
    require_memory(grid.comm, _bytes(grid, order + 2, count), "An error estimate on the first mesh", cure)
    return order


@algorithm
def adaptive_plate(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    tol: float = DEFAULT_TOL,
    near: float | None = None,
    interval: tuple[float, float] | None = None,
    element: str | None = None,
    refinements: int = 0,
    max_dofs: int | None = None,
) -> Spectrum:
    """A plate's eigenvalues within `tol` of the exact ones. The arguments are those of `fem_eig.solve`."""
    choose_element(problem, element, None)
    wanted, memory = Wanted(count, near, interval), 0.6 * available_bytes(problem.domain.comm)
    with phase("mesh"):
        operator, saw_everything = first_plate(problem, wanted, tol, refinements, max_dofs or math.inf)
    first, order = operator.grid, _first_order(operator.grid, tol, count, max_dofs)
    best, stalled = None, 0
    cause = None if saw_everything else UNSEEN_FEATURES
    try:
        for number in itertools.count(1):
            step = plate_step(operator, order, wanted, tol, best.modes if best else None)
            stalled = 0 if best is None or step.excess < 0.8 * best.excess else stalled + 1
            if best is None or step.excess < 2 * best.excess:
                best = step
            space, values, errors = step.modes.space, step.modes.values, step.errors.totals
            record(order, space.dofs, 0, values[step.chosen].tolist(), errors=errors[step.chosen].tolist())
            if step.excess <= 1:
                break
            floor = step.errors.geometry
            if (floor > 0.8 * step.allowed).any() and (errors <= np.maximum(2 * floor, step.allowed)).all():
                raise Stop("rounding errors, or the fit of curved sides, allow no more digits")
            reached = min(step.excess * tol, 1)
            report(f"{space.dofs} dofs: estimated error {reached:.1e}", math.log(reached) / math.log(tol))
            grid = refined_plate(step, first)
            if stalled >= _PATIENCE or number == _MOST_STEPS or grid.total_cells == operator.grid.total_cells:
                raise Stop(
                    "refinement has stopped reducing the error; a corner or a coefficient is too singular"
                )
            if _dofs(grid, order + 2) > (max_dofs or math.inf):
                raise Stop(OUT_OF_DOFS.format(max_dofs))
            if _bytes(grid, order + 2, len(values)) > memory:
                raise MemoryError
            operator = operator.on(grid)
    except (*CUT_SHORT, ArithmeticError) as error:
        if best is None:
            raise
        is_rounding = isinstance(error, SolverError | ArithmeticError)
        cause = "rounding errors allow no smaller cells" if is_rounding else cause_of(error)
    assert best is not None
    errors, reason = best.errors.totals[best.chosen], shortfall(cause, best.excess, tol)
    return window_spectrum(best.modes, 0, best.chosen, "direct", errors=errors, reason=reason)

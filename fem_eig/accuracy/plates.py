"""Plates to a tolerance: two high orders on one mesh, which is graded until they agree."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fem_eig.accuracy.first_mesh import Fitter
from fem_eig.accuracy.plate_errors import PlateErrors, plate_errors, refuse_blunt_hinges
from fem_eig.algebra.counting import count_below, definite_shift
from fem_eig.algebra.eigensolvers import finite_eigenvalues
from fem_eig.algebra.solvers import SolverError
from fem_eig.algebra.subspace import subspace_iteration
from fem_eig.discretisation.bending import BendingSpace
from fem_eig.discretisation.elements import choose_element
from fem_eig.errors import InputError
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import bisect, rebalance, refine_uniformly, shrink_towards
from fem_eig.methods.direct import direct_modes
from fem_eig.methods.modes import Modes, algorithm, guards_for
from fem_eig.methods.sharpening import sharpened
from fem_eig.methods.windows import Wanted, window_spectrum
from fem_eig.options import DEFAULT_COUNT, DEFAULT_TOL
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import available_bytes, require_memory
from fem_eig.runtime.parallel import Array, anywhere, everyones, largest, total
from fem_eig.runtime.progress import phase, record, report
from fem_eig.spectrum import Spectrum

_FIRST_CELLS = 32
_CELLS_PER_MODE = 4
_FIRST_DOFS = 100_000
_RIGID_MOTIONS = 3
_MOST_STEPS = 40
_PATIENCE = 4
"""Steps without progress before giving up."""
_LAYER = 0.35
"""The ratio of each layer's size to the last one's, towards a corner."""
_USUAL_EXPONENT = 0.6
_CAUSES: dict[type[BaseException], str] = {
    KeyboardInterrupt: "interrupted",
    MemoryError: "the available memory ended first",
    SolverError: "rounding errors allow no smaller cells",
    ArithmeticError: "rounding errors allow no smaller cells",
}


@dataclass
class _Step:
    """The lower order's modes, from the lowest on, and how good they are."""

    modes: Modes
    errors: PlateErrors
    chosen: slice
    allowed: Array
    """Infinite for the modes that do not matter."""

    @property
    def excess(self) -> float:
        return float((self.errors.totals / self.allowed).max())


def _dofs(grid: Grid, order: int) -> int:
    counts = [grid.index_map(dim).size_global for dim in range(3)]
    return counts[0] + (2 * order - 1) * counts[1] + math.comb(order - 1, 2) * counts[2]


def _bytes(grid: Grid, order: int, count: int) -> float:
    """About the memory of a step whose higher order this is."""
    return 200.0 * grid.total_cells * (math.comb(order + 2, 2) + 3 * order) ** 2 + _dofs(grid, order) * (
        2000 + 150 * count
    )


def _first_operator(
    problem: Problem, wanted: Wanted, tol: float, refinements: int, most: float
) -> tuple[Operator, bool]:
    """The problem on a mesh that can hold the modes, and whether it shows all of the coefficients."""
    misfit = max(tol / 1000, 1e-13)
    lengths = np.ptp(problem.domain.bounds, axis=1)
    for_strips = min(4 * lengths.max() / lengths.min(), 2000)
    cells = min(max(_FIRST_CELLS, _CELLS_PER_MODE * wanted.count, for_strips), most / 40)
    operator = Operator(problem, problem.domain.grid(int(cells), misfit))
    assert operator.survey is not None
    refuse_blunt_hinges(operator)
    fitter = Fitter(operator, tol, misfit, int(min(most / 100, 1e4)))
    first = grid = refine_uniformly(fitter.fitted(operator.grid), refinements)
    modes = wanted.count
    if (top := wanted.interval[1] if wanted.interval else wanted.near) is not None:
        with np.errstate(over="ignore"):  # Weyl's law; for a plate, the survey gives squared wavenumbers.
            below = total(grid.comm, operator.grid.volumes @ operator.survey.wavenumbers(top)) / (4 * np.pi)
        modes += int(min(float(below), 1e30))
    cure = "Ask for fewer modes, or check the units of near or interval."
    require_memory(grid.comm, 2e4 * modes**2, f"Finding the {modes:.3g} lowest modes", cure)
    while grid.total_cells < min(max(_FIRST_CELLS / 4, _CELLS_PER_MODE * modes / 2), most / 40):
        grid = rebalance(bisect(grid, np.ones(grid.num_cells, bool))).forget_between(first)
    return operator.on(grid), fitter.saw_everything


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


def _modes(space: BendingSpace, count: int, last: Modes | None) -> Modes:
    """With guards. A shift well below the last values found keeps clear of rounding on tiny cells."""
    if last is not None:
        pencil, spread = space.pencil, max(np.ptp(last.values), 1e-3 * (last.values[0] - last.shift))
        with phase("direct"):
            shift, solver = definite_shift(pencil, last.values[0] - spread / 10, spread)
            carried = min(count + guards_for(count), finite_eigenvalues(pencil))
            if pairs := subspace_iteration(pencil, carried, shift, solver):
                return sharpened(Modes(space, *pairs, shift), solver)
    return direct_modes(space, count)


def _step(operator: Operator, order: int, wanted: Wanted, tol: float, last: Modes | None) -> _Step:
    lower, higher = BendingSpace(operator, order), BendingSpace(operator, order + 2)
    count = wanted.count
    if wanted.interval is not None:
        count = count_below(lower.pencil, wanted.interval[1]) + 1
    elif wanted.near is not None:
        count += count_below(lower.pencil, wanted.near)
    count = max(count, min(_RIGID_MOTIONS + 1, finite_eigenvalues(lower.pencil)))
    low = _modes(lower, count, last)
    low, last = low.lowest(count), low
    high = _modes(higher, count, last)
    # The lower order's last mode may be any mixture of its cluster, so all of that is needed.
    while high.values[-1] - high.values[count - 1] < 0.02 * (high.values[-1] - high.values[0]) or (
        np.abs(high.values).max() < 1e-6 * abs(high.shift)
    ):
        if len(high.values) == finite_eigenvalues(higher.pencil):
            break
        high = _modes(higher, len(high.values) + 3, last)
    errors, sizes = plate_errors(low, high), np.abs(high.values)
    is_zero = sizes < 1e-9 * sizes.max()
    is_zero[:count] &= np.abs(low.values) <= errors.totals
    allowed = tol * np.where(is_zero[:count], sizes[~is_zero].min(), np.abs(low.values))
    chosen = wanted.among(low.values, errors.totals)
    # A value that is not wanted need only be known well enough to tell so.
    clearances = wanted.clearances(low.values) if not wanted.is_lowest else np.full(count, np.inf)
    clearances[chosen] = 0
    return _Step(low, errors, chosen, np.maximum(allowed, clearances / 10))


def _least_sizes(modes: Modes) -> Array:
    """Per cell, the size at which rounding takes over, in the coordinates or in the stiffness."""
    space = modes.space
    assert isinstance(space, BendingSpace)
    squares = (space.cell_values(space.dof_values(modes.vectors))[:, :3] ** 2).max(axis=2).min(axis=1)
    stiffness = space.weights("diffusion", slice(None)).sum(axis=1) / space.grid.volumes
    noise = 10 * np.finfo(float).eps * (space.order + 2) ** 7 * stiffness * squares
    extent = np.abs(space.operator.problem.domain.bounds).max()
    return np.maximum(np.sqrt(noise / (0.1 * (modes.values[-1] - modes.shift))), 1e-12 * extent)


@phase("mesh")
def _refined(step: _Step, first: Grid) -> Grid:
    """Layers towards the corners that need them, and bisection wherever else a cell has over its share."""
    grid, errors = step.modes.space.grid, step.errors
    excesses = np.where(errors.totals > step.allowed, errors.totals / step.allowed, 0)
    shares = errors.by_cell * excesses / total(grid.comm, errors.by_cell.sum(axis=0)).clip(1e-300)
    loads, modes = shares.max(axis=1), shares.argmax(axis=1)
    room = np.log(_least_sizes(step.modes) / grid.diameters) / math.log(_LAYER)
    # Other cells need not be made much better than those that cannot be made smaller.
    stuck, loads = float(total(grid.comm, loads[room < 1].sum())), np.where(room < 1, 0, loads)
    if stuck > max(1, 3 * float(total(grid.comm, loads.sum()))):
        raise FloatingPointError
    marked = loads > max(max(0.7 - stuck, stuck / 4) / grid.total_cells, 1e-4 * largest(grid.comm, loads))
    corners = errors.singular[np.arange(grid.num_cells), :, modes] & marked[:, None]
    cell, vertex = np.nonzero(corners)
    # Each corner gets a few layers more than its share asks for, since a layer costs little.
    exponents = errors.exponents[cell, vertex].clip(max=_USUAL_EXPONENT)
    layers = np.ceil(np.log(50 * loads[cell]) / (-2 * exponents * math.log(_LAYER))).clip(1, 8)
    points, layers = (
        everyones(grid.comm, each) for each in (grid.corners()[corners], np.minimum(layers, room[cell]))
    )
    marked &= ~corners.any(axis=1)
    if anywhere(grid.comm, marked):
        grid = bisect(grid, marked, marked & (loads > 30 / grid.total_cells)).forget_between(first)
    for layer in range(1, int(layers.max(initial=0)) + 1):
        distances = KDTree(points[layers >= layer]).query(grid.corners())[0]
        grid = shrink_towards(grid, distances < 1e-3 * grid.diameters[:, None], _LAYER).forget_between(first)
    return rebalance(grid).forget_between(first)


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
        operator, saw_everything = _first_operator(problem, wanted, tol, refinements, max_dofs or math.inf)
    first, order = operator.grid, _first_order(operator.grid, tol, count, max_dofs)
    best, stalled = None, 0
    reason = "refinement has stopped reducing the error; a corner or a coefficient is too singular"
    try:
        for _ in range(_MOST_STEPS):
            step = _step(operator, order, wanted, tol, best.modes if best else None)
            stalled = 0 if best is None or step.excess < 0.8 * best.excess else stalled + 1
            if best is None or step.excess < 2 * best.excess:
                best = step
            space, values, errors = step.modes.space, step.modes.values, step.errors.totals
            record(order, space.dofs, 0, values[step.chosen].tolist(), errors=errors[step.chosen].tolist())
            if step.excess <= 1:
                reason = "" if saw_everything else "a coefficient has features too narrow to resolve"
                break
            floor = step.errors.geometry
            if (floor > 0.8 * step.allowed).any() and (errors <= np.maximum(2 * floor, step.allowed)).all():
                reason = "rounding errors, or the fit of curved sides, allow no more digits"
                break
            reached = min(step.excess * tol, 1)
            report(f"{space.dofs} dofs: estimated error {reached:.1e}", math.log(reached) / math.log(tol))
            grid = _refined(step, first)
            if stalled >= _PATIENCE or grid.total_cells == operator.grid.total_cells:
                break
            if _dofs(grid, order + 2) > (max_dofs or math.inf):
                reason = f"the budget of max_dofs = {max_dofs} ended first"
                break
            if _bytes(grid, order + 2, len(values)) > memory:
                raise MemoryError
            operator = operator.on(grid)
    except tuple(_CAUSES) as error:
        if best is None:
            raise
        reason = next(cause for kind, cause in _CAUSES.items() if isinstance(error, kind))
    assert best is not None
    if reason:
        reason += f"; the estimated relative error is {best.excess * tol:.1e}, for tol = {tol:g}"
    errors = best.errors.totals[best.chosen]
    return window_spectrum(best.modes, 0, best.chosen, "direct", errors=errors, reason=reason or None)

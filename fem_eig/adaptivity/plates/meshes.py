"""A plate's first mesh, and each next one."""

import math

import numpy as np
from scipy.spatial import KDTree

from fem_eig.adaptivity.first_mesh import Fitter
from fem_eig.adaptivity.plates.estimate import refuse_blunt_hinges
from fem_eig.adaptivity.plates.stepping import PlateStep
from fem_eig.discretisation.bending import BendingSpace
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import bisect, rebalance, refine_uniformly, shrink_towards
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, allgather, allreduce, global_any, global_max
from fem_eig.runtime.progress import phase

_FIRST_CELLS = 32
_CELLS_PER_MODE = 4
_LAYER = 0.35
"""The ratio of each layer's size to the last one's, towards a corner."""
_USUAL_EXPONENT = 0.6


def first_plate(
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
            below = allreduce(grid.comm, operator.grid.volumes @ operator.survey.wavenumbers(top)) / (
                4 * np.pi
            )
        modes += int(min(float(below), 1e30))
    cure = "Ask for fewer modes, or check the units of near or interval."
    require_memory(grid.comm, 2e4 * modes**2, f"Finding the {modes:.3g} lowest modes", cure)
    while grid.total_cells < min(max(_FIRST_CELLS / 4, _CELLS_PER_MODE * modes / 2), most / 40):
        grid = rebalance(bisect(grid, np.ones(grid.num_cells, bool))).forget_between(first)
    return operator.on(grid), fitter.saw_everything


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
def refined_plate(step: PlateStep, first: Grid) -> Grid:
    """Layers towards the corners that need them, and bisection wherever else a cell has over its share."""
    grid, errors = step.modes.space.grid, step.errors
    excesses = np.where(errors.totals > step.allowed, errors.totals / step.allowed, 0)
    shares = errors.by_cell * excesses / allreduce(grid.comm, errors.by_cell.sum(axis=0)).clip(1e-300)
    loads, modes = shares.max(axis=1), shares.argmax(axis=1)
    room = np.log(_least_sizes(step.modes) / grid.diameters) / math.log(_LAYER)
    # Other cells need not be made much better than those that cannot be made smaller.
    stuck, loads = float(allreduce(grid.comm, loads[room < 1].sum())), np.where(room < 1, 0, loads)
    if stuck > max(1, 3 * float(allreduce(grid.comm, loads.sum()))):
        raise FloatingPointError
    marked = loads > max(max(0.7 - stuck, stuck / 4) / grid.total_cells, 1e-4 * global_max(grid.comm, loads))
    corners = errors.singular[np.arange(grid.num_cells), :, modes] & marked[:, None]
    cell, vertex = np.nonzero(corners)
    # Each corner gets a few layers more than its share asks for, since a layer costs little.
    exponents = errors.exponents[cell, vertex].clip(max=_USUAL_EXPONENT)
    layers = np.ceil(np.log(50 * loads[cell]) / (-2 * exponents * math.log(_LAYER))).clip(1, 8)
    points, layers = (
        allgather(grid.comm, each) for each in (grid.corners()[corners], np.minimum(layers, room[cell]))
    )
    marked &= ~corners.any(axis=1)
    if global_any(grid.comm, marked):
        grid = bisect(grid, marked, marked & (loads > 30 / grid.total_cells)).forget_between(first)
    for layer in range(1, int(layers.max(initial=0)) + 1):
        distances = KDTree(points[layers >= layer]).query(grid.corners())[0]
        grid = shrink_towards(grid, distances < 1e-3 * grid.diameters[:, None], _LAYER).forget_between(first)
    return rebalance(grid).forget_between(first)

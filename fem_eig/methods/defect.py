"""The local defect correction of Lin, Cao and Liu (2021), schemes 1 and 2.

After a two-grid step, each level refines a smaller region around the singular points, solves
a(e, v) = lambda b(u, v) - a(u, v) there with e = 0 on its boundary, and takes the Rayleigh quotient of u + e.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.regions import RegionSolver
from fem_eig.algebra.solvers import exact_kind
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.space import Space, require_room
from fem_eig.discretisation.subdomains import inside
from fem_eig.discretisation.transfer import prolongation
from fem_eig.errors import InputWarning, integer, real
from fem_eig.geometry.neighbourhoods import cells_at, checked_points, reach, refined_around
from fem_eig.methods.steps.coarse import coarse_start
from fem_eig.methods.steps.entry import algorithm, create_spectrum
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.nested import prolong, run_scheme
from fem_eig.methods.steps.repetition import Outcome, corrected, iterate, lobpcg_step
from fem_eig.methods.steps.stopping import allowance
from fem_eig.methods.two_grid import correct_on_fine_grid
from fem_eig.options import DEFAULT_COUNT, switch
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, allgather, global_any, warn
from fem_eig.runtime.progress import phase, report
from fem_eig.spectrum import Spectrum

_MOST_LEVELS = 30
"""Beyond this, cells near a point away from the origin are lost in rounding."""


def _singular_points(operator: Operator) -> Array:
    """(point, gdim): where a plane problem's modes have unbounded slopes; or else the origin, if inside."""
    grid = operator.grid
    if grid.tdim == 2 and operator.terms is not None:
        # Curved cells meet at slightly more than a straight angle even where the boundary is smooth.
        corners = allgather(grid.comm, grid.corners()[operator.singularities.at_vertices < 0.95])
        if len(corners):
            return np.unique(corners, axis=0)
    origin = np.zeros((1, grid.gdim))
    return origin if global_any(grid.comm, cells_at(grid, origin)) else origin[:0]


@phase("local set-up")
def _region_solver(space: Space, cells: Array, shift: float) -> RegionSolver:
    """The exact solve with A - shift B on the flagged cells, with zero values on their boundary."""
    K = space.pencil.shifted(shift)
    return RegionSolver(K, inside(space, cells), exact_kind(K, space.grid.tdim), "local")


@phase("local solves")
def _correct_in_turn(K: Mat, regions: list[tuple[Mat, Mat, RegionSolver]], R: Array, E: Array) -> None:
    """Fill E by a multiplicative Schwarz sweep over the regions, for the residuals R.

    Each region has its prolongation to the final space, the transpose, and its solver. The whole mesh comes
    first, so that what the small regions found in the sweep before spreads outwards.
    """
    E[:] = 0
    for P, restriction, solver in regions:
        E += blocks.product(P, solver(blocks.product(restriction, blocks.remainder(R, K, E))))


@algorithm
def defect(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    degree: int = 2,
    coarse_degree: int = 1,
    refinements: int = 0,
    sweeps: int | None = None,
    points: Sequence[Sequence[float]] | None = None,
    levels: int = 4,
    shifted: bool = False,
    shift: float | None = None,
) -> Spectrum:
    """Scheme 2: the two-grid scheme, then corrections on ever smaller regions with ever smaller cells.

    Region i reaches 1/2^i of the way from the singular points to the far end of the domain, along
    each axis. `sweeps=1` is the scheme as published; further sweeps go through all regions again.
    The arguments not listed are those of `fem_eig.solve`.

    Args:
        points: The singular points. Default: in 2-D those found, such as re-entrant corners;
            or else the origin.
        levels: How many regions. 1 is scheme 1.
        shifted: Step 2 by shifted inverse iteration, as in the paper's tables, and not as in its text.
        shift: The solves use a - shift b; the paper's mu is -shift. It is chosen from the coarse
            values if left out, and lowered if it is not below the spectrum.
    """
    levels, shifted = integer("levels", levels, most=_MOST_LEVELS), switch("shifted", shifted)
    shift = None if shift is None else real("shift", shift)
    coarse, refinements = coarse_start(problem, count, degree, coarse_degree, refinements)
    grid = coarse.space.grid
    centres = _singular_points(coarse.space.operator) if points is None else checked_points(grid, points)
    if not len(centres):
        message = "The domain holds neither a re-entrant corner nor the origin, so no region is refined."
        warn(grid.comm, f"{message} Give points to fem_eig.methods.defect.", InputWarning)
        levels = 0
    allowed = allowance(coarse, degree, refinements + min(levels, 2))

    def scheme(start: Modes) -> Outcome:
        modes = correct_on_fine_grid(start, coarse, count, degree, refinements, shifted, 1).modes
        middle, radius, regions = modes.space, reach(grid, centres), []
        for level in range(1, levels + 1):
            report(f"region {level} of {levels}")
            operator = modes.space.operator
            with phase("mesh"):
                finer, cells = refined_around(operator.grid, centres, radius / 2**level, operator.wrap)
            require_room(finer, degree, count)
            space = Space(operator.on(finer), degree)
            regions.append((space, solver := _region_solver(space, cells, start.shift)))
            modes = corrected(prolong(modes, prolongation(modes.space, space), space), solver)
            modes.record(count, 1)
        if sweeps == 1:
            return Outcome(modes, 1, np.full(len(modes.values), np.inf), False)

        regions.insert(0, (middle, _region_solver(middle, np.ones(middle.grid.num_cells, bool), start.shift)))
        transfers = [(prolongation(space, modes.space), solver) for space, solver in regions]
        solves = [(P, P.transpose(PETSc.Mat()), solver) for P, solver in transfers]
        K = modes.space.pencil.shifted(start.shift)
        step, modes = lobpcg_step(
            modes.space, modes.vectors, start.shift, functools.partial(_correct_in_turn, K, solves)
        )
        outcome = iterate(step, modes, count, allowed, sweeps and sweeps - 1)
        outcome.modes.record(count, outcome.sweeps + 1)
        return dataclasses.replace(outcome, sweeps=outcome.sweeps + 1)

    modes, reason = run_scheme(scheme, coarse, count, allowed, sweeps, shift)
    return create_spectrum(modes, count, "defect", reason=reason)

"""The local and parallel scheme of Dai, Shen and Zhou (2008): algorithms A, B and C, and C repeated."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.lib.stride_tricks import sliding_window_view

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import ShiftTooHigh, rayleigh_ritz, residuals
from fem_eig.algebra.solvers import OverlappingSolver, RegionSolver, exact_kind, pencil_factor_cost
from fem_eig.discretisation.space import Space, require_room
from fem_eig.discretisation.subdomains import Cover, Partition, Region, cells_in, inside, partition
from fem_eig.discretisation.transfer import interpolate, prolongation
from fem_eig.errors import InputError, SolverError, integer
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.completeness import clear_of_the_rest, count_is_confirmed
from fem_eig.methods.correction import Outcome, Sweeper, can_factorise, good_shift, one_pass
from fem_eig.methods.direct import direct_modes
from fem_eig.methods.modes import (
    Modes,
    algorithm,
    coarse_modes,
    first_operator,
    spectrum_of,
    with_fixed_signs,
)
from fem_eig.methods.start import inherited_operator
from fem_eig.options import DEFAULT_COUNT
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.problem.sampling import discontinuous_space
from fem_eig.runtime.exchange import look_up
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase
from fem_eig.spectrum import Spectrum

SHARE = 0.07
"""The part of the space's own error that may be left to the iteration; the promise is 0.1."""

_GAP = 0.15
"""Guards are carried up to the first coarse value that is this much above the wanted ones."""


def coarse_start(
    problem: Problem,
    count: int,
    degree: int,
    coarse_degree: int,
    refinements: int,
    start: Operator | None = None,
) -> tuple[Modes, int]:
    """The coarse eigenpairs, and the refinements left: a mesh with too few unknowns uses some up."""
    if coarse_degree > degree:
        raise InputError(f"coarse_degree ({coarse_degree}) must not exceed degree ({degree}).")
    operator = start or first_operator(problem, degree, refinements)
    require_room(operator.grid, degree, count, refinements)
    with phase("mesh"):
        while refinements and Space(operator, degree).size < 2 * count:
            operator, refinements = operator.on(refine_uniformly(operator.grid)), refinements - 1
    return coarse_modes(operator, count, coarse_degree, degree), refinements


def two_spaces(
    problem: Problem,
    count: int,
    degree: int,
    coarse_degree: int,
    refinements: int,
    start: Operator | None = None,
) -> tuple[Modes, Space]:
    """The coarse eigenpairs, and the space to correct them in."""
    coarse, refinements = coarse_start(problem, count, degree, coarse_degree, refinements, start)
    operator = coarse.space.operator
    with phase("mesh"):
        return coarse, Space(operator.on(refine_uniformly(operator.grid, refinements)), degree)


def least_errors(coarse: Modes, values: Array, degree: int, refinements: int) -> Array:
    """An estimate of the fine space's own eigenvalue errors, from how far the values have fallen.

    A wave of number k has the relative error c_p (k h)^(2p) at degree p (Ainsworth 2004). The fall
    from the coarse value gives k h. Uneven meshes, higher dimensions and singularities only add.
    """

    def constant(p: int) -> float:
        return (math.factorial(p) / math.factorial(2 * p)) ** 2 / (2 * p + 1)

    survey = coarse.space.operator.survey
    floor = min(coarse.shift if survey is None or not survey.floor_holds else survey.floor, values[0])
    heights = np.maximum(values - floor, 1e-6 * (values[-1] - coarse.shift))
    falls = np.clip((coarse.values[: len(values)] - values) / heights, 0, 0.1)
    # Close modes may have changed places, so each takes the mildest fall among its neighbours.
    rates = np.where(heights > 1e-3 * heights[-1], falls / heights, np.inf)
    falls = np.minimum(falls, sliding_window_view(np.pad(rates, 2, "edge"), 5).min(axis=1) * heights)
    turn_squared = (falls / constant(coarse.space.degree)) ** (1 / coarse.space.degree) / 4**refinements
    return heights * np.minimum(constant(degree) * turn_squared**degree, falls)


def with_guards(coarse: Modes, count: int) -> Modes:
    """The wanted modes, and those close enough above to slow them or to overtake them."""
    values = coarse.values
    reach = values[count - 1] + _GAP * (values[count - 1] - coarse.shift)
    return coarse.lowest(int(np.count_nonzero(values <= reach)))


def correct_once(start: Modes, fine: Space, parts: Partition) -> Modes:
    """Steps 2 to 4 of algorithm C; on several modes, step 4 is Rayleigh-Ritz."""
    X = blocks.product(prolongation(start.space, fine), start.vectors)
    shift = start.shift
    while True:
        corrected = X + one_pass(fine, parts, shift)(residuals(fine.pencil, start.values, X))
        try:
            return Modes(fine, *rayleigh_ritz(fine.pencil, corrected, shift), shift)
        except ShiftTooHigh:
            shift -= 3 * (start.values[-1] - shift)


def correct_repeatedly(
    coarse: Modes, fine: Space, parts: Partition, count: int, sweeps: int | None, earlier: list[Any]
) -> tuple[Modes, int, str | None]:
    """Sweep until the fine space's accuracy is reached. Returns the sweeps, and any doubt left.

    `earlier` are modes of a similar problem, which may be better than the coarse ones.
    """
    refinements = round(math.log2(fine.grid.total_cells / coarse.space.grid.total_cells) / fine.grid.tdim)
    start = with_guards(coarse, count)

    def allowed(values: Array) -> Array:
        return SHARE * least_errors(coarse, values, fine.degree, refinements)

    sweeper = Sweeper(fine, parts, good_shift(coarse.values, coarse.shift), coarse)
    sweeper.prolongation = prolongation(coarse.space, fine)
    X = blocks.product(sweeper.prolongation, start.vectors)
    if earlier:
        with contextlib.suppress(ShiftTooHigh):
            X = rayleigh_ritz(fine.pencil, np.hstack([X, interpolate(earlier, fine)]), coarse.shift)[1][
                :, : X.shape[1]
            ]
    try:
        outcome = sweeper.run(X, count, allowed, sweeps)
    except SolverError:
        return direct_modes(fine, count, factorise=True), 0, None
    modes = outcome.modes
    if sweeps is not None:
        return modes, sweeps, None
    del sweeper
    return completed(coarse, outcome, count, allowed)


def completed(
    coarse: Modes, outcome: Outcome, count: int, allowed: Callable[[Array], Array]
) -> tuple[Modes, int, str | None]:
    """The outcome's modes, or SLEPc's if they miss one or stalled; its sweeps; and any doubt left."""
    modes, fine = outcome.modes, outcome.modes.space
    is_cheap = pencil_factor_cost(fine.pencil)[0] < 0.1
    if outcome.converged and not is_cheap and clear_of_the_rest(coarse, modes, count):
        return modes, outcome.sweeps, None
    if not can_factorise(fine):
        doubt = "the mesh is too coarse to rule out a missed eigenvalue, and too large to count them"
        return modes, outcome.sweeps, doubt if outcome.converged else "the sweeps stalled"
    if not (outcome.converged and count_is_confirmed(modes, count, 2 * allowed(modes.values))):
        modes = direct_modes(fine, count, factorise=True)
    return modes, outcome.sweeps, None


@algorithm
def local(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    degree: int = 2,
    coarse_degree: int = 1,
    refinements: int = 0,
    subdomains: int | Sequence[Region] | None = None,
    sweeps: int | None = None,
    start: Spectrum | None = None,
) -> Spectrum:
    """Algorithm C, repeated until the values are as good as the final space's own.

    The arguments are those of `fem_eig.solve`. `sweeps=1` is algorithm C exactly.
    """
    inherited = inherited_operator(problem, start)
    earlier = start.functions + start._guards if start is not None and inherited else []
    coarse, fine = two_spaces(
        problem, count, degree, coarse_degree, 0 if inherited else refinements, inherited
    )
    if (coarse.space.degree, coarse.space.grid) == (fine.degree, fine.grid):
        return spectrum_of(direct_modes(coarse.space, count) if coarse.cycle else coarse, count, "local")
    reason = None
    if sweeps == 1:
        parts = partition(coarse.space.operator, subdomains).on(fine.grid)
        modes, done = correct_once(with_guards(coarse, count), fine, parts), 1
    else:
        parts = partition(fine.operator, subdomains)
        modes, done, reason = correct_repeatedly(coarse, fine, parts, count, sweeps, earlier)
    modes.record(count, done)
    return spectrum_of(modes, count, "local", parts, reason=reason)


def _start(problem: Problem, count: int, degree: int, coarse_degree: int) -> tuple[Operator, Modes, Array]:
    """The coarse modes as vectors of the fine space, and their residuals there."""
    coarse, fine = two_spaces(problem, count, degree, coarse_degree, 0)
    X = with_fixed_signs(fine, blocks.product(prolongation(coarse.space, fine), coarse.vectors[:, :count]))
    start = Modes(fine, coarse.values[:count], X, coarse.shift)
    return fine.operator, start, residuals(fine.pencil, start.values, X)


@algorithm
def algorithm_a(
    problem: Problem, region: Region, count: int = 1, *, degree: int = 2, coarse_degree: int = 1
) -> Spectrum:
    """Algorithm A: correct the coarse modes in one region.

    The functions have the accuracy of `degree` well inside the region, and equal the coarse modes
    outside it. As in the paper they are not normalised again, and the values stay the coarse ones.

    Args:
        region: A condition such as "x < 2", a region's name, or a marker function of x[3, n].
    """
    operator, start, R = _start(problem, count, degree, coarse_degree)
    fine, cells = start.space, cells_in(operator, region)
    K = fine.pencil.shifted(start.shift)
    corrected = start.vectors + RegionSolver(K, inside(fine, cells), exact_kind(K, fine.grid.tdim), "local")(
        R
    )
    start.record(count, 1)
    parts = Partition(fine.grid, (~cells).astype(int), 2, np.zeros_like(cells))
    return spectrum_of(start, count, "algorithm A", parts, functions=fine.functions(corrected))


@algorithm
def algorithm_b(
    problem: Problem,
    subdomains: int | Sequence[Region] | None = None,
    count: int = 1,
    *,
    overlap: int = 2,
    degree: int = 2,
    coarse_degree: int = 1,
) -> Spectrum:
    """Algorithm B: correct in overlapping regions, and keep each correction on its own subdomain.

    The functions are discontinuous and not normalised again, and the values stay the coarse ones.

    Args:
        subdomains: How many, or a list of regions that partition the domain.
        overlap: The layers of cells added to each. The theorem needs their width to stay fixed.
    """
    operator, start, R = _start(problem, count, degree, coarse_degree)
    fine, parts = start.space, partition(operator, subdomains)
    first, unknowns = Cover.of(parts).enlarged(integer("overlap", overlap)).unknowns(fine)
    K = fine.pencil.shifted(start.shift)
    solver = OverlappingSolver(K, unknowns, exact_kind(K, fine.grid.tdim), "local")

    V = discontinuous_space(fine.grid, degree)
    functions = [fem.Function(V) for _ in range(count)]
    wanted = parts.labels[:, None] * fine.size + fine.numbering[fine.cell_dofs]
    held = np.concatenate(
        [np.zeros(0, int), *((first + j) * fine.size + each.astype(int) for j, each in enumerate(unknowns))]
    )
    free = fine.numbering[fine.cell_dofs] >= 0
    values = fine.cell_values(fine.dof_values(start.vectors))
    values[free] += look_up(fine.comm, wanted[free], held, solver(R))
    for function, piece in zip(functions, np.moveaxis(values, 2, 0)):
        function.x.array[V.dofmap.list[: fine.grid.num_cells]] = piece
        function.x.scatter_forward()
    start.record(count, 1)
    parts.strip[:] = False
    return spectrum_of(start, count, "algorithm B", parts, functions=functions)


@algorithm
def algorithm_c(
    problem: Problem,
    subdomains: int | Sequence[Region] | None = None,
    count: int = 1,
    *,
    strip: int | Region = 1,
    degree: int = 2,
    coarse_degree: int = 1,
    refinements: int = 0,
) -> Spectrum:
    """Algorithm C: correct in disjoint subdomains, join them by a solve on a strip, take the quotient.

    Args:
        subdomains: How many, or a list of regions that partition the domain.
        strip: Its layers of cells on each side of the interfaces, or its region.
    """
    coarse, fine = two_spaces(problem, count, degree, coarse_degree, refinements)
    operator = coarse.space.operator
    if isinstance(strip, str) or callable(strip):
        parts = dataclasses.replace(partition(operator, subdomains), strip=cells_in(operator, strip))
    else:
        parts = partition(operator, subdomains, integer("strip", strip))
    parts = parts.on(fine.grid)
    modes = correct_once(with_guards(coarse, count), fine, parts)
    modes.record(count, 1)
    return spectrum_of(modes, count, "algorithm C", parts)

"""Algorithms A, B and C of Dai, Shen and Zhou (2008), as published."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fem_eig.algebra import blocks
from fem_eig.algebra.regions import OverlappingSolver, RegionSolver
from fem_eig.algebra.ritz import ShiftTooHigh, rayleigh_ritz, residuals
from fem_eig.algebra.solvers import exact_kind
from fem_eig.coefficients.sampling import discontinuous_space
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Cover, Partition, Region, cells_in, inside, partition
from fem_eig.discretisation.transfer import prolongation
from fem_eig.errors import integer
from fem_eig.methods.steps.coarse import two_spaces, with_guards
from fem_eig.methods.steps.correction import one_pass
from fem_eig.methods.steps.entry import algorithm, create_spectrum, fix_signs
from fem_eig.methods.steps.modes import Modes
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.exchange import look_up
from fem_eig.runtime.parallel import Array
from fem_eig.spectrum import Spectrum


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


def _start(problem: Problem, count: int, degree: int, coarse_degree: int) -> tuple[Operator, Modes, Array]:
    """The coarse modes as vectors of the fine space, and their residuals there."""
    coarse, fine = two_spaces(problem, count, degree, coarse_degree, 0)
    X = fix_signs(fine, blocks.product(prolongation(coarse.space, fine), coarse.vectors[:, :count]))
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
    return create_spectrum(start, count, "algorithm A", parts, functions=fine.functions(corrected))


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
    return create_spectrum(start, count, "algorithm B", parts, functions=functions)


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
    return create_spectrum(modes, count, "algorithm C", parts)

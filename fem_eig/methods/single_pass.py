"""Algorithms A, B and C of Dai, Shen and Zhou (2008), as published."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import residuals
from fem_eig.algebra.shifts import with_definite_shift
from fem_eig.algebra.solvers import exact_kind
from fem_eig.coefficients.sampling import discontinuous_space
from fem_eig.discretisation.assembly import Assembler, require_finite
from fem_eig.discretisation.decomposition import assemble_subdomain, decompose
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomain_matrix import Subdomain
from fem_eig.discretisation.subdomains import Cover, Partition, Region, cells_in, partition
from fem_eig.discretisation.submesh import unrolled_dofs
from fem_eig.discretisation.summation import gather_on_cells
from fem_eig.discretisation.transfer import prolongation
from fem_eig.errors import integer
from fem_eig.methods.steps.coarse import two_spaces, with_guards
from fem_eig.methods.steps.correction import Correction, SubdomainSolver
from fem_eig.methods.steps.entry import algorithm, create_spectrum, fix_signs
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.repetition import corrected
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase, report
from fem_eig.spectrum import Spectrum

_FACTOR_SECONDS = 0.3
"""A and B exist to save memory, and the factors of a larger 3-D region would take more than all the rest."""


def correct_once(start: Modes, fine: Space, parts: Partition) -> Modes:
    """Take steps 2 to 4 of algorithm C. On several modes, step 4 is Rayleigh-Ritz. Collective.

    Args:
        start: The coarse modes.
        fine: A space that contains theirs.
        parts: The subdomains and the strip, on the fine grid.

    Returns:
        The corrected modes.
    """
    decomposition = decompose(fine, parts)
    X = blocks.product(prolongation(start.space, fine), start.vectors)

    def run(shift: float) -> Modes:
        return corrected(Modes(fine, start.values, X, shift), Correction(decomposition, shift))

    return with_definite_shift(run, start.shift, start.values)


def _prolong_coarse_modes(problem: Problem, count: int, degree: int, coarse_degree: int) -> Modes:
    """Step 1: return the coarse eigenpairs, as vectors of the fine space."""
    coarse, fine = two_spaces(problem, count, degree, coarse_degree, 0)
    X = blocks.product(prolongation(coarse.space, fine), fix_signs(coarse.space, coarse.vectors[:, :count]))
    return Modes(fine, coarse.values[:count], X, coarse.shift)


def _correct_in_region(start: Modes, assembler: Assembler, cells: Array) -> tuple[Subdomain, Array]:
    """Step 2 of algorithms A and B, which assembles nothing outside the region. Collective.

    Returns:
        The region, and the corrected modes on the rows of its closure.
    """
    region = assemble_subdomain(start.space, assembler, cells)
    require_finite(region.pencil)
    U = blocks.take_rows(start.vectors, region.rows)
    loads = residuals(region.pencil, start.values, U)[region.interior]
    with phase("local set-up"):
        K = region.pencil.shifted(start.shift)
        solver = SubdomainSolver(region, K, exact_kind(K, region.pencil.tdim, _FACTOR_SECONDS), "local")
    with phase("local solves"):
        U[region.interior] += solver.solve(loads)
    return region, U


def _with_coarse_values(start: Modes, functions: list[Any], method: str, parts: Partition) -> Spectrum:
    """Make the result of algorithm A or B, which correct the functions but not the values."""
    start.record(len(functions), 1)
    values_only = dataclasses.replace(start, vectors=start.vectors[:, :0])
    return create_spectrum(values_only, len(functions), method, parts, functions=functions)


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
    start = _prolong_coarse_modes(problem, count, degree, coarse_degree)
    fine = start.space
    cells = cells_in(fine.operator, region)
    subdomain, U = _correct_in_region(start, Assembler(fine.operator, fine.V), np.flatnonzero(cells))
    blocks.put_rows(start.vectors, subdomain.rows, U)
    parts = Partition(fine.grid, (~cells).astype(int), 2, np.zeros_like(cells))
    return _with_coarse_values(start, fine.functions(start.vectors), "algorithm A", parts)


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
    start = _prolong_coarse_modes(problem, count, degree, coarse_degree)
    fine = start.space
    parts, assembler = partition(fine.operator, subdomains), Assembler(fine.operator, fine.V)
    V = discontinuous_space(fine.grid, degree, fine.value_shape)
    functions = [fem.Function(V, dtype=fine.scalar_type) for _ in range(count)]
    for label, cells in Cover.of(parts).enlarged(integer("overlap", overlap)).cells():
        region, U = _correct_in_region(start, assembler, cells)
        is_home = parts.labels[cells] == label
        values = gather_on_cells(fine.comm, U, region.cell_unknowns[is_home])
        for function, piece in zip(functions, np.moveaxis(values, 2, 0)):
            function.x.array[unrolled_dofs(V, cells[is_home])] = piece
        report(f"subdomain {label + 1} of {parts.count}")
    for function in functions:
        function.x.scatter_forward()
    parts.strip[:] = False
    return _with_coarse_values(start, functions, "algorithm B", parts)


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

"""The two-level preconditioned Jacobi-Davidson method of Liang, Wang and Xu (2024), algorithm A.

1. Solve the coarse eigenproblem, and carry its modes to the fine space.
2. Precondition each mode's residual by formula (A1), shifted by its Ritz value.
3. Add the results to the search space, and take its Ritz pairs.
4. Repeat from 2 until the values settle.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import can_factorise
from fem_eig.algebra.davidson import SearchSpace
from fem_eig.algebra.inertia import Inertia, num_finite_eigenvalues
from fem_eig.algebra.regions import OverlappingSolver
from fem_eig.algebra.ritz import ritz_pairs
from fem_eig.algebra.shifts import Floor, find_shift, safe_shift, spectral_floor, with_definite_shift
from fem_eig.algebra.slicing import lowest_eigenpairs
from fem_eig.algebra.solvers import SingularMatrixError, Solver, factor_kind, factorise_shifted
from fem_eig.discretisation.elements import Element, choose_element
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.space import Space, require_room
from fem_eig.discretisation.subdomains import Cover, Partition, Region, partition
from fem_eig.errors import InputError, real
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.coarse import first_operator, num_guards
from fem_eig.methods.steps.completeness import count_is_confirmed
from fem_eig.methods.steps.entry import algorithm, create_spectrum
from fem_eig.methods.steps.iterative_refinement import refine_iteratively
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.repetition import Outcome, iterate
from fem_eig.options import DEFAULT_COUNT, require_nested
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, global_any
from fem_eig.runtime.progress import phase
from fem_eig.spectrum import Spectrum

_TOLERANCE = 1e-12
"""Step 4: what may be left of a value's error, relative to its height above the shift."""
_MOST_ITERATIONS = 500
"""Only a limit to the wait: a fair coarse mesh needs a few dozen."""
_SHIFTS = 3
"""How many shifts the modes share, since each costs a factorisation of every subdomain."""


@phase("coarse")
def _coarse_level(coarse: Modes, fine: Space, floor: float) -> tuple[Mat, Pencil, Array, Array]:
    """The map to the fine space; and the coarse pencil, with its lowest values and vectors."""
    small, P = coarse.space, coarse.space.prolongation(fine)
    if small.prolongation_keeps_energy:
        return P, small.pencil, coarse.values, coarse.vectors
    # The coarse space's own matrices would overshoot by the energy gained, so take the Galerkin products.
    pencil = Pencil(fine.pencil.A.ptap(P), fine.pencil.B.ptap(P), fine.grid.tdim)
    below = Floor(floor, coarse.values[-1] - floor, False)
    return P, pencil, *lowest_eigenpairs(pencil, len(coarse.values), below, "coarse")[:2]


class Preconditioner:
    """Formula (A1): a coarse solve orthogonal to the coarse modes, plus solves on overlapping subdomains.

    Making one and calling it are collective.

    Args:
        cover: The subdomains.
        floor: Below the fine space's eigenvalues.
    """

    @phase("local set-up")
    def __init__(self, coarse: Modes, fine: Space, cover: Cover, floor: float) -> None:
        self._fine, self._floor = fine, floor
        self._prolongation, self._pencil, values, self._vectors = _coarse_level(coarse, fine, floor)
        self.start = blocks.product(self._prolongation, self._vectors)
        """The coarse modes in the fine space."""
        self.values = values
        self._restriction = self._prolongation.transpose(PETSc.Mat())
        self._masses = blocks.product(self._pencil.B, self._vectors)
        self._unknowns = cover.unknowns(fine)[1]
        # All below the last coarse value, so that what is left of the coarse problem is definite.
        low = min(coarse.shift, floor)
        # The irrational offset keeps them off the coarse eigenvalues.
        self._shifts = low + (values[-1] - low) * (np.arange(_SHIFTS) + 1 / math.pi) / _SHIFTS
        self._solvers: dict[int, tuple[Solver, OverlappingSolver, Mat]] = {}

    def _local_solver(self, shift: float) -> OverlappingSolver:
        """At the shift; or lower, if some subdomain is too large to be definite there."""
        pencil, kind = self._fine.pencil, factor_kind(self._fine.grid.tdim)
        for share in (1, 0.5):
            try:
                K = pencil.shifted(self._floor + share * (shift - self._floor))
                local = OverlappingSolver(K, self._unknowns, kind, "local")
            except SingularMatrixError:
                continue
            if not global_any(pencil.comm, local.solver.negative_eigenvalues):
                return local
        return OverlappingSolver(pencil.shifted(self._floor), self._unknowns, kind, "local")

    @phase("local set-up")
    def _solvers_at(self, level: int) -> tuple[Solver, OverlappingSolver, Mat]:
        if level not in self._solvers:
            coarse = factorise_shifted(self._pencil, self._shifts[level], "coarse")
            local = self._local_solver(self._shifts[level])
            self._solvers[level] = coarse, local, local.restriction.transpose(PETSc.Mat())
        return self._solvers[level]

    def __call__(self, R: Array, values: Array) -> Array:
        """(unknown, mode): the corrections for the residuals R of Ritz pairs with these values (mode,)."""
        comm, U, BU = self._fine.comm, self._vectors, self._masses
        levels, T = np.abs(values[:, None] - self._shifts).argmin(axis=1), blocks.empty(*R.shape)
        for level in np.unique(levels):
            coarse, local, extension = self._solvers_at(level)
            some = R[:, levels == level]
            with phase("coarse solves"):
                F = blocks.product(self._restriction, some)
                E = coarse(F - blocks.combine(BU, blocks.gram(comm, U, F)))
                E = blocks.product(self._prolongation, E - blocks.combine(U, blocks.gram(comm, BU, E)))
            with phase("local solves"):
                T[:, levels == level] = E + blocks.product(extension, local(some))
        return T


def _iterate(
    fine: Space, X: Array, precondition: Preconditioner, shift: float, count: int, sweeps: int | None
) -> Outcome:
    """Steps 2 to 4 from a block. The search space does the projection of step 2, since it holds X."""
    with phase("sweeps"):
        search = SearchSpace(fine.pencil, X, shift)
        if len(search.values) < X.shape[1]:  # A very coarse space's modes can become dependent.
            search.expand(blocks.random(fine.comm, fine.local_size, X.shape[1]))

    def step(modes: Modes, active: Array) -> Modes:
        search.expand(precondition(search.residuals(np.flatnonzero(active)), modes.values[active]))
        return Modes(fine, search.values[: len(active)], search.vectors[:, : len(active)], shift)

    start = Modes(fine, search.values, search.vectors, shift)
    return iterate(
        step, start, count, lambda values: _TOLERANCE * (values - shift), sweeps, patience=_MOST_ITERATIONS
    )


def _converge(
    fine: Space, precondition: Preconditioner, shift: float, count: int, sweeps: int | None
) -> tuple[Modes, int, str | None]:
    """Iterate, and again with random vectors added if inertia shows a missed mode.

    Returns:
        The modes, the number of iterations, and why they are in doubt, or None.
    """
    X, done = precondition.start, 0
    for _ in range(3):
        run = functools.partial(_iterate, fine, X, precondition, count=count, sweeps=sweeps)
        outcome = with_definite_shift(run, shift, precondition.values)
        shift, done = outcome.modes.shift, done + outcome.sweeps
        modes = Modes(fine, *ritz_pairs(fine.pencil, outcome.modes.vectors), shift)
        if sweeps is not None:
            return modes, done, None
        if not outcome.converged:
            return modes, done, f"the values still moved after {done} iterations; use a finer first mesh"
        if not can_factorise(fine):
            return modes, done, "the mesh is too large to confirm that no eigenvalue was missed"
        if count_is_confirmed(modes, count, np.zeros(count), 1000 * _TOLERANCE):
            return modes, done, None
        room = min(len(modes.values), num_finite_eigenvalues(fine.pencil) - len(modes.values))
        X = np.hstack([modes.vectors, blocks.random(fine.comm, fine.local_size, room)])
    return modes, done, "an eigenvalue that the coarse mesh cannot see was missed; use a finer first mesh"


def _two_spaces(
    problem: Problem, count: int, element: Element, coarse_degree: int | None, refinements: int
) -> tuple[Space, Space]:
    """The coarse space, enlarged if it has too few eigenvalues, and the fine one."""
    small = choose_element(
        problem, element.name, coarse_degree or (1 if element.name == "lagrange" else None)
    )
    require_nested(small.degree, element.degree)
    operator = first_operator(problem, element.like_degree, refinements)
    require_room(operator.grid, element.like_degree, 3 * count, refinements)
    coarse, needed = small.space(operator), 2 * (count + num_guards(count))
    while coarse.size < needed or num_finite_eigenvalues(coarse.pencil) < needed:
        if refinements:
            operator, refinements = operator.on(refine_uniformly(operator.grid)), refinements - 1
        elif small != element:
            small = small._replace(degree=small.degree + 1)
        else:
            break
        coarse = small.space(operator)
    if small == element and not refinements:
        return coarse, coarse
    with phase("mesh"):
        return coarse, element.space(operator.on(refine_uniformly(operator.grid, refinements)))


def _cover(operator: Operator, parts: Partition, overlap: float) -> Cover:
    """The subdomains, each enlarged by the layers of cells that are nearest to its share of their width."""
    tdim = parts.grid.tdim
    width = (parts.grid.total_cells / parts.count / math.factorial(tdim)) ** (1 / tdim)
    cover = Cover.of(parts)
    if parts.count == 1:
        return cover
    # Layers do not cross a periodic side, so its unknowns may lie inside no subdomain. They get their own.
    if global_any(parts.grid.comm, seam := cover.overlaps(operator)):
        cover = Cover(parts.grid, sp.hstack([cover.table, sp.csr_array(1.0 * seam[:, None])], format="csr"))
    return cover.enlarged(max(1, round(overlap * width)))


def _choose_floor(coarse: Modes, fine: Space) -> float:
    """A shift below the fine eigenvalues, far enough down that the higher modes keep their digits."""
    floor = spectral_floor(fine)
    shift = safe_shift(fine.pencil, floor, coarse.values)
    shift = min(shift, coarse.values[0] - 0.05 * np.ptp(coarse.values))
    if floor.holds and shift <= floor.value:
        return shift
    inertia = Inertia(fine.pencil, "coarse")
    find_shift(inertia, floor._replace(value=shift))
    return min(inertia.counts)


@algorithm
def jacobi_davidson(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    element: str | None = None,
    degree: int | None = None,
    coarse_degree: int | None = None,
    refinements: int = 0,
    subdomains: int | Sequence[Region] | None = None,
    overlap: float = 0.25,
    sweeps: int | None = None,
) -> Spectrum:
    """The fine space's lowest eigenvalues, in a number of iterations that its size does not affect.

    The first mesh is the coarse one. The other arguments are those of `fem_eig.solve`.

    Args:
        overlap: How far each subdomain is enlarged, relative to its width; at least one layer of cells.
        sweeps: How many iterations (default: until the values settle).
    """
    if not 0 < (overlap := real("overlap", overlap)) <= 1:
        raise InputError(
            f"overlap is a share of a subdomain's width, above 0 and at most 1, not {overlap:g}."
        )
    small, fine = _two_spaces(
        problem, count, choose_element(problem, element, degree), coarse_degree, refinements
    )
    with phase("coarse"):
        coarse = direct_modes(small, count, factorise=small is not fine)
    coarse.record(count)
    if small is fine:
        return create_spectrum(coarse, count, "jacobi-davidson")
    parts, shift = partition(small.operator, subdomains).on(fine.grid), _choose_floor(coarse, fine)
    with phase("subdomains"):
        precondition = Preconditioner(coarse, fine, _cover(fine.operator, parts, overlap), shift)
    modes, iterations, reason = _converge(fine, precondition, shift, count, sweeps)
    modes = refine_iteratively(modes)
    modes.record(count, iterations)
    parts.strip[:] = False
    return create_spectrum(modes, count, "jacobi-davidson", parts, reason=reason)

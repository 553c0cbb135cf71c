"""Step 1 of every scheme: the first mesh, and SLEPc's modes on it."""

import contextlib

import numpy as np

from fem_eig.algebra.costs import LARGE_PLANE, pencil_factor_cost
from fem_eig.algebra.inertia import num_finite_eigenvalues
from fem_eig.algebra.lobpcg import lowest_by_lobpcg
from fem_eig.algebra.shifts import Floor, safe_shift, spectral_floor
from fem_eig.algebra.slicing import lowest_eigenpairs
from fem_eig.algebra.solvers import Solver
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.space import Space, require_room
from fem_eig.errors import InputError, SolverError
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.modes import Modes
from fem_eig.options import require_nested
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase

_GAP = 0.15
"""Guards are carried up to the first coarse value that is this much above the wanted ones."""
DEFAULT_CELLS = {1: 128, 2: 2048, 3: 24576}
"""The size of the mesh for a fixed degree, where the user chose none."""


@phase("mesh")
def first_operator(problem: Problem, degree: int, refinements: int = 0) -> Operator:
    """The problem on the mesh that the user gave, or on one that suits the final degree."""
    tdim = problem.domain.tdim
    cells = DEFAULT_CELLS[tdim] * min(1, (2 / degree) ** tdim) / 2 ** (tdim * min(refinements, 2))
    misfit = max(0.02 ** (degree + refinements), 1e-12)
    operator = Operator(problem, problem.domain.grid(int(cells), misfit=misfit))
    operator.check()
    return operator


def num_guards(count: int) -> int:
    """How many more modes than wanted the coarse problem is asked for."""
    return min(count + 1, 3) + count // 10


def require_modes(space: Space, count: int) -> None:
    """Refuse to look for more eigenvalues than the space has."""
    available = num_finite_eigenvalues(space.pencil) if space.size else 0
    if count > available:
        if space.grid.tdim == 1 and available < space.size:
            raise InputError(
                f"count is {count}, but an interval has one eigenvalue per Steklov end: {available} here."
            )
        raise InputError(
            f"count is {count}, but this mesh and degree have only {available} eigenvalues. Lower the count, "
            "use more cells or a higher degree, or give tol and let the solver choose."
        )


shift_guess = spectral_floor


def slepc_modes(space: Space, count: int, name: str, tol: float, factor_seconds: float) -> Modes:
    """The lowest modes by SLEPc: shift-invert, or LOBPCG to `tol` if factorising would take longer."""
    return Modes(space, *slepc_pairs(space.pencil, count, spectral_floor(space), name, tol, factor_seconds))


def slepc_pairs(
    pencil: Pencil, count: int, floor: Floor, name: str, tol: float, factor_seconds: float
) -> tuple[Array, Array, float, Solver | None]:
    """`slepc_modes` for any pencil, given a floor: the values, vectors, shift and cycle."""
    count = min(count, num_finite_eigenvalues(pencil))
    seconds, memory = pencil_factor_cost(pencil)
    is_large_plane = pencil.tdim == 2 and name == "coarse" and pencil.size > LARGE_PLANE
    suits_lobpcg = (
        floor.holds
        and (pencil.tdim == 3 or is_large_plane)
        and num_finite_eigenvalues(pencil) == pencil.size > 30 * count
    )
    if suits_lobpcg and seconds > factor_seconds:
        with contextlib.suppress(SolverError):
            shift = floor.value
            for _ in range(3):
                values, X, cycle = lowest_by_lobpcg(pencil, count, shift, tol, name)
                # The tolerance is relative to the height above the shift, so a distant one voids it.
                if values[0] - shift <= 3 * (values[0] - (safe := safe_shift(pencil, floor, values))):
                    return values, X, shift, cycle
                shift = safe
    require_memory(pencil.comm, 2 * memory, f"Factorising {pencil.size} unknowns", "Use fewer cells.")
    return *lowest_eigenpairs(pencil, count, floor, name), None


@phase("coarse")
def coarse_modes(operator: Operator, count: int, degree: int, most_degree: int) -> Modes:
    """Step 1 of every scheme: `count` modes and some guards, at a degree raised if it has too few."""
    wanted = count + num_guards(count)
    space = Space(operator, degree)
    while space.degree < most_degree and (
        space.size < 2 * wanted or num_finite_eigenvalues(space.pencil) < 2 * wanted
    ):
        space = Space(operator, space.degree + 1)
    require_modes(space, count)
    modes = slepc_modes(
        space, wanted, "coarse", 0.1 * min(1, 3e4 / space.size) ** (1 / space.grid.tdim), factor_seconds=0.05
    )
    modes.record(count)
    return modes


def coarse_start(
    problem: Problem,
    count: int,
    degree: int,
    coarse_degree: int,
    refinements: int,
    start: Operator | None = None,
) -> tuple[Modes, int]:
    """The coarse eigenpairs, and the refinements left: a mesh with too few unknowns uses some up."""
    require_nested(coarse_degree, degree)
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


def with_guards(coarse: Modes, count: int) -> Modes:
    """The wanted modes, and those close enough above to slow them or to overtake them."""
    values = coarse.values
    reach = values[count - 1] + _GAP * (values[count - 1] - coarse.shift)
    return coarse.lowest(int(np.count_nonzero(values <= reach)))

"""Step 1 of every scheme: the first mesh, and SLEPc's modes on it."""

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
"""Guards are carried up to the first coarse value that is this much above the wanted ones, relative to
their height above the shift. Subspace iteration converges at the rate of that ratio."""
DEFAULT_CELLS = {1: 128, 2: 2048, 3: 24576}
"""The size of the mesh for a fixed degree, where the user chose none: by dimension, at degree 2.
In 2-D and 3-D these are the simplices of 32^2 and 16^3 boxes."""
_COARSE_FACTOR_SECONDS = 0.05
"""LOBPCG's few steps take about this long on a pencil of the size that takes this long to factorise."""


@phase("mesh")
def first_operator(problem: Problem, degree: int, refinements: int = 0) -> Operator:
    """Put the problem on its first mesh, and check it. Collective.

    Args:
        degree: Of the final space. Where the user chose no mesh, a higher degree gets fewer cells.
        refinements: How often the mesh will be refined, which also makes it start coarser.

    Raises:
        InputError: If the continuous problem has no lowest eigenvalue.
    """
    tdim = problem.domain.tdim
    cells = DEFAULT_CELLS[tdim] * min(1, (2 / degree) ** tdim) / 2 ** (tdim * min(refinements, 2))
    # A curved boundary must be followed more closely, the more accurate the final space.
    misfit = max(0.02 ** (degree + refinements), 1e-12)
    operator = Operator(problem, problem.domain.grid(int(cells), misfit=misfit))
    operator.check()
    return operator


def num_guards(count: int) -> int:
    """How many modes to carry above the `count` wanted.

    They speed up the last wanted ones and complete a cluster that the count cuts. Three cover a triple value,
    and clusters widen further up the spectrum.
    """
    return min(count + 1, 3) + count // 10


def require_modes(space: Space, count: int) -> None:
    """Raise InputError if the space has fewer than `count` eigenvalues. Collective."""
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


def slepc_modes(space: Space, count: int, name: str, tol: float, factor_seconds: float) -> Modes:
    """Find a space's lowest modes by SLEPc. Collective.

    Shift-invert gives them to rounding, with their count confirmed. LOBPCG gives them to `tol`, and with a
    `Modes.cycle`.

    Args:
        count: How many; fewer if the space has no more.
        name: The options prefix of the EPS is fem_eig_NAME_.
        tol: LOBPCG's relative residual.
        factor_seconds: LOBPCG is tried if a factorisation is expected to take longer than this.
    """
    return Modes(space, *slepc_pairs(space.pencil, count, spectral_floor(space), name, tol, factor_seconds))


def slepc_pairs(
    pencil: Pencil, count: int, floor: Floor, name: str, tol: float, factor_seconds: float
) -> tuple[Array, Array, float, Solver | None]:
    """`slepc_modes` for any pencil with a known floor. Collective.

    Returns:
        The fields of `Modes`: values (mode,), vectors (unknown, mode), shift, and cycle or None.
    """
    count = min(count, num_finite_eigenvalues(pencil))
    seconds, memory = pencil_factor_cost(pencil)
    is_large_plane = pencil.tdim == 2 and name == "coarse" and pencil.size > LARGE_PLANE
    # LOBPCG needs a definite B, a shift that is sure, and many more unknowns than vectors.
    suits_lobpcg = (
        floor.holds
        and (pencil.tdim == 3 or is_large_plane)
        and num_finite_eigenvalues(pencil) == pencil.size > 30 * count
    )
    task = f"Factorising {pencil.size} unknowns"
    if suits_lobpcg and seconds > factor_seconds:
        try:
            return _lobpcg_from_floor(pencil, count, floor, tol, name)
        except SolverError as error:
            task = f"{error} {task} instead"
    require_memory(pencil.comm, 2 * memory, task, "Use fewer cells.")
    return *lowest_eigenpairs(pencil, count, floor, name), None


def _lobpcg_from_floor(
    pencil: Pencil, count: int, floor: Floor, tol: float, name: str
) -> tuple[Array, Array, float, Solver]:
    """Run LOBPCG, and again with a nearer shift if the floor proves far below the values that it finds."""
    shift = floor.value
    for _ in range(3):
        values, X, cycle = lowest_by_lobpcg(pencil, count, shift, tol, name)
        # The tolerance is relative to the height above the shift, so a distant one voids it.
        if values[0] - shift <= 3 * (values[0] - (safe := safe_shift(pencil, floor, values))):
            return values, X, shift, cycle
        shift = safe
    raise SolverError("LOBPCG found no shift near the spectrum.")


@phase("coarse")
def coarse_modes(operator: Operator, count: int, degree: int, most_degree: int) -> Modes:
    """Solve the coarse eigenproblem, and record it in the run's history. Collective.

    Args:
        count: How many modes are wanted.
        degree: Of the Lagrange space. It is raised while that has fewer than two eigenvalues for each mode.
        most_degree: But no further than this.

    Returns:
        The wanted modes and `num_guards` more.
    """
    wanted = count + num_guards(count)
    space = Space(operator, degree)
    while space.degree < most_degree and (
        space.size < 2 * wanted or num_finite_eigenvalues(space.pencil) < 2 * wanted
    ):
        space = Space(operator, space.degree + 1)
    require_modes(space, count)
    # The residual need only leave an error below the space's own, so it falls with the cell size.
    tol = 0.1 * min(1, 3e4 / space.size) ** (1 / space.grid.tdim)
    modes = slepc_modes(space, wanted, "coarse", tol, _COARSE_FACTOR_SECONDS)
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
    """Build the first mesh and solve the coarse eigenproblem on it. Collective.

    The other arguments are those of `fem_eig.solve`.

    Args:
        start: The problem on a mesh to use in place of the first.

    Returns:
        The coarse modes, and the refinements left: a mesh with too few unknowns uses some up.
    """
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
    """As `coarse_start`, but return the coarse modes and the final space to correct them in. Collective."""
    coarse, refinements = coarse_start(problem, count, degree, coarse_degree, refinements, start)
    operator = coarse.space.operator
    with phase("mesh"):
        return coarse, Space(operator.on(refine_uniformly(operator.grid, refinements)), degree)


def with_guards(coarse: Modes, count: int) -> Modes:
    """Keep the `count` wanted modes, and those close enough above to slow them or to overtake them."""
    values = coarse.values
    reach = values[count - 1] + _GAP * (values[count - 1] - coarse.shift)
    return coarse.lowest(int(np.count_nonzero(values <= reach)))

"""What every method starts from and ends with: coarse modes from SLEPc, and a Spectrum."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_eig import options
from fem_eig.algebra.eigensolvers import finite_eigenvalues, lowest_by_factorising, lowest_by_lobpcg
from fem_eig.algebra.solvers import Solver, pencil_factor_cost
from fem_eig.discretisation.assembly import Pencil
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Partition
from fem_eig.errors import AccuracyWarning, InputError, SolverError, brief
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, total, warn
from fem_eig.runtime.progress import current_run, phase, record, running
from fem_eig.spectrum import Spectrum

DEFAULT_CELLS = {1: 128, 2: 2048, 3: 24576}
"""The size of the mesh for a fixed degree, where the user chose none."""


@dataclass
class Modes:
    """Approximate eigenpairs in a space: ascending, and orthonormal in the mass form."""

    space: Space
    values: Array
    vectors: Array
    shift: float
    """Below the space's lowest eigenvalue, so that A - shift B is positive definite."""
    cycle: Solver | None = None
    """A multigrid cycle for that matrix, if one was built."""

    def lowest(self, count: int) -> "Modes":
        """Only the first `count`."""
        return Modes(self.space, self.values[:count], self.vectors[:, :count], self.shift, self.cycle)

    def record(self, count: int, sweeps: int = 0, **more: Any) -> None:
        """Add the first `count` values to the run's history."""
        record(self.space.degree, self.space.dofs, sweeps, self.values[:count].tolist(), **more)


def algorithm[**P](function: Callable[P, Spectrum]) -> Callable[P, Spectrum]:
    """Make a function a public entry point, with checked options, a clock and progress."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def entry(*args: P.args, **kwargs: P.kwargs) -> Spectrum:
        given = signature.bind(*args, **kwargs).arguments
        problem = require_problem(given["problem"])
        if problem.kind == "plate" and "element" not in signature.parameters:
            raise InputError(
                f"The method {function.__name__.replace('_', '-')} uses Lagrange elements, which cannot bend "
                "as a plate does. Use the method direct or jacobi-davidson, or give tol and no method."
            )
        shared = {name: given.pop(name) for name in list(given) if name in options.OPTIONS}
        with running(problem.domain.comm):
            return function(**given, **options.checked(shared))  # type: ignore[call-arg]

    return entry


def require_problem(problem: Any) -> Problem:
    """The argument, if it is a Problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a fem_eig.Problem, such as Problem(box([[0, 1]])), not {brief(problem)}.")
    return problem


@phase("mesh")
def first_operator(problem: Problem, degree: int, refinements: int = 0) -> Operator:
    """The problem on the mesh that the user gave, or on one that suits the final degree."""
    tdim = problem.domain.tdim
    cells = DEFAULT_CELLS[tdim] * min(1, (2 / degree) ** tdim) / 2 ** (tdim * min(refinements, 2))
    return Operator(
        problem, problem.domain.grid(int(cells), misfit=max(0.02 ** (degree + refinements), 1e-12))
    )


def guards_for(count: int) -> int:
    """How many more modes than wanted the coarse problem is asked for."""
    return min(count + 1, 3) + count // 10


def require_modes(space: Space, count: int) -> None:
    """Refuse to look for more eigenvalues than the space has."""
    available = finite_eigenvalues(space.pencil) if space.size else 0
    if count > available:
        if space.grid.tdim == 1 and available < space.size:
            raise InputError(
                f"count is {count}, but an interval has one eigenvalue per Steklov end: {available} here."
            )
        raise InputError(
            f"count is {count}, but this mesh and degree have only {available} eigenvalues. Lower the count, "
            "use more cells or a higher degree, or give tol and let the solver choose."
        )


def shift_guess(space: Space) -> tuple[float, float, bool]:
    """A shift likely to be below the spectrum, the step to lower it by, and whether it surely is."""
    operator, survey = space.operator, space.operator.survey
    if survey is None:
        a, b = total(space.comm, [np.abs(diagonal).sum() for diagonal in space.pencil.diagonals])
        step = a / b / space.size ** (2 / space.grid.tdim)
        return -step, step, False
    held = all(condition.kind in ("dirichlet", "clamped") for condition in operator.boundary.conditions)
    if held and survey.floor_holds and 0 <= survey.floor < survey.scale:
        return 0.0, survey.scale, True
    return survey.floor - survey.scale, survey.scale, survey.floor_holds


def slepc_modes(space: Space, count: int, name: str, tol: float, factor_seconds: float) -> Modes:
    """The lowest modes by SLEPc: shift-invert, or LOBPCG to `tol` if factorising would take longer."""
    return Modes(space, *slepc_pairs(space.pencil, count, shift_guess(space), name, tol, factor_seconds))


def slepc_pairs(
    pencil: Pencil, count: int, below: tuple[float, float, bool], name: str, tol: float, factor_seconds: float
) -> tuple[Array, Array, float, Solver | None]:
    """`slepc_modes` for any pencil, given a `shift_guess`: the values, vectors, shift and cycle."""
    count = min(count, finite_eigenvalues(pencil))
    guess, step, sure = below
    seconds, memory = pencil_factor_cost(pencil)
    suits_lobpcg = sure and pencil.tdim == 3 and finite_eigenvalues(pencil) == pencil.size > 30 * count
    if suits_lobpcg and seconds > factor_seconds:
        with contextlib.suppress(SolverError):
            cycle = Solver(pencil.shifted(guess), "cycle", "coarse")
            return *lowest_by_lobpcg(pencil, count, guess, cycle, tol, name), guess, cycle
    require_memory(pencil.comm, 2 * memory, f"Factorising {pencil.size} unknowns", "Use fewer cells.")
    return *lowest_by_factorising(pencil, count, guess, step, name), None


@phase("coarse")
def coarse_modes(operator: Operator, count: int, degree: int, most_degree: int) -> Modes:
    """Step 1 of every scheme: `count` modes and some guards, at a degree raised if it has too few."""
    wanted = count + guards_for(count)
    space = Space(operator, degree)
    while space.degree < most_degree and (
        space.size < 2 * wanted or finite_eigenvalues(space.pencil) < 2 * wanted
    ):
        space = Space(operator, space.degree + 1)
    require_modes(space, count)
    modes = slepc_modes(
        space, wanted, "coarse", 0.1 * min(1, 3e4 / space.size) ** (1 / 3), factor_seconds=0.05
    )
    modes.record(count)
    return modes


def with_fixed_signs(space: Space, X: Array) -> Array:
    """The modes, each with the sign that gives it a positive moment against one generic function."""
    grid, (low, high) = space.grid, space.operator.problem.domain.bounds.T
    s = (grid.centroids() - low) / max(high - low)
    weights = grid.volumes / (1 + s @ np.array([2.3, 3.7, 1.3])[: grid.gdim]) ** 3
    return X * np.where(total(space.comm, space.sum_over_cells(weights) @ X) < 0, -1, 1)


@phase("result")
def spectrum_of(
    modes: Modes, count: int, method: str, parts: Partition | None = None, **fields: Any
) -> Spectrum:
    """The first `count` modes as a result. Warns if `reason` says why they fall short."""
    space, run = modes.space, current_run()
    functions = space.functions(with_fixed_signs(space, modes.vectors))
    reason = fields.get("reason")
    if reason:
        warn(space.comm, f"Not converged: {reason}.", AccuracyWarning)
    fields = {"functions": functions[:count], "_guards": functions[count:], "dofs": space.dofs, **fields}
    return Spectrum(
        values=modes.values[:count].copy(),
        converged=not reason,
        method=method,
        history=list(run.history),
        seconds=run.seconds(),
        _grid=space.grid,
        _subdomains=None if parts is None else np.where(parts.strip, -1, parts.labels),
        **fields,
    )

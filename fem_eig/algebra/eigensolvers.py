"""SLEPc's eigensolvers, configured for these problems, with what they return checked."""

import contextlib
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_eig.algebra import blocks
from fem_eig.algebra.counting import count_below, definite_shift, none_missing
from fem_eig.algebra.cycle import Cycle
from fem_eig.algebra.ritz import RitzIteration, ShiftTooHigh, polished, rounding_errors
from fem_eig.algebra.solvers import PREFIX, Solver, factorised, scaled, unit_of
from fem_eig.discretisation.assembly import Pencil
from fem_eig.discretisation.matrices import Mat
from fem_eig.errors import SolverError
from fem_eig.runtime.parallel import Array, largest
from fem_eig.runtime.progress import report

_DENSE_SIZE = 120
_RESTARTS = 10
_MOST_SMOOTHINGS = 15
_AGGREGATED_SIZE = 4000


class _Preconditioner:
    """Lends a Solver, with its factorisation or multigrid hierarchy, to SLEPc as a PC."""

    def __init__(self, solver: Solver, factor: float) -> None:
        self._solver, self._factor = solver, factor

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._factor * self._solver(x.array_r[:, None].copy())[:, 0]

    def matApply(self, _: Any, X: Mat, Y: Mat) -> None:
        Y.getDenseArray()[:] = self._factor * self._solver(X.getDenseArray(readonly=True).copy(order="F"))


def finite_eigenvalues(pencil: Pencil) -> int:
    """How many eigenvalues there are: fewer than unknowns if the mass lives on the boundary."""
    diagonal = pencil.diagonals[1]
    is_singular = pencil.comm.allreduce(bool((diagonal == 0).any()))
    if not is_singular:
        return pencil.size
    return pencil.comm.allreduce(int((diagonal > 1e-22 * unit_of(pencil.B)).sum()))


def _new_eps(A: Mat, B: Mat, name: str, solver: Solver | None, factor: float) -> SLEPc.EPS:
    eps = SLEPc.EPS().create(A.comm)
    eps.setOptionsPrefix(f"{PREFIX}{name}_")
    eps.setOperators(A, B)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    if solver is not None:
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Preconditioner(solver, factor))
    return eps


def _eigenvectors(eps: SLEPc.EPS, most: int) -> Array:
    eps.setFromOptions()
    try:
        eps.solve()
        vector = eps.getOperators()[0].createVecRight()
        X = blocks.empty(vector.getLocalSize(), min(eps.getConverged(), most))
        for column in range(X.shape[1]):
            eps.getEigenvector(column, vector)
            X[:, column] = vector.array_r
    except (PETSc.Error, SystemError) as error:  # With a Python PC, slepc4py wraps its error.
        raise SolverError(f"SLEPc failed: {error}") from error
    finally:
        eps.destroy()
    return X


def _mean_diagonal(matrix: Mat) -> float:
    return matrix.getDiagonal().sum() / matrix.getSize()[0]


def _normalised(pencil: Pencil, X: Array) -> tuple[Array, Array]:
    return polished(pencil, X / np.sqrt(blocks.dots(pencil.comm, X, blocks.product(pencil.B, X))))


def _shift_invert(
    pencil: Pencil,
    shift: float,
    solver: Solver,
    count: int,
    known: Array,
    name: str,
    target: float | None = None,
    tol: float = 1e-9,
) -> Array:
    """Krylov-Schur for B x = mu (A - shift B) x: the eigenvectors lowest or nearest to a target.

    `solver` factorises A - shift B, or A - target B if there is a target. `known` is deflated.
    """
    K = pencil.shifted(shift)
    # Scaled so that SLEPc's absolute thresholds mean the same in any units.
    unit_k, unit_b = _mean_diagonal(K), _mean_diagonal(pencil.B)
    dense = pencil.size <= max(_DENSE_SIZE, 2 * (count + known.shape[1]) + 20)
    factor = unit_k if target is None else -unit_b * (target - shift)
    eps = _new_eps(
        scaled(pencil.B, 1 / unit_b), scaled(K, 1 / unit_k), name, None if dense else solver, factor
    )
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    if target is not None:
        eps.setTarget(unit_k / unit_b / (target - shift))
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    if dense:
        eps.setType(SLEPc.EPS.Type.LAPACK)
        return _eigenvectors(eps, min(count + known.shape[1], finite_eigenvalues(pencil)))
    if target is not None:
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
    eps.setPurify(False)
    eps.setDimensions(count, min(max(2 * count, count + 20), pencil.size - known.shape[1] - 1))
    eps.setTolerances(tol, 40)
    if known.shape[1]:
        eps.setDeflationSpace(_as_vectors(known, K.comm))
    return np.hstack([known, _eigenvectors(eps, count)])


def _margins(pencil: Pencil, values: Array, X: Array, shift: float) -> Array:
    return 1e-12 * (values - shift) + 10 * rounding_errors(pencil, values, X)


def within_reach(shift: float, values: Array, spacing: float) -> float:
    """The shift, raised if it is so far below the lowest eigenvalues that it would cost digits."""
    return max(shift, values[0] - 10 * (values[-1] - values[0] + abs(values[0]) + spacing))


def closer_shift(pencil: Pencil, shift: float, solver: Solver, spacing: float) -> tuple[float, Solver]:
    """Raise a shift that lies far below the spectrum, as a pole of the potential makes it."""
    x = np.ones((pencil.local_size, 1))
    for _ in range(3):
        x = solver(blocks.product(pencil.B, x))
        x /= largest(pencil.comm, np.abs(x))
    (above,), _ = _normalised(pencil, x)
    while above - shift > 300 * spacing:
        trial = above - (above - shift) / 8
        try:
            factors = factorised(pencil, trial, "coarse")
        except SolverError:
            break
        if factors.negative_eigenvalues:
            break
        shift, solver = trial, factors
    return shift, solver


def _beside_first_missing(pencil: Pencil, values: Array, shift: float, spacing: float) -> float:
    """A point close to the lowest eigenvalue that is not among these, by bisection on the count."""

    def missing_below(value: float) -> int:
        return count_below(pencil, value) - int(np.count_nonzero(values < value))

    low, high = shift, max(values, default=shift) + spacing
    while missing_below(high) <= 0:
        low, high = high, 3 * high - 2 * shift
    while high - low > max(spacing, 1e-9 * (high - shift)):
        middle = (low + high) / 2
        low, high = (low, middle) if missing_below(middle) > 0 else (middle, high)
    return low - spacing / np.pi


def lowest_by_factorising(
    pencil: Pencil, count: int, guess: float, step: float, name: str
) -> tuple[Array, Array, float]:
    """The lowest eigenpairs, confirmed to be all, and a shift below them searched from `guess` down."""
    safe, solver = definite_shift(pencil, guess, step)
    shift, solver = closer_shift(pencil, safe, solver, step)
    if pencil.tdim == 2 and pencil.comm.size == 1 and 0.2 * np.sqrt(pencil.size) < 3 * count + 20:
        # Slower to make than MUMPS's factors, but four times as fast on Lanczos's single vectors.
        solver = Solver(pencil.shifted(shift), "lu", name)
    X, target = blocks.empty(pencil.local_size, 0), None
    for _ in range(_RESTARTS):
        report(f"SLEPc, {pencil.size} unknowns")
        # Lanczos can miss copies of a multiple eigenvalue; deflating the rest brings them out.
        wanted = min(count, finite_eigenvalues(pencil) - X.shape[1])
        found = _shift_invert(pencil, shift, solver, wanted, X, name, target)
        values, X = _normalised(pencil, found)
        values, X = values[:count], X[:, :count]
        if len(values) == count and none_missing(pencil, values, _margins(pencil, values, X, shift)):
            return values, X, within_reach(safe, values, step)
        if len(values) < count or target is not None:
            # It stalls on close values far from the shift, such as those above a deep well.
            target = _beside_first_missing(pencil, values, shift, step)
            solver = factorised(pencil, target, name)
    raise SolverError(f"SLEPc did not find the {count} lowest eigenvalues of {pencil.size} unknowns.")


def window_by_factorising(
    pencil: Pencil, centre: float, count: int, shift: float, name: str
) -> tuple[Array, Array, int]:
    """About `count` consecutive eigenpairs around a value, confirmed, and how many lie below them."""
    target = centre + 1e-5 * np.pi * (centre - shift)  # Users often aim exactly at an eigenvalue.
    solver = factorised(pencil, target, name)
    X = blocks.empty(pencil.local_size, 0)
    for _ in range(_RESTARTS):
        report(f"SLEPc, {pencil.size} unknowns")
        wanted = min(count, finite_eigenvalues(pencil) - X.shape[1])
        values, X = _normalised(pencil, _shift_invert(pencil, shift, solver, wanted, X, name, target))
        if len(values) >= min(count, finite_eigenvalues(pencil)):
            margins = _margins(pencil, values, X, shift)
            # The outermost values may be parts of multiple ones, so the count is tested inside them.
            gaps = np.flatnonzero(np.diff(values) > 2 * (margins[1:] + margins[:-1])) + 1
            first, last = (gaps[0], gaps[-1]) if len(gaps) > 1 else (0, len(values))
            if len(values) == finite_eigenvalues(pencil):
                return values, X, 0
            below = count_below(pencil, values[first] - margins[first])
            if count_below(pencil, values[last - 1] + margins[last - 1]) - below == last - first:
                return values[first:last], X[:, first:last], below
        count = max(4, len(values) // 2)
    raise SolverError(f"SLEPc did not find every eigenvalue near {centre:g}.")


def _as_vectors(X: Array, comm: PETSc.Comm) -> list[PETSc.Vec]:
    return [PETSc.Vec().createWithArray(x.copy(), (len(x), None), comm=comm) for x in X.T]


def _aggregated_modes(pencil: Pencil, count: int, cycle: Cycle) -> Array:
    """A definite pencil's modes on a small level of its multigrid cycle, if it has one, and some noise."""
    levels, small = [], pencil
    for P, K in zip(cycle.prolongations, cycle.matrices[1:]):
        if P.getSize()[1] < 20 * count or small.size < _AGGREGATED_SIZE:
            break
        levels.append(P)
        small = Pencil(K, small.B.ptap(P), pencil.tdim)
    if not levels:
        return blocks.empty(pencil.local_size, 0)
    solver = Solver(small.A, "factor", "aggregated")
    X = _shift_invert(small, 0, solver, count, blocks.empty(small.local_size, 0), "aggregated", tol=1e-3)
    for P in reversed(levels):
        X = blocks.product(P, X)
    # The noise holds every mode, also those that the small level cannot show.
    return X + 1e-3 * largest(pencil.comm, np.abs(X)) * blocks.random(pencil.comm, *X.shape)


def _starting_vectors(pencil: Pencil, count: int, cycle: Cycle, tol: float) -> Array:
    """The aggregated modes after multigrid corrections, which cost a quarter of SLEPc's own steps."""
    X = _aggregated_modes(pencil, count, cycle)
    if not X.shape[1]:
        return X
    iteration, unit, size = RitzIteration(pencil, X, 0), _mean_diagonal(pencil.B), np.inf

    def correct(R: Array, out: Array) -> None:
        nonlocal size  # As SLEPc measures it. The step that follows about halves it.
        size = np.max(np.sqrt(blocks.dots(pencil.comm, R, R) / unit) / iteration.values)
        cycle(R, out)

    for _ in range(_MOST_SMOOTHINGS):
        if size > 1.5 * tol:
            iteration.sweep(correct, np.arange(len(iteration.values)))
    return iteration.vectors


def lowest_by_lobpcg(
    pencil: Pencil, count: int, shift: float, cycle: Solver, tol: float, name: str
) -> tuple[Array, Array]:
    """The lowest eigenpairs to a relative residual, by LOBPCG. `cycle` is for A - shift B."""
    K = pencil.shifted(shift)
    unit_k, unit_b = _mean_diagonal(K), _mean_diagonal(pencil.B)
    eps = _new_eps(scaled(K, 1 / unit_k), scaled(pencil.B, 1 / unit_b), name, cycle, unit_k)
    eps.setType(SLEPc.EPS.Type.LOBPCG)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(count)
    eps.setTolerances(tol, 500)
    if cycle.levels is not None:
        with contextlib.suppress(ShiftTooHigh):
            start = _starting_vectors(Pencil(K, pencil.B, pencil.tdim), count, cycle.levels, max(tol, 0.01))
            eps.setInitialSpace(_as_vectors(start, K.comm))
    X = _eigenvectors(eps, count)
    if X.shape[1] < count:
        raise SolverError(f"LOBPCG found {X.shape[1]} of {count} eigenvalues.")
    values, X = _normalised(pencil, X)
    if values[0] <= shift:
        raise SolverError("LOBPCG found an eigenvalue below its shift.")
    return values, X

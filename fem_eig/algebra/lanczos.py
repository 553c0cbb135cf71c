"""SLEPc's Krylov-Schur with shift-invert, with what it returns counted by inertia."""

import numpy as np
from slepc4py import SLEPc

from fem_eig.algebra import blocks
from fem_eig.algebra.inertia import count_below, definite_shift, none_missing
from fem_eig.algebra.ritz import rounding_errors
from fem_eig.algebra.slepc import (
    as_vectors,
    eigenvectors,
    mean_diagonal,
    new_eps,
    normalised_ritz_pairs,
    num_finite_eigenvalues,
)
from fem_eig.algebra.solvers import Solver, factorise_shifted, scaled_copy
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import SolverError
from fem_eig.runtime.parallel import Array, global_max
from fem_eig.runtime.progress import report

_DENSE_SIZE = 120
_RESTARTS = 10


def shift_invert(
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
    unit_k, unit_b = mean_diagonal(K), mean_diagonal(pencil.B)
    dense = pencil.size <= max(_DENSE_SIZE, 2 * (count + known.shape[1]) + 20)
    factor = unit_k if target is None else -unit_b * (target - shift)
    eps = new_eps(
        scaled_copy(pencil.B, 1 / unit_b), scaled_copy(K, 1 / unit_k), name, None if dense else solver, factor
    )
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    if target is not None:
        eps.setTarget(unit_k / unit_b / (target - shift))
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    if dense:
        eps.setType(SLEPc.EPS.Type.LAPACK)
        return eigenvectors(eps, min(count + known.shape[1], num_finite_eigenvalues(pencil)))
    if target is not None:
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
    eps.setPurify(False)
    eps.setDimensions(count, min(max(2 * count, count + 20), pencil.size - known.shape[1] - 1))
    eps.setTolerances(tol, 40)
    if known.shape[1]:
        eps.setDeflationSpace(as_vectors(known, K.comm))
    return np.hstack([known, eigenvectors(eps, count)])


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
        x /= global_max(pencil.comm, np.abs(x))
    (above,), _ = normalised_ritz_pairs(pencil, x)
    while above - shift > 300 * spacing:
        trial = above - (above - shift) / 8
        try:
            factors = factorise_shifted(pencil, trial, "coarse")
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
        wanted = min(count, num_finite_eigenvalues(pencil) - X.shape[1])
        found = shift_invert(pencil, shift, solver, wanted, X, name, target)
        values, X = normalised_ritz_pairs(pencil, found)
        values, X = values[:count], X[:, :count]
        if len(values) == count and none_missing(pencil, values, _margins(pencil, values, X, shift)):
            return values, X, within_reach(safe, values, step)
        if len(values) < count or target is not None:
            # It stalls on close values far from the shift, such as those above a deep well.
            target = _beside_first_missing(pencil, values, shift, step)
            solver = factorise_shifted(pencil, target, name)
    raise SolverError(f"SLEPc did not find the {count} lowest eigenvalues of {pencil.size} unknowns.")


def window_by_factorising(
    pencil: Pencil, centre: float, count: int, shift: float, name: str
) -> tuple[Array, Array, int]:
    """About `count` consecutive eigenpairs around a value, confirmed, and how many lie below them."""
    target = centre + 1e-5 * np.pi * (centre - shift)  # Users often aim exactly at an eigenvalue.
    solver = factorise_shifted(pencil, target, name)
    X = blocks.empty(pencil.local_size, 0)
    for _ in range(_RESTARTS):
        report(f"SLEPc, {pencil.size} unknowns")
        wanted = min(count, num_finite_eigenvalues(pencil) - X.shape[1])
        values, X = normalised_ritz_pairs(
            pencil, shift_invert(pencil, shift, solver, wanted, X, name, target)
        )
        if len(values) >= min(count, num_finite_eigenvalues(pencil)):
            margins = _margins(pencil, values, X, shift)
            # The outermost values may be parts of multiple ones, so the count is tested inside them.
            gaps = np.flatnonzero(np.diff(values) > 2 * (margins[1:] + margins[:-1])) + 1
            first, last = (gaps[0], gaps[-1]) if len(gaps) > 1 else (0, len(values))
            if len(values) == num_finite_eigenvalues(pencil):
                return values, X, 0
            below = count_below(pencil, values[first] - margins[first])
            if count_below(pencil, values[last - 1] + margins[last - 1]) - below == last - first:
                return values[first:last], X[:, first:last], below
        count = max(4, len(values) // 2)
    raise SolverError(f"SLEPc did not find every eigenvalue near {centre:g}.")

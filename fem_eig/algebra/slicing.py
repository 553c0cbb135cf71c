"""Spectrum slicing: eigenpairs by their numbers, with none missed.

Shift-invert finds a slice of the spectrum around each of a sequence of shifts, and inertia at the slice's
two ends proves it complete. Each value is thus found from a shift near it, and is accurate relative to
itself however many scales the spectrum spans. The work is linear in the number of eigenvalues.

SLEPc's own slicing is as fast (3.1 s each, for 1,000 modes of a string), but only once it is given an
interval that holds just the wanted values. It cannot be asked for the lowest few, or for those nearest to a
value, and it cannot start from factors that exist already.
"""

import bisect
import contextlib
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from fem_eig.algebra import blocks
from fem_eig.algebra.inertia import Inertia, cluster_start, num_finite_eigenvalues
from fem_eig.algebra.lanczos import nearest_pairs, noise_of, normalise
from fem_eig.algebra.shifts import Floor, find_shift, safe_shift, shift_beside, spacing_of
from fem_eig.algebra.solvers import SingularMatrixError, Solver
from fem_eig.discretisation.matrices import from_rows, own_rows
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import SolverError
from fem_eig.runtime.groups import run_silently
from fem_eig.runtime.parallel import Array, on_root
from fem_eig.runtime.progress import report

_HALF_SLICE = {1: 20, 2: 40, 3: 80}
"""Eigenvalues on each side of a shift, by dimension. Orthogonalising costs the square of this, and a slice
costs two factorisations, which are dearer in more dimensions."""
_SERIAL_SIZE = 5000
"""Up to this size a Lanczos step is shorter than the ranks' reductions, so one rank solves alone."""
_DEFLATIONS = 30
"""Runs at one shift. Each finds at least one more copy of a multiple eigenvalue, and mostly several."""
_MOVES = 40
"""Shifts tried for one eigenvalue. Each is at least 256 times nearer, so these cover a hundred decades."""


def _lanczos_solver(inertia: Inertia, shift: float, count: int) -> Solver:
    """The factors that will take least time, with Lanczos's solves, for this many eigenvalues."""
    pencil, solver = inertia.pencil, inertia.factorise(shift)
    if (
        pencil.comm.size > 1
        or pencil.tdim == 3
        or (pencil.tdim == 2 and np.sqrt(pencil.size) > 15 * count + 100)
    ):
        return solver
    # PETSc's LU is slower to make than MUMPS's factors, but several times as fast on single vectors. It
    # does not pivot, so inside the spectrum it must first reproduce one of MUMPS's solutions.
    with contextlib.suppress(SingularMatrixError):
        quick = Solver(pencil.shifted(shift), "lu", inertia.name)
        if inertia(shift) == 0:
            return quick
        load = blocks.product(pencil.B, blocks.random(pencil.comm, pencil.size, 1))
        solution = solver(load)
        if np.abs(quick(load) - solution).max() < 1e-9 * np.abs(solution).max():
            return quick
    return solver


class _Slice:
    """Ritz pairs around one shift, and the counts that show which of them are consecutive eigenpairs."""

    def __init__(self, inertia: Inertia, shift: float, values: Array, X: Array, first: int) -> None:
        self._inertia, self._values, self._vectors = inertia, values, X
        # If none was missed, values[i] is eigenvalue number offset + i.
        self._offset = inertia(shift) - int(np.searchsorted(values, shift))
        self._start = first - self._offset
        self._margins = 1e-12 * np.abs(values) + 10 * noise_of(inertia.pencil, values, X)
        distances = np.abs(values - shift)
        self._gaps = np.maximum(100 * self._margins, 1e-4 * distances)
        """Across such a gap, vectors from two shifts are orthogonal to 1e4 times Lanczos's tolerance."""
        # A value's error is about eps times its distance from the shift, which a tiny one cannot afford.
        is_blurred = (distances > 1e5 * np.abs(values)) & (np.abs(values) > self._margins)
        is_blurred[: max(self._start, 0)] = False
        self._end = int(np.argmax(np.append(is_blurred, True)))
        self.reaches_first = 0 <= self._start < len(values)
        self.resolves_first = 0 <= self._start < self._end

    def _missing_below(self, point: float) -> int:
        return self._inertia(point) - self._offset - int(np.searchsorted(self._values, point))

    def _missing_at_start(self) -> int:
        """The end of the slice before, or the shift below the spectrum, mostly makes this count free."""
        bottom = cluster_start(self._values, self._margins, self._start)
        edge = self._inertia.bracket(self._offset + bottom)[0]
        if np.isinf(edge) or np.searchsorted(self._values, edge) != bottom or self._missing_below(edge):
            edge = self._values[bottom] - self._margins[bottom]
        return abs(self._missing_below(edge))

    def _stops(self) -> list[int]:
        """Where the slice may end: at each gap, and after the last value, where there may be one."""
        is_gap = np.append(np.diff(self._values) > self._gaps[:-1], True)
        return [i + 1 for i in range(self._start, self._end) if is_gap[i]]

    def _missing_up_to(self, stop: int) -> int:
        return abs(self._missing_below(self._values[stop - 1] + self._gaps[stop - 1] / 2))

    def _pairs(self, stop: int) -> tuple[Array, Array]:
        return self._values[self._start : stop], self._vectors[:, self._start : stop]

    def whole(self, last: int) -> tuple[int, tuple[Array, Array]]:
        """How many eigenvalues are missing from the longest run of pairs up to number `last`; and the run."""
        stop = last - self._offset
        if stop <= self._end:
            # The last value may be one of many copies, so the count is taken just below them all.
            top = cluster_start(self._values, self._margins, stop - 1)
            missing = abs(self._missing_below(self._values[top] - self._margins[top]))
        else:
            stop = (self._stops() or [self._end])[-2:][0]
            missing = self._missing_up_to(stop)
        return missing + self._missing_at_start(), self._pairs(stop)

    def complete_part(self, last: int) -> tuple[Array, Array] | None:
        """The longest run of pairs from which none is missing, by bisection; None if there is none."""
        stops = [] if self._missing_at_start() else self._stops()
        good = bisect.bisect_left(stops, True, key=lambda stop: self._missing_up_to(stop) > 0)
        return self._pairs(min(stops[good - 1], last - self._offset)) if good else None


def _lanczos(inertia: Inertia, shift: float, count: int, known: Array) -> tuple[Array, Array]:
    report(f"SLEPc, {inertia.pencil.size} unknowns, around eigenvalue {inertia(shift) + 1}")
    solver = _lanczos_solver(inertia, shift, count)
    return nearest_pairs(inertia.pencil, shift, solver, count, known, inertia.name)


def _pairs_from(
    inertia: Inertia, shift: float, first: int, last: int, probe: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """Eigenpairs `first`, `first` + 1 ... as far towards `last` as one shift reaches, proved complete.

    `probe` stands for the first run of Lanczos. Raises SolverError if the shift is too far from `first`.
    """
    pencil, below = inertia.pencil, inertia(shift)
    half = _HALF_SLICE[pencil.tdim]
    if below - first > 2 * half:
        raise SolverError("Too many eigenvalues lie between the shift and the one wanted.")
    reach = max(below - first, min(last - below, half if below else 2 * half))
    count, X = len(probe[0]) if probe else reach + min(below, reach + 2), blocks.empty(pencil.local_size, 0)
    for _ in range(_DEFLATIONS):
        known = X.shape[1]
        (values, X), probe = probe or _lanczos(inertia, shift, count, X), None
        found, missing = _Slice(inertia, shift, values, X, first), count
        if found.resolves_first:
            missing, pairs = found.whole(last)
            if not missing:
                return pairs
            # If Lanczos has stalled, the rest are found sooner from another shift.
            if len(values) < known + count and (part := found.complete_part(last)):
                return part
        elif found.reaches_first:
            break
        # From far away, distinct eigenvalues look like one, and any mixture of their modes converges.
        is_far = np.abs(values - shift).min() > 1e4 * np.ptp(values) + 1e-6 * abs(values[0])
        if is_far or len(values) <= known:
            break
        count = min(missing + 2, 2 * half)
    raise SolverError("Inertia counts eigenvalues that Lanczos did not find.")


def _eigenpairs(
    inertia: Inertia,
    first: int,
    last: int,
    shift: float,
    spacing: float,
    probe: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """The eigenpairs numbered from `first` up to but not including `last`, starting at a shift."""
    pencil, done, moves = inertia.pencil, 0, 0
    values, X = np.empty(last - first), blocks.empty(pencil.local_size, last - first)
    while first + done < last:
        try:
            new, vectors = _pairs_from(inertia, shift, first + done, last, None if done or moves else probe)
        except SolverError as error:
            failed, shift, moves = shift, shift_beside(inertia, first + done, spacing), moves + 1
            if shift == failed or moves > _MOVES:
                raise SolverError(
                    f"Eigenvalue {first + done + 1} of {pencil.size} unknowns was not found. {error}"
                ) from error
            continue
        earlier = X[:, max(done - 2 * _HALF_SLICE[pencil.tdim], 0) : done]
        overlaps = blocks.gram(pencil.comm, earlier, blocks.product(pencil.B, vectors))
        vectors = normalise(pencil, vectors - blocks.combine(earlier, overlaps)) if done else vectors
        values[done : done + len(new)], X[:, done : done + len(new)] = new, vectors
        done, moves = done + len(new), 0
        if first + done < last:
            # If the spacing stays as it is, the next slice will overlap this one a little.
            ahead = min(0.8 * _HALF_SLICE[pencil.tdim], (last - first - done) / 2 + 0.3)
            recent = new[len(new) // 2 :]
            if len(recent) > 3 and np.ptp(recent) > 1e-4 * abs(new[-1] - shift):
                shift = new[-1] + ahead * np.ptp(recent) / (len(recent) - 1)
            else:
                shift = shift_beside(inertia, first + done, spacing)
    return values, X


def _solve_on_root[T](
    pencil: Pencil, solve: Callable[[Pencil], tuple[Array, Array, T]]
) -> tuple[Array, Array, T]:
    """Gather the pencil on one rank, solve there, and deal the rows of the vectors out again."""
    comm, pieces = pencil.comm, []
    parts = [comm.gather(own_rows(M)) or [] for M in (pencil.A, pencil.B)]

    def run() -> tuple[Array, T]:
        A, B = (from_rows(MPI.COMM_SELF, sp.vstack(rows, format="csr"), pencil.size) for rows in parts)
        values, X, more = run_silently(solve, Pencil(A, B, pencil.tdim))
        pieces.extend(np.split(X, np.cumsum([rows.shape[0] for rows in parts[0][:-1]])))
        return values, more

    values, more = on_root(comm, run)
    return values, np.asfortranarray(comm.scatter(pieces or None)), more


def lowest_eigenpairs(pencil: Pencil, count: int, floor: Floor, name: str) -> tuple[Array, Array, float]:
    """The lowest eigenpairs, proved to be all. Two factorisations if the floor is good. Collective.

    Args:
        count: How many; fewer if the pencil has no more.
        name: The options prefix of the EPS and the KSPs is fem_eig_NAME_.

    Returns:
        The values (mode,), ascending; B-orthonormal vectors (unknown, mode); and a `safe_shift`.
    """
    if pencil.comm.size > 1 and pencil.size <= _SERIAL_SIZE:
        return _solve_on_root(pencil, lambda whole: lowest_eigenpairs(whole, count, floor, name))
    inertia, count = Inertia(pencil, name), min(count, num_finite_eigenvalues(pencil))
    values, X = _eigenpairs(inertia, 0, count, find_shift(inertia, floor), spacing_of(pencil, floor))
    lowest = min(inertia.counts)
    return values, X, safe_shift(pencil, floor._replace(value=lowest), values)


def interior_eigenpairs(
    inertia: Inertia, low: float, high: float, nearest: int, neighbours: int, spacing: float
) -> tuple[Array, Array, int]:
    """Consecutive eigenpairs inside the spectrum. Three factorisations if one slice holds them. Collective.

    Args:
        inertia: Of the pencil. Its counts and its latest factors are used again.
        low, high: Every eigenvalue between them is found. Neither should be an eigenvalue.
        nearest: So are this many nearest to `low`.
        neighbours: And this many more on each side, where there are any.
        spacing: A rough distance between eigenvalues, for searching near zero.

    Returns:
        The values (mode,), ascending; B-orthonormal vectors (unknown, mode); and how many lie below them.
    """
    pencil, rest = inertia.pencil, (low, high, nearest, neighbours, spacing)
    if pencil.comm.size > 1 and pencil.size <= _SERIAL_SIZE:
        return _solve_on_root(pencil, lambda whole: interior_eigenpairs(Inertia(whole, inertia.name), *rest))
    through, below = inertia(high), inertia(low)
    first, last, probe = below - nearest, through + nearest, None
    if 0 < nearest <= _HALF_SLICE[pencil.tdim]:
        # Which side the nearest lie on is not known beforehand, and finding that many on both costs double.
        with contextlib.suppress(SolverError):
            probe = _lanczos(inertia, low, nearest + 4 * neighbours + 6, blocks.empty(pencil.local_size, 0))
        if probe and len(probe[0]) > nearest:
            chosen = np.argsort(np.abs(probe[0] - low))[:nearest] + below - np.searchsorted(probe[0], low)
            first, last = int(chosen.min()), int(chosen.max()) + 1
    first, last = max(first - neighbours, 0), min(last + neighbours, num_finite_eigenvalues(pencil))
    return *_eigenpairs(inertia, first, last, low, spacing, probe), first

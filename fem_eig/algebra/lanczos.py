"""The eigenpairs nearest to a shift, by SLEPc's Krylov-Schur on (A - s B)^-1 B.

The inner product is B's, so nothing multiplies by A, and the shift may lie inside the spectrum. Errors
where B is zero or tiny are invisible to that product; one more solve at the end removes them.
"""

import numpy as np
from slepc4py import SLEPc

from fem_eig.algebra import blocks
from fem_eig.algebra.inertia import has_mass, num_finite_eigenvalues
from fem_eig.algebra.ritz import orthonormal_basis, ritz_pairs, rounding_errors
from fem_eig.algebra.slepc import as_vectors, create_eps, solve_eps
from fem_eig.algebra.solvers import Solver, scaled_copy, unit_of
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import SolverError
from fem_eig.runtime.parallel import Array, allreduce, exscan

_DENSE_SIZE = 120
"""Up to this rank of B, solving for a whole basis at once takes less than Lanczos's single steps."""
_RESTARTS = 12
"""A good shift needs two to five. Beyond this, moving the shift is cheaper than going on."""
_RESIDUAL = 1e-7
"""The largest true residual, relative in the transformed problem. Its square is near rounding."""
_RANGE = 1e5
"""Rounding in the largest 1 / (lambda - s) leaves eleven digits of one that is this much smaller."""


def normalise(pencil: Pencil, X: Array) -> Array:
    """Scale each column of a block to unit mass. Collective."""
    X = X / allreduce(pencil.comm, np.abs(X).sum(axis=0))  # The squares could overflow.
    return X / np.sqrt(blocks.dots(pencil.comm, X, blocks.product(pencil.B, X)))


def noise_of(pencil: Pencil, values: Array, X: Array) -> Array:
    """`rounding_errors`, with those of B, which cancels where the density is steep. Collective."""
    masses = blocks.dots(pencil.comm, X, pencil.diagonals[1][:, None] * X)
    return rounding_errors(pencil, values, X) + np.finfo(float).eps * np.abs(values) * masses


def _dense(pencil: Pencil, solver: Solver, count: int) -> Array:
    """The dominant eigenvectors of (A - s B)^-1 B, from its whole matrix in a B-orthonormal basis."""
    comm, rows = pencil.comm, np.flatnonzero(has_mass(pencil))
    units = np.zeros((pencil.local_size, comm.allreduce(len(rows))), order="F")
    units[rows, exscan(comm, len(rows)) + np.arange(len(rows))] = 1
    masses = blocks.product(pencil.B, units)
    basis = comm.bcast(orthonormal_basis(blocks.gram(comm, units, masses)))
    loads = blocks.combine(masses, basis)
    matrix = blocks.gram(comm, loads, solver(loads))
    sizes, vectors = comm.bcast(np.linalg.eigh((matrix + matrix.T) / 2))
    order = np.argsort(-np.abs(sizes))[:count]
    order = order[_RANGE * np.abs(sizes[order]) >= np.abs(sizes).max()]
    return blocks.combine(units, basis @ vectors[:, order])


def _krylov_schur(
    pencil: Pencil, shift: float, solver: Solver, count: int, known: Array, name: str, tol: float
) -> Array:
    """The dominant eigenvectors of (A - s B)^-1 B that converge, orthogonal to those known."""
    # Noise of unit mass in every unknown, so that modes where the density is tiny are seen too.
    start = blocks.random(pencil.comm, pencil.local_size, known.shape[1] + 1)[:, -1:]
    start /= np.sqrt(np.where(has_mass(pencil), pencil.diagonals[1], np.inf))[:, None]
    # SLEPc has absolute thresholds, so B and the operator are both scaled to a norm of about 1.
    image = solver(blocks.product(pencil.B, normalise(pencil, solver(blocks.product(pencil.B, start)))))
    unit = unit_of(pencil.B)
    norm = blocks.dots(pencil.comm, normalise(pencil, image), blocks.product(pencil.B, image))[0]
    # Copies also because SLEPc may attach the deflated vectors to its first matrix, as a null space.
    K, B = scaled_copy(pencil.shifted(shift), norm / unit), scaled_copy(pencil.B, 1 / unit)
    # Entries of no mass play no part, and could grow until they overflow.
    weights = unit / norm * has_mass(pencil)[:, None]
    eps = create_eps(K, B, name, lambda R: weights * solver(R))
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    eps.setTarget(0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setPurify(False)
    eps.setDimensions(count, max(2 * count, count + 20))
    eps.setTolerances(tol, _RESTARTS)
    eps.setInitialSpace(as_vectors(start * np.sqrt(unit / pencil.size), pencil.A.comm))
    if known.shape[1]:
        eps.setDeflationSpace(as_vectors(known * np.sqrt(unit), pencil.A.comm))
    X, failure = solve_eps(eps, count)
    if not X.shape[1]:
        raise SolverError(f"SLEPc's {failure}.")
    return X


def _purify(pencil: Pencil, shift: float, solver: Solver, X: Array, tol: float) -> Array:
    """Apply (A - s B)^-1 B once more, and keep the vectors that this does not turn.

    SLEPc's residuals come from its recurrence, which a breakdown can mislead. These are the true ones.
    """
    X = normalise(pencil, X)
    BX = blocks.product(pencil.B, X)
    Y = solver(BX)
    inverse_distances = blocks.dots(pencil.comm, BX, Y)
    Y = normalise(pencil, Y)
    drift = X - Y * blocks.dots(pencil.comm, BX, Y)
    sines = np.sqrt(np.abs(blocks.dots(pencil.comm, drift, blocks.product(pencil.B, drift))))
    # The solves themselves are no better than this, which matters for a plate on a graded mesh.
    noise = np.max(noise_of(pencil, np.full(len(sines), shift), Y) * np.abs(inverse_distances))
    is_steady = sines < max(_RESIDUAL, 10 * tol, min(noise, 0.1))
    if not is_steady.any():
        raise SolverError("Rounding in the solves with A - s B leaves no eigenvector accurate.")
    return Y[:, is_steady]


def nearest_pairs(
    pencil: Pencil, shift: float, solver: Solver, count: int, known: Array, name: str, tol: float = 1e-10
) -> tuple[Array, Array]:
    """Eigenpairs near a shift. Copies of a multiple one may be missed, so count them. Collective.

    Args:
        solver: Solves with A - shift B.
        count: How many to add to those known. Fewer are added if they converge slowly, or lie too far
            from the shift to be accurate.
        known: (unknown, mode) eigenvectors from an earlier call with this shift, which are deflated.
        name: The EPS's options prefix is fem_eig_NAME_.
        tol: The relative residual in the transformed problem. The values' errors are about its square.

    Returns:
        The values (mode,), ascending, and B-orthonormal vectors (unknown, mode), with those known.

    Raises:
        SolverError: With SLEPc's reason, if no pair converges.
    """
    total = count + known.shape[1]
    if num_finite_eigenvalues(pencil) <= max(_DENSE_SIZE, 2 * total + 20):
        found, known = _dense(pencil, solver, total), known[:, :0]
    else:
        found = _krylov_schur(pencil, shift, solver, count, known, name, tol)
    X = np.hstack([known, _purify(pencil, shift, solver, found, tol)])
    distances = np.abs(blocks.dots(pencil.comm, X, blocks.product(pencil.A, X)) - shift)
    values, X = ritz_pairs(pencil, X[:, distances <= _RANGE * distances.min()])
    # The dense solver separates values only to rounding in the largest, so the small ones go through again.
    small = np.abs(values) < 1e-4 * np.abs(values).max()
    if small.sum() > 1:
        values[small], X[:, small] = ritz_pairs(pencil, X[:, small])
    return values, X

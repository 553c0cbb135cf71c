"""The eigenpairs nearest to a shift, by SLEPc's Krylov-Schur on (A - s B)^-1 B.

The inner product is B's, so nothing multiplies by A, and the shift may lie inside the spectrum. Errors
where B is zero or tiny are invisible to that product; one more solve at the end removes them.
"""

import numpy as np
from slepc4py import SLEPc

from fem_eig.algebra import blocks
from fem_eig.algebra.inertia import has_mass, num_finite_eigenvalues
from fem_eig.algebra.ritz import orthonormal_basis, ritz_pairs
from fem_eig.algebra.slepc import as_vectors, create_eps, solve_eps
from fem_eig.algebra.solvers import Solver, scaled_copy, unit_of
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import SolverError
from fem_eig.runtime.parallel import Array, exscan, global_max

_DENSE_SIZE = 120
"""Up to this rank of B, solving for a whole basis at once takes less than Lanczos's single steps."""
_RESTARTS = 12
"""A good shift needs two to five. Beyond this, moving the shift is cheaper than going on."""
_RANGE = 1e6
"""Rounding in the largest 1 / (lambda - s) leaves ten digits of one that is this much smaller."""


def normalise(pencil: Pencil, X: Array) -> Array:
    """Scale each column of a block to unit mass. Collective."""
    X = X / global_max(pencil.comm, np.abs(X))  # The squares could overflow.
    return X / np.sqrt(blocks.dots(pencil.comm, X, blocks.product(pencil.B, X)))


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


def _krylov_schur(pencil: Pencil, solver: Solver, count: int, known: Array, name: str, tol: float) -> Array:
    """The dominant eigenvectors of (A - s B)^-1 B that converge, orthogonal to those known."""
    # SLEPc has absolute thresholds, so B and the operator are both scaled to a norm of about 1.
    unit = unit_of(pencil.B)
    x = normalise(pencil, solver(blocks.product(pencil.B, blocks.random(pencil.comm, pencil.local_size, 1))))
    norm = global_max(pencil.comm, np.abs(solver(blocks.product(pencil.B, x)))) / global_max(
        pencil.comm, np.abs(x)
    )
    # With a target of 0, SLEPc leaves its first matrix to the PC, which stands for (A - s B)^-1.
    eps = create_eps(pencil.A, scaled_copy(pencil.B, 1 / unit), name, lambda R: unit / norm * solver(R))
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    eps.setTarget(0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setPurify(False)
    eps.setDimensions(count, max(2 * count, count + 20))
    eps.setTolerances(tol, _RESTARTS)
    if known.shape[1]:
        eps.setDeflationSpace(as_vectors(known * np.sqrt(unit), pencil.A.comm))
    X, failure = solve_eps(eps, count)
    if not X.shape[1]:
        raise SolverError(f"SLEPc's {failure}.")
    return X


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
        found = _krylov_schur(pencil, solver, count, known, name, tol)
    purified = normalise(pencil, solver(blocks.product(pencil.B, found)))
    try:
        values, X = ritz_pairs(pencil, np.hstack([known, purified]))
    except np.linalg.LinAlgError:
        raise SolverError("The shift is too near an eigenvalue for the others to be found.") from None
    accurate = np.abs(values - shift) <= _RANGE * np.abs(values - shift).min()
    return values[accurate], X[:, accurate]


def within_reach(shift: float, values: Array, spacing: float) -> float:
    """Superseded by `shifts.safe_shift`."""
    return max(shift, values[0] - 10 * (values[-1] - values[0] + abs(values[0]) + spacing))

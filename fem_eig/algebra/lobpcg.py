"""SLEPc's LOBPCG (Knyazev 2001) with a multigrid cycle, for pencils that are slow to factorise."""

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_eig.algebra import blocks
from fem_eig.algebra.cycle import Cycle
from fem_eig.algebra.lanczos import nearest_pairs
from fem_eig.algebra.ritz import ritz_pairs
from fem_eig.algebra.slepc import as_vectors, create_eps, solve_eps
from fem_eig.algebra.solvers import Solver, unit_of
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import SolverError
from fem_eig.runtime.parallel import Array, global_any, global_max

_AGGREGATED_SIZE = 4000
"""A level of this size is factorised and solved in less time than one step on the finest takes."""
_LARGEST_BLOCK = 64
"""SLEPc holds eleven blocks, and a step costs the square of their width."""
_MOST_ITERATIONS = 500
"""Only a limit to the wait: a block needs 5 to 40 unless the cycle is poor."""


def _aggregated_modes(K: Mat, pencil: Pencil, count: int, cycle: Cycle) -> Array:
    """Starting vectors: SLEPc's modes on a small level of the cycle for K, if it has one, and some noise."""
    levels, small = [], Pencil(K, pencil.B, pencil.tdim)
    for P, coarser in zip(cycle.prolongations, cycle.matrices[1:]):
        if P.getSize()[1] < 10 * count or small.size < _AGGREGATED_SIZE:
            break
        levels.append(P)
        small = Pencil(coarser, small.B.ptap(P), pencil.tdim)
    if not levels:
        return blocks.empty(pencil.local_size, 0)
    solver = Solver(small.A, "factor", "aggregated")
    _, X = nearest_pairs(small, 0, solver, count, blocks.empty(small.local_size, 0), "aggregated", tol=1e-3)
    for P in reversed(levels):
        X = blocks.product(P, X)
    # The noise holds every mode, also those that the small level cannot show.
    return X + 1e-3 * global_max(pencil.comm, np.abs(X)) * blocks.random(pencil.comm, *X.shape)


def _equilibrated(matrix: Mat, scales: Array) -> Mat:
    copy, vector = matrix.copy(), PETSc.Vec().createWithArray(scales, (len(scales), None), comm=matrix.comm)
    copy.diagonalScale(vector, vector)
    return copy


def lowest_by_lobpcg(
    pencil: Pencil, count: int, shift: float, tol: float, name: str
) -> tuple[Array, Array, Solver]:
    """The lowest eigenpairs, not confirmed by a count. B must be definite. Collective.

    Args:
        count: How many.
        shift: Below the spectrum, and not far below.
        tol: Of |A x - lambda B x| / (lambda - shift), with A - shift B scaled to a unit diagonal.
        name: The EPS's options prefix is fem_eig_NAME_.

    Returns:
        The values (mode,), ascending; B-orthonormal vectors (unknown, mode); the cycle for A - shift B.

    Raises:
        SolverError: With SLEPc's reason if it fails, or if the shift proves too high.
    """
    K = pencil.shifted(shift)
    diagonal = K.getDiagonal().array.copy()
    if global_any(pencil.comm, diagonal <= 0):
        raise SolverError("LOBPCG's shift is not below the spectrum.")
    cycle, roots = Solver(K, "cycle", "coarse"), np.sqrt(diagonal)[:, None]
    # SLEPc measures residuals in the Euclidean norm, which a high wall of the potential would swamp.
    stiffness, mass = (_equilibrated(M, 1 / roots[:, 0]) for M in (K, pencil.B))
    mass.scale(1 / unit_of(mass))
    # One block for all, since locking roughly converged vectors lets later blocks skip an eigenvalue.
    # The last vectors would be slow without a few above them.
    block, start = min(count + count // 7, _LARGEST_BLOCK), blocks.empty(len(roots), 0)
    if cycle.levels is not None:
        start = roots * _aggregated_modes(K, pencil, max(block, count), cycle.levels)
    eps = create_eps(stiffness, mass, name, lambda R: roots * cycle(roots * R))
    eps.setType(SLEPc.EPS.Type.LOBPCG)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(count)
    eps.setTolerances(tol, _MOST_ITERATIONS)
    eps.setLOBPCGBlockSize(block)
    eps.setLOBPCGRestart(1)
    # Gram-Schmidt would multiply by B several times for each vector.
    eps.getBV().setOrthogonalization(block=SLEPc.BV.OrthogBlockType.CHOL)
    eps.setInitialSpace(as_vectors(start, K.comm))
    X, failure = solve_eps(eps, count)
    if failure:
        raise SolverError(f"SLEPc's {failure}.")
    values, X = ritz_pairs(pencil, X / roots)
    if values[0] <= shift:
        raise SolverError("LOBPCG's shift is not below the spectrum.")
    return values, X, cycle

"""Subspace iteration (Bathe 1971), for matrices too ill-conditioned to serve as Lanczos's inner product."""

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.algebra.inertia import num_finite_eigenvalues
from fem_eig.algebra.ritz import lowest_pairs
from fem_eig.algebra.solvers import Solver
from fem_eig.discretisation.pencil import Pencil
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import report

_MOST_ITERATIONS = 60


def subspace_iteration(
    pencil: Pencil, count: int, shift: float, solver: Solver
) -> tuple[Array, Array] | None:
    """The lowest eigenpairs, or None if they come too slowly. `solver` factorises A - shift B.

    It never multiplies by A, and its random start holds every copy of a multiple eigenvalue.
    """
    comm, width = pencil.comm, min(2 * count + 4, num_finite_eigenvalues(pencil))
    loads = np.sqrt(pencil.diagonals[1])[:, None] * blocks.random(comm, pencil.local_size, width)
    heights, drop = np.full(count, np.inf), np.inf
    for _ in range(_MOST_ITERATIONS):
        report(f"subspace iteration, {pencil.size} unknowns")
        Y = solver(loads)
        BY = blocks.product(pencil.B, Y)
        K, B = (blocks.gram(comm, Y, images) for images in (loads, BY))
        found, C = comm.bcast(lowest_pairs((K + K.T) / 2, (B + B.T) / 2, 0, width))
        if len(found) < count:
            break
        loads, before = blocks.combine(BY, C), drop
        drop, heights = np.abs(heights / found[:count] - 1).max(), found[:count]
        if drop < 1e-13 or before <= drop < 1e-10:
            return shift + heights, blocks.combine(Y, C[:, :count])
    return None

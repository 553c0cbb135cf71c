"""Counting eigenvalues by the inertia of a factorisation, which no eigensolver can mislead."""

import numpy as np

from fem_eig.algebra.solvers import Solver, factorise_shifted
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import InputError, SolverError
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase


@phase("counting")
def count_below(pencil: Pencil, value: float) -> int:
    """How many eigenvalues of the pencil lie below a value."""
    try:
        return factorise_shifted(pencil, value, "count").negative_eigenvalues
    except SolverError:  # The value is an eigenvalue, to the last digit.
        diagonal_a, diagonal_b = (pencil.comm.allreduce(np.abs(d).sum()) for d in pencil.diagonals)
        nudged = value - 1e-14 * (abs(value) + diagonal_a / diagonal_b)
        return factorise_shifted(pencil, nudged, "count").negative_eigenvalues


def none_missing(pencil: Pencil, values: Array, margins: Array) -> bool:
    """Whether the pencil has no other eigenvalue below the last of these, accurate to their margins."""
    top = len(values) - 1
    # Step down past a cluster, so that the test falls in a gap.
    while top > 0 and values[top] - values[top - 1] < 2 * max(margins[top], margins[top - 1]):
        top -= 1
    return count_below(pencil, values[top] - margins[top]) == top


def definite_shift(pencil: Pencil, guess: float, step: float) -> tuple[float, Solver]:
    """The first shift, from `guess` downwards, that is below all eigenvalues; and its factorisation."""
    for attempt in range(30):
        shift = guess - step * (4**attempt - 1)
        try:
            solver = factorise_shifted(pencil, shift, "coarse")
        except SolverError:
            continue
        if solver.negative_eigenvalues == 0:
            return shift, solver
    raise InputError(
        "The problem has no lowest eigenvalue: its energy is negative or zero for functions of no mass. "
        "Check that the operator is elliptic, and that a Steklov problem's potential is not too negative."
    )

"""Winning back the digits that rounding takes from an ill-conditioned stiffness matrix.

For an operator of order 4 the entries of A grow as h^-4, and their rounding moves the lowest eigenvalues.
A space may offer a more accurate product A x. Each step then solves (A - s B) e = lambda B x - A x with the
inexact factors and the accurate residual, and takes Ritz pairs on the span of x and e.
"""

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import lowest_pairs, rounding_errors
from fem_eig.algebra.solvers import factorise_shifted
from fem_eig.methods.steps.modes import Modes
from fem_eig.runtime.parallel import Array

_HARMLESS = 1e-6
"""A relative error of the matrix that Rayleigh-Ritz alone removes, by squaring it."""
_MOST_STEPS = 5
"""Each step multiplies the error by the matrix's relative error, so more would mean that it diverges."""


def refine_iteratively(modes: Modes, are_lowest: bool = True) -> Modes:
    """Refine the modes, if their space has an accurate product; else return them unchanged. Collective.

    Args:
        are_lowest: If not, only their Ritz pairs are taken again: a step would draw them to lower modes.
    """
    space, count = modes.space, len(modes.values)
    if not space.has_accurate_product:
        return modes
    pencil, spread = space.pencil, modes.values[-1] - modes.shift
    shift = modes.shift - spread

    def ritz(X: Array, AX: Array) -> tuple[Array, Array, Array]:
        A, B = (blocks.gram(space.comm, X, Y) for Y in (AX, blocks.product(pencil.B, X)))
        _, C = space.comm.bcast(lowest_pairs((A + A.T) / 2, (B + B.T) / 2, shift, count))
        # The quotients keep small eigenvalues accurate beside the shift.
        values = space.comm.bcast(np.diag(C.T @ A @ C) / np.diag(C.T @ B @ C))
        order = np.argsort(values, kind="stable")
        return values[order], blocks.combine(X, C[:, order]), blocks.combine(AX, C[:, order])

    values, X, AX = ritz(modes.vectors, space.stiffness_product(modes.vectors))
    harmless = _HARMLESS * (values - modes.shift).clip(1e-3 * spread)
    if are_lowest and (rounding_errors(pencil, values, X) > harmless).any():
        solver = factorise_shifted(pencil, modes.shift, "direct")
        for _ in range(_MOST_STEPS):
            steps = solver(blocks.product(pencil.B, X) * values - AX)
            steps -= blocks.combine(X, blocks.gram(space.comm, X, blocks.product(pencil.B, steps)))
            before = values
            values, X, AX = ritz(np.hstack([X, steps]), np.hstack([AX, space.stiffness_product(steps)]))
            if (before - values).max() < _HARMLESS**2 * spread:
                break
    return Modes(space, values, X, modes.shift)

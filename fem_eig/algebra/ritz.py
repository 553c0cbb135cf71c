"""Rayleigh-Ritz: the best eigenpairs within the span of a block.

Both matrices are measured against the definite K = A - shift B, as B x = mu K x with mu = 1 / (lambda -
shift). That keeps the lowest eigenvalues accurate beside very large ones, and allows a singular B.

SLEPc's LOBPCG could stand in for `RitzIteration`, but it stops on residuals, not on eigenvalues, and the
whole solve takes 1.7 times as long (`benchmarks/own_or_stack.py ritz`).
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from fem_eig.algebra import blocks
from fem_eig.discretisation.pencil import Pencil
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.parallel import Array, allreduce

_DEPENDENT = 1e-11
"""An eigenvalue of a unit-diagonal Gram matrix that keeps only five digits above rounding."""
_INDEFINITE = 1e-6
"""One this far below zero is no rounding error, even of a graded mesh's stiffness matrix."""


class ShiftTooHigh(ArithmeticError):
    """A - shift B turned out not to be positive definite. Raised on every rank."""


def _hermitian_part(M: Array) -> Array:
    return (M + M.conj().swapaxes(-1, -2)) / 2


def _quadratic_forms(M: Array, C: Array) -> Array:
    """Return c^H M c for each column c of C."""
    return np.einsum("ij,ij->j", C.conj(), M @ C).real


def _project(pencil: Pencil, X: Array) -> list[Array]:
    """Return X^H A X and X^H B X, summed over subdomains and ranks."""
    return [_hermitian_part(blocks.gram(pencil.comm, X, image)) for image in blocks.images(pencil, X)]


def orthonormal_basis(gram: Array) -> Array:
    """Orthonormalise vectors that are given by their Gram matrix, dropping dependent directions.

    Args:
        gram: (vector, vector), Hermitian.

    Returns:
        (vector, basis vector): coefficients C with C^H gram C = I.

    Raises:
        ShiftTooHigh: If the matrix is indefinite beyond rounding.
    """
    squares = np.diag(gram).real
    scale = np.divide(1, np.sqrt(np.abs(squares)), out=np.zeros(len(gram)), where=squares != 0)
    sizes, directions = np.linalg.eigh(scale[:, None] * gram * scale)
    if sizes.min(initial=0) < -_INDEFINITE:
        raise ShiftTooHigh
    keep = sizes > _DEPENDENT * sizes.max(initial=0)
    return scale[:, None] * directions[:, keep] / np.sqrt(sizes[keep])


def lowest_pairs(A: Array, B: Array, shift: float, count: int) -> tuple[Array, Array]:
    """Solve a small dense pencil, whose basis may be dependent and whose B may be singular.

    Returns:
        At most `count` lowest finite eigenvalues, ascending, and B-orthonormal vectors (row, value).

    Raises:
        ShiftTooHigh: If A - shift B is indefinite.
    """
    basis = orthonormal_basis(A - shift * B)
    mu, vectors = np.linalg.eigh(basis.conj().T @ B @ basis)
    chosen = np.flatnonzero(mu > 1e-14 * mu.max(initial=0))[::-1][:count]  # The others are B's null space.
    return shift + 1 / mu[chosen], basis @ vectors[:, chosen] / np.sqrt(mu[chosen])


def rayleigh_ritz(pencil: Pencil, X: Array, shift: float) -> tuple[Array, Array]:
    """Return the Ritz values of any block, ascending, and their B-orthonormal vectors. Collective.

    Dependent vectors are dropped. Raises ShiftTooHigh if a Ritz value lies below the shift.
    """
    A, B = _project(pencil, X)
    values, coefficients = pencil.comm.bcast(lowest_pairs(A, B, shift, X.shape[1]))
    return values, blocks.combine(X, coefficients)


def ritz_pairs(pencil: Pencil, X: Array) -> tuple[Array, Array]:
    """As `rayleigh_ritz`, for a block that is nearly B-orthogonal. It needs no shift. Collective.

    The values are Rayleigh quotients, so that each is good to its own last digit.
    """
    A, B = _project(pencil, X)
    if not len(A):
        return np.zeros(0), X
    _, coefficients = pencil.comm.bcast(scipy.linalg.eigh(A, B))
    values = _quadratic_forms(A, coefficients) / _quadratic_forms(B, coefficients)
    order = np.argsort(values, kind="stable")
    return pencil.comm.bcast(values[order]), blocks.combine(X, coefficients[:, order])


def residuals(pencil: Pencil, values: Array, X: Array, work: Sequence[Array] = ()) -> Array:
    """Return the block of lambda B x - A x. Collective.

    Args:
        pencil: A and B.
        values, X: (mode,) and (unknown, mode).
        work: Two blocks shaped as X to compute in. The second becomes the result.
    """
    AX, BX = blocks.images(pencil, X, work)
    BX *= values
    BX -= AX
    return BX


def rounding_errors(pencil: Pencil, values: Array, X: Array) -> Array:
    """Estimate how far rounding in the matrices' entries may move eigenvalues. Collective.

    Relative changes eps in the entries change x^H A x by up to eps |x|^T |A| |x|, which is taken to be
    4 eps sum_i |A_ii| |x_i|^2. The term in lambda does the same for B and the small dense solve.

    Args:
        pencil: A and B.
        values, X: (mode,) and B-orthonormal (unknown, mode).
    """
    sizes = allreduce(pencil.comm, np.einsum("i,ij,ij->j", np.abs(pencil.diagonals[0]), X.conj(), X).real)
    return np.finfo(float).eps * (4 * sizes + 32 * np.abs(values))


class RitzIteration:
    """Repeated Rayleigh-Ritz on the current vectors, their corrections and the previous step.

    This is the recurrence of LOBPCG (Knyazev 2001), with the step kept K-orthogonal to the vectors. Making
    one takes the Ritz pairs of the start. That and `sweep` are collective, and may raise ShiftTooHigh.

    Args:
        pencil: A and B.
        X: (unknown, mode): the starting vectors.
        shift: Below the spectrum.

    Attributes:
        values: (mode,): the Ritz values, ascending. There are fewer if the vectors became dependent.
    """

    def __init__(self, pencil: Pencil, X: Array, shift: float) -> None:
        self._pencil, self._shift, self._comm = pencil, shift, pencil.comm
        self._count, dtype = X.shape[1], np.result_type(X, float)
        # Columns: the vectors, then the previous steps, then room for the corrections.
        self._basis, self._images = (blocks.empty(len(X), n * self._count, dtype) for n in (3, 2))
        self._used, self._grams = 0, np.zeros((2, 0, 0))
        self._basis[:, : self._count] = X
        self._extend_and_solve(self._count, np.zeros(0, int))

    @property
    def vectors(self) -> Array:
        """(unknown, mode): the B-orthonormal Ritz vectors, as a view that the next sweep overwrites."""
        return self._basis[:, : len(self.values)]

    def sweep(self, correct: Callable[[Array, Array], object], active: Array) -> None:
        """Take one step.

        Args:
            correct: `correct(R, out)` puts the corrections for the residuals R in `out`, and may spoil R.
            active: The numbers of the vectors to correct.
        """
        room, count = self._basis[:, self._used : self._used + len(active)], len(active)
        if count == len(self.values):
            X = self.vectors
        else:
            X = np.take(self.vectors.T, active, axis=0, out=room.T, mode="clip").T
        # Multiplying again takes no longer than carrying the images along, and half the memory.
        correct(residuals(self._pencil, self.values[active], X, self._work_blocks(count)), room)
        self._extend_and_solve(count, active)

    def _work_blocks(self, count: int) -> list[Array]:
        return [self._images[:, :count], self._images[:, count : 2 * count]]

    def _extend_and_solve(self, added: int, active: Array) -> None:
        """Take new columns into the projected matrices, and replace the basis by Ritz vectors and steps."""
        old, size = self._used, self._used + added
        S, new = self._basis[:, :size], slice(old, size)
        blocks.images(self._pencil, S[:, new], self._work_blocks(added))
        grams = np.zeros((2, size, size), S.dtype)
        grams[:, :old, :old] = self._grams
        grams[:, :, new] = np.hsplit(blocks.gram(self._comm, S, self._images[:, : 2 * added]), 2)
        grams[:, new, :old] = grams[:, :old, new].conj().swapaxes(1, 2)
        A, B = grams = _hermitian_part(grams)

        values, ritz = lowest_pairs(A, B, self._shift, self._count)
        K = A - self._shift * B
        steps = ritz[:, active[active < len(values)]].copy()
        steps[: self._count] = 0
        for _ in range(2):  # Gram-Schmidt needs a second pass to be orthogonal to rounding.
            steps -= ritz @ ((ritz.conj().T @ K @ steps) / (values - self._shift)[:, None])
        # Where the vectors span a small space, a step may be nothing but rounding, of either sign.
        steps = steps[:, _quadratic_forms(K, steps) > 1e-10 * (np.abs(np.diag(K)) @ np.abs(steps) ** 2)]
        steps = steps @ orthonormal_basis(steps.conj().T @ K @ steps)
        # Ranks must agree to the last bit, or they would part ways.
        self.values, C = self._comm.bcast((values, np.hstack([ritz, steps])))

        self._used, self._grams = C.shape[1], C.conj().T @ grams @ C
        for rows in chunks(len(S), min(size, 64)):
            S[rows, : self._used] = blocks.combine(S[rows], C)

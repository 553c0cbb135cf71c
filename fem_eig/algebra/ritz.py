"""Rayleigh-Ritz: the best eigenpairs within the span of a block.

Both matrices are measured against the definite K = A - shift B, as B x = mu K x with
mu = 1 / (lambda - shift). That keeps the lowest eigenvalues accurate beside very large ones, and
allows a singular B.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from fem_eig.algebra import blocks
from fem_eig.discretisation.pencil import Pencil
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.parallel import Array, allreduce

_DEPENDENT = 1e-11


class ShiftTooHigh(ArithmeticError):
    """A - shift B turned out not to be positive definite. Raised on every rank."""


def orthonormal_basis(gram: Array) -> Array:
    """Coefficients of an orthonormal basis for a Gram matrix, without the dependent directions."""
    squares = np.diag(gram)
    scale = np.divide(1, np.sqrt(np.abs(squares)), out=np.zeros(len(gram)), where=squares != 0)
    sizes, directions = np.linalg.eigh(scale[:, None] * gram * scale)
    if sizes.min(initial=0) < -1e-6:
        raise ShiftTooHigh
    keep = sizes > _DEPENDENT * sizes.max(initial=0)
    return scale[:, None] * directions[:, keep] / np.sqrt(sizes[keep])


def lowest_pairs(A: Array, B: Array, shift: float, count: int) -> tuple[Array, Array]:
    """At most `count` lowest finite eigenpairs of small dense matrices, orthonormal in B."""
    basis = orthonormal_basis(A - shift * B)
    mu, vectors = np.linalg.eigh(basis.T @ B @ basis)
    chosen = np.flatnonzero(mu > 1e-14 * mu.max(initial=0))[::-1][:count]
    return shift + 1 / mu[chosen], basis @ vectors[:, chosen] / np.sqrt(mu[chosen])


def rayleigh_ritz(pencil: Pencil, X: Array, shift: float) -> tuple[Array, Array]:
    """The Ritz pairs of a block, ascending and orthonormal in B. Dependent vectors are dropped."""
    A, B = (blocks.gram(pencil.comm, X, image) for image in blocks.images(pencil, X))
    values, coefficients = pencil.comm.bcast(lowest_pairs((A + A.T) / 2, (B + B.T) / 2, shift, X.shape[1]))
    return values, blocks.combine(X, coefficients)


def ritz_pairs(pencil: Pencil, X: Array) -> tuple[Array, Array]:
    """As `rayleigh_ritz`, for nearly orthonormal eigenvectors, to the last digit and with no shift."""
    A, B = (blocks.gram(pencil.comm, X, image) for image in blocks.images(pencil, X))
    if not len(A):
        return np.zeros(0), X
    _, coefficients = pencil.comm.bcast(scipy.linalg.eigh((A + A.T) / 2, (B + B.T) / 2))
    values = np.einsum("ij,ij->j", coefficients, A @ coefficients) / np.einsum(
        "ij,ij->j", coefficients, B @ coefficients
    )
    order = np.argsort(values, kind="stable")
    return pencil.comm.bcast(values[order]), blocks.combine(X, coefficients[:, order])


def residuals(pencil: Pencil, values: Array, X: Array, work: Sequence[Array] = ()) -> Array:
    """lambda B x - A x for each pair. `work` lends two blocks, and the second gets the result."""
    AX, BX = blocks.images(pencil, X, work)
    BX *= values
    BX -= AX
    return BX


def rounding_errors(pencil: Pencil, values: Array, X: Array) -> Array:
    """How far rounding in the matrices' entries may move the eigenvalues of these modes."""
    sizes = allreduce(pencil.comm, np.einsum("i,ij,ij->j", np.abs(pencil.diagonals[0]), X, X))
    return np.finfo(float).eps * (4 * sizes + 32 * np.abs(values))


class RitzIteration:
    """Repeated Rayleigh-Ritz on the current vectors, their corrections and the previous step.

    This is the recurrence of LOBPCG (Knyazev 2001), with the step kept orthogonal to the vectors.
    """

    def __init__(self, pencil: Pencil, X: Array, shift: float) -> None:
        self._pencil, self._shift, self._comm = pencil, shift, pencil.comm
        self._count = X.shape[1]
        # Columns: the vectors, then the previous steps, then room for the corrections.
        self._S, self._images = blocks.empty(len(X), 3 * self._count), blocks.empty(len(X), 2 * self._count)
        self._used = 0
        self._grams = np.zeros((2, 0, 0))
        self._S[:, : self._count] = X
        self._absorb(self._count, np.zeros(0, int))

    @property
    def vectors(self) -> Array:
        return self._S[:, : len(self.values)]

    def sweep(self, correct: Callable[[Array, Array], object], active: Array) -> None:
        """Improve by the corrections, `correct(residuals, out)`, of the vectors numbered in `active`."""
        room, count = self._S[:, self._used : self._used + len(active)], len(active)
        if count == len(self.values):
            X = self.vectors
        else:
            X = np.take(self.vectors.T, active, axis=0, out=room.T, mode="clip").T
        # Multiplying again takes no longer than carrying the images along, and half the memory.
        correct(residuals(self._pencil, self.values[active], X, self._halves(count)), room)
        self._absorb(count, active)

    def _halves(self, count: int) -> list[Array]:
        return [self._images[:, :count], self._images[:, count : 2 * count]]

    def _absorb(self, added: int, active: Array) -> None:
        old, size = self._used, self._used + added
        S, new = self._S[:, :size], slice(old, size)
        blocks.images(self._pencil, S[:, new], self._halves(added))
        grams = np.zeros((2, size, size))
        grams[:, :old, :old] = self._grams
        grams[:, :, new] = np.hsplit(blocks.gram(self._comm, S, self._images[:, : 2 * added]), 2)
        grams[:, new, :old] = grams[:, :old, new].swapaxes(1, 2)
        A, B = grams = (grams + grams.swapaxes(1, 2)) / 2

        values, ritz = lowest_pairs(A, B, self._shift, self._count)
        K = A - self._shift * B
        steps = ritz[:, active[active < len(values)]].copy()
        steps[: self._count] = 0
        for _ in range(2):
            steps -= ritz @ ((ritz.T @ K @ steps) / (values - self._shift)[:, None])
        # Where the vectors span a small space, a step may be nothing but rounding, of either sign.
        steps = steps[:, np.einsum("ij,ij->j", steps, K @ steps) > 1e-10 * (np.abs(np.diag(K)) @ steps**2)]
        # Ranks must agree to the last bit, or they would part ways.
        self.values, C = self._comm.bcast(
            (values, np.hstack([ritz, steps @ orthonormal_basis(steps.T @ K @ steps)]))
        )

        self._used, self._grams = C.shape[1], C.T @ grams @ C
        for rows in chunks(len(S), min(size, 64)):
            S[rows, : self._used] = blocks.combine(S[rows], C)

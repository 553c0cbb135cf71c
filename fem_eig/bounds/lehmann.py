"""Bounds on eigenvalues from small Gram matrices, each with the rounding that it may hold."""

import numpy as np
import scipy.linalg

from fem_eig.runtime.parallel import Array, Comm, allreduce

EPS = float(np.finfo(float).eps)


class Gram:
    """Inner products summed over cells. The exact matrix lies between `below` and `above`."""

    def __init__(self, count: int) -> None:
        self.matrix, self.slack = np.zeros((2, count, count))

    def add(self, values: Array, errors: Array) -> None:
        """Add the products of (cell, component, vector) values, each within its (cell, vector) error."""
        count = len(self.matrix)
        squares = count * errors**2
        # |v + e|^2 is within t |v|^2 + (1 + 1/t) |e|^2 of |v|^2 for any t; each cell takes its best.
        t = np.sqrt(squares.sum(axis=1) / np.einsum("cin,cin->c", values, values).clip(1e-300)).clip(
            8 * count * EPS, 1
        )
        flat = values.reshape(-1, count)
        self.matrix += flat.T @ flat
        self.slack += (flat.T * t.repeat(values.shape[1])) @ flat + np.diag((1 + 1 / t) @ squares)

    def summed(self, comm: Comm) -> "Gram":
        """Over all ranks."""
        self.matrix, self.slack = comm.bcast(allreduce(comm, [self.matrix, self.slack]))
        self.slack += 8 * len(self.matrix) * EPS * np.diag(np.diag(self.matrix))
        return self

    def above(self, count: int) -> Array:
        """For the first `count` vectors."""
        return (self.matrix + self.slack)[:count, :count]

    def below(self, count: int) -> Array:
        """For the first `count` vectors."""
        return (self.matrix - self.slack)[:count, :count]


def ritz_bounds(energy: Gram, mass: Gram, count: int) -> Array:
    """Upper bounds on the lowest eigenvalues, from the first `count` conforming functions."""
    values = scipy.linalg.eigh(energy.above(count), mass.below(count), eigvals_only=True)
    return values + 8 * count * EPS * values[-1]


def lehmann_bounds(A0: Array, A1: Array, A2: Array, cut: float, below_cut: int, count: int) -> Array:
    """Lower bounds on the `count` lowest eigenvalues of a positive problem (Lehmann 1949, Goerisch 1980).

    At most `below_cut` eigenvalues lie below `cut`. A0 and A2 may be too large, and A1 too small.
    """
    lower = np.where(np.arange(max(count, below_cut)) < below_cut, 0.0, cut)
    if len(A0):
        nu = scipy.linalg.eigh(A0 - cut * A1, A0 - 2 * cut * A1 + cut**2 * A2, eigvals_only=True)
        nu = nu[nu < 0]
        assert len(nu) <= below_cut, "Ritz values cannot lie below the eigenvalues"
        lower[below_cut - len(nu) : below_cut] = (cut - cut / (1 - nu))[::-1]
    return lower[:count]

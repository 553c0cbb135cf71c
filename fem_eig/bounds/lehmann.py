"""Bounds on eigenvalues from small Gram matrices: Rayleigh-Ritz from above, Lehmann-Goerisch from below."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fem_eig.errors import SolverError
from fem_eig.runtime.parallel import Array, Comm, allreduce

EPS = float(np.finfo(float).eps)


def contradiction(what: str) -> SolverError:
    """The error for a result that the theorems exclude."""
    return SolverError(
        f"No bounds can be guaranteed: {what}. A hypothesis has failed, or rounding has exceeded its "
        "margins. Check that the mesh is conforming and has no degenerate cells, or leave out bounds."
    )


def cell_norms(values: Array) -> Array:
    """(cell, vector): the Euclidean norms of (cell, ..., vector) values."""
    return np.sqrt((values**2).sum(axis=tuple(range(1, values.ndim - 1))))


@dataclass
class Gram:
    """A symmetric matrix of inner products, and a bound on the rounding error of each entry."""

    matrix: Array
    error: Array

    @classmethod
    def zero(cls, count: int) -> "Gram":
        """An empty sum, for `count` vectors."""
        return cls(*np.zeros((2, count, count)))

    def accumulate(
        self, values: Array, errors: Array, weighted: Array | None = None, weight_norms: Array | float = 1
    ) -> None:
        """Add the products v_i . W v_j over some cells.

        Args:
            values: (cell, ..., vector): v, scaled by the roots of the quadrature weights.
            errors: (cell, vector): bounds on the norms of its rounding errors.
            weighted: W v, if the symmetric weight W is not the identity.
            weight_norms: (cell,): bounds on the norm of W.
        """
        count, norms = len(self.matrix), cell_norms(values)
        products = values.reshape(-1, count).T @ (values if weighted is None else weighted).reshape(-1, count)
        # |v_i| e_j + e_i |v_j| + e_i e_j, and 16 eps |v_i| |v_j| for the weight and the sum.
        half = ((norms + errors / 2).T * weight_norms) @ (errors + 8 * EPS * norms)
        self.matrix += (products + products.T) / 2
        self.error += half + half.T

    def sum_over_ranks(self, comm: Comm) -> "Gram":
        """The sum, identical to the last bit on all ranks. Collective."""
        return Gram(*comm.bcast(allreduce(comm, [self.matrix, self.error])))

    def leading(self, count: int) -> "Gram":
        """That of the first `count` vectors."""
        return Gram(self.matrix[:count, :count], self.error[:count, :count])

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.matrix + other.matrix, self.error + other.error)

    def __mul__(self, factors: Array | float) -> "Gram":
        """Entry by entry."""
        return Gram(self.matrix * factors, self.error * np.abs(factors))

    def above(self) -> Array:
        """A matrix whose quadratic form is at least the exact one, by Gershgorin's theorem."""
        return self.matrix + np.diag(self.error.sum(axis=1))


def _eigenvalues(A: Array, B: Array) -> Array:
    try:
        return scipy.linalg.eigh(A, B, eigvals_only=True)
    except np.linalg.LinAlgError:
        raise contradiction("a Gram matrix of the trial functions is not positive definite") from None


def ritz_bounds(energy: Gram, mass: Gram) -> Array:
    """Upper bounds on the lowest eigenvalues, from conforming functions and a semidefinite energy."""
    values = _eigenvalues(energy.above(), -(mass * -1).above())
    return values + 8 * len(values) * EPS * values[-1]


def lehmann_goerisch_bounds(
    energy: Gram, mass: Gram, residuals: Gram, values: Array, cut: float, shift: float
) -> Array:
    """Lower bounds on the n lowest eigenvalues, given that at most n lie below `cut`.

    This is the theorem of Lehmann (1949) and Goerisch (1980), with Goerisch's matrix written through
    the residuals, so that nothing of the size of the shift cancels. With r = cut - shift,
    G = diag(r / (values - shift)), D = I - G and Q = energy - cut mass, let nu_1 <= nu_2 <= ... solve

        Q x = nu (D Q + Q D - D (Q + r mass) D + G residuals G) x.

    Then lambda_(n+1-k) >= cut - r / (1 - nu_k) for each negative nu_k.

    Args:
        energy: a(u_i, u_j), for n conforming functions.
        mass: b(u_i, u_j).
        residuals: From `TrialFunctions.residuals`, for the same `values` and `shift`.
        values: (n,): the approximate eigenvalues that define the residuals.
        cut: A lower bound on lambda_(n+1).
        shift: Below V / rho everywhere.

    Returns:
        (n,): ascending bounds, which are minus infinity where the theorem gives none.
    """
    r = cut - shift
    G, D = r / (values - shift), (values - cut) / (values - shift)
    Q = energy + mass * -cut
    N = Q * (D + D[:, None] - np.outer(D, D)) + mass * (-r * np.outer(D, D)) + residuals * np.outer(G, G)
    nu = _eigenvalues(Q.above(), N.above())[::-1]
    nu += 8 * len(nu) * EPS * np.abs(nu).max()
    return np.where(nu < 0, cut - r / (1 + np.abs(nu)), -np.inf)

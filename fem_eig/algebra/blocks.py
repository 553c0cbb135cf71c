"""Blocks of vectors, and their products with matrices and with each other.

A block is a column-major NumPy array (unknown, vector) that holds this rank's rows. The components of a
vector-valued function are unknowns like any others. A block may be complex; the matrices are real, as PETSc
is.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_eig.discretisation.kernels import apply_to_parts
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.subdomain_matrix import AnyMatrix, multiply
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.parallel import Array, Comm, allreduce


def empty(rows: int, columns: int, dtype: Any = float) -> Array:
    """Return an uninitialised block."""
    return np.empty((rows, columns), dtype, order="F")


def random(comm: Comm, rows: int, columns: int) -> Array:
    """Return a block of standard normal numbers, seeded by the rank and the width."""
    return np.random.default_rng([comm.rank, columns]).standard_normal((columns, rows)).T


def take_rows(X: Array, rows: Array) -> Array:
    """Return `X[rows]` as a column-major block."""
    return X.T.take(rows, axis=1).T


def put_rows(X: Array, rows: Array, values: Array) -> None:
    """Do `X[rows] = values`, column by column, which is faster for a column-major block."""
    for column, new in zip(X.T, values.T):
        column[rows] = new


@contextmanager
def as_dense(X: Array, rows: int, comm: PETSc.Comm) -> Iterator[Mat]:
    """Lend a real block to PETSc, without copying, as a matrix of `rows` rows in all. Collective."""
    matrix = PETSc.Mat().createDense(((len(X), rows), (None, X.shape[1])), array=X, comm=comm)
    try:
        yield matrix
    finally:
        matrix.destroy()


def by_columns(apply: Callable[[PETSc.Vec, PETSc.Vec], None], matrix: Mat, X: Array, Y: Array) -> None:
    """Fill Y by calling `apply(x, y)` on each column, with vectors laid out as the matrix's."""
    x, y = matrix.createVecs()
    for column in range(X.shape[1]):
        x.array[:] = X[:, column]
        apply(x, y)
        Y[:, column] = y.array_r
    x.destroy()
    y.destroy()


def product(matrix: AnyMatrix, X: Array, out: Array | None = None) -> Array:
    """Return `matrix @ X`, in `out` if given. Collective."""
    Y = empty(matrix.getLocalSize()[0], X.shape[1], np.result_type(X, float)) if out is None else out
    apply_to_parts(lambda x, y: multiply([matrix], x, [y]), X, Y)
    return Y


def remainder(R: Array, matrix: AnyMatrix, X: Array, out: Array | None = None) -> Array:
    """Return `R - matrix @ X`, in `out` if given, which may be R. Collective."""
    if np.iscomplexobj(X) or np.iscomplexobj(R):
        return np.subtract(R, product(matrix, X), out=out, order="F")
    Y = empty(*R.shape) if out is None else out
    multiply([matrix], np.asfortranarray(X, float), [Y], np.asfortranarray(R, float))
    return Y


def images(pencil: Pencil, X: Array, out: Sequence[Array] = ()) -> Sequence[Array]:
    """Return A X and B X, in the two blocks `out` if given, for little more than one costs. Collective."""
    out = out or [np.empty(X.shape, np.result_type(X, float), order="F") for _ in range(2)]
    if np.iscomplexobj(X):
        return [product(matrix, X, Y) for matrix, Y in zip(pencil.operators, out)]
    multiply(pencil.operators, np.asfortranarray(X, float), out)
    return out


def gram(comm: Comm, X: Array, Y: Array) -> Array:
    """Return X^H Y, as (vector of X, vector of Y) on every rank. Collective."""
    # BLAS is twice as fast on pieces of a tall block that fit in the cache.
    return _sum_over_ranks(comm, sum(X[rows].conj().T @ Y[rows] for rows in chunks(len(X), 128)))


def dots(comm: Comm, X: Array, Y: Array) -> Array:
    """Return the diagonal of X^H Y on every rank. Collective."""
    return _sum_over_ranks(comm, np.einsum("ij,ij->j", X.conj(), Y))


def _sum_over_ranks(comm: Comm, values: Any) -> Array:
    if np.iscomplexobj(values):
        return allreduce(comm, np.ascontiguousarray(values).view(float)).view(complex)
    return allreduce(comm, values)


def combine(X: Array, coefficients: Array) -> Array:
    """Return `X @ coefficients` as a column-major block."""
    return (coefficients.T @ X.T).T

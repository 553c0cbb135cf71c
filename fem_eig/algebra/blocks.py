"""Blocks of vectors: column-major NumPy arrays holding this rank's rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.subdomain_matrix import AnyMatrix, multiply
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.parallel import Array, Comm, allreduce


def empty(rows: int, columns: int) -> Array:
    """An uninitialised block."""
    return np.empty((rows, columns), order="F")


def random(comm: Comm, rows: int, columns: int) -> Array:
    """A block of seeded noise."""
    return np.random.default_rng([comm.rank, columns]).standard_normal((columns, rows)).T


def take_rows(X: Array, rows: Array) -> Array:
    """Some rows, as a block."""
    return X.T.take(rows, axis=1).T


def put_rows(X: Array, rows: Array, values: Array) -> None:
    """Do `X[rows] = values`, column by column, which is faster for a column-major block."""
    for column, new in zip(X.T, values.T):
        column[rows] = new


@contextmanager
def as_dense(X: Array, rows: int, comm: PETSc.Comm) -> Iterator[Mat]:
    """A PETSc view of a block that has `rows` rows in all."""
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
    """matrix @ X."""
    Y = empty(matrix.getLocalSize()[0], X.shape[1]) if out is None else out
    multiply([matrix], np.asfortranarray(X, float), [Y])
    return Y


def remainder(R: Array, matrix: AnyMatrix, X: Array, out: Array | None = None) -> Array:
    """R - matrix @ X. `out` may be R."""
    Y = empty(*R.shape) if out is None else out
    multiply([matrix], np.asfortranarray(X, float), [Y], np.asfortranarray(R, float))
    return Y


def images(pencil: Pencil, X: Array, out: Sequence[Array] = ()) -> Sequence[Array]:
    """A @ X and B @ X, for little more than the cost of one."""
    out = out or [empty(*X.shape) for _ in range(2)]
    multiply(pencil.operators, np.asfortranarray(X, float), out)
    return out


def gram(comm: Comm, X: Array, Y: Array) -> Array:
    """X^T Y."""
    # BLAS is twice as fast on pieces of a tall block that fit in the cache.
    return allreduce(comm, sum(X[rows].T @ Y[rows] for rows in chunks(len(X), 128)))


def dots(comm: Comm, X: Array, Y: Array) -> Array:
    """The diagonal of X^T Y."""
    return allreduce(comm, np.einsum("ij,ij->j", X, Y))


def combine(X: Array, coefficients: Array) -> Array:
    """X @ coefficients, as a block."""
    return (coefficients.T @ X.T).T

"""Preconditioned conjugate gradients on every column of a block at once.

A KSP takes one column at a time, and so reads the matrices once for each. With PETSc's CG and PCMG in place
of this and `cycle`, the multilevel method takes 1.8 times as long (`benchmarks/own_or_stack.py multigrid`).
"""

from collections.abc import Callable, Iterator

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.parallel import Array


def conjugate_gradients(
    K: Mat, precondition: Callable[[Array], Array], R: Array, E: Array
) -> Iterator[tuple[Array, Array]]:
    """Solve K E = R from zero, for as many steps as are taken from this iterator. Collective.

    Args:
        K: Symmetric and positive definite.
        precondition: Returns a new block M R, for a symmetric M close to the inverse of K.
        R: (unknown, vector): the real right-hand sides, which are left as they are.
        E: A block of that shape, which holds the iterates.

    Yields:
        By column, the step's gain in e^T K e, and r^T M r over its first value.
    """
    comm, tiny = K.comm.tompi4py(), np.finfo(float).tiny
    E[:], R = 0, R.copy(order="F")
    directions = precondition(R)
    first = sizes = blocks.dots(comm, R, directions)
    work = blocks.empty(*R.shape)
    while True:
        images = blocks.product(K, directions, out=work)
        steps = sizes / (blocks.dots(comm, directions, images) + tiny)
        R -= np.multiply(images, steps, out=work)
        E += np.multiply(directions, steps, out=work)
        smoothed = precondition(R)
        previous, sizes = sizes, blocks.dots(comm, R, smoothed)
        yield steps * previous, np.abs(sizes) / (np.abs(first) + tiny)
        directions *= sizes / (previous + tiny)
        directions += smoothed

"""Conjugate gradients on every column of a block at once."""

from collections.abc import Callable, Iterator

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.parallel import Array


def conjugate_gradients(
    K: Mat, precondition: Callable[[Array], Array], R: Array, E: Array
) -> Iterator[tuple[Array, Array]]:
    """Solve K E = R from zero, for as many steps as are taken from this iterator.

    Each yields, by column, the energy that it gained, and the share of the residual's energy that is left.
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

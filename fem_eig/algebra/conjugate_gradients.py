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
    while True:
        images = blocks.product(K, directions)
        steps = sizes / (blocks.dots(comm, directions, images) + tiny)
        E += steps * directions
        R -= steps * images
        smoothed = precondition(R)
        previous, sizes = sizes, blocks.dots(comm, R, smoothed)
        yield steps * previous, np.abs(sizes) / (np.abs(first) + tiny)
        directions = smoothed + sizes / (previous + tiny) * directions

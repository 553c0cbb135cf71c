"""How small a cell can be in floating point."""

import numpy as np

from fem_eig.geometry.grid import Grid
from fem_eig.physics.singularities import cell_widths
from fem_eig.runtime.parallel import Array, global_max


def room_to_halve(grid: Grid, least: Array | float = 0.0) -> Array:
    """How often each cell can be halved and stay above a size, and above the rounding of its coordinates.

    A cell keeps five digits of its shape down to 1e-11 of its coordinates. Only at the origin is there more
    room, down to where products of its lengths would underflow. Collective.
    """
    smallest = 10.0 ** (-90 / grid.tdim) * global_max(grid.comm, grid.diameters)
    least = np.maximum(least, (1e-11 * np.abs(grid.corners()).max(axis=(1, 2))).clip(smallest))
    return np.floor(np.log2(cell_widths(grid) / least).clip(0))

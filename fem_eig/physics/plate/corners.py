"""Singular exponents at a plate's corners, where the deflection behaves as r^(1 + s)."""

import numpy as np

from fem_eig.coefficients.boundary import Boundary
from fem_eig.errors import InputError
from fem_eig.geometry.grid import Grid
from fem_eig.physics.angles import Fans
from fem_eig.physics.singularities import SMOOTH
from fem_eig.runtime.parallel import Array, collective

_AT_A_CRACK = 0.5
"""Between two clamped sides (Williams 1952). It stands for every re-entrant corner that is no hinge."""
_HOPELESS = 0.05
"""An error that falls as h^0.1 keeps a sixteenth of its size on the smallest cells, 1e-12 of the domain."""


def corner_exponents(grid: Grid, boundary: Boundary, extent: float) -> Array:
    """(cell, vertex): s at re-entrant corners and between simply supported sides, else SMOOTH. Collective.

    Args:
        grid: The mesh.
        boundary: The conditions.
        extent: The largest coordinate, whose rounding makes a straight side seem bent on tiny cells.
    """
    fans = Fans(grid)
    turns = fans.sum(fans.angles) / np.pi
    straight = 1e-6 + 300 * grid.misfit + fans.extremes(1e-13 * extent / grid.diameters[:, None])[1]
    is_hinge = fans.count(boundary.facets(grid, "simply-supported")) == 2
    is_hinge &= np.minimum(np.abs(turns - 1), np.abs(turns - 2)) > straight
    hinges = np.minimum(np.abs(1 / turns - 1), np.abs(2 / turns - 1))
    is_reentrant = (fans.count(grid.exterior) > 0) & (turns > 1.05)
    return np.where(is_hinge & (hinges < 0.99), hinges, np.where(is_reentrant, _AT_A_CRACK, SMOOTH))


def refuse_blunt_hinges(grid: Grid, exponents: Array) -> None:
    """Refuse a polygon whose eigenvalues no mesh can reach, and which are probably not those meant."""
    with collective(grid.comm):
        for x, y in grid.corners()[exponents < _HOPELESS][:1]:
            raise InputError(
                f"Two simply supported sides meet in a nearly straight line at ({x:.4g}, {y:.4g}). Such a "
                "polygon's eigenvalues are far from those of the curved plate that it resembles (Babuska's "
                "paradox), and no tol can be reached. Give the curved shape as a ball or a CAD file, or use "
                'method = "direct" without tol for the values on this mesh.'
            )

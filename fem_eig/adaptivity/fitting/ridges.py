"""Moving the planes of a box's first mesh, where bisection would take far more cells.

A groove, a ridge or a front that depends on one coordinate gets flat cells: bisection would make them as
short as the feature is narrow, all along it. A long box is graded towards an end that carries the mass.
"""

import math

import numpy as np
from mpi4py import MPI
from ufl import classes

from fem_eig.adaptivity.fitting.peaks import hiding_cells
from fem_eig.coefficients.sampling import evaluate
from fem_eig.coefficients.trees import Expr, nodes, substitute
from fem_eig.geometry import reference
from fem_eig.geometry.box import product_grid
from fem_eig.geometry.grid import Grid
from fem_eig.runtime.parallel import Array, allgather, global_any

_NARROW = 16
"""A feature gets flat cells if it needs cells this many times thinner than the mesh has."""
_LARGEST_STEP = 0.25
"""Of the profile's range, across one cell. Bisection cannot make flat cells thinner later, only shorter."""
_MOST_CUTS = 100
"""A profile that needs more oscillates throughout, and is left to bisection."""
_GRADING = 3
"""Of each plane's distance from an end to the last one's. A decaying mode's error then falls with each."""


def grade_towards_ends(grid: Grid, facets: Array) -> Grid:
    """A box's first mesh, made again so that its cells are about as long as wide at some sides. Collective.

    Args:
        grid: A product of divided intervals, as `Box` makes it.
        facets: Flags the (cell, local facet) on those sides.
    """
    first = _planes(grid)
    axes, width = list(first), min(np.diff(points).min() for points in first)
    for side in range(2 * grid.gdim):
        if global_any(grid.comm, grid.facet_labels[facets] == side + 1):
            end, neighbour = first[side // 2][[-1, -2] if side % 2 else [0, 1]]
            count = round(math.log(abs(neighbour - end) / width, _GRADING))
            layers = end + (neighbour - end) / float(_GRADING) ** np.arange(1, count + 1)
            axes[side // 2] = np.union1d(axes[side // 2], layers)
    return _with_planes(grid, first, axes)


def follow_ridges(grid: Grid, profiles: list[Expr], tol: float) -> Grid:
    """A box's first mesh, made again with the planes that resolve its narrow profiles. Collective.

    Args:
        grid: A product of divided intervals, as `Box` makes it.
        profiles: Terms of the coefficients, as `irregularities.profiles` finds them.
        tol: As for `hiding_cells`.
    """
    coordinates = [[node for node in nodes(each) if isinstance(node, classes.Indexed)] for each in profiles]
    ridges = [
        (profile, used[0].ufl_operands) for profile, used in zip(profiles, coordinates) if len(used) == 1
    ]
    if not ridges:
        return grid
    first = _planes(grid)
    axes = list(first)
    for profile, (x, (index,)) in ridges:
        on_line = _along_first_axis(profile, x)
        points = _resolve_on_line(on_line, axes[int(index)], tol)
        if points is not None and _NARROW * np.diff(points).min() <= np.diff(first[int(index)]).min():
            axes[int(index)] = points
    return _with_planes(grid, first, axes)


def _planes(grid: Grid) -> list[Array]:
    """The ascending coordinates of a box's mesh along each axis. Collective."""
    return [np.unique(allgather(grid.comm, np.unique(x))) for x in grid.corners().reshape(-1, grid.gdim).T]


def _with_planes(grid: Grid, first: list[Array], axes: list[Array]) -> Grid:
    """The mesh with the planes `axes`; the same grid if they add none to its own, `first`. Collective."""
    return grid if sum(map(len, axes)) == sum(map(len, first)) else product_grid(grid.comm, axes)


def _along_first_axis(profile: Expr, x: Expr) -> Expr:
    """A profile of one coordinate, as the same function of x[0]."""
    return substitute(profile, lambda node, _: x[0] if isinstance(node, classes.Indexed) else None)


def _resolve_on_line(profile: Expr, points: Array, tol: float) -> Array | None:
    """The points, with as many midpoints as a profile of x[0] needs; None if that is too many."""
    for _ in range(_MOST_CUTS):
        line = product_grid(MPI.COMM_SELF, [points])
        values = evaluate(profile, line.points(reference.lattice(1, 4)))
        hiding = hiding_cells(line, profile, tol) | (np.ptp(values, axis=1) > _LARGEST_STEP * np.ptp(values))
        if not hiding.any():
            return points
        if len(points := np.union1d(points, line.centroids()[hiding])) > _MOST_CUTS:
            break
    return None

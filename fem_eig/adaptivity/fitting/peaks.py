"""Finding wells, bumps and fronts that are narrower than the cells they lie in."""

import numpy as np

from fem_eig.coefficients.intervals import enclose
from fem_eig.coefficients.sampling import evaluate
from fem_eig.coefficients.trees import Expr
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.runtime.parallel import Array, global_max, global_min

_BEAM = 6
"""Times the dimension: how many pieces of a cell the search keeps. Interval bounds are loose on large
pieces, so the one with the peak is not always the most promising."""
_HALVINGS = 24
"""Of a piece's width, which finds features down to 1e-7 of a cell."""
_UNSEEN = 4
"""A cell hides a feature if the true range there is this many times what quadrature sees."""


def hiding_cells(grid: Grid, profile: Expr, tol: float) -> Array:
    """Flag the cells on which quadrature would miss, or badly misjudge, a feature. Collective.

    A feature is missed if interval arithmetic leads to a value far outside those at the quadrature points. It
    is misjudged if it spans much of the profile's range, and two rules disagree on its integral.

    Args:
        grid: The mesh.
        profile: A scalar expression in the coordinates: a part of a coefficient that may vary quickly.
        tol: Features lower than a tenth of this, relative to the profile's range, are ignored.

    Returns:
        A flag for each of this rank's cells.
    """
    rules = [reference.quadrature(grid.tdim, degree) for degree in (9, 14)]
    closed = reference.lattice(grid.tdim, 2)
    seen_low, seen_high, low, high, doubt = np.zeros((5, grid.num_cells))
    with np.errstate(all="ignore"):
        for cells in chunks(grid.num_cells, 4 * len(rules[1][0])):
            coarse, fine, edge = (
                evaluate(profile, grid.points(X, cells)) for X in (rules[0][0], rules[1][0], closed)
            )
            doubt[cells] = np.abs(coarse @ rules[0][1] - fine @ rules[1][1]) / rules[0][1].sum()
            seen_low[cells], seen_high[cells] = coarse.min(axis=1), coarse.max(axis=1)
            every = np.hstack([coarse, fine, edge])
            low[cells], high[cells] = every.min(axis=1), every.max(axis=1)
        finite = np.isfinite(low + high)
        slack = _UNSEEN * (seen_high - seen_low) + 0.1 * tol * _amplitude(grid, low[finite], high[finite])
        corners = grid.corners()
        high = np.fmax(high, _search(profile, corners, np.where(finite, seen_low + slack, np.inf)))
        low = np.fmin(low, -_search(-profile, corners, np.where(finite, slack - seen_high, np.inf)))
        finite &= np.isfinite(low + high)
        amplitude = _amplitude(grid, low[finite], high[finite])
        spread = np.where(finite, high - low, 0)
        unseen = spread > _UNSEEN * (seen_high - seen_low) + 0.1 * tol * amplitude + 1e-13 * np.abs(high)
        return unseen | ((spread > 0.2 * amplitude) & (doubt > 5e-3 * spread + 1e-13 * np.abs(high)))


def _amplitude(grid: Grid, low: Array, high: Array) -> float:
    """The width of the union of all cells' ranges. Collective."""
    return max(global_max(grid.comm, high) - global_min(grid.comm, low), 0.0)


def _search(profile: Expr, corners: Array, thresholds: Array) -> Array:
    """Per cell, the largest value met while hunting for one above its threshold.

    Branch and bound on halves of the simplex, keeping a few of the most promising.
    """
    found, tdim = np.full(len(corners), -np.inf), corners.shape[1] - 1
    owners, ends = np.arange(len(corners)), reference.entities(tdim, 1)
    for _ in range(_HALVINGS * tdim):
        values = evaluate(profile, corners.mean(axis=1))
        np.fmax.at(found, owners, values)
        ceilings = enclose(profile, corners.min(axis=1), corners.max(axis=1))[1]
        order = np.lexsort((-values, -ceilings, owners))
        order = order[(ceilings > thresholds[owners])[order] & (found <= thresholds)[owners[order]]]
        places = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        corners, owners = corners[order[places < _BEAM * tdim]], owners[order[places < _BEAM * tdim]]
        if len(owners) == 0:
            break
        rows = np.arange(len(owners))
        a, b = ends[((corners[:, ends[:, 0]] - corners[:, ends[:, 1]]) ** 2).sum(axis=2).argmax(axis=1)].T
        halves = np.array([corners, corners])
        halves[0, rows, a] = halves[1, rows, b] = (corners[rows, a] + corners[rows, b]) / 2
        corners, owners = np.concatenate(halves), np.tile(owners, 2)
    return found

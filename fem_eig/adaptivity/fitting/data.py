"""Refining a first mesh until the stand-ins for tables, NumPy functions and the like resemble their data."""

import numpy as np

from fem_eig.adaptivity.cell_limits import room_to_halve
from fem_eig.coefficients.stand_ins import sample_exactly
from fem_eig.coefficients.trees import Expr
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import bisect, rebalance, split
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, allreduce, global_any, global_max
from fem_eig.runtime.progress import report

_ROUGH_FIT = {1: 1e-13, 2: 1e-3, 3: 1e-2}
"""By dimension, the least relative misfit to aim at. Above 1-D cells are dear, so the rest is left to the
adaptive loop, which knows where the modes live."""
_MOST_CELLS = {1: 50_000, 2: 2000, 3: 2000}
"""Past this, only cells that hide a feature are refined here."""
_ZOOMS = 17
"""Each narrows a window eightfold, so these take it from a whole cell down to rounding."""


def resolve_data(operator: Operator, tol: float, most_cells: int) -> tuple[Grid, bool]:
    """Refine until no cell hides a feature of the data, and the stand-ins fit it roughly. Collective.

    The error bars cannot do this job. A well behind a barrier moves none of the modes that were found without
    it, and yet may hold the lowest one.

    Args:
        operator: The problem on the first mesh.
        tol: Features below a tenth of this share of a coefficient's mean size are left alone.
        most_cells: Where to give up.

    Returns:
        The grid, and whether it shows every feature that the samples met.
    """
    first = grid = operator.grid
    comm, tdim, sees_all = grid.comm, grid.tdim, True
    for _ in range(100 * bool(operator.misfits)):
        hiding, shares = np.zeros(grid.num_cells, bool), []
        for misfit in operator.misfits.values():
            sums = [misfit.integrals.sum(), (misfit.sizes + misfit.integrals).sum(), grid.volumes.sum()]
            error, size, volume = allreduce(comm, sums)
            hiding |= misfit.unseen > max(0.1 * tol, 1e-12) * size / volume
            goal = max(0.1 * tol, _ROUGH_FIT[tdim]) * size
            # Each cell's misfit over its even share of the goal, but the worst cells first.
            least = max(goal / grid.total_cells, 0.1 * (tdim > 1) * global_max(comm, misfit.integrals))
            is_wanted = error > goal and grid.total_cells < _MOST_CELLS[tdim]
            shares.append(misfit.integrals / least if is_wanted else 0 * misfit.integrals)
        marked = (hiding | (np.max(shares, axis=0) > 1)) & (room_to_halve(grid) > 4)
        sees_all = not global_any(comm, hiding & marked)
        if grid.total_cells > most_cells or not global_any(comm, marked):
            break
        report(f"resolving the coefficients: {grid.total_cells} cells")
        if tdim == 1:
            cells, fractions = np.flatnonzero(marked), np.full(grid.num_cells, 0.5)
            breaks = np.array([_locate_breaks(c, grid, cells) for c in operator.misfits])
            fractions[cells] = breaks[np.argmax(shares, axis=0)[cells], np.arange(len(cells))]
            grid = split(grid, marked[:, None], fractions[:, None])
        else:
            grid = bisect(grid, marked, marked, operator.wrap)
        grid = rebalance(grid).forget_between(first)
        operator = operator.on(grid)
    return grid, sees_all


def _locate_breaks(coefficient: Expr, grid: Grid, cells: Array) -> Array:
    """For some intervals, the reference coordinate of a jump, kink or knot in each. Collective.

    A fourth difference over a window of width w is O(w^4) where the coefficient is smooth, O(w) at a kink and
    O(1) at a jump. So zooming in on the largest one ends at a break, if there is one. Of equal ones the
    middle one wins, so that a table of n knots takes about log n rounds.
    """
    # Not quite the ends, which may be breaks already.
    low, width = np.full(len(cells), 1e-7), 1 - 2e-7
    preference = np.sin(np.pi * np.arange(2, 31) / 32)
    for _ in range(_ZOOMS):
        X = low[:, None] + width * np.linspace(0, 1, 33)
        values = sample_exactly(coefficient, grid, X[..., None], cells, must_be_finite=False)
        values = np.where(np.isfinite(values), values, 0)
        rounding = 1e-14 * np.abs(values).max(axis=1, keepdims=True) + 1e-300
        scores = (np.abs(np.diff(values, 4)) + rounding) * preference
        low, width = low + width * scores.argmax(axis=1) / 32, width / 8
    # A break nearer to an end is reached in several cuts, which grades the mesh towards a pole there.
    return (low + width / 2).clip(1 / 16, 15 / 16)

"""The mesh that adaptivity starts from: one that sees every feature of the coefficients."""

import functools
import itertools

import numpy as np
import ufl
from ufl import classes

from fem_eig.adaptivity.cell_limits import room_to_halve
from fem_eig.adaptivity.fitting.data import resolve_data
from fem_eig.adaptivity.fitting.interfaces import crossed_cells, cut_along_level, fit_level, resolve_level
from fem_eig.adaptivity.fitting.peaks import hiding_cells
from fem_eig.adaptivity.fitting.ridges import follow_ridges, grade_towards_ends
from fem_eig.coefficients.intervals import isolated_zeros
from fem_eig.coefficients.irregularities import level_sets, poles, profiles
from fem_eig.coefficients.trees import Expr, is_explicit, nodes, substitute
from fem_eig.geometry.box import Box
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import bisect, rebalance
from fem_eig.geometry.reshaping import insert_vertex
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, global_any
from fem_eig.runtime.progress import report


class Fitter:
    """Fits grids to one problem's singular points, narrow peaks and interfaces. The methods are collective.

    Args:
        operator: The problem on any grid.
        tol: Peaks below a tenth of this share of a coefficient's range are left alone.
        misfit: The `Grid.misfit` to aim for on curved interfaces.
        most_cells: Where to give up refining.
    """

    def __init__(self, operator: Operator, tol: float, misfit: float, most_cells: int) -> None:
        assert operator.sampled_terms is not None
        self._operator, self._tol, self._misfit, self._most_cells = operator, tol, misfit, most_cells
        coefficients, bounds = operator.sampled_terms.everywhere(), operator.problem.domain.bounds
        zeros = [isolated_zeros(function, bounds) for function in poles(coefficients)]
        surfaces = [function for function, found in zip(poles(coefficients), zeros) if found is None]
        self._levels = _with_periodic_twins(operator, level_sets(coefficients) + surfaces)
        self._points = [point for found in zeros if found is not None for point in found]
        self._profiles = [
            profile
            for profile in profiles(coefficients)
            if all(
                (found := isolated_zeros(pole, bounds)) is not None and not len(found)
                for pole in _denominators(profile)
            )
        ]
        # A Function is known on descendants of its mesh only, and moving a vertex ends the descent.
        self._may_move = operator.grid.tdim == operator.grid.gdim and not operator.has_functions
        self.saw_everything = True
        """False if the budget ended while a feature was still narrower than its cell."""

    def needs_new_vertices(self, grid: Grid) -> bool:
        """Whether fitting would have to cut this grid's cells."""
        if global_any(grid.comm, crossed_cells(grid, self._levels)):
            return True
        return any(insert_vertex(grid, point, None) is not grid for point in self._points)

    def fit(self, grid: Grid, is_fresh: bool) -> Grid:
        """The grid with vertices at poles, peaks resolved, and facets along interfaces.

        If it `is_fresh` from the domain, and not an earlier result's, a box's may be made again.
        """
        if is_fresh and grid.tdim > 1 and isinstance(self._operator.problem.domain, Box):
            assert self._operator.terms is not None
            if masks := [mask for mask, _ in self._operator.terms.steklov]:
                grid = grade_towards_ends(grid, np.any(masks, axis=0))
            grid = follow_ridges(grid, self._profiles, self._tol)
        first, wrap = grid, self._operator.wrap
        for number, point in enumerate(self._points):
            free = ~self._pinned(grid, number) if self._may_move else None
            grid = insert_vertex(grid, point, free, may_split=wrap is None).forget_between(first)
        grid = self._resolve_peaks(grid)
        for number, level in enumerate(self._levels):
            grid = resolve_level(grid, level, wrap, self._most_cells)
            if not global_any(grid.comm, crossed_cells(grid, [level])):
                continue
            if self._may_move:
                pins = functools.partial(self._pinned, count=len(self._points))
                grid = fit_level(grid, level, self._levels[:number], pins, self._misfit, wrap)
            else:
                grid = cut_along_level(grid, level)
            grid.forget_between(first)
        if self._operator.has_stand_ins:
            grid, sees_data = resolve_data(self._operator.on(grid), self._tol, self._most_cells)
            self.saw_everything &= sees_data
        return rebalance(self._resolve_steep_walls(grid)).forget_between(first)

    def _pinned(self, grid: Grid, count: int) -> Array:
        """(cell, vertex): those at the first `count` singular points, or on periodic sides."""
        return self._at_points(grid, count) | self._operator.boundary.wrap.on_sides(grid)

    def _at_points(self, grid: Grid, count: int) -> Array:
        """(cell, vertex): whether it is at one of the first `count` singular points."""
        corners, at = grid.corners(), np.zeros((grid.num_cells, grid.tdim + 1), bool)
        for point in self._points[:count]:
            at |= np.linalg.norm(corners - point, axis=2) < 1e-6 * grid.diameters[:, None]
        return at

    def _resolve_peaks(self, grid: Grid) -> Grid:
        first = grid
        for _ in range(30 * grid.tdim * bool(self._profiles)):
            hiding = np.any([hiding_cells(grid, profile, self._tol) for profile in self._profiles], axis=0)
            if not global_any(grid.comm, hiding):
                return grid
            if grid.total_cells > self._most_cells:
                break
            report(f"resolving the coefficients: {grid.total_cells} cells")
            grid = rebalance(bisect(grid, hiding, wrap=self._operator.wrap)).forget_between(first)
        self.saw_everything = not self._profiles
        return grid

    def _resolve_steep_walls(self, grid: Grid) -> Grid:
        first = grid
        while grid.total_cells < self._most_cells:
            operator = self._operator.on(grid)
            assert operator.sampled_terms is not None
            spoilt = operator.physics.steep_cells(grid, operator.sampled_terms)[1] & (room_to_halve(grid) > 0)
            if not global_any(grid.comm, spoilt):
                break
            grid = bisect(grid, spoilt, wrap=operator.wrap).forget_between(first)
        return grid


def _denominators(profile: Expr) -> list[Expr]:
    """What makes a profile unbounded where it vanishes; poles are graded towards, not resolved."""
    found = []
    for node in nodes(profile):
        if isinstance(node, classes.Division):
            found.append(node.ufl_operands[1])
        elif isinstance(node, classes.Tan):
            found.append(ufl.cos(node.ufl_operands[0]))
        elif isinstance(node, classes.Ln) or (
            isinstance(node, classes.Power) and _is_negative(node.ufl_operands[1])
        ):
            found.append(node.ufl_operands[0])
    return [each for each in found if is_explicit(each)]


def _is_negative(exponent: Expr) -> bool:
    return isinstance(exponent, classes.ScalarValue) and float(exponent) < 0


def _with_periodic_twins(operator: Operator, levels: list[Expr]) -> list[Expr]:
    """The level sets, after their traces on periodic sides drawn across the box: twins are cut alike."""
    axes, bounds = operator.boundary.periodic_axes, operator.problem.domain.bounds
    if len(operator.boundary.wrap.shifts) > len(axes):
        return []  # Skew sides cannot be cut alike, so their cells are refined along the jumps instead.
    traces = []
    for level, ends in itertools.product(levels, itertools.product((0, 1, None), repeat=len(axes))):
        fixed = {axis: float(bounds[axis, end]) for axis, end in zip(axes, ends) if end is not None}

        def rule(node: Expr, _: object, fixed: dict[int, float] = fixed) -> Expr | None:
            if isinstance(node, classes.Indexed):
                return fixed.get(int(node.ufl_operands[1][0]))
            return None

        traces.append(substitute(level, rule))
    return [level for level in dict.fromkeys(traces) if is_explicit(level)]

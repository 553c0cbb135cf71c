"""Solving the eigenproblem of one step, from the modes of the step before."""

from typing import Any

import numpy as np

from fem_eig.adaptivity.assessment import Step, tolerance_scales
from fem_eig.adaptivity.estimators.base import Estimator, Solution
from fem_eig.algebra.costs import can_factorise
from fem_eig.algebra.inertia import num_finite_eigenvalues
from fem_eig.algebra.ritz import ritz_pairs, rounding_errors
from fem_eig.algebra.shifts import choose_shift, safe_shift, spectral_floor
from fem_eig.discretisation.decomposition import decompose
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import partition
from fem_eig.discretisation.transfer import interpolate
from fem_eig.errors import SolverError
from fem_eig.methods.steps.coarse import coarse_modes, num_guards
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.sweeping import Sweeper
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.methods.windows import window_modes
from fem_eig.runtime.parallel import Array
from fem_eig.spectrum import Spectrum

_ITERATION_SHARE = 0.02
"""Of the allowed error. The estimate counts it three times, and one more sweep is cheap."""
_SMALL = 6000
"""A first space up to this size is itself the coarse space that SLEPc solves."""
_MANY_MODES = 60
"""Rayleigh-Ritz is cubic in the count, so below 3-D slicing the spectrum is quicker for more than these."""


class Stepper:
    """Finds the wanted modes, and some guards, in one space after another. The methods are collective.

    Args:
        wanted: Which eigenvalues.
        estimator: Has the options, and knows whether the spaces are nested.
        start: An earlier result on an ancestor of the first mesh.

    Attributes:
        method: The result's: "local" if sweeps correct the modes of every step but the first, else "direct".
        sweeps: How many the last step took.
    """

    def __init__(self, wanted: Wanted, estimator: Estimator, start: Spectrum | None) -> None:
        self._wanted, self._options, self._start = wanted, estimator.options, start
        self._count = wanted.count
        self._may_sweep = estimator.is_nested and self._options.method != "direct"
        self.method = "local" if self._may_sweep and wanted.is_lowest else "direct"
        self.sweeps = 0

    def solve(self, space: Space, last: Step | None) -> Solution:
        """The modes of a space, by the local scheme from the last step's where that applies."""
        self.sweeps = 0
        solution = self._solve(space, last)
        while last is None and self._wanted.is_lowest and self._needs_more(solution.modes):
            self._count = 2 * len(solution.modes.values)
            solution = self.solve_directly(space)
        return solution

    def solve_directly(self, space: Space) -> Solution:
        """The modes of a space by SLEPc, counted by inertia."""
        if self._wanted.is_lowest:
            modes, skipped = direct_modes(space, self._count, factorise=True), 0
        else:
            modes, skipped = window_modes(space, self._wanted)
        return Solution(modes, skipped, np.zeros(len(modes.values)), is_counted=True)

    def _needs_more(self, modes: Modes) -> bool:
        """Whether they are all zero, and so give the tolerance no scale; or end with no gap to count in."""
        values, pencil, count = modes.values, modes.space.pencil, self._wanted.count
        if len(values) == num_finite_eigenvalues(pencil):
            return False
        gap = np.diff(values[count - 1 :]).max(initial=0)
        is_cluster = gap < max(0.02 * np.ptp(values) / len(values), self._options.tolerance * abs(values[-1]))
        is_zero = np.abs(values) < 100 * rounding_errors(pencil, values, modes.vectors)
        return bool(is_zero.all() or (is_cluster and len(values) < 20 and can_factorise(modes.space)))

    def _solve(self, space: Space, last: Step | None) -> Solution:
        count = self._count
        if not self._wanted.is_lowest:
            # A window that begins near the bottom is swept with all the modes below it.
            if last is None or last.solution.skipped or last.chosen.stop == len(last.errors):
                return self.solve_directly(space)
            count = max(last.chosen.stop, 1)
        if not self._may_sweep or (count > _MANY_MODES and space.grid.tdim < 3 and can_factorise(space)):
            return self.solve_directly(space)
        if last is not None:
            functions = last.modes.space.functions(last.modes.vectors)
            return self._sweep(space, count, functions, last.modes.values, last.errors[0])
        if self._start is not None and self._start._first == 0 and len(self._start) >= self._count:
            size = min(self._count + num_guards(self._count), num_finite_eigenvalues(space.pencil))
            return self._sweep(space, count, self._start._modes[:size])
        degree = self._options.coarse_degree or (space.degree if space.size <= _SMALL else 1)
        if degree >= space.degree:
            return self.solve_directly(space)
        coarse = coarse_modes(space.operator, self._count, degree, space.degree)
        return self._sweep(space, count, coarse.space.functions(coarse.vectors), coarse.values)

    def _sweep(
        self, space: Space, count: int, functions: list[Any], values: Array | None = None, error: float = 0
    ) -> Solution:
        """Converge `count` of a coarser space's modes, whose values and first error may be known."""
        parts = partition(space.operator, self._options.subdomains)
        decompose(space, parts)
        X = interpolate(functions, space)
        if values is None:
            values, X = ritz_pairs(space.pencil, X)
        lowest = np.append(values[0] - min(error, np.ptp(values)), values[1:])
        noise = rounding_errors(space.pencil, values, X)

        def allowed(values: Array) -> Array:
            scales = tolerance_scales(values, 100 * noise[: len(values)])
            return _ITERATION_SHARE * self._options.tolerance * scales

        shift = choose_shift(lowest, safe_shift(space.pencil, spectral_floor(space), lowest))
        sweeper = Sweeper(space, parts, shift)
        try:
            outcome = sweeper.run(X, count, allowed)
        except SolverError:
            return self.solve_directly(space)
        self.sweeps = outcome.sweeps
        if (not outcome.converged or len(outcome.remaining) < X.shape[1]) and can_factorise(space):
            return self.solve_directly(space)
        values, X = ritz_pairs(space.pencil, outcome.modes.vectors)
        return Solution(Modes(space, values, X, outcome.modes.shift), 0, outcome.remaining, is_counted=False)

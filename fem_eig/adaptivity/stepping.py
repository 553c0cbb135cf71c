"""Solving one step of the adaptive loop from the step before, with no eigenvalue missed."""

from typing import Any

import numpy as np

from fem_eig.adaptivity.assessment import Assessment, Solved, scales
from fem_eig.algebra.costs import can_factorise, pencil_factor_cost
from fem_eig.algebra.inertia import count_below
from fem_eig.algebra.lanczos import within_reach
from fem_eig.algebra.ritz import ritz_pairs, rounding_errors
from fem_eig.algebra.slepc import num_finite_eigenvalues
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Partition, partition
from fem_eig.discretisation.transfer import interpolate
from fem_eig.errors import SolverError
from fem_eig.methods.steps.coarse import coarse_modes, num_guards, shift_guess
from fem_eig.methods.steps.completeness import count_is_confirmed, is_separated_by_gap, safe_cut
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.sweeping import Sweeper, good_shift
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.methods.windows import window_modes
from fem_eig.problem.singularities import SMOOTH
from fem_eig.runtime.parallel import Array
from fem_eig.spectrum import Spectrum

_ITERATION_SHARE = 0.02
_SMALL = 6000
"""A first space up to this size is itself the coarse space that SLEPc solves."""


class Stepper:
    """Finds the wanted modes, and some guards, in one space after another."""

    def __init__(
        self,
        wanted: Wanted,
        tol: float,
        method: str,
        coarse_degree: int | None,
        subdomains: Any,
        start: Spectrum | None,
    ) -> None:
        self.wanted, self.tol = wanted, tol
        self._method, self._coarse_degree, self._subdomains, self._start = (
            method,
            coarse_degree,
            subdomains,
            start,
        )
        self._count = wanted.count
        """How many to converge: more than wanted if those are all zero."""
        self._confirmed: Modes | None = None
        """The latest modes that are known to be their space's lowest."""
        self._earlier: list[Assessment] = []
        """Some earlier steps, each at least twice the size of the one before."""
        self.sweeps = 0
        self.doubt: str | None = None

    def partition_of(self, space: Space) -> Partition:
        """The subdomains that the sweeps use."""
        return partition(space.operator, self._subdomains)

    def solve(self, space: Space, last: Assessment | None) -> Solved:
        """The modes of a space that contains the last step's. Collective."""
        self.sweeps = 0
        if not self.wanted.is_lowest:
            modes, skipped = window_modes(
                space,
                self.wanted,
            )
            return Solved(modes, skipped, np.zeros(len(modes.values)))
        if last is not None and all(
            2 * each.modes.space.size < last.modes.space.size for each in self._earlier
        ):
            self._earlier.append(last)
        solved = self._lowest(space, last)
        while self._all_zero(solved.modes) and len(solved.modes.values) < num_finite_eigenvalues(
            space.pencil
        ):
            self._count = 2 * len(solved.modes.values)
            solved = self._directly(space)
        return solved

    def _all_zero(self, modes: Modes) -> bool:
        return bool(
            np.all(
                np.abs(modes.values) < 100 * rounding_errors(modes.space.pencil, modes.values, modes.vectors)
            )
        )

    def _directly(self, space: Space) -> Solved:
        self._confirmed = direct_modes(space, self._count, factorise=True)
        return Solved(self._confirmed, 0, np.zeros(len(self._confirmed.values)))

    def _lowest(self, space: Space, last: Assessment | None) -> Solved:
        if self._method == "direct":
            return self._directly(space)
        size = min(self._count + num_guards(self._count), num_finite_eigenvalues(space.pencil))
        if last is not None:
            return self._swept(
                space, last.modes.space.functions(last.modes.vectors), last.modes.values, last.errors
            )
        if self._start is not None and self._start._first == 0 and len(self._start) >= self._count:
            functions = (self._start.functions + self._start._guards)[:size]
            return self._swept(space, functions, None, None)
        degree = min(self._coarse_degree or (space.degree if space.size <= _SMALL else 1), space.degree)
        if degree == space.degree:
            return self._directly(space)
        self._confirmed = coarse = coarse_modes(space.operator, self._count, degree, space.degree)
        return self._swept(space, coarse.space.functions(coarse.vectors), coarse.values, None)

    def _swept(
        self, space: Space, functions: list[Any], values: Array | None, errors: Array | None
    ) -> Solved:
        """Correct functions from a coarser space, whose values and errors may be known."""
        X = interpolate(functions, space)
        if values is None:
            values, X = ritz_pairs(space.pencil, X)
        lowest = (
            values if errors is None else np.append(values[0] - min(errors[0], np.ptp(values)), values[1:])
        )

        def allowed(values: Array) -> Array:
            return _ITERATION_SHARE * self.tol * scales(values, 100 * noise[: len(values)])

        noise = rounding_errors(space.pencil, values, X)
        safe, spacing, _ = shift_guess(space)
        sweeper = Sweeper(
            space, self.partition_of(space), good_shift(lowest, within_reach(safe, lowest, spacing))
        )
        try:
            outcome = sweeper.run(X, self._count, allowed)
        except SolverError:
            return self._directly(space)
        self.sweeps = outcome.sweeps
        if (not outcome.converged or len(outcome.remaining) < X.shape[1]) and can_factorise(space):
            return self._directly(space)
        values, X = ritz_pairs(space.pencil, outcome.modes.vectors)
        return Solved(Modes(space, values, X, outcome.modes.shift), 0, outcome.remaining)

    def completed(self, step: Assessment) -> Solved | None:
        """None if the step's modes are the lowest of their space; otherwise the ones that are."""
        modes, confirmed, count = step.modes, self._confirmed, self.wanted.count
        if not self.wanted.is_lowest or (confirmed is not None and confirmed.space is modes.space):
            return None
        if pencil_factor_cost(modes.space.pencil)[0] > 0.2:
            if confirmed is not None and is_separated_by_gap(confirmed, modes, count):
                return None
            # Counting the smaller space of an earlier step may settle it.
            for earlier in self._earlier:
                at_poles = (earlier.estimate.singularities.at_vertices < SMOOTH).any(axis=1)
                is_smaller = 1.5 * earlier.modes.space.size < modes.space.size
                if is_smaller and (cut := safe_cut(earlier.modes, modes, count, at_poles)) is not None:
                    if _holds_all_below(earlier.modes, cut):
                        return None
                    break
        if not can_factorise(modes.space):
            self.doubt = "there is no room to count the eigenvalues, so one may be missing"
            return None
        return None if count_is_confirmed(modes, count, step.errors) else self._directly(modes.space)


def _holds_all_below(modes: Modes, cut: float) -> bool:
    """Whether their space has no other eigenvalue below a value."""
    return can_factorise(modes.space) and count_below(modes.space.pencil, cut) == np.sum(modes.values < cut)

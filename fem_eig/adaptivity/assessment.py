"""One step's verdict: every source of error, added up and set against the tolerance."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.runtime.parallel import Array

if TYPE_CHECKING:
    from fem_eig.adaptivity.estimators.base import Estimate, Solution

_ITERATION_SAFETY = 3
"""On `Solution.remaining`, which continues a series from its last two terms."""


@dataclass
class Step:
    """A solution with its error bars. The arrays have one entry per mode, guards included.

    Attributes:
        estimate: The errors by source and by cell.
        discretisation: The part of `errors` that refinement can reduce.
        errors: The bars.
        allowed: What the tolerance allows. A guard need only be known well enough to tell that it is one.
        chosen: The wanted modes.
    """

    estimate: "Estimate"
    discretisation: Array
    errors: Array
    allowed: Array
    chosen: slice

    @property
    def solution(self) -> "Solution":
        return self.estimate.solution

    @property
    def modes(self) -> Modes:
        return self.solution.modes

    @property
    def excess(self) -> float:
        """The largest error, in units of what is allowed."""
        return float((self.errors / self.allowed).max())

    def contradicts(self, other: "Step") -> bool:
        """Whether the two steps' error bars cannot both be right."""
        ours, theirs = (step.modes.values[step.chosen] for step in (self, other))
        if len(ours) != len(theirs):
            return True
        return bool(np.any(np.abs(ours - theirs) > self.errors[self.chosen] + other.errors[other.chosen]))


def tolerance_scales(values: Array, errors: Array) -> Array:
    """What the tolerance is relative to: the value, or for a zero the smallest nonzero one."""
    sizes = np.abs(values) - errors
    nonzero = sizes > errors
    return np.where(nonzero, sizes, sizes[nonzero].min() if nonzero.any() else np.abs(values).max())


def _widen_over_clusters(values: Array, errors: Array) -> Array:
    """Modes whose error bars overlap may be mixed or misordered, so each answers for the others."""
    apart = np.abs(values[:, None] - values)
    inherited = errors - (apart - errors[:, None]).clip(0)
    return np.where(apart <= errors[:, None] + errors, inherited, 0).max(axis=1)


def assess(estimate: "Estimate", wanted: Wanted, tol: float, caution: float) -> Step:
    """Add up an estimate, with its discretisation errors multiplied by `caution`. Collective."""
    estimate = replace(estimate, smooth=caution * estimate.smooth, singular=caution * estimate.singular)
    solution, discretisation = estimate.solution, estimate.discretisation()
    values = solution.modes.values
    own = discretisation + _ITERATION_SAFETY * solution.remaining + estimate.rounding + estimate.geometry
    errors = _widen_over_clusters(values, own)
    allowed = np.maximum(tol * tolerance_scales(values, own), wanted.clearances(values) / 3)
    return Step(estimate, discretisation, errors, allowed, wanted.among(values, errors))

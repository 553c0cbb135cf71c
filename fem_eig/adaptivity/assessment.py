"""One step's verdict: every source of error, added up and set against the tolerance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_eig.adaptivity.estimate import Estimate
from fem_eig.algebra.ritz import rounding_errors
from fem_eig.discretisation.assembly import compile_energies
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.runtime.parallel import Array, allreduce
from fem_eig.runtime.progress import phase

_EPS = np.finfo(float).eps


class Solved(NamedTuple):
    """Consecutive modes of a space."""

    modes: Modes
    skipped: int
    """How many eigenvalues lie below these."""
    remaining: Array
    """How far each value may be from the space's own."""


@dataclass
class Assessment:
    """Modes with their errors. Arrays have one entry per mode, guards included."""

    solved: Solved
    estimate: Estimate
    discretisation: Array
    rounding: Array
    noise: Array
    """The rounding in the matrices, below which the sweeps cannot tell progress."""
    errors: Array
    allowed: Array
    chosen: slice

    @property
    def modes(self) -> Modes:
        return self.solved.modes

    @property
    def excess(self) -> float:
        """The largest error, in units of what is allowed."""
        return float((self.errors / self.allowed).max())

    def contradicts(self, other: "Assessment") -> bool:
        """Whether the two steps' error bars cannot both be right."""
        ours, theirs = (step.modes.values[step.chosen] for step in (self, other))
        if len(ours) != len(theirs):
            return True
        return bool(np.any(np.abs(ours - theirs) > self.errors[self.chosen] + other.errors[other.chosen]))


def scales(values: Array, errors: Array) -> Array:
    """What the tolerance is relative to: the value, or for a zero the smallest nonzero one."""
    sizes = np.abs(values) - errors
    nonzero = sizes > errors
    return np.where(nonzero, sizes, sizes[nonzero].min() if nonzero.any() else np.abs(values).max())


def widened_over_clusters(values: Array, errors: Array) -> Array:
    """Modes whose error bars overlap may be mixed or misordered, so each answers for the others."""
    apart = np.abs(values[:, None] - values)
    return np.where(apart <= errors[:, None] + errors, errors - (apart - errors[:, None]).clip(0), 0).max(
        axis=1
    )


def assess(solved: Solved, found: Estimate, wanted: Wanted, tol: float) -> Assessment:
    """Add iteration, rounding and geometry to the estimate of the discretisation's error."""
    modes, skipped, remaining = solved
    discretisation = allreduce(modes.space.comm, (found.smooth + found.singular).sum(axis=0))
    noise = rounding = rounding_errors(modes.space.pencil, modes.values, modes.vectors)
    allowed = tol * scales(modes.values, discretisation + rounding)
    if np.any((rounding > 0.1 * allowed) & (rounding > 0.3 * discretisation)):
        modes, rounding, order = _without_cancellation(modes, rounding)
        discretisation, remaining, found = discretisation[order], remaining[order], found.reordered(order)
    own = discretisation + 3 * remaining + rounding + found.geometry
    errors = widened_over_clusters(modes.values, own)
    allowed = np.maximum(tol * scales(modes.values, own), wanted.clearances(modes.values) / 3)
    return Assessment(
        Solved(modes, skipped, remaining),
        found,
        discretisation,
        rounding,
        noise,
        errors,
        allowed,
        wanted.among(modes.values, errors),
    )


@phase("estimates")
def _without_cancellation(modes: Modes, rounding: Array) -> tuple[Modes, Array, Array]:
    """Rayleigh quotients integrated as squares of gradients, which the matrices' rounding hardly touches."""
    space = modes.space
    u = fem.Function(space.V)
    forms = compile_energies(space.operator, u)
    values = np.empty(len(rounding))
    for number, column in enumerate(space.dof_values(modes.vectors).T):
        u.x.array[:] = column
        a, b = allreduce(space.comm, [fem.assemble_scalar(form) for form in forms])
        values[number] = a / b
    # The vectors are those of the rounded matrices: mixed with each neighbour by rounding over distance.
    apart = np.abs(values[:, None] - values) + np.finfo(float).tiny
    mixing = np.minimum(apart, np.outer(rounding, rounding) / np.maximum(apart, _EPS * rounding)).sum(axis=1)
    energies = np.abs(values) + abs(modes.shift)
    direct = 2 * np.sqrt(_EPS * rounding * energies) + _EPS * energies * (
        32 + np.sqrt(space.grid.total_cells)
    )
    order = np.argsort(values, kind="stable")
    better = Modes(space, values[order], modes.vectors[:, order], modes.shift)
    return better, np.minimum(rounding + np.abs(values - modes.values), mixing + direct)[order], order

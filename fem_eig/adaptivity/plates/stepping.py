"""One step for a plate: its modes at two orders, and the lower one's errors."""

from dataclasses import dataclass

import numpy as np

from fem_eig.adaptivity.plates.estimate import PlateErrors, plate_errors
from fem_eig.algebra.inertia import count_below, definite_shift
from fem_eig.algebra.slepc import num_finite_eigenvalues
from fem_eig.algebra.subspace import subspace_iteration
from fem_eig.discretisation.bending import BendingSpace
from fem_eig.methods.steps.coarse import num_guards
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.sharpening import refine_iteratively
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase

_RIGID_MOTIONS = 3


@dataclass
class PlateStep:
    """The lower order's modes, from the lowest on, and how good they are."""

    modes: Modes
    errors: PlateErrors
    chosen: slice
    allowed: Array
    """Infinite for the modes that do not matter."""

    @property
    def excess(self) -> float:
        return float((self.errors.totals / self.allowed).max())


def _modes(space: BendingSpace, count: int, last: Modes | None) -> Modes:
    """With guards. A shift well below the last values found keeps clear of rounding on tiny cells."""
    if last is not None:
        pencil, spread = space.pencil, max(np.ptp(last.values), 1e-3 * (last.values[0] - last.shift))
        with phase("direct"):
            shift, solver = definite_shift(pencil, last.values[0] - spread / 10, spread)
            carried = min(count + num_guards(count), num_finite_eigenvalues(pencil))
            if pairs := subspace_iteration(pencil, carried, shift, solver):
                return refine_iteratively(Modes(space, *pairs, shift), solver)
    return direct_modes(space, count)


def plate_step(operator: Operator, order: int, wanted: Wanted, tol: float, last: Modes | None) -> PlateStep:
    lower, higher = BendingSpace(operator, order), BendingSpace(operator, order + 2)
    count = wanted.count
    if wanted.interval is not None:
        count = count_below(lower.pencil, wanted.interval[1]) + 1
    elif wanted.near is not None:
        count += count_below(lower.pencil, wanted.near)
    count = max(count, min(_RIGID_MOTIONS + 1, num_finite_eigenvalues(lower.pencil)))
    low = _modes(lower, count, last)
    low, last = low.lowest(count), low
    high = _modes(higher, count, last)
    # The lower order's last mode may be any mixture of its cluster, so all of that is needed.
    while high.values[-1] - high.values[count - 1] < 0.02 * (high.values[-1] - high.values[0]) or (
        np.abs(high.values).max() < 1e-6 * abs(high.shift)
    ):
        if len(high.values) == num_finite_eigenvalues(higher.pencil):
            break
        high = _modes(higher, len(high.values) + 3, last)
    errors, sizes = plate_errors(low, high), np.abs(high.values)
    is_zero = sizes < 1e-9 * sizes.max()
    is_zero[:count] &= np.abs(low.values) <= errors.totals
    allowed = tol * np.where(is_zero[:count], sizes[~is_zero].min(), np.abs(low.values))
    chosen = wanted.among(low.values, errors.totals)
    # A value that is not wanted need only be known well enough to tell so.
    clearances = wanted.clearances(low.values) if not wanted.is_lowest else np.full(count, np.inf)
    clearances[chosen] = 0
    return PlateStep(low, errors, chosen, np.maximum(allowed, clearances / 10))

"""The one loop of every iteration on modes: take a step until `stopping` says that they have settled."""

import dataclasses
from collections.abc import Callable

import numpy as np

from fem_eig.algebra.ritz import RitzIteration, rayleigh_ritz, residuals
from fem_eig.discretisation.space import Space
from fem_eig.errors import SolverError
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.stopping import Allowance, choose_limits, estimate_noise, extrapolate_drops
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase, report

type Step = Callable[[Modes, Array], Modes]
"""From modes, and flags (mode,) on those that still need it, to better ones. Collective."""
type Correct = Callable[[Array, Array], object]
"""Fills its second argument with the corrections for a block of residuals, which it may overwrite."""


@dataclasses.dataclass
class Outcome:
    """Where the sweeps ended.

    Attributes:
        modes: The wanted ones and their guards.
        sweeps: How many were taken.
        remaining: (mode,): an estimate of each value's distance to the space's own eigenvalue.
        converged: Whether every value is within its limit.
        left: What was still to be gained after the first sweep, as a share of that sweep's gain.
    """

    modes: Modes
    sweeps: int
    remaining: Array
    converged: bool
    left: float = np.inf


def lobpcg_step(space: Space, X: Array, shift: float, correct: Correct) -> tuple[Step, Modes]:
    """Make the step that does Rayleigh-Ritz on the modes, their corrections and the step before. Collective.

    Merely adding the corrections would be inverse iteration, which crawls where the gaps are small.

    Args:
        space: Whose pencil is solved.
        X: (unknown, mode): the starting vectors.
        shift: Below the spectrum; otherwise this or the step raises ShiftTooHigh.
        correct: An approximate inverse of A - shift B.

    Returns:
        The step, and the Ritz pairs of X, to which it must first be applied.
    """
    iteration = RitzIteration(space.pencil, X, shift)

    def step(_: Modes, active: Array) -> Modes:
        iteration.sweep(correct, np.flatnonzero(active))
        return Modes(space, iteration.values, iteration.vectors, shift)

    return step, Modes(space, iteration.values, iteration.vectors, shift)


def corrected(modes: Modes, correct: Callable[[Array], Array]) -> Modes:
    """Return the Ritz pairs of the vectors x + correct(lambda B x - A x). Collective."""
    pencil = modes.space.pencil
    U = modes.vectors + correct(residuals(pencil, modes.values, modes.vectors))
    return Modes(modes.space, *rayleigh_ritz(pencil, U, modes.shift), modes.shift)


@phase("sweeps")
def iterate(
    step: Step,
    modes: Modes,
    count: int,
    allowed: Allowance,
    sweeps: int | None,
    foreseen: float = np.inf,
    patience: int = 40,
) -> Outcome:
    """Take a step again and again, until the wanted values are within their allowance. Collective.

    Args:
        step: One sweep.
        modes: The start: the wanted modes, then any guards.
        count: How many are wanted.
        allowed: Their allowance.
        sweeps: If given, take just this many, and correct every mode in each.
        foreseen: The `Outcome.left` of a like problem. It saves the second sweep, whose only use may be to
            measure that.
        patience: After this many sweeps, end without having converged.

    Raises:
        SolverError: If the vectors are or become dependent.
    """
    space, first, size = modes.space, modes.values, len(modes.values)
    if size < count:
        raise SolverError("The starting vectors are dependent in the energy of the finer space.")
    noise = estimate_noise(space.pencil, first, modes.vectors, modes.shift)
    active = np.ones(size, bool)
    for sweep in range(1, (sweeps or patience) + 1):
        before, modes = modes.values, step(modes, active)
        if len(modes.values) != size:
            raise SolverError("The corrected vectors have become dependent.")
        drop = np.abs(before - modes.values)
        if sweep == 1:
            first, gain, drops = modes.values, drop, drop
            remaining = foreseen * np.maximum(drop, noise)
        else:
            # Values that cross swap places, so a resting one may move too.
            remaining = np.where(active, extrapolate_drops(drop, drops, noise), np.maximum(remaining, drop))
            drops = np.where(active, drop, drops)
        limit = choose_limits(modes.values, count, allowed(modes.values), noise)
        unsettled = remaining > limit
        report(f"degree {space.degree}, {space.dofs} dofs, sweep {sweep}: {unsettled.sum()} modes to go")
        if sweeps is None:
            if not unsettled.any():
                break
            # A quick fall may hide a slow one, so a mode rests only when it is well within its limit.
            active = remaining > np.maximum(limit / 5, noise)
            active[count:] |= active[count - 1]
    left = np.max((np.abs(first - modes.values) + remaining) / np.maximum(gain, 100 * noise))
    # A copy, since a step's vectors may be part of a much larger block.
    modes = dataclasses.replace(modes, vectors=modes.vectors.copy(order="F"))
    return Outcome(modes, sweep, remaining, not unsettled.any(), float(left))

"""Taking a step once, or again and again until the values settle."""

import dataclasses
from collections.abc import Callable

import numpy as np

from fem_eig.algebra.ritz import RitzIteration, rayleigh_ritz, residuals
from fem_eig.discretisation.space import Space
from fem_eig.errors import SolverError
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.stopping import Allowance, limits, noise_level, remainders
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase, report

type Step = Callable[[Modes, Array], Modes]
"""From modes, and flags on those that still need it, to better ones."""
type Correct = Callable[[Array, Array], object]
"""Fills its second argument with the corrections for a block of residuals, which it may overwrite."""


@dataclasses.dataclass
class Outcome:
    """Where the sweeps ended."""

    modes: Modes
    sweeps: int
    remaining: Array
    """An estimate of each value's distance to the space's own eigenvalue."""
    converged: bool
    left: float = np.inf
    """The share of the first sweep's gain that was still to be had after it."""


def lobpcg_step(space: Space, X: Array, shift: float, correct: Correct) -> tuple[Step, Modes]:
    """The step that takes Ritz values on the modes, their corrections and the step before; and its start.

    Merely adding the corrections would be inverse iteration, which crawls where the gaps are small.
    """
    iteration = RitzIteration(space.pencil, X, shift)

    def step(_: Modes, active: Array) -> Modes:
        iteration.sweep(correct, np.flatnonzero(active))
        return Modes(space, iteration.values, iteration.vectors, shift)

    return step, Modes(space, iteration.values, iteration.vectors, shift)


def corrected(modes: Modes, correct: Callable[[Array], Array]) -> Modes:
    """The Ritz pairs of the modes with `correct` of their residuals added."""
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
    """Take the step `sweeps` times, or until the first `count` values are within their allowance.

    `foreseen` is the `Outcome.left` of a like problem. It saves the second sweep, whose only use may be to
    measure that.
    """
    space, first, size = modes.space, modes.values, len(modes.values)
    if size < count:
        raise SolverError("The starting vectors are dependent in the energy of the finer space.")
    noise = noise_level(space.pencil, first, modes.vectors, modes.shift)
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
            remaining = np.where(active, remainders(drop, drops, noise), np.maximum(remaining, drop))
            drops = np.where(active, drop, drops)
        limit = limits(modes.values, count, allowed(modes.values), noise)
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

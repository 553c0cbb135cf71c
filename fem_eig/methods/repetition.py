"""What the schemes on nested grids share: a shift, repeating a step, and checking what comes out."""

import dataclasses
from collections.abc import Callable

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import RitzIteration, ShiftTooHigh, rayleigh_ritz, residuals
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.space import Space
from fem_eig.errors import InputError
from fem_eig.methods.completeness import clear_of_the_rest, count_is_confirmed
from fem_eig.methods.correction import Outcome, can_factorise, good_shift
from fem_eig.methods.local import SHARE, completed, least_errors, with_guards
from fem_eig.methods.modes import Modes
from fem_eig.methods.stopping import limits, noise_level, remainders
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import current_run, phase, report

type Step = Callable[[Modes], Modes]
type Allowance = Callable[[Array], Array]
"""From the current values, how far each may stay from the space's own eigenvalue."""

_MOST_SWEEPS = 40
_MOST_SHIFTS = 15


def allowance(coarse: Modes, degree: int, refinements: int) -> Allowance:
    """A small share of the error of the space that many refinements above the coarse one."""
    return lambda values: SHARE * least_errors(coarse, values, degree, refinements)


def prolonged(modes: Modes, P: Mat, fine: Space) -> Modes:
    """The same functions, as vectors of a larger space."""
    return Modes(fine, modes.values, blocks.product(P, modes.vectors), modes.shift)


def accelerated(modes: Modes, correct: Callable[[Array], Array]) -> Step:
    """The step that takes Ritz values on the modes, `correct` of their residuals, and the step before.

    Merely adding the corrections would be inverse iteration, which crawls where the gaps are small.
    """
    iteration = RitzIteration(modes.space.pencil, modes.vectors, modes.shift)

    def step(current: Modes) -> Modes:
        iteration.sweep(lambda R, out: np.copyto(out, correct(R)), np.arange(len(current.values)))
        return Modes(modes.space, iteration.values, iteration.vectors.copy(order="F"), modes.shift)

    return step


def corrected(modes: Modes, correct: Callable[[Array], Array]) -> Modes:
    """The Ritz pairs of the modes with `correct` of their residuals added."""
    pencil = modes.space.pencil
    U = modes.vectors + correct(residuals(pencil, modes.values, modes.vectors))
    return Modes(modes.space, *rayleigh_ritz(pencil, U, modes.shift), modes.shift)


@phase("sweeps")
def repeated(
    step: Step, modes: Modes, count: int, allowed: Allowance, sweeps: int | None, foreseen: float = np.inf
) -> tuple[Outcome, float]:
    """Take the step `sweeps` times, or until the first `count` values are within their allowance.

    Also returns the share of the first sweep's gain that was still to be had after it. Given back as
    `foreseen` on a like problem, it saves the second sweep, whose only use may be to measure that.
    """
    space, values = modes.space, [modes.values]
    for sweep in range(1, (sweeps or _MOST_SWEEPS) + 1):
        report(f"degree {space.degree}, {space.dofs} dofs, sweep {sweep}")
        modes = step(modes)
        values.append(modes.values)
        noise = noise_level(space.pencil, modes.values, modes.vectors, modes.shift)
        drops = np.maximum(np.abs(np.diff(values, axis=0)), noise)
        remaining = foreseen * drops[0] if sweep == 1 else remainders(drops[-1], drops[-2], noise)
        converged = bool(np.all(remaining <= limits(modes.values, count, allowed(modes.values), noise)))
        if converged and sweeps is None:
            break
    shares = (np.abs(values[1] - values[-1]) + remaining) / np.maximum(drops[0], 100 * noise)
    return Outcome(modes, sweep, remaining, converged), float(shares.max())


def run_scheme(
    scheme: Callable[[Modes], Outcome],
    coarse: Modes,
    count: int,
    allowed: Allowance,
    sweeps: int | None,
    shift: float | None = None,
) -> tuple[Modes, str | None]:
    """Give a scheme the wanted coarse modes and their guards. Returns its modes, and any doubt left.

    The scheme starts again with a lower shift if a finer space has an eigenvalue below it.
    """
    values, history = coarse.values, current_run().history
    # A singular potential puts the safe shift so far down that every mode would seem close.
    depth = max(coarse.shift, values[0] - max(abs(values[0]), values[-1] - values[0]))
    start = with_guards(dataclasses.replace(coarse, shift=depth), count)
    if shift is None or shift >= values[0]:
        shift = 0.0 if sweeps and coarse.shift == 0 else good_shift(values, coarse.shift)
    steps = len(history)
    for _ in range(_MOST_SHIFTS):
        try:
            outcome = scheme(dataclasses.replace(start, shift=shift))
            break
        except ShiftTooHigh:
            del history[steps:]
            shift -= 3 * (values[-1] - shift)
    else:
        raise InputError(
            "The finer mesh has eigenvalues far below all those of the first. Give the first mesh more "
            "cells, and check that the problem has a lowest eigenvalue."
        )
    if sweeps is not None:
        return outcome.modes, _doubt(coarse, outcome.modes, count)
    modes, _, reason = completed(coarse, outcome, count, allowed)
    if modes is not outcome.modes:
        modes.record(count)
    return modes, reason


def _doubt(coarse: Modes, modes: Modes, count: int) -> str | None:
    """Why a fixed number of sweeps cannot be trusted: it left more error than it removed."""
    gains = (coarse.values[:count] - modes.values[:count]).clip(0)
    if gains[-1] > 0 and clear_of_the_rest(coarse, modes, count):
        return None
    if not can_factorise(modes.space):
        return "the first mesh is too coarse to rule out a missed eigenvalue; give it more cells"
    if count_is_confirmed(modes, count, gains):
        return None
    return "the first mesh is too coarse, and a lower eigenvalue was missed; leave out sweeps or add cells"

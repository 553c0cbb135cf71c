"""What the two-grid, multilevel and defect schemes share: their shift, and the check of their result."""

import dataclasses
from collections.abc import Callable

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import can_factorise
from fem_eig.algebra.shifts import choose_shift, with_definite_shift
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.space import Space
from fem_eig.methods.steps.coarse import with_guards
from fem_eig.methods.steps.completeness import count_is_confirmed, is_separated_by_gap, verify_count
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.repetition import Outcome
from fem_eig.methods.steps.stopping import Allowance
from fem_eig.runtime.progress import current_run


def prolong(modes: Modes, P: Mat, fine: Space) -> Modes:
    """Express the same functions in a larger space, given the prolongation P into it. Collective."""
    return Modes(fine, modes.values, blocks.product(P, modes.vectors), modes.shift)


def run_scheme(
    scheme: Callable[[Modes], Outcome],
    coarse: Modes,
    count: int,
    allowed: Allowance,
    sweeps: int | None,
    shift: float | None = None,
) -> tuple[Modes, str | None]:
    """Run a scheme from the wanted coarse modes and their guards, and check that it missed none. Collective.

    Args:
        scheme: Corrects modes. It is run again with a lower `Modes.shift` whenever it raises ShiftTooHigh.
        allowed: How close the scheme comes to the final space's own eigenvalues.
        sweeps: The user's fixed number, if any. A missed mode is then reported, and not repaired.
        shift: The user's choice, if any.

    Returns:
        The final modes, and why they are in doubt, or None.
    """
    values, history = coarse.values, current_run().history
    # A singular potential puts the safe shift so far down that every mode would seem close.
    depth = max(coarse.shift, values[0] - max(abs(values[0]), values[-1] - values[0]))
    start = with_guards(dataclasses.replace(coarse, shift=depth), count)
    if shift is None or shift >= values[0]:
        # As published, a definite problem is not shifted.
        shift = 0.0 if sweeps and coarse.shift == 0 else choose_shift(values, coarse.shift)
    steps = len(history)

    def run(shift: float) -> Outcome:
        del history[steps:]
        return scheme(dataclasses.replace(start, shift=shift))

    outcome = with_definite_shift(run, shift, values)
    if sweeps is not None:
        return outcome.modes, _single_pass_doubt(coarse, outcome.modes, count)
    modes, _, reason = verify_count(coarse, outcome, count, allowed)
    if modes is not outcome.modes:
        modes.record(count)
    return modes, reason


def _single_pass_doubt(coarse: Modes, modes: Modes, count: int) -> str | None:
    """Why a fixed number of sweeps may have missed a mode, or None. Their gain serves as their error bar."""
    gains = (coarse.values[:count] - modes.values[:count]).clip(0)
    if gains[-1] > 0 and is_separated_by_gap(coarse, modes, count):
        return None
    if not can_factorise(modes.space):
        return "the first mesh is too coarse to rule out a missed eigenvalue; give it more cells"
    if count_is_confirmed(modes, count, gains):
        return None
    return "the first mesh is too coarse, and a lower eigenvalue was missed; leave out sweeps or add cells"

"""Making sure, on a given mesh, that no eigenvalue was missed because the coarse space could not see it.

The sure test is the inertia of the final matrices. That factorisation is spared where the coarse space
resolves every wave up to the wanted values, and its next value lies too high to have fallen among them.
"""

import numpy as np

from fem_eig.algebra.costs import can_factorise, pencil_factor_cost
from fem_eig.algebra.inertia import none_missing
from fem_eig.algebra.ritz import rounding_errors
from fem_eig.algebra.shifts import safe_shift, spectral_floor
from fem_eig.discretisation.space import Space
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.repetition import Outcome
from fem_eig.methods.steps.stopping import Allowance
from fem_eig.runtime.parallel import Array, global_max

_RADIANS_PER_DEGREE = {1: 2.0, 2: 2.3, 3: 2.8}
"""A cell resolves a wave that turns through at most this, per degree, along its longest edge.
The limit of sampling is pi. More is allowed in more dimensions, where the longest edge is a diagonal."""


def _resolves(space: Space, value: float) -> bool:
    """Whether the space can hold, roughly, any mode up to this eigenvalue, wherever it lives."""
    survey = space.operator.survey
    if survey is None or not survey.floor_holds or space.operator.terms.steklov:  # type: ignore[union-attr]
        return False
    turn = global_max(space.comm, survey.wavenumbers(value) * space.grid.diameters)
    return turn <= _RADIANS_PER_DEGREE[space.grid.tdim] * space.degree


def is_separated_by_gap(coarse: Modes, fine: Modes, count: int) -> bool:
    """Whether the coarse modes left out are too high to have fallen among those wanted. Collective.

    They are allowed twice the largest fall of the modes that were carried along, relative to their height.

    Args:
        coarse: All the coarse modes that were computed.
        fine: The lowest of them, corrected.
        count: How many are wanted.
    """
    carried, top = len(fine.values), fine.values[count - 1]
    if carried > len(coarse.values) or not _resolves(coarse.space, top):
        return False
    floor = min(coarse.space.operator.survey.floor, fine.values[0])  # type: ignore[union-attr]
    heights = coarse.values[:carried] - floor
    fall = np.max((coarse.values[:carried] - fine.values) / np.maximum(heights, 1e-3 * heights[-1]))
    left_out = coarse.values[min(carried, len(coarse.values) - 1)]
    return bool(left_out - 2 * fall * (left_out - floor) > top)


def count_is_confirmed(modes: Modes, count: int, accuracy: Array, relative: float = 1e-13) -> bool:
    """Whether the first `count` values are the space's lowest, by one factorisation. Collective.

    Args:
        accuracy: (mode,) how far each value may lie above the space's own.
        relative: And how much further, as a share of its height above the shift.
    """
    pencil, values = modes.space.pencil, modes.values[:count]
    # A distant shift blurs the values, and must not widen the margins that would show it.
    floor = spectral_floor(modes.space)._replace(value=modes.shift)
    heights = values - safe_shift(pencil, floor, modes.values)
    rounding = 10 * rounding_errors(pencil, values, modes.vectors[:, :count]) + relative * heights
    return none_missing(pencil, values, accuracy[:count] + rounding)


def verify_count(
    coarse: Modes, outcome: Outcome, count: int, allowed: Allowance
) -> tuple[Modes, int, str | None]:
    """Check that the sweeps found the final space's lowest modes, and solve directly if not. Collective.

    Args:
        coarse: All the coarse modes that were computed.
        outcome: Where the sweeps ended.
        count: How many modes are wanted.
        allowed: How close the sweeps came to the space's own eigenvalues.

    Returns:
        The modes, the number of sweeps, and why the modes are in doubt, or None.
    """
    modes, fine = outcome.modes, outcome.modes.space
    is_cheap = pencil_factor_cost(fine.pencil)[0] < 0.1  # Seconds: too few to forgo the sure test.
    if outcome.converged and not is_cheap and is_separated_by_gap(coarse, modes, count):
        return modes, outcome.sweeps, None
    if not can_factorise(fine):
        doubt = "the mesh is too coarse to rule out a missed eigenvalue, and too large to count them"
        return modes, outcome.sweeps, doubt if outcome.converged else "the sweeps stalled"
    if not (outcome.converged and count_is_confirmed(modes, count, 2 * allowed(modes.values))):
        modes = direct_modes(fine, count, factorise=True)
    return modes, outcome.sweeps, None

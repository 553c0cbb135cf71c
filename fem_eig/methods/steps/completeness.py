"""Making sure that no eigenvalue was missed because the coarse space could not see it."""

import numpy as np

from fem_eig.algebra.costs import can_factorise, pencil_factor_cost
from fem_eig.algebra.inertia import none_missing
from fem_eig.algebra.ritz import rounding_errors
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.repetition import Outcome
from fem_eig.methods.steps.stopping import Allowance
from fem_eig.runtime.parallel import Array, global_max

_RADIANS_PER_DEGREE = {1: 2.0, 2: 2.3, 3: 2.8}
"""A cell resolves a wave that turns through at most this, per degree, along its longest edge."""


def resolves(modes: Modes, value: float, exempt: Array | bool = False) -> bool:
    """Whether the space can hold, roughly, any mode up to this eigenvalue, wherever it lives."""
    space, survey = modes.space, modes.space.operator.survey
    if survey is None or not survey.floor_holds or space.operator.terms.steklov:  # type: ignore[union-attr]
        return False
    return (
        global_max(space.comm, np.where(exempt, 0, survey.wavenumbers(value)) * space.grid.diameters)
        <= _RADIANS_PER_DEGREE[space.grid.tdim] * space.degree
    )


def safe_cut(coarse: Modes, fine: Modes, count: int, exempt: Array | bool = False) -> float | None:
    """A value above which no coarse mode can fall among the `count` wanted; None unless the last is above.

    They are allowed twice the largest relative fall of the modes that were carried along.
    `exempt` flags coarse cells at poles whose states are known to be resolved.
    """
    carried, top = len(fine.values), fine.values[count - 1]
    if carried > len(coarse.values) or not resolves(coarse, top, exempt):
        return None
    floor = min(coarse.space.operator.survey.floor, fine.values[0])  # type: ignore[union-attr]
    heights = coarse.values[:carried] - floor
    fall = np.max((coarse.values[:carried] - fine.values) / np.maximum(heights, 1e-3 * heights[-1]))
    left_out = coarse.values[min(carried, len(coarse.values) - 1)]
    if left_out - 2 * fall * (left_out - floor) <= top:
        return None
    # Halfway, to keep clear of the wanted values and of those left out.
    return (floor + (top - floor) / (1 - 2 * fall) + left_out) / 2


def is_separated_by_gap(coarse: Modes, fine: Modes, count: int) -> bool:
    """Whether the coarse modes left out were too high to have fallen among the `count` wanted."""
    return safe_cut(coarse, fine, count) is not None


def count_is_confirmed(modes: Modes, count: int, accuracy: Array) -> bool:
    """Whether the first `count` values, each good to `accuracy`, are the space's lowest."""
    pencil, values = modes.space.pencil, modes.values[:count]
    rounding = 10 * rounding_errors(pencil, values, modes.vectors[:, :count]) + 1e-13 * (values - modes.shift)
    return none_missing(pencil, values, accuracy[:count] + rounding)


def verify_count(
    coarse: Modes, outcome: Outcome, count: int, allowed: Allowance
) -> tuple[Modes, int, str | None]:
    """The outcome's modes, or SLEPc's if they miss one or stalled; its sweeps; and any doubt left."""
    modes, fine = outcome.modes, outcome.modes.space
    is_cheap = pencil_factor_cost(fine.pencil)[0] < 0.1
    if outcome.converged and not is_cheap and is_separated_by_gap(coarse, modes, count):
        return modes, outcome.sweeps, None
    if not can_factorise(fine):
        doubt = "the mesh is too coarse to rule out a missed eigenvalue, and too large to count them"
        return modes, outcome.sweeps, doubt if outcome.converged else "the sweeps stalled"
    if not (outcome.converged and count_is_confirmed(modes, count, 2 * allowed(modes.values))):
        modes = direct_modes(fine, count, factorise=True)
    return modes, outcome.sweeps, None

"""The stopping rule of every iteration on modes.

An iteration may stop when each value is within its *allowance* of the space's own eigenvalue. That distance
is extrapolated from how the value has dropped in the last two sweeps. At a fixed degree the allowance is a
share of the space's own error, which is extrapolated from the coarse space's.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_eig.algebra.ritz import rounding_errors
from fem_eig.discretisation.pencil import Pencil
from fem_eig.methods.steps.modes import Modes
from fem_eig.runtime.parallel import Array

_SHARE = 0.07
"""The part of the space's own error that may be left to the iteration; the promise is 0.1."""
_DIRECTIONS = {1: 1, 2: 3, 3: 4}
"""By dimension, over how many directions of edges a coarse value's error may be spread."""


def estimate_noise(pencil: Pencil, values: Array, X: Array, shift: float) -> Array:
    """Return for each mode the change in its value that rounding alone can cause in a sweep. Collective.

    The second term is that of solving for mu = 1 / (lambda - shift), each to eps times the largest mu.
    """
    heights = values - shift
    return rounding_errors(pencil, values, X) / 4 + 4 * np.finfo(float).eps * heights**2 / heights[0]


def extrapolate_drops(drops: Array, earlier_drops: Array, noise: Array) -> Array:
    """Return how far each value has yet to fall: the tail d q / (1 - q) of a geometric series.

    The ratio q is the root of the last one seen, and at least 1/2, since sweeps slow down as the quick errors
    die out. It is at most 0.98, so that a drop no smaller than the one before still gives a finite tail.

    Args:
        drops, earlier_drops: (mode,): by how much each value fell in its last sweep, and in the one before.
        noise: (mode,): a drop below this says nothing.
    """
    ratios = np.clip(np.sqrt(drops / np.maximum(earlier_drops, noise)), 0.5, 0.98)
    return np.where(drops > noise, drops * ratios / (1 - ratios), drops)


def choose_limits(values: Array, count: int, allowed: Array, noise: Array) -> Array:
    """Return the distance to accept for each value, of which the first `count` are wanted.

    A guard matters only while it may still fall below a wanted value, so it gets a tenth of that gap.
    """
    result = np.maximum(allowed, noise)
    result[count:] = np.maximum(result[count - 1], (values[count:] - values[count - 1]) / 10)
    return result


def _estimate_space_errors(coarse: Modes, values: Array, degree: int, refinements: int) -> Array:
    """Estimate from below the fine space's own eigenvalue errors, from how far the values have fallen.

    A wave of number k has the relative error c_p (k h)^(2p) at degree p, with c_p = (p! / (2p)!)^2 / (2p + 1)
    (Ainsworth 2004). The fall from the coarse value gives k h. Uneven meshes and singularities only add. But
    on flat or anisotropic cells the fall is a sum over several directions, each of which shrinks as if it
    were alone.
    """

    def constant(p: int) -> float:
        return (math.factorial(p) / math.factorial(2 * p)) ** 2 / (2 * p + 1)

    survey = coarse.space.operator.survey
    floor = min(coarse.shift if survey is None or not survey.floor_holds else survey.floor, values[0])
    heights = np.maximum(values - floor, 1e-6 * (values[-1] - coarse.shift))
    # The formula is asymptotic, so a fall of more than a tenth counts as a tenth.
    falls = np.clip((coarse.values[: len(values)] - values) / heights, 0, 0.1)
    # Close modes may have changed places, so each takes the mildest fall among its neighbours.
    rates = np.where(heights > 1e-3 * heights[-1], falls / heights, np.inf)
    falls = np.minimum(falls, sliding_window_view(np.pad(rates, 2, "edge"), 5).min(axis=1) * heights)
    turn_squared = (falls / constant(coarse.space.degree)) ** (1 / coarse.space.degree) / 4**refinements
    directions = _DIRECTIONS[coarse.space.grid.tdim] if degree > coarse.space.degree else 1
    return heights * np.minimum(constant(degree) * turn_squared**degree / directions, falls)


type Allowance = Callable[[Array], Array]
"""From the current values, how far each may stay from the space's own eigenvalue."""


def allowance(coarse: Modes, degree: int, refinements: int) -> Allowance:
    """Return the allowance for a fixed space: a small share of that space's own error.

    Args:
        coarse: The modes that the iteration started from.
        degree: The fine space's.
        refinements: How many times its mesh is finer than the coarse one, by halving.
    """
    return lambda values: _SHARE * _estimate_space_errors(coarse, values, degree, refinements)

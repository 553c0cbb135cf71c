"""When repeated corrections have done enough."""

import numpy as np

from fem_eig.algebra.ritz import rounding_errors
from fem_eig.discretisation.assembly import Pencil
from fem_eig.runtime.parallel import Array


def noise_level(pencil: Pencil, values: Array, X: Array, shift: float) -> Array:
    """The change in each value that rounding alone can cause in a sweep."""
    heights = values - shift
    return rounding_errors(pencil, values, X) / 4 + 4 * np.finfo(float).eps * heights**2 / heights[0]


def remainders(drops: Array, earlier_drops: Array, noise: Array) -> Array:
    """How far each value has yet to fall: the tail of a geometric series of ratio at least 1/2."""
    ratios = np.clip(drops / np.maximum(earlier_drops, noise), 0.5, 0.98)
    return np.where(drops > noise, drops * ratios / (1 - ratios), drops)


def limits(values: Array, count: int, allowed: Array, noise: Array) -> Array:
    """The remainder to accept. A guard matters only while it may still fall below a wanted value."""
    result = np.maximum(allowed, noise)
    result[count:] = np.maximum(result[count - 1], (values[count:] - values[count - 1]) / 10)
    return result

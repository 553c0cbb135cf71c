"""Which eigenvalues were asked for."""

from dataclasses import dataclass

import numpy as np

from fem_eig.options import DEFAULT_COUNT
from fem_eig.runtime.parallel import Array


@dataclass(frozen=True)
class Wanted:
    """Which eigenvalues: the `count` lowest, the `count` nearest to `near`, or all in `interval`.

    No method communicates.
    """

    count: int = DEFAULT_COUNT
    near: float | None = None
    interval: tuple[float, float] | None = None

    @property
    def is_lowest(self) -> bool:
        return self.near is None and self.interval is None

    def among(self, values: Array, errors: Array) -> slice:
        """Pick the wanted ones among consecutive eigenvalues.

        Args:
            values: (mode,) ascending, from the lowest on if those are wanted.
            errors: (mode,) a value whose error bar meets the interval is wanted.

        Returns:
            Their positions in `values`.
        """
        if self.interval is not None:
            inside = np.flatnonzero(
                (values + errors >= self.interval[0]) & (values - errors <= self.interval[1])
            )
            first = int(np.searchsorted(values, self.interval[0]))
            return slice(int(inside[0]), int(inside[-1]) + 1) if len(inside) else slice(first, first)
        first = 0
        if self.near is not None:
            first = int(np.argsort(np.abs(values - self.near), kind="stable")[: self.count].min())
        return slice(first, first + self.count)

    def clearances(self, values: Array) -> Array:
        """(mode,): how far each of some ascending values would have to move to be wanted; 0 if it is."""
        if self.interval is not None:
            return np.maximum(self.interval[0] - values, values - self.interval[1]).clip(0)
        distances = values if self.near is None else np.abs(values - self.near)
        return (distances - np.sort(distances)[min(self.count, len(values)) - 1]).clip(0)

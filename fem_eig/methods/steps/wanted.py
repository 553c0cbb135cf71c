"""Which eigenvalues were asked for."""

from dataclasses import dataclass
from typing import Any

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
    in_hertz: bool = False
    """Whether nearness is measured between frequencies, and so between the eigenvalues' square roots."""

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
            first = int(np.argsort(self._distances(values), kind="stable")[: self.count].min())
        return slice(first, first + self.count)

    def clearances(self, values: Array) -> Array:
        """(mode,): how far each of some ascending values would have to move to be wanted; 0 if it is."""
        low, high = self.span(values)
        return np.maximum(low - values, values - high).clip(0)

    def span(self, values: Array) -> tuple[float, float]:
        """The range in which any other eigenvalue would be wanted, given some ascending ones."""
        last = min(self.count, len(values)) - 1
        if self.near is None:
            return self.interval or (-np.inf, values[last])
        chosen = values[self.among(values, 0 * values)]
        ends = self._scale(self.near) + np.sort(self._distances(values))[last] * np.array([-1, 1])
        low, high = ends * np.abs(ends) if self.in_hertz else ends
        return min(low, chosen[0]), max(high, chosen[-1])  # Whatever the rounding, those are wanted.

    def _distances(self, values: Array) -> Array:
        return np.abs(self._scale(values) - self._scale(self.near))

    def _scale(self, values: Any) -> Any:
        return np.sign(values) * np.sqrt(np.abs(values)) if self.in_hertz else values

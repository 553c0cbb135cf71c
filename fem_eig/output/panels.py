"""Figures, and the frames around their panels."""

import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fem_eig.output.views import Slice
from fem_eig.runtime.parallel import Array

type Drawing = Callable[[], Figure]
"""What is left to do on rank 0 once all ranks have sampled."""


class _Picture(Figure):
    """A figure that notebooks show even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def create_panels(count: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    """A figure with this many panels, each of about this size in inches."""
    # Nearly square, with as few empty places in the last row as may be.
    columns = (
        count
        if count <= 3
        else min(range(math.isqrt(count - 1) + 1, math.isqrt(count) + 3), key=lambda n: -count % n)
    )
    rows = math.ceil(count / columns)
    figure = _Picture((columns * width + 0.8, rows * height + 0.2), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def add_frame(axes: Any, view: Slice, outline: Array | None) -> None:
    """Fit a panel to a slice, and draw the domain's outline if there is one."""
    if outline is not None:
        axes.add_collection(LineCollection(list(outline), colors="black", linewidths=1.2, capstyle="round"))
    for set_limits, x in ((axes.set_xlim, view.across), (axes.set_ylim, view.up)):
        set_limits(x[0] - 0.02 * np.ptp(x), x[-1] + 0.02 * np.ptp(x))
    axes.set(
        xlabel="xyz"[view.axes[0]],
        ylabel="xyz"[view.axes[1]],
        facecolor="0.88" if outline is None else "white",
    )
    axes.set_aspect("equal" if 0.1 < np.ptp(view.up) / np.ptp(view.across) < 10 else "auto")
    axes.tick_params(labelsize=8)
    axes.locator_params(nbins=4)


def panel_height(view: Slice, width: float) -> float:
    """The inches of a panel that shows the slice to scale, within limits, with room for a title."""
    return width * float(np.clip(np.ptp(view.up) / np.ptp(view.across), 0.3, 1.3)) + 0.3

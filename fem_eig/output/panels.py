"""Figures, and the frames around their panels."""

import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter

from fem_eig.output.rendering import Camera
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


def add_image(axes: Any, image: Array, camera: Camera) -> None:
    """Fill a panel with an RGB image that a camera took, and show the directions of x, y and z beside it."""
    axes.imshow(image, origin="lower")
    length = 0.09 * camera.pixels
    origin = np.array([-0.5, 0.2]) * length
    for name, direction in zip("xyz", camera.axes[:2].T * length):
        axes.plot(*np.column_stack([origin, origin + direction]), color="0.3", linewidth=0.8)
        beyond = origin + direction * (1 + 0.3 * length / np.linalg.norm(direction))
        axes.text(*beyond, name, ha="center", va="center", fontsize=8, color="0.3")
    axes.set(xlim=(-1.7 * length, image.shape[1]), ylim=(-0.6 * length, image.shape[0]))
    axes.set_axis_off()


def near_nodal_lines(scaled: Array) -> Array:
    """Flags the pixels with lobes of both signs nearby, for a mode scaled to a peak of 1.

    Elsewhere a change of sign is noise, in a tail or on the boundary, and not a nodal line.
    """
    values = np.nan_to_num(scaled)
    return (
        (np.abs(values) > 1e-13) & (maximum_filter(values, 15) > 2e-4) & (maximum_filter(-values, 15) > 2e-4)
    )

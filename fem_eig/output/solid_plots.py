"""Pictures of modes in space: on the surface if they live there, and otherwise as level sets inside it."""

import functools
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fem_eig.coefficients.sampling import cell_coefficients
from fem_eig.geometry.grid import Grid
from fem_eig.output.panels import Drawing, add_image, create_panels, near_nodal_lines
from fem_eig.output.rendering import Camera, Layer
from fem_eig.output.triangles import Surface, find_level_set
from fem_eig.output.views import bounding_box, visible_box
from fem_eig.runtime.parallel import Array, allreduce, global_max

_PIXELS = 480
"""Somewhat more than the dots of a panel, which smooths the edges."""
ON_SURFACE = 0.3
"""A mode that reaches this part of its peak on the surface is drawn there: its colours are then distinct."""
_ENCLOSED = 0.7
"""The share of the integral of u^2 that the level sets enclose. With much more, neighbouring lobes touch."""
_LEAST_ZOOM = 3
"""Level sets that could be shown this much larger are, and the outline is given up."""
_GLIMPSE = 0.01
"""A level set that shows less than this part of what the other shows counts as hidden."""
_COLOURS = colormaps["RdBu_r"]


def sample_solid(grid: Grid, functions: list[Any], titles: list[str]) -> Drawing:
    """A panel for each mode of a solid, or of a surface in space. Collective."""
    comm, camera = grid.comm, Camera(bounding_box(grid), _PIXELS)
    surface = Surface(grid, 12 / camera.scale)
    front = Layer(comm, camera, surface.triangles)
    brightness = front.shade()

    walls = functools.cache(lambda: 0.4 + 0.6 * Layer(comm, camera, surface.triangles, farthest=True).shade())
    panels: list[tuple[Camera, Array, str, Array | None]] = []
    for function, title in zip(functions, titles):
        peak = global_max(comm, np.abs(cell_coefficients(function))) or 1
        values = front.interpolate(surface.sample(function)) / peak
        if grid.tdim == 2 or np.abs(np.nan_to_num(values)).max() >= ON_SURFACE:
            panels.append((camera, _colour(values, brightness), title, values.astype(np.float32)))
            continue
        level = choose_level(grid, function)
        view = Camera(visible_box(grid, [function], level / peak), _PIXELS)
        view = view if view.scale > _LEAST_ZOOM * camera.scale else camera
        signs, lobes, is_cut = _render_level_sets(grid, function, level, view)
        if view is camera:  # Between the far walls and the near edges.
            lobes = np.where(np.isnan(signs) & (lobes == 1), walls(), lobes) * np.where(
                brightness < 0.5, 0.3, 1
            )
        image = _colour(0.62 * signs, lobes)  # One colour whatever the level, which the title gives.
        notes = [f"$u$ = ±{level / peak:.2g} of its peak", *["cut open"] * is_cut]
        notes += [f"zoom {view.scale / camera.scale:.0f}"] * (view is not camera)
        panels.append((view, image, f"{title}\n{', '.join(notes)}", None))

    def draw() -> Figure:
        aspect = max(np.clip(image.shape[0] / image.shape[1], 0.4, 1.3) for _, image, _, _ in panels)
        figure, every = create_panels(len(panels), 3.1, 3.1 * aspect + 0.6)
        for axes, (view, image, title, values) in zip(every, panels):
            add_image(axes, image, view)
            axes.set_title(title, fontsize=10)
            if values is not None:
                # Not across an edge, where the two sides may be far apart.
                lines = np.ma.masked_where(~near_nodal_lines(values) | (brightness < 0.5), values)
                if lines.count() and lines.min() < 0 < lines.max():
                    axes.contour(lines, [0], colors="0.25", linewidths=0.6)
        if any(values is not None for *_, values in panels):
            scale = ScalarMappable(Normalize(-1, 1), _COLOURS)
            figure.colorbar(scale, ax=every, shrink=0.6, ticks=[-1, 0, 1], label="mode over its largest size")
        return figure

    return draw


def _colour(values: Array, brightness: Array) -> Array:
    """An RGB image of bytes, from images of values in [-1, 1] (white where NaN) and of the brightness."""
    colours = np.where(np.isnan(values)[..., None], 1, _COLOURS(0.5 + 0.44 * np.nan_to_num(values))[..., :3])
    return (255 * colours * brightness[..., None]).astype(np.uint8)


def choose_level(grid: Grid, function: Any) -> float:
    """The c for which {|u| > c} holds `_ENCLOSED` of the integral of u^2, by nodal values. Collective.

    It is at most half the peak, and is kept clear of the peak of the other sign, where u is too flat to draw.
    """
    values = cell_coefficients(function)[..., 0]
    sizes, weaker = np.abs(values), min(global_max(grid.comm, values), global_max(grid.comm, -values))
    weights, ends = sizes**2 * grid.volumes[:, None], np.linspace(0, global_max(grid.comm, sizes), 401)
    below = allreduce(grid.comm, np.histogram(sizes, ends, weights=weights)[0]).cumsum()
    level = float(ends[1 + np.searchsorted(below, (1 - _ENCLOSED) * below[-1]).clip(0, 200)])
    return min(level, 0.6 * weaker) if weaker > min(level / 2, ends[-1] / 10) else level


def _render_level_sets(grid: Grid, function: Any, level: float, camera: Camera) -> tuple[Array, Array, bool]:
    """Draw u = level and u = -level. If one hides the other, as a shell does, cut its nearest corner away.

    Returns:
        The images of the sign and of the brightness, and whether they were cut.
    """
    sets = [find_level_set(grid, function, sign * level, 22 / camera.scale) for sign in (1, -1)]
    triangles, normals = (np.concatenate(arrays) for arrays in zip(*sets))
    counts = [len(each) for each, _ in sets]
    signs, layer = np.repeat([1.0, -1.0], counts), Layer(grid.comm, camera, triangles)
    image = layer.paint(signs)
    hidden = [
        sign
        for sign, count in zip((1, -1), counts)
        if grid.comm.allreduce(count) and (image == sign).sum() < _GLIMPSE * (image == -sign).sum()
    ]
    if hidden:
        total = allreduce(grid.comm, [*triangles.sum(axis=(0, 1)), 3 * len(triangles)])
        centre, away = total[:3] / total[3], camera.axes[2]
        layer = Layer(
            grid.comm,
            camera,
            triangles,
            is_cut=lambda x, numbers: ((x - centre) * away < 0).all(axis=1) & (signs[numbers] != hidden[0]),
        )
    return layer.paint(signs), layer.shade(normals), bool(hidden)

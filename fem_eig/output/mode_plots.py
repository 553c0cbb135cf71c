"""Pictures of the modes."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter

from fem_eig.errors import InputError
from fem_eig.output.evaluation import PointLocator
from fem_eig.output.panels import Drawing, add_frame, create_panels, panel_height
from fem_eig.output.result import Result
from fem_eig.output.tables import format_value
from fem_eig.output.views import Slice, choose_slice, edge_lines, make_slice, visible_box
from fem_eig.runtime.parallel import Array

_MOST_MODES = 100
"""Ten panels by ten are as many as one picture can show."""


def sample_modes(result: Result) -> Drawing:
    """Curves in 1-D, images in 2-D, and a cut through each mode in 3-D. Collective."""
    grid, functions = result._grid, result.functions[:_MOST_MODES]
    if not functions:
        raise InputError("There are no modes to draw: the interval holds no eigenvalue.")
    errors = np.zeros(len(result)) if result.errors is None else result.errors
    # A title has room for seven digits.
    titles = [
        f"$\\lambda_{{{result._first + k}}}$ = {format_value(value, max(error, 1e-7 * abs(value)))}"
        for k, (value, error) in enumerate(zip(result.values.tolist(), errors.tolist()), 1)
    ]
    box = visible_box(grid, functions)
    if grid.tdim == 1:
        x = np.linspace(box[0, 0], box[0, 1], 1500)
        curves = PointLocator(grid, x[:, None]).sample_functions(functions)
        return lambda: _draw_curves(x, curves, titles)
    outline = None
    if grid.tdim == 2:
        views, outline = [make_slice(grid, box)] * len(functions), edge_lines(grid, boundary_only=True)
        images = list(views[0].image(views[0].locator.sample_functions(functions)))
    else:
        views = [choose_slice(grid, function, box) for function in functions]
        images = [view.image(view.locator.sample_functions([u]))[0] for view, u in zip(views, functions)]
    return lambda: _draw_images(views, images, titles, outline)


def _draw_curves(x: Array, curves: Array, titles: list[str]) -> Figure:
    figure, panels = create_panels(len(curves), 3.2, 2.2)
    colours = colormaps["RdBu_r"]
    for axes, curve, title in zip(panels, curves, titles):
        axes.fill_between(x, curve.clip(0), color=colours(0.7), linewidth=0)
        axes.fill_between(x, curve.clip(max=0), color=colours(0.3), linewidth=0)
        axes.plot(x, curve, color="black", linewidth=1.2)
        axes.axhline(0, color="0.5", linewidth=0.6)
        axes.set(title=title, xlabel="x")
    return figure


def _draw_images(views: list[Slice], images: list[Array], titles: list[str], outline: Array | None) -> Figure:
    figure, panels = create_panels(len(views), 2.8, max(panel_height(view, 2.8) for view in views))
    for axes, view, image, title in zip(panels, views, images, titles):
        scaled = image / (np.abs(np.nan_to_num(image)).max() or 1)
        filled = axes.pcolormesh(
            view.across, view.up, scaled, cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True
        )
        lines = np.ma.masked_where(~_near_nodal_lines(scaled), scaled)
        if lines.count() and lines.min() < 0 < lines.max():
            axes.contour(view.across, view.up, lines, [0], colors="black", linewidths=0.7)
        axes.set_title(title + (f"\non {view.caption}" if view.caption else ""), fontsize=11)
        add_frame(axes, view, outline)
    figure.colorbar(filled, ax=panels, shrink=0.6, ticks=[-1, 0, 1], label="mode over its largest size")
    return figure


def _near_nodal_lines(scaled: Array) -> Array:
    """Flags the pixels with lobes of both signs nearby, for a mode scaled to a peak of 1.

    Elsewhere a change of sign is noise, in a tail or on the boundary, and not a nodal line.
    """
    values = np.nan_to_num(scaled)
    return (
        (np.abs(values) > 1e-13) & (maximum_filter(values, 15) > 2e-4) & (maximum_filter(-values, 15) > 2e-4)
    )

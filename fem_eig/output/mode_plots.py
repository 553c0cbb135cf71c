"""Pictures of the modes."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from fem_eig.errors import InputError
from fem_eig.output.evaluation import PointLocator
from fem_eig.output.panels import Drawing, add_frame, create_panels, near_nodal_lines, panel_height
from fem_eig.output.result import Result, to_hertz
from fem_eig.output.solid_plots import sample_solid
from fem_eig.output.tables import format_value
from fem_eig.output.views import Slice, edge_lines, make_slice, visible_box
from fem_eig.runtime.parallel import Array

_MOST_MODES = 100
"""Ten panels by ten are as many as one picture can show."""


def mode_titles(result: Result) -> list[str]:
    """Each mode's eigenvalue or frequency, as the table has it but with at most seven digits."""
    if not len(result):
        raise InputError("There are no modes to draw: the interval holds no eigenvalue.")
    values, errors = result.values, np.zeros(len(result)) if result.errors is None else result.errors
    symbol, unit = "\\lambda", ""
    if result._in_hertz:
        f = result.frequencies
        errors = np.maximum(to_hertz(values + errors) - f, f - to_hertz(values - errors))
        values, symbol, unit = f, "f", " Hz"
    return [
        f"${symbol}_{{{result._first + k}}}$ = {format_value(value, max(error, 1e-7 * abs(value)))}{unit}"
        for k, (value, error) in enumerate(zip(values.tolist(), errors.tolist()), 1)
    ]


def sample_modes(result: Result) -> Drawing:
    """Curves in 1-D, images in 2-D, and views of the solid in 3-D. Collective."""
    grid, functions, titles = result._grid, result.functions[:_MOST_MODES], mode_titles(result)
    if grid.gdim == 3:
        return sample_solid(grid, functions, titles)
    box = visible_box(grid, functions)
    if grid.tdim == 1:
        x = np.linspace(box[0, 0], box[0, 1], 1500)
        curves = PointLocator(grid, x[:, None]).sample_functions(functions)
        return lambda: _draw_curves(x, curves, titles)
    view, outline = make_slice(grid, box), edge_lines(grid, boundary_only=True)
    images = view.image(view.locator.sample_functions(functions))
    return lambda: _draw_images(view, images, titles, outline)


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


def _draw_images(view: Slice, images: Array, titles: list[str], outline: Array) -> Figure:
    figure, panels = create_panels(len(images), 2.8, panel_height(view, 2.8))
    for axes, image, title in zip(panels, images, titles):
        scaled = image / (np.abs(np.nan_to_num(image)).max() or 1)
        filled = axes.pcolormesh(
            view.across, view.up, scaled, cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True
        )
        lines = np.ma.masked_where(~near_nodal_lines(scaled), scaled)
        if lines.count() and lines.min() < 0 < lines.max():
            axes.contour(view.across, view.up, lines, [0], colors="black", linewidths=0.7)
        axes.set_title(title, fontsize=11)
        add_frame(axes, view, outline)
    figure.colorbar(filled, ax=panels, shrink=0.6, ticks=[-1, 0, 1], label="mode over its largest size")
    return figure

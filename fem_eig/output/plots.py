"""Pictures of a spectrum. Every rank samples; rank 0 draws, with no display or GPU."""

import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.ndimage import maximum_filter

from fem_eig.errors import InputError, choice
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.output.evaluation import Located
from fem_eig.output.tables import supported
from fem_eig.output.views import (
    PIXELS,
    Slice,
    bounding_box,
    edge_lines,
    make_slice,
    telling_slice,
    visible_box,
)
from fem_eig.output.writing import PICTURE_SUFFIXES, atomically, require_writable
from fem_eig.runtime.parallel import Array, collective, everyones, offset
from fem_eig.spectrum import Spectrum

_MOST_MODES = 100
_STRIP_COLOUR = "0.25"

type Drawing = Callable[[], Figure]
"""What is left to do on rank 0 once all ranks have sampled."""


class _Picture(Figure):
    """A figure that notebooks show even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def plot(spectrum: Spectrum, kind: str, path: Any) -> Figure | None:
    """Collective."""
    comm = spectrum._grid.comm
    prepare = _KINDS[choice("kind of picture", kind, _KINDS)]
    target = None if path is None else require_writable(comm, path, PICTURE_SUFFIXES)
    if spectrum._grid.tdim != spectrum._grid.gdim and prepare is not _convergence:
        raise InputError("A curved surface in space cannot be drawn flat. Save it as .vtu for ParaView.")
    draw = prepare(spectrum)
    with collective(comm):
        figure = draw() if comm.rank == 0 else None
    if target is not None:
        with atomically(comm, target) as writer:
            writer.do(lambda: figure.savefig(writer.file, format=target.suffix[1:].lower(), dpi=130))  # type: ignore[union-attr]
    return figure


def _panels(count: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = (
        count
        if count <= 3
        else min(range(math.isqrt(count - 1) + 1, math.isqrt(count) + 3), key=lambda n: -count % n)
    )
    rows = math.ceil(count / columns)
    figure = _Picture((columns * width + 0.8, rows * height + 0.2), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _frame(axes: Any, view: Slice, outline: Array | None) -> None:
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


def _height(view: Slice, width: float) -> float:
    return width * float(np.clip(np.ptp(view.up) / np.ptp(view.across), 0.3, 1.3)) + 0.3


def _modes(spectrum: Spectrum) -> Drawing:
    grid, functions = spectrum._grid, spectrum.functions[:_MOST_MODES]
    if not functions:
        raise InputError("There are no modes to draw: the interval holds no eigenvalue.")
    errors = np.zeros(len(spectrum)) if spectrum.errors is None else spectrum.errors
    titles = [
        f"$\\lambda_{{{spectrum._first + k}}}$ = {supported(value, max(error, 1e-7 * abs(value)))}"
        for k, (value, error) in enumerate(zip(spectrum.values.tolist(), errors.tolist()), 1)
    ]
    box = visible_box(grid, functions)
    if grid.tdim == 1:
        x = np.linspace(box[0, 0], box[0, 1], 1500)
        curves = Located(grid, x[:, None]).of_functions(functions)
        return lambda: _draw_curves(x, curves, titles)
    outline = None
    if grid.tdim == 2:
        views, outline = [make_slice(grid, box)] * len(functions), edge_lines(grid, boundary_only=True)
        images = list(views[0].image(views[0].located.of_functions(functions)))
    else:
        views = [telling_slice(grid, function, box) for function in functions]
        images = [view.image(view.located.of_functions([u]))[0] for view, u in zip(views, functions)]
    return lambda: _draw_images(views, images, titles, outline)


def _draw_curves(x: Array, curves: Array, titles: list[str]) -> Figure:
    figure, panels = _panels(len(curves), 3.2, 2.2)
    colours = colormaps["RdBu_r"]
    for axes, curve, title in zip(panels, curves, titles):
        axes.fill_between(x, curve.clip(0), color=colours(0.7), linewidth=0)
        axes.fill_between(x, curve.clip(max=0), color=colours(0.3), linewidth=0)
        axes.plot(x, curve, color="black", linewidth=1.2)
        axes.axhline(0, color="0.5", linewidth=0.6)
        axes.set(title=title, xlabel="x")
    return figure


def _draw_images(views: list[Slice], images: list[Array], titles: list[str], outline: Array | None) -> Figure:
    figure, panels = _panels(len(views), 2.8, max(_height(view, 2.8) for view in views))
    for axes, view, image, title in zip(panels, views, images, titles):
        unit = image / (np.abs(np.nan_to_num(image)).max() or 1)
        filled = axes.pcolormesh(view.across, view.up, unit, cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True)
        lines = np.ma.masked_where(~_between_lobes(unit), unit)
        if lines.count() and lines.min() < 0 < lines.max():
            axes.contour(view.across, view.up, lines, [0], colors="black", linewidths=0.7)
        axes.set_title(title + (f"\non {view.caption}" if view.caption else ""), fontsize=11)
        _frame(axes, view, outline)
    figure.colorbar(filled, ax=panels, shrink=0.6, ticks=[-1, 0, 1], label="mode over its largest size")
    return figure


def _between_lobes(unit: Array) -> Array:
    """Where a sign change is a nodal line, and not noise in a tail or on the boundary."""
    values = np.nan_to_num(unit)
    return (
        (np.abs(values) > 1e-13) & (maximum_filter(values, 15) > 2e-4) & (maximum_filter(-values, 15) > 2e-4)
    )


def _convergence(spectrum: Spectrum) -> Drawing:
    steps = [step for step in spectrum.history if len(step.get("errors", ())) == len(spectrum) > 0]
    if not steps or spectrum.errors is None:
        raise InputError("This result has no error estimates to draw. Solve with tol.")
    sizes = np.abs(spectrum.values)
    nonzero = sizes > 2 * spectrum.errors
    errors = np.array([step["errors"] for step in steps]) / np.where(
        nonzero, sizes, sizes[nonzero].min(initial=sizes.max())
    )

    def draw() -> Figure:
        figure, panels = _panels(2, 3.8, 3.4)
        for axes, key, label in zip(panels, ("dofs", "seconds"), ("unknowns", "seconds")):
            x = [step[key] for step in steps]
            each = axes.loglog(x, errors, color="0.75", linewidth=0.8, marker=".")
            (worst,) = axes.loglog(x, errors.max(axis=1), "o-", color="tab:blue")
            for step, place in zip(steps, zip(x, errors.max(axis=1))) if len(steps) < 12 else []:
                axes.annotate(f"P{step['degree']}", place, (5, 4), textcoords="offset points", fontsize=9)
            axes.set(xlabel=label, ylabel="estimated relative error")
            axes.tick_params(which="minor", labelsize=7)
            axes.margins(0.12)
            axes.grid(alpha=0.3)
        panels[0].legend([worst, each[0]], ["largest", "each eigenvalue"])
        return figure

    return draw


def _cut_through(grid: Grid, point: Array) -> Slice:
    box = bounding_box(grid)
    if grid.tdim == 2:
        return make_slice(grid, box, pixels=2 * PIXELS)
    # Just off the point, since the plane through it may hold whole facets.
    return make_slice(
        grid, box, 2, point[2] + 1e-6 * (box[2].mean() - point[2] + np.ptp(box[2]) / 100), 2 * PIXELS
    )


def _intervals(grid: Grid, values: Array) -> Array:
    """Rows (left, right, value), from left to right."""
    rows = everyones(grid.comm, np.column_stack([np.sort(grid.corners()[..., 0]), values]))
    return rows[rows[:, 0].argsort()]


def _mesh(spectrum: Spectrum) -> Drawing:
    grid = spectrum._grid
    title = f"{grid.total_cells:,} cells"
    if grid.tdim == 1:
        rows = _intervals(grid, grid.diameters)
    else:
        centroids = grid.points(reference.quadrature(grid.tdim, 1)[0])[:, 0]
        finest = everyones(
            grid.comm, np.column_stack([grid.diameters, centroids])[grid.diameters.argsort()[:1]]
        )
        is_graded = finest[:, 0].min() < 0.2 * max(grid.comm.allgather(grid.diameters.max(initial=0)))
        view = _cut_through(
            grid, finest[finest[:, 0].argmin(), 1:] if is_graded else bounding_box(grid) @ [0.47, 0.53]
        )
        sizes = view.image(view.located.of_cells(grid.diameters))
        numbers = view.image(
            view.located.of_cells(offset(grid.comm, grid.num_cells) + np.arange(grid.num_cells))
        )
        edges = edge_lines(grid, boundary_only=False) if grid.tdim == 2 else None

    def draw() -> Figure:
        if grid.tdim == 1:
            figure, (axes,) = _panels(1, 6, 3)
            axes.plot(rows[:, :2].ravel(), rows[:, 2].repeat(2), marker="|")
            axes.set(xlabel="x", ylabel="cell size", yscale="log", title=title)
            return figure
        figure, (axes,) = _panels(1, 5.5, _height(view, 5.5))
        scale = LogNorm(np.nanmin(sizes) / 1.5, np.nanmax(sizes) * 1.5)
        filled = axes.pcolormesh(view.across, view.up, sizes, cmap="YlGnBu_r", norm=scale, rasterized=True)
        if edges is not None:
            axes.add_collection(LineCollection(list(edges), colors="black", linewidths=0.3))
        else:
            changes = (np.diff(numbers, axis=0, append=np.nan) ** 2 > 0) | (
                np.diff(numbers, axis=1, append=np.nan) ** 2 > 0
            )
            axes.pcolormesh(
                view.across,
                view.up,
                np.where(changes, 0, np.nan),
                cmap="gray",
                vmin=0,
                vmax=1,
                rasterized=True,
            )
        _frame(axes, view, None)
        axes.set(title=f"{title}, cut at {view.caption}" if view.caption else title, facecolor="white")
        figure.colorbar(filled, shrink=0.7, label="cell size")
        return figure

    return draw


def _subdomains(spectrum: Spectrum) -> Drawing:
    grid, labels = spectrum._grid, spectrum._subdomains
    if labels is None:
        raise InputError(f"The method {spectrum.method} has no subdomains to draw.")
    if grid.tdim == 1:
        rows = _intervals(grid, labels)
        across, up, image = np.append(rows[:, 0], rows[-1, 1]), np.array([0, 1]), rows[None, :, 2]
    else:
        view = _cut_through(grid, bounding_box(grid) @ [0.7, 0.3])
        across, up, image = view.across, view.up, view.image(view.located.of_cells(labels))
        outline = edge_lines(grid, boundary_only=True) if grid.tdim == 2 else None

    def draw() -> Figure:
        figure, (axes,) = _panels(1, 5.5, 1.8 if grid.tdim == 1 else _height(view, 5.5))
        colours = ListedColormap(colormaps["tab20"](np.arange(20)[[*range(1, 20, 2), *range(0, 20, 2)]]))
        palette = colours.with_extremes(under=_STRIP_COLOUR)
        axes.pcolormesh(
            across,
            up,
            np.where(image < 0, -1, image % 20),
            cmap=palette,
            vmin=-0.5,
            vmax=19.5,
            rasterized=True,
        )
        axes.set(title="Subdomains", xlabel="x")
        if grid.tdim == 1:
            axes.set_yticks([])
        else:
            _frame(axes, view, outline)
            axes.set_title(f"Subdomains, cut at {view.caption}" if view.caption else "Subdomains")
        if (image < 0).any():
            figure.legend(handles=[Patch(color=_STRIP_COLOUR, label="strip")], loc="outside right upper")
        return figure

    return draw


_KINDS = {"modes": _modes, "convergence": _convergence, "mesh": _mesh, "subdomains": _subdomains}

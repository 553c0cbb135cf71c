"""Pictures of the mesh, and of its subdomains."""

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.output.panels import Drawing, add_frame, create_panels, panel_height
from fem_eig.output.result import Result
from fem_eig.output.views import PIXELS, Slice, bounding_box, edge_lines, make_slice
from fem_eig.runtime.parallel import Array, allgather, exscan

_STRIP_COLOUR = "0.25"


def _cut_through(grid: Grid, point: Array) -> Slice:
    """The whole of a plane mesh, or the cut z = const through a point of a solid one."""
    box = bounding_box(grid)
    if grid.tdim == 2:
        return make_slice(grid, box, pixels=2 * PIXELS)
    # Just off the point, since the plane through it may hold whole facets.
    return make_slice(
        grid, box, 2, point[2] + 1e-6 * (box[2].mean() - point[2] + np.ptp(box[2]) / 100), 2 * PIXELS
    )


def _intervals(grid: Grid, values: Array) -> Array:
    """Rows (left, right, value), from left to right."""
    rows = allgather(grid.comm, np.column_stack([np.sort(grid.corners()[..., 0]), values]))
    return rows[rows[:, 0].argsort()]


def sample_mesh(result: Result) -> Drawing:
    """The cells, coloured by size. Collective."""
    grid = result._grid
    title = f"{grid.total_cells:,} cells"
    if grid.tdim == 1:
        rows = _intervals(grid, grid.diameters)
    else:
        centroids = grid.points(reference.quadrature(grid.tdim, 1)[0])[:, 0]
        finest = allgather(
            grid.comm, np.column_stack([grid.diameters, centroids])[grid.diameters.argsort()[:1]]
        )
        is_graded = finest[:, 0].min() < 0.2 * max(grid.comm.allgather(grid.diameters.max(initial=0)))
        # Through the smallest cell, or else near the middle but off the planes of symmetry.
        view = _cut_through(
            grid, finest[finest[:, 0].argmin(), 1:] if is_graded else bounding_box(grid) @ [0.47, 0.53]
        )
        sizes = view.image(view.locator.sample_cells(grid.diameters))
        numbers = view.image(
            view.locator.sample_cells(exscan(grid.comm, grid.num_cells) + np.arange(grid.num_cells))
        )
        edges = edge_lines(grid, boundary_only=False) if grid.tdim == 2 else None

    def draw() -> Figure:
        if grid.tdim == 1:
            figure, (axes,) = create_panels(1, 6, 3)
            axes.plot(rows[:, :2].ravel(), rows[:, 2].repeat(2), marker="|")
            axes.set(xlabel="x", ylabel="cell size", yscale="log", title=title)
            return figure
        figure, (axes,) = create_panels(1, 5.5, panel_height(view, 5.5))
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
        add_frame(axes, view, None)
        axes.set(title=f"{title}, cut at {view.caption}" if view.caption else title, facecolor="white")
        figure.colorbar(filled, shrink=0.7, label="cell size")
        return figure

    return draw


def sample_subdomains(result: Result) -> Drawing:
    """The subdomains and the strip. Collective."""
    grid, labels = result._grid, result._subdomains
    if labels is None:
        raise InputError(f"The method {result.method} has no subdomains to draw.")
    if grid.tdim == 1:
        rows = _intervals(grid, labels)
        across, up, image = np.append(rows[:, 0], rows[-1, 1]), np.array([0, 1]), rows[None, :, 2]
    else:
        view = _cut_through(grid, bounding_box(grid) @ [0.7, 0.3])
        across, up, image = view.across, view.up, view.image(view.locator.sample_cells(labels))
        outline = edge_lines(grid, boundary_only=True) if grid.tdim == 2 else None

    def draw() -> Figure:
        figure, (axes,) = create_panels(1, 5.5, 1.8 if grid.tdim == 1 else panel_height(view, 5.5))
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
            add_frame(axes, view, outline)
            axes.set_title(f"Subdomains, cut at {view.caption}" if view.caption else "Subdomains")
        if (image < 0).any():
            figure.legend(handles=[Patch(color=_STRIP_COLOUR, label="strip")], loc="outside right upper")
        return figure

    return draw

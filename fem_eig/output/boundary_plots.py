"""A picture of a domain's boundary, with the names and numbers by which a problem refers to its parts."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.ndimage import distance_transform_edt, find_objects, median_filter

from fem_eig.errors import InputError
from fem_eig.geometry.domain import Domain, Groups
from fem_eig.geometry.grid import INTERIOR, Grid
from fem_eig.output.panels import Drawing, add_image, create_panels
from fem_eig.output.rendering import Camera, Layer
from fem_eig.output.triangles import Surface
from fem_eig.output.views import bounding_box, edge_lines
from fem_eig.runtime.parallel import Array, allgather

_VIEWS = [(-58, 24), (122, -24), (32, 50), (212, -50)]
"""Azimuths and elevations, in opposite pairs. The first pair shows all of a convex solid."""
_PALETTE = np.array(colormaps["tab20"].colors)[[1, 3, 5, 7, 9, 11, 13, 17, 19, 0, 2, 4, 6, 8, 10, 12, 16, 18]]  # type: ignore[attr-defined]
"""The pale colours first, and no grey, which is for what has no name."""
_UNNAMED = (0.85, 0.85, 0.85)
_MOST_IN_LEGEND = 40


def sample_boundaries(domain: Domain) -> Drawing:
    """The groups of facets; for a surface in space, its regions. Collective."""
    if domain.tdim == 1:
        raise InputError("A domain of one dimension has no sides to draw. Its ends are listed above.")
    grid = domain.grid(100, 1e-3)
    groups = [domain.regions] if domain.tdim < domain.gdim else [domain.boundaries, domain.interior_groups]
    return (_sample_edges if domain.gdim == 2 else _sample_faces)(grid, groups)


def _name_labels(grid: Grid, labels: Array, groups: list[Groups]) -> dict[int, tuple[str, Any]]:
    """For each label on any rank that is in a group: the groups' numbers and names, and a colour."""
    present = set(allgather(grid.comm, np.unique(labels)).astype(int).tolist())
    keys: dict[int, list[str]] = {}
    for key, covered in sorted((item for each in groups for item in each.items()), key=_numbers_first):
        for label in sorted(covered & present):
            keys.setdefault(label, []).append(str(key))
    return {
        label: (", ".join(names), _PALETTE[k % len(_PALETTE)])
        for k, (label, names) in enumerate(keys.items())
    }


def _numbers_first(group: tuple[str | int, Any]) -> tuple[bool, str | int]:
    return isinstance(group[0], str), group[0]


def _add_name(axes: Any, place: Array, name: str, taken: list[Array], spacing: float) -> None:
    """Write a name at a place; or above it, with a line, if another is within `spacing` of there."""
    spot, reach = np.array(place, float), spacing * np.array([1 + 0.35 * len(name), 1])
    while any((np.abs(spot - other) < reach).all() for other in taken):
        spot[1] += spacing
    taken.append(spot)
    axes.annotate(
        name,
        place,
        spot,
        ha="center",
        va="center",
        fontsize=11,
        parse_math=False,
        bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "alpha": 0.85, "linewidth": 0.4},
        arrowprops={"arrowstyle": "-", "linewidth": 0.6} if spot[1] != place[1] else None,
    )


def _sample_faces(grid: Grid, groups: list[Groups]) -> Drawing:
    box = bounding_box(grid)
    surface = Surface(grid, np.ptp(box, axis=1).max() / 40 if grid.geometry_degree > 1 else np.inf)
    names = _name_labels(grid, surface.labels, groups)
    views: list[tuple[Camera, Array, Array]] = []
    unseen = set(names)
    for azimuth, elevation in _VIEWS:
        if len(views) == 2 and not unseen:
            break
        camera = Camera(box, 760, azimuth, elevation)
        layer = Layer(grid.comm, camera, surface.triangles)
        labels = np.nan_to_num(layer.paint(surface.labels), nan=-1).astype(int)
        labels = median_filter(labels, 3)  # A stray pixel on an edge must not get a name.
        views.append((camera, labels, layer.shade()))
        unseen -= set(np.unique(labels).tolist())

    def draw() -> Figure:
        aspect = max(np.clip(camera.shape[0] / camera.shape[1], 0.5, 1.2) for camera, _, _ in views)
        figure, panels = create_panels(len(views), 5.2, 5.2 * aspect + 0.3)
        for axes, (camera, labels, brightness) in zip(panels, views):
            colours, taken = np.where(labels[..., None] < 0, 1.0, _UNNAMED), []  # type: ignore[var-annotated]
            for label, window in enumerate(find_objects(labels + 1)):
                if window is not None and label in names:
                    patch = labels[window] == label
                    colours[window][patch] = names[label][1]
                    clearance = distance_transform_edt(np.pad(patch, 1))[1:-1, 1:-1]
                    # Of the pixels that are well inside, the one nearest to their middle.
                    inner = np.argwhere(clearance >= 0.8 * clearance.max())
                    row, column = inner[np.abs(inner - inner.mean(axis=0)).sum(axis=1).argmin()]
                    place = np.array([window[1].start + column, window[0].start + row])
                    _add_name(axes, place, names[label][0], taken, 0.05 * camera.pixels)
            borders = (labels != np.roll(labels, 1, 0)) | (labels != np.roll(labels, 1, 1))
            add_image(axes, colours * np.where(borders, 0.15, brightness)[..., None], camera)
            axes.set_title("from above" if camera.elevation > 0 else "from below, and the other side")
        hidden = [Patch(color=names[label][1], label=names[label][0]) for label in names if label in unseen]
        if hidden:
            title = "in none of these views" + f"\n({len(hidden)} in all)" * (len(hidden) > _MOST_IN_LEGEND)
            figure.legend(handles=hidden[:_MOST_IN_LEGEND], loc="outside right upper", title=title)
        return figure

    return draw


def _sample_edges(grid: Grid, groups: list[Groups]) -> Drawing:
    lines = edge_lines(grid, boundary_only=True)
    own = grid.facet_labels.T[grid.facet_labels.T != INTERIOR]  # In the order of the lines.
    labels, names = allgather(grid.comm, own), _name_labels(grid, own, groups)

    def draw() -> Figure:
        extent = np.ptp(lines, axis=(0, 1))
        figure, (axes,) = create_panels(1, 6, 6 * float(np.clip(extent[1] / extent[0], 0.3, 1.3)))
        colours = [0.8 * names[label][1] if label in names else (0.5, 0.5, 0.5) for label in labels.tolist()]
        axes.add_collection(LineCollection(list(lines), colors=colours, linewidths=3, capstyle="round"))
        taken: list[Array] = []
        for label, (name, _) in names.items():
            middles = lines[labels == label].mean(axis=1)
            place = middles[np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin()]
            _add_name(axes, place, name, taken, 0.05 * extent.max())
        axes.set(aspect="equal", xlabel="x", ylabel="y")
        axes.margins(0.08)
        return figure

    return draw

"""Geometric layers: isotropic ones towards points, and flat ones along singular lines.

A mode is singular across a line and smooth along it. So a layer cuts every mesh edge that has exactly one
end on the line, and leaves the line's own edges whole. That adds a fixed number of flat cells for each of
those edges, where an isotropic layer would multiply them.
"""

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.incidence import max_at_entities
from fem_eig.geometry.refinement import Wrap, shrink_towards, split
from fem_eig.physics.singularities import Singularities
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, global_any

POINT_RATIO = {1: 0.25, 2: 0.35, 3: 0.35}
"""Of each layer's size to the last one's, by dimension. Steeper layers give simplices worse shapes."""
LINE_RATIO = 0.25
"""The same along a line, where the cells are flat anyway."""


def _on_children(fine: Grid, values: Array) -> Array:
    """Values by (cell, vertex) of a grid's parent, at the same points of the grid; zero at new vertices."""
    assert fine.origin is not None
    (inherited,) = fetch(fine.comm, fine.origin.cells, values)
    return ((reference.barycentric(fine.origin.corners) > 1 - 1e-9) * inherited[:, None]).max(axis=2)


def add_point_layers(grid: Grid, layers: Array, wrap: Wrap | None) -> Grid:
    """Grade a grid towards vertices, each by its number of layers in a (cell, vertex) array. Collective."""
    fine = grid
    while global_any(grid.comm, layers > 0):
        fine = shrink_towards(fine, layers > 0, POINT_RATIO[grid.tdim], wrap)
        layers = _on_children(fine, layers) - 1
        fine.forget_between(grid)
    return fine


def add_line_layers(grid: Grid, singularities: Singularities, layers: Array, wrap: Wrap | None) -> Grid:
    """Grade a grid towards its singular lines. Collective.

    Args:
        grid: What to refine.
        singularities: Those on this grid.
        layers: (cell,): how many to add at that cell's vertices on lines.
        wrap: The periodic sides, which are then cut alike.
    """
    fine, ends, on_lines = grid, reference.entities(grid.tdim, 1), singularities.on_lines
    layers = max_at_entities(grid, layers[:, None] * on_lines)

    def cut(edges: Array, fractions: Array | None) -> None:
        nonlocal fine, layers, on_lines
        fine = split(fine, edges, fractions)
        layers, on_lines = _on_children(fine, layers), _on_children(fine, on_lines)
        fine.forget_between(grid)

    def with_twins(flags: Array, dim: int) -> Array:
        return flags if wrap is None else wrap.flag_twins(fine, flags, dim)

    # An edge between two points of lines, that lies in none, must lose one of them first.
    chords = on_lines[:, ends].all(axis=2) & (layers[:, ends] > 0).any(axis=2) & ~singularities.lines
    if global_any(grid.comm, chords):
        cut(with_twins(chords, 1), None)
    while global_any(grid.comm, layers > 0):
        is_graded = with_twins(layers > 0, 0)[:, ends]
        edges = is_graded.any(axis=2) & ~with_twins(on_lines, 0)[:, ends].all(axis=2)
        cut(edges, np.where(is_graded[..., 0], LINE_RATIO, 1 - LINE_RATIO))
        layers -= 1
    return fine

"""Lengths, areas and volumes of grids, integrated by their own curved maps."""

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR
from fem_eig.runtime.exchange import sum_at


def volume(grid, labels=None):
    """Of the cells with these labels, or of all."""
    X, weights = reference.quadrature(grid.tdim, grid.tdim * grid.geometry_degree)
    volumes = (reference.stretch(grid.jacobians(X)) * weights).sum(axis=1)
    return grid.comm.allreduce(volumes[_chosen(grid.cell_labels, labels)].sum())


def area(grid, labels=None):
    """Of the boundary facets with these labels, or of all. In 1-D, their number."""
    tdim, chosen = grid.tdim, _chosen(grid.facet_labels, labels)
    if tdim == 1:
        return grid.comm.allreduce(chosen.sum())
    X, weights = reference.quadrature(tdim - 1, 2 * grid.geometry_degree + 6)
    result = 0.0
    for local, ends in enumerate(reference.vertices(tdim)[reference.entities(tdim, tdim - 1)]):
        J = grid.jacobians(reference.barycentric(X) @ ends, chosen[:, local]) @ (ends[1:] - ends[0]).T
        result += (reference.stretch(J) * weights).sum()
    return grid.comm.allreduce(result)


def _chosen(own, labels):
    return own > INTERIOR if labels is None else np.isin(own, list(labels))


def conforms(grid):
    """Whether the labelled facets have one cell and all others two."""
    facets = grid.entities(grid.tdim - 1)
    cells = sum_at(grid.index_map(grid.tdim - 1), facets)[facets]
    return all(grid.comm.allgather(np.array_equal(cells, np.where(grid.exterior, 1, 2))))

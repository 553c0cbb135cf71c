"""A DOLFINx mesh that the user made, as a domain."""

from typing import Any

import numpy as np
from dolfinx import mesh

from fem_eig.errors import InputError, brief
from fem_eig.geometry import reference
from fem_eig.geometry.box import SIDES
from fem_eig.geometry.domain import Domain, Groups
from fem_eig.geometry.grid import INTERIOR, Grid
from fem_eig.runtime.parallel import Array, anywhere, everyones, largest, max_at, smallest, sum_at

_UNTAGGED = np.iinfo(np.int32).min


class GivenMesh(Domain):
    """A domain that is its own first mesh."""

    def __init__(self, grid: Grid, regions: Groups, boundaries: Groups) -> None:
        super().__init__(grid.comm, grid.tdim, _bounds(grid), regions, boundaries)
        self._grid = grid
        if anywhere(grid.comm, ~(grid.volumes > 1e-13 * grid.diameters**grid.tdim)):
            raise InputError(
                "The mesh has cells of no volume, or coordinates that are not finite. Remesh it."
            )

    def grid(self, cell_count: int, misfit: float) -> Grid:
        return self._grid


def _bounds(grid: Grid) -> Array:
    axes = grid.msh.geometry.x.T[: grid.gdim]
    return np.array([[smallest(grid.comm, x), largest(grid.comm, x)] for x in axes])


def as_domain(domain: Any) -> Domain:
    """A domain from a Domain, a Mesh, (mesh, cell tags, facet tags) or DOLFINx's MeshData."""
    if isinstance(domain, Domain):
        return domain
    parts = list(domain) if isinstance(domain, tuple) else [domain]
    msh, cell_tags, facet_tags = [*parts, None, None, None][:3]
    if not isinstance(msh, mesh.Mesh):
        raise InputError(
            "The domain must come from box(), polygon(), ball(), radial() or read_mesh(), or be a DOLFINx "
            f"mesh, not {brief(domain)}."
        )
    tdim = msh.topology.dim
    if msh.topology.cell_name() != reference.CELL_TYPES[tdim].name or msh.geometry.x.dtype != np.float64:
        raise InputError(
            f"A DOLFINx mesh must have simplex cells in float64, not {msh.topology.cell_name()} cells in "
            f"{msh.geometry.x.dtype}. Make it so, or write it to a file for read_mesh(), which splits cells."
        )
    grid, regions, boundaries = _labelled(msh, cell_tags, facet_tags)
    for name, group in (getattr(domain, "physical_groups", None) or {}).items():
        groups = {tdim: regions, tdim - 1: boundaries}.get(group.dim, {})
        if group.tag in groups:
            groups[name] = groups[group.tag]
    return GivenMesh(grid, regions, boundaries)


def _labelled(msh: mesh.Mesh, cell_tags: Any, facet_tags: Any) -> tuple[Grid, Groups, Groups]:
    tdim = msh.topology.dim
    count = msh.topology.index_map(tdim).size_local
    grid = Grid(msh, np.zeros(count, np.int32), np.full((count, tdim + 1), INTERIOR, np.int32))

    def tags_by_cell(tags: Any, dim: int) -> Array:
        numbers = grid.entities(dim)
        if tags is None:
            return np.full(numbers.shape, _UNTAGGED)
        if not isinstance(tags, mesh.MeshTags) or tags.dim != dim:
            raise InputError("Give tags as (mesh, cell_tags, facet_tags), each MeshTags or None.")
        return max_at(grid.index_map(dim), tags.indices, tags.values)[numbers].clip(_UNTAGGED).astype(int)

    tags = tags_by_cell(cell_tags, tdim)[:, 0]
    known = np.unique(everyones(grid.comm, np.unique(tags)))
    grid.cell_labels[:] = np.searchsorted(known, tags)
    regions: Groups = {int(tag): frozenset({i}) for i, tag in enumerate(known) if tag != _UNTAGGED}

    # A boundary label stands for a pair: the facet's tag, and its side of the bounding box if any.
    facets = grid.entities(tdim - 1)
    outer = sum_at(grid.index_map(tdim - 1), facets)[facets] == 1
    cell, local = np.nonzero(outer)
    corners = grid.corners()[cell[:, None], reference.entities(tdim, tdim - 1)[local]]
    sides, bounds = np.full(len(cell), len(SIDES)), _bounds(grid)
    for (axis, end), plane in np.ndenumerate(bounds):
        sides[(np.abs(corners[..., axis] - plane) < 1e-10 * np.ptp(bounds[axis])).all(axis=1)] = (
            2 * axis + end
        )
    pairs = tags_by_cell(facet_tags, tdim - 1)[outer] * 8 + sides
    known = np.unique(everyones(grid.comm, np.unique(pairs)))
    grid.facet_labels[outer] = np.searchsorted(known, pairs)
    boundaries: Groups = {}
    for label, (tag, side) in enumerate(divmod(pair, 8) for pair in known.tolist()):
        for name in [tag] * (tag != _UNTAGGED) + list(SIDES[side : side + 1]):
            boundaries[name] = boundaries.get(name, frozenset()) | {label}
    return grid, regions, boundaries

"""A mesh that the user made, as a domain."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import mesh

from fem_eig.errors import InputError, brief
from fem_eig.geometry import reference
from fem_eig.geometry.box import SIDES
from fem_eig.geometry.curving import distortions
from fem_eig.geometry.domain import Domain, Groups, HasCondition
from fem_eig.geometry.grid import INTERIOR, Grid, chunks
from fem_eig.geometry.periodicity import Periodicity, pair_sides, side_nodes
from fem_eig.runtime.communicators import lasting_communicator
from fem_eig.runtime.exchange import max_at, sum_at
from fem_eig.runtime.parallel import Array, allgather, global_any, global_max, global_min

_UNTAGGED = np.iinfo(np.int32).min


class UserMesh(Domain):
    """A domain that is its own first mesh. Collective.

    The parts of its boundary on its bounding box get the names xmin, xmax, ..., unless those are taken.

    Args:
        grid: The mesh, with its labels.
        regions: The groups of cells.
        boundaries: The groups of boundary facets.
        interior: The groups of facets inside it.
    """

    def __init__(self, grid: Grid, regions: Groups, boundaries: Groups, interior: Groups) -> None:
        _require_sound_cells(grid)
        axes = grid.msh.geometry.x.T[: grid.gdim]
        bounds = np.array([[global_min(grid.comm, x), global_max(grid.comm, x)] for x in axes])
        self._grid, boundaries = _with_sides(grid, bounds, boundaries)
        super().__init__(grid.comm, grid.tdim, bounds, regions, boundaries)
        self.interior_groups, self._checksum = interior, zlib.crc32(grid.msh.geometry.x)

    def grid(self, cell_count: int, misfit: float) -> Grid:
        if global_any(self.comm, zlib.crc32(self._grid.msh.geometry.x) != self._checksum):
            raise InputError("The mesh has been moved since the problem was made. Make a new Problem on it.")
        return self._grid

    def make_periodic(self, has_condition: HasCondition) -> Periodicity:
        grid = self.grid(0, 0)
        own = np.unique(grid.facet_labels[has_condition(grid.facet_labels, "periodic")])
        nodes = {label: side_nodes(grid, [label]) for label in np.unique(allgather(self.comm, own)).tolist()}
        periodicity = Periodicity(pair_sides(grid, nodes, self.boundaries) if nodes else [], self.bounds)
        try:
            self._grid = periodicity.snap(grid)
        finally:
            self._checksum = zlib.crc32(grid.msh.geometry.x)
        periodicity.require_consistent(self._grid, has_condition(grid.facet_labels, "dirichlet"))
        return periodicity


def _require_sound_cells(grid: Grid) -> None:
    if grid.total_cells == 0 or global_any(grid.comm, ~(grid.volumes > 1e-13 * grid.diameters**grid.tdim)):
        raise InputError(
            "The mesh is empty, or has cells of no volume or coordinates that are not finite. Remesh it."
        )
    if grid.geometry_degree > 1 and grid.gdim == grid.tdim:
        degree = grid.geometry_degree
        X = reference.lagrange(grid.tdim, degree).points
        least = [distortions(grid.points(X, rows), degree) for rows in chunks(grid.num_cells, 10 * len(X))]
        if global_any(grid.comm, ~(np.concatenate(least) > -1e-9)):
            raise InputError(
                "Some curved cells of the mesh are folded over. Make it finer where it is curved, or "
                "untangle it (in gmsh, with Mesh.HighOrderOptimize = 2)."
            )


def _with_sides(grid: Grid, bounds: Array, boundaries: Groups) -> tuple[Grid, Groups]:
    """Split the boundary's labels by the side of the bounding box, if any, that facets lie on."""
    tdim, outer = grid.tdim, grid.exterior
    cell, local = np.nonzero(outer)
    ends = reference.vertices(tdim)[reference.entities(tdim, tdim - 1)]
    samples = np.concatenate([ends, ends.mean(axis=1, keepdims=True)], axis=1)
    points, sides = grid.points(samples[local], cell), np.full(len(cell), len(SIDES))
    for (axis, end), plane in np.ndenumerate(bounds):
        # Files round coordinates to as few as six digits. A tiny facet must still be parallel to the side.
        reach = np.minimum(1e-6 * np.ptp(bounds[axis]), 1e-3 * np.ptp(points, axis=1).max(axis=1))
        on_plane = np.abs(points[..., axis] - plane) <= reach[:, None] + 1e-10 * np.ptp(bounds[axis])
        sides[on_plane.all(axis=1)] = 2 * axis + end
    pairs = grid.facet_labels[outer].astype(int) * (len(SIDES) + 1) + sides
    known = np.unique(allgather(grid.comm, np.unique(pairs)))
    labels = grid.facet_labels.copy()
    labels[outer] = np.searchsorted(known, pairs)
    old, side_of = np.divmod(known, len(SIDES) + 1)
    masks = {key: np.isin(old, list(covered)) for key, covered in boundaries.items()}
    taken = {str(key).lower() for key in boundaries}
    masks |= {name: side_of == side for side, name in enumerate(SIDES) if name not in taken}
    groups = {key: frozenset(np.flatnonzero(mask).tolist()) for key, mask in masks.items() if mask.any()}
    return replace(grid, facet_labels=labels), groups


def as_domain(domain: Any) -> Domain:
    """Convert what the user gave as a domain. Collective.

    Args:
        domain: A Domain, a DOLFINx Mesh, a tuple (mesh, cell tags, facet tags), or DOLFINx's MeshData.
    """
    if isinstance(domain, Domain):
        return domain
    parts = list(domain) if isinstance(domain, tuple | list) else [domain]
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
    count = msh.topology.index_map(tdim).size_local
    comm = lasting_communicator(msh.comm)
    grid = Grid(comm, msh, np.zeros(count, np.int32), np.full((count, tdim + 1), INTERIOR, np.int32))
    grid.cell_labels[:], regions = _labels(grid, _tags_by_cell(grid, cell_tags, tdim)[:, 0])
    facets, tags = grid.entities(tdim - 1), _tags_by_cell(grid, facet_tags, tdim - 1)
    outer = sum_at(grid.index_map(tdim - 1), facets)[facets] == 1
    grid.facet_labels[outer], boundaries = _labels(grid, tags[outer])
    inner = ~outer & (tags != _UNTAGGED)
    numbers, groups = _labels(grid, tags[inner])
    grid.facet_labels[inner] = INTERIOR - 1 - numbers
    interior = {tag: frozenset(INTERIOR - 1 - label for label in labels) for tag, labels in groups.items()}
    for name, group in (getattr(domain, "physical_groups", None) or {}).items():
        for dim, groups in ((tdim, regions), (tdim - 1, boundaries), (tdim - 1, interior)):
            if group.dim == dim and group.tag in groups:
                groups[name] = groups[group.tag]
    return UserMesh(grid, regions, boundaries, interior)


def _tags_by_cell(grid: Grid, tags: Any, dim: int) -> Array:
    """Spread MeshTags of a dimension, or None, over (cell, local entity). Collective."""
    numbers = grid.entities(dim)
    if tags is None:
        return np.full(numbers.shape, _UNTAGGED)
    if not isinstance(tags, mesh.MeshTags) or tags.dim != dim:
        raise InputError("Give tags as (mesh, cell_tags, facet_tags), each MeshTags or None.")
    if tags._cpp_object.topology is not grid.msh.topology._cpp_object:
        raise InputError("The tags belong to another mesh. Give the mesh that they were made on.")
    return max_at(grid.index_map(dim), tags.indices, tags.values)[numbers].clip(_UNTAGGED).astype(int)


def _labels(grid: Grid, tags: Array) -> tuple[Array, Groups]:
    """Number the tags of all ranks from 0. Return these tags' numbers, and the groups. Collective."""
    known = np.unique(allgather(grid.comm, np.unique(tags)))
    groups: Groups = {int(tag): frozenset({label}) for label, tag in enumerate(known) if tag != _UNTAGGED}
    return np.searchsorted(known, tags), groups

"""A distributed simplex mesh with the labels and ancestry that survive refinement."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, graph, mesh

from fem_eig.geometry import reference
from fem_eig.runtime.communicators import require_communicators
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, Comm, exscan

INTERIOR = -1
"""The label of a facet inside the domain that is in no group.

Boundary facets have labels above it. Facets of a named group inside the domain have labels below it, the same
in both their cells.
"""

ALL = slice(None)


@dataclass(eq=False)
class Lineage:
    """Where each owned cell of a grid lies in a coarser one."""

    parent: "Grid"
    cells: Array
    """The global number of the parent cell."""
    corners: Array
    """(cell, vertex, tdim): the vertices in the parent cell's reference coordinates."""

    def locate(self, X: Array, cells: Array | slice = ALL) -> Array:
        """Map reference points X (point, tdim) of the cells into their parents, as (cell, point, tdim)."""
        return reference.barycentric(X) @ self.corners[cells]


@dataclass(eq=False)
class Grid:
    """A DOLFINx simplex mesh with labels on its cells and facets, and its place in a coarser mesh.

    Every array has one row per owned cell. Local entities are in Basix's order. Methods are not collective
    unless they say so.
    """

    comm: Comm
    """The domain's, not the mesh's copy: PETSc frees objects only when asked on their own communicator."""
    msh: mesh.Mesh
    cell_labels: Array
    facet_labels: Array
    """(cell, local facet): see INTERIOR."""
    misfit: float = 0.0
    """How far curved facets are from the true shape, relative to the first mesh's cells."""
    origin: Lineage | None = None
    cell_misfits: Array | None = None
    """For `local_misfits`: kept by the grid that was curved, and by those that have forgotten it."""

    @property
    def tdim(self) -> int:
        return self.msh.topology.dim

    @property
    def gdim(self) -> int:
        return self.msh.geometry.dim

    @property
    def num_cells(self) -> int:
        """The number of cells that this rank owns."""
        return len(self.cell_labels)

    @property
    def total_cells(self) -> int:
        return self.index_map(self.tdim).size_global

    @property
    def geometry_degree(self) -> int:
        return self.msh.geometry.cmaps[0].degree

    @property
    def exterior(self) -> Array:
        """Flags the (cell, local facet) on the boundary of the domain."""
        return self.facet_labels > INTERIOR

    def index_map(self, dim: int) -> Any:
        """Return DOLFINx's IndexMap of the entities of a dimension. Collective the first time."""
        self.msh.topology.create_entities(dim)
        return self.msh.topology.index_map(dim)

    def entities(self, dim: int) -> Array:
        """Return this rank's numbers of the entities of a dimension, as (cell, local entity).

        Collective the first time.
        """
        if dim == self.tdim:
            return np.arange(self.num_cells, dtype=np.int32)[:, None]
        topology = self.msh.topology
        topology.create_entities(dim)
        topology.create_connectivity(self.tdim, dim)
        width = len(reference.entities(self.tdim, dim))
        return topology.connectivity(self.tdim, dim).array.reshape(-1, width)[: self.num_cells]

    def global_vertices(self) -> Array:
        """Return the global number of each (cell, vertex)."""
        local = self.entities(0)
        return self.index_map(0).local_to_global(np.ascontiguousarray(local).ravel()).reshape(local.shape)

    def nodes(self, cells: Array | slice = ALL) -> Array:
        """Return the geometry nodes of some cells, as (cell, node, gdim). The vertices come first."""
        return self.msh.geometry.x.take(self._node_numbers[cells], axis=0)[..., : self.gdim]

    @cached_property
    def _node_numbers(self) -> Array:
        """Kept, since DOLFINx copies them all on every request."""
        return self.msh.geometry.dofmaps[0][: self.num_cells]

    def corners(self, cells: Array | slice = ALL) -> Array:
        """Return the vertex coordinates of some cells, as (cell, vertex, gdim)."""
        return self.msh.geometry.x.take(self._node_numbers[cells, : self.tdim + 1], axis=0)[..., : self.gdim]

    @property
    def coordinate_element(self) -> Any:
        """The scalar Basix element of the map from the reference cell."""
        return self.msh.ufl_domain().ufl_coordinate_element().basix_element

    def points(self, X: Array, cells: Array | slice = ALL) -> Array:
        """Map reference points to physical ones: x = sum_i phi_i(X) node_i.

        Args:
            X: (point, tdim), or (cell, point, tdim) if they differ by cell.
            cells: Which cells.

        Returns:
            (cell, point, gdim).
        """
        nodes = self.nodes(cells)
        if X.ndim == 2 and self.geometry_degree == 1:
            return np.tensordot(reference.basis(self.coordinate_element, X), nodes, axes=(1, 1)).swapaxes(
                0, 1
            )
        # Relative to a vertex, so that tiny cells far from the origin keep their shape.
        relative = nodes - nodes[:, :1]
        if X.ndim == 2:
            phi = reference.basis(self.coordinate_element, X)
            return nodes[:, :1] + np.tensordot(phi, relative, axes=(1, 1)).swapaxes(0, 1)
        distinct = X.reshape(-1, self.tdim)
        which: Array | slice = ALL
        if (
            self.geometry_degree > 3
        ):  # Tabulating is then dearer than sorting, and layers repeat their points.
            distinct, which = np.unique(distinct, axis=0, return_inverse=True)
        phi = reference.basis(self.coordinate_element, distinct)[which]
        return nodes[:, :1] + phi.reshape(*X.shape[:-1], phi.shape[-1]) @ relative

    def jacobians(self, X: Array, cells: Array | slice = ALL) -> Array:
        """Evaluate dx/dX at reference points X (point, tdim).

        Returns:
            (cell, point, gdim, tdim). The point axis has length 1 if the cells are straight.
        """
        nodes = self.nodes(cells)
        relative = (nodes[:, 1:] - nodes[:, :1]).swapaxes(1, 2)
        if self.geometry_degree == 1:
            return relative[:, None]
        slopes = reference.gradients(self.coordinate_element, X)[:, :, 1:]
        return np.tensordot(relative, slopes, axes=(2, 2)).transpose(0, 3, 1, 2)

    @cached_property
    def diameters(self) -> Array:
        """Each cell's longest edge."""
        if self.geometry_degree > 1:
            # DOLFINx would compare every pair of nodes.
            ends = self.corners()[:, reference.entities(self.tdim, 1)]
            return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).max(axis=1)
        return self.msh.h(self.tdim, np.arange(self.num_cells, dtype=np.int32))

    @cached_property
    def volumes(self) -> Array:
        """Each cell's volume, from the Jacobian at its centroid: exact for straight cells only."""
        centroid = reference.quadrature(self.tdim, 1)[0]
        parts = [reference.stretch(self.jacobians(centroid, cells)) for cells in chunks(self.num_cells, 16)]
        return np.concatenate(parts)[:, 0] / math.factorial(self.tdim)

    def centroids(self) -> Array:
        """Return the mean of each cell's vertices, as (cell, gdim)."""
        weights = np.full(self.tdim + 1, 1 / (self.tdim + 1))
        return np.concatenate([weights @ self.corners(cells) for cells in chunks(self.num_cells, 16)])

    def local_misfits(self) -> Array:
        """Return for each cell the misfit of its ancestor in the mesh that was curved. Collective.

        That is the volume between the ancestor's facets and the true shape, over its own volume. By
        Hadamard's formula, an eigenvalue moves by about the sum of these shares of the cells' energies.
        Where the ancestor is not known, it is `misfit`.
        """
        if self.cell_misfits is not None:
            return self.cell_misfits
        if self.origin is None or self.misfit == 0:
            return np.full(self.num_cells, self.misfit)
        return fetch(self.comm, self.origin.cells, self.origin.parent.local_misfits())[0]

    def descent_from(self, msh: mesh.Mesh) -> Lineage | None:
        """Compose the lineages back to an ancestor's mesh; None if `msh` is no ancestor. Collective."""
        lineage = self.origin
        while lineage is not None and lineage.parent.msh._cpp_object is not msh._cpp_object:
            older = lineage.parent.origin
            if older is None:
                return None
            cells, corners = fetch(self.comm, lineage.cells, older.cells, older.corners)
            lineage = Lineage(older.parent, cells, reference.barycentric(lineage.corners) @ corners)
        return lineage

    def forget_between(self, ancestor: "Grid") -> "Grid":
        """Make an ancestor this grid's parent, in place, and return the grid. Collective.

        That releases the meshes in between, each of which holds MPI communicators.
        """
        if self is not ancestor and self.origin is not None:
            if self.misfit:  # The mesh that was curved may be among them.
                self.cell_misfits = self.local_misfits()
            self.origin = self.descent_from(ancestor.msh)
        return self


@dataclass
class Cells:
    """A simplex mesh as arrays, whose rows may be spread over the ranks in any way."""

    points: Array
    """(point, gdim), numbered through the ranks in order."""
    vertices: Array
    """(cell, tdim + 1): global point numbers."""
    cell_labels: Array
    facet_labels: Array
    """As in Grid: by Basix's local facet number, INTERIOR off the boundary."""
    nodes: Array | None = None
    """(cell, node, gdim) at the points of `reference.lagrange`, if any cell is curved."""
    misfit: float = 0.0
    cell_misfits: Array | None = None
    """As `Grid.local_misfits`, if known."""


def share_from_root(comm: Comm, cells: Cells | None) -> Cells:
    """Turn rank 0's cells (None elsewhere) into distributed ones, empty on the other ranks. Collective."""
    empty = None
    if cells is not None:
        nodes = None if cells.nodes is None else cells.nodes[:0]
        labels = cells.cell_labels[:0], cells.facet_labels[:0]
        empty = Cells(cells.points[:0], cells.vertices[:0], *labels, nodes, cells.misfit)
        empty.cell_misfits = None if cells.cell_misfits is None else cells.cell_misfits[:0]
    shared = comm.bcast(empty)
    return shared if cells is None else cells


def build_grid(comm: Comm, cells: Cells, partition: bool = True, origin: Lineage | None = None) -> Grid:
    """Make a grid with DOLFINx's `create_mesh`, which reorders the cells. Collective.

    Args:
        comm: The ranks.
        cells: This rank's share of the arrays.
        partition: Whether to balance the cells over the ranks. If not, each stays on its rank.
        origin: Where the cells lie in a coarser grid, in the order of `cells`.
    """
    require_communicators(comm)
    tdim, gdim = cells.vertices.shape[1] - 1, cells.points.shape[1]
    element = reference.ufl_lagrange(tdim, 1, (gdim,))
    partitioner = _partitioner(comm, len(cells.vertices), partition)
    msh = mesh.create_mesh(comm, cells.vertices, ufl.Mesh(element), cells.points, partitioner)
    rows = np.asarray(msh.topology.original_cell_index)
    labels = fetch(comm, rows, cells.cell_labels.astype(np.int32), cells.facet_labels.astype(np.int32))
    if cells.nodes is not None:
        msh = curved_mesh(msh, fetch(comm, rows, cells.nodes)[0])
    if origin is not None:
        origin = Lineage(origin.parent, *fetch(comm, rows, origin.cells, origin.corners))
    misfits = None if cells.cell_misfits is None else fetch(comm, rows, cells.cell_misfits)[0]
    return Grid(comm, msh, labels[0], labels[1], cells.misfit, origin, misfits)


def _partitioner(comm: Comm, count: int, partition: bool) -> Callable[..., Any] | None:
    if comm.size == 1:
        return None
    ranks = np.full(count, comm.rank)
    if partition:
        total = comm.allreduce(count)
        if total >= 8 * comm.size:
            return mesh.create_cell_partitioner(mesh.GhostMode.none, 2)
        # Graph partitioners fail when some part must be nearly empty.
        ranks = (exscan(comm, count) + np.arange(count)) * comm.size // total
    destinations = graph.adjacencylist(ranks.astype(np.int32)[:, None])
    return lambda *_: destinations._cpp_object


def curved_mesh(msh: mesh.Mesh, nodes: Array) -> mesh.Mesh:
    """Return a mesh with the topology and vertices of `msh`, and curved cells. Collective.

    Args:
        msh: The mesh.
        nodes: (owned cell, node, gdim) at the points of `reference.lagrange`. Their number sets the degree.
    """
    tdim = msh.topology.dim
    degree = next(q for q in range(1, 30) if math.comb(q + tdim, tdim) == nodes.shape[1])
    # As `fem.interpolate_geometry`, which builds its elements anew: 0.1 s at degree 10.
    geometry = cpp.fem.interpolate_geometry(msh._cpp_object, _coordinate_element(tdim, degree)._cpp_object)
    curved = mesh.Mesh(geometry, ufl.Mesh(reference.ufl_lagrange(tdim, degree, (msh.geometry.dim,))))
    numbers = curved.geometry.dofmaps[0][: len(nodes)]
    curved.geometry.x[numbers[:, tdim + 1 :], : nodes.shape[2]] = nodes[:, tdim + 1 :]
    return curved


@cache
def _coordinate_element(tdim: int, degree: int) -> Any:
    return fem.coordinate_element(reference.lagrange(tdim, degree))


def cells_of(grid: Grid) -> Cells:
    """Return this rank's cells and owned vertices as arrays, from which `build_grid` makes the grid again."""
    vertex_map, local = grid.index_map(0), grid.entities(0)
    points = np.zeros((vertex_map.size_local + vertex_map.num_ghosts, grid.gdim))
    points[local] = grid.corners()
    vertices = grid.global_vertices()
    nodes = None
    if grid.geometry_degree > 1:
        nodes = grid.points(reference.lagrange(grid.tdim, grid.geometry_degree).points)
    owned = points[: vertex_map.size_local]
    return Cells(owned, vertices, grid.cell_labels, grid.facet_labels, nodes, grid.misfit)


def chunks(count: int, width: int) -> list[slice]:
    """Cut `count` rows of `width` numbers into at least one slice, each of about 1 MB, to stay in cache."""
    step = max(1, 2**17 // max(width, 1))
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]

"""Choosing the cells of subdomains: disjoint ones with a strip between them, or overlapping ones."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import graph
from mpi4py import MPI

from fem_eig.coefficients.coefficient import coordinate_names
from fem_eig.coefficients.expressions import Expression
from fem_eig.coefficients.sampling import evaluate
from fem_eig.discretisation.matrices import from_rows, own_rows, ragged_rows
from fem_eig.discretisation.space import Space
from fem_eig.errors import InputError, brief
from fem_eig.geometry.grid import Grid, Lineage
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import fetch, max_at, sum_at
from fem_eig.runtime.parallel import Array, allreduce, collective, exscan, global_any
from fem_eig.runtime.progress import phase

type Region = str | Callable[[Array], Array]
"""A condition such as "x < 2", a region's name, or a marker taking x[3, n] as in DOLFINx."""


def cells_in(operator: Operator, region: Region) -> Array:
    """Flag this rank's cells whose centroids lie in a region; InputError if none does. Collective."""
    grid, domain = operator.grid, operator.problem.domain
    centroids = grid.centroids()
    with collective(grid.comm):
        if isinstance(region, str) and region in domain.regions:
            flags = np.isin(grid.cell_labels, list(domain.regions[region]))
        elif isinstance(region, str):
            condition = Expression("a subdomain", region, coordinate_names(domain))
            flags = evaluate(ufl.as_ufl(condition(ufl.SpatialCoordinate(grid.msh))), centroids) != 0
        elif callable(region):
            flags = np.asarray(region(np.pad(centroids, [(0, 0), (0, 3 - grid.gdim)]).T), bool)
        else:
            raise InputError(
                f'A subdomain is a condition such as "x < 2", or a function, not {brief(region)}.'
            )
        if flags.shape != (grid.num_cells,):
            raise InputError("A subdomain's function must return one flag for each point.")
    if not global_any(grid.comm, flags):
        raise InputError(
            f"The subdomain {brief(region)} holds no cell's centre. Enlarge it, or refine the mesh."
        )
    return flags


@dataclass
class Partition:
    """Disjoint subdomains that cover a grid, and the strip that covers their interfaces.

    Attributes:
        labels: For each of this rank's cells, its subdomain.
        count: How many subdomains there are on all ranks. Some may be empty.
        strip: Flags this rank's cells of the strip.
    """

    grid: Grid
    labels: Array
    count: int
    strip: Array

    def on(self, grid: Grid) -> "Partition":
        """Return the same regions of space on a refinement of the grid. Collective."""
        if grid is self.grid:
            return self
        lineage: Lineage | None = grid.descent_from(self.grid.msh)
        assert lineage is not None, "the grids must be nested"
        labels, strip = fetch(grid.comm, lineage.cells, self.labels, self.strip)
        return Partition(grid, labels, self.count, strip)

    def is_same(self, other: "Partition") -> bool:
        """Tell whether another partition of the grid has these subdomains and this strip. Collective."""
        return not global_any(self.grid.comm, (self.labels != other.labels) | (self.strip != other.strip))


def inside(space: Space, cells: Array) -> Array:
    """Flag this rank's unknowns whose basis functions lie within the flagged cells. Collective."""
    return space.count_cells(~cells) == 0


@phase("subdomains")
def partition(operator: Operator, subdomains: int | Sequence[Region] | None, layers: int = 1) -> Partition:
    """Split a mesh into subdomains. Collective.

    Args:
        operator: The problem on the mesh.
        subdomains: How many, by default one for each rank; or regions that cover the domain without overlap.
        layers: How many layers of cells the strip has on each side of an interface.
    """
    grid = operator.grid
    if subdomains is None or isinstance(subdomains, int):
        count = min(subdomains or grid.comm.size, max(grid.total_cells, grid.comm.size))
        labels = _graph_labels(grid, count)
    else:
        count, flags = len(subdomains), np.array([cells_in(operator, region) for region in subdomains])
        if global_any(grid.comm, flags.sum(axis=0) != 1):
            raise InputError(
                "The subdomains must cover the domain without overlap: each cell's centre in just one."
            )
        labels = flags.argmax(axis=0)
    strip = np.zeros(grid.num_cells, bool)
    if count > 1:
        vertices, vertex_map = grid.entities(0), grid.index_map(0)
        shared = max_at(vertex_map, vertices, labels[:, None]) != -max_at(
            vertex_map, vertices, -labels[:, None]
        )
        strip = shared[vertices].any(axis=1) | _at_periodic_sides(operator)
        for _ in range(layers - 1):
            strip = (sum_at(vertex_map, vertices[strip]) > 0)[vertices].any(axis=1)
    return Partition(grid, labels, count, strip)


def _at_periodic_sides(operator: Operator) -> Array:
    """Flag the cells where subdomains may meet without sharing a vertex. Collective."""
    if not operator.boundary.is_periodic:
        return np.zeros(operator.grid.num_cells, bool)
    return operator.boundary.wrap.on_sides(operator.grid).any(axis=1)


def _graph_labels(grid: Grid, count: int) -> Array:
    """Label cells: ranks join up into fewer subdomains, or each partitions its own into more."""
    comm, cells = grid.comm, grid.num_cells
    first, last = comm.rank * count // comm.size, (comm.rank + 1) * count // comm.size
    parts = last - first
    if parts <= 1 or cells < 2 * parts:
        return first + np.arange(cells) * max(parts, 1) // max(cells, 1)
    vertices = grid.entities(0)
    incidence = ragged_rows(vertices, np.ones(vertices.shape), vertices.max() + 1)
    shared = (incidence @ incidence.T).tocoo()
    across_facet = shared.data == grid.tdim
    dual = sp.csr_array(
        (shared.data[across_facet], (shared.row[across_facet], shared.col[across_facet])), shared.shape
    )
    adjacency = graph.adjacencylist(dual.indices.astype(np.int64), dual.indptr.astype(np.int32))
    return first + np.array(graph.partitioner()(MPI.COMM_SELF, parts, adjacency._cpp_object, False).array)


class Cover:
    """Subdomains that may overlap.

    Args:
        grid: The mesh.
        table: (cell of this rank, subdomain), with an entry where the cell lies in the subdomain.
    """

    def __init__(self, grid: Grid, table: sp.csr_array) -> None:
        self.grid, self.table, self.count = grid, table, table.shape[1]
        comm = grid.comm
        self._own_count = -(-(comm.rank + 1) * self.count // comm.size) + (
            -comm.rank * self.count // comm.size
        )

    @classmethod
    def of(cls, parts: Partition) -> "Cover":
        """Return the subdomains of a partition, not yet enlarged."""
        labels = parts.labels[:, None]
        return cls(parts.grid, ragged_rows(labels, np.ones(labels.shape), parts.count))

    def _matrix(self) -> Any:
        return from_rows(self.grid.comm, self.table, self._own_count)

    def on(self, grid: Grid) -> "Cover":
        """Return the same regions of space on a refinement of the grid. Collective."""
        if grid is self.grid:
            return self
        lineage = grid.descent_from(self.grid.msh)
        assert lineage is not None, "the grids must be nested"
        parents = lineage.cells[:, None]
        rows = ragged_rows(parents, np.ones(parents.shape), self.grid.total_cells)
        return Cover(grid, own_rows(from_rows(grid.comm, rows, self.grid.num_cells).matMult(self._matrix())))

    def overlaps(self, operator: Operator) -> Array:
        """Flag the cells that subdomains share, or where they may meet periodically. Collective."""
        return (np.diff(self.table.indptr) > 1) | _at_periodic_sides(operator)

    def enlarged(self, layers: int) -> "Cover":
        """Add layers of cells, each all that touch it at a vertex, to every subdomain. Collective."""
        grid, vertex_map = self.grid, self.grid.index_map(0)
        local = np.ascontiguousarray(grid.entities(0))
        vertices = vertex_map.local_to_global(local.ravel()).reshape(local.shape)
        rows = ragged_rows(vertices, np.ones(vertices.shape), vertex_map.size_global)
        incidence, cover = from_rows(grid.comm, rows, vertex_map.size_local), self
        for _ in range(layers):
            table = own_rows(incidence.matMult(incidence.transposeMatMult(cover._matrix())))
            table.data[:] = 1
            cover = Cover(grid, table)
        return cover

    def cells(self) -> Iterator[tuple[int, Array]]:
        """Yield, on all ranks alike, each subdomain that has cells, with this rank's of them. Collective."""
        table = self.table.tocsc().sorted_indices()
        for label in np.flatnonzero(allreduce(self.grid.comm, np.diff(table.indptr))):
            yield int(label), table.indices[table.indptr[label] : table.indptr[label + 1]]

    def unknowns(self, space: Space) -> tuple[int, list[Array]]:
        """Deal the subdomains out to the ranks in order, and find the unknowns inside them. Collective.

        Returns:
            The number of this rank's first subdomain, and for each of its own the ascending global unknowns.
        """
        columns = space.numbering[space.cell_dofs]
        incidence = from_rows(
            space.comm, ragged_rows(columns, np.ones(columns.shape), space.size), space.local_size
        )
        counts = own_rows(incidence.transposeMatMult(self._matrix()))
        everywhere = space.cells_per_unknown
        counts.data = (counts.data == np.repeat(everywhere, np.diff(counts.indptr))).astype(float)
        counts.eliminate_zeros()
        rows = own_rows(from_rows(space.comm, counts, self._own_count).transpose())
        return exscan(space.comm, self._own_count), np.split(rows.indices, rows.indptr[1:])[:-1]

"""From a file's contents to checked and labelled simplices, on any number of ranks."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats import splitting
from fem_eig.formats.contents import Block, Contents, Membership
from fem_eig.formats.facets import Facets
from fem_eig.formats.frame import Frame, find_frame
from fem_eig.formats.rendezvous import Rendezvous, groups_of, number_memberships
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Groups
from fem_eig.geometry.grid import INTERIOR, Cells
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, Comm, collective, global_any


@dataclass
class Model:
    """A mesh and its names. All but the cells is the same on every rank."""

    cells: Cells
    frame: Frame
    regions: Groups
    boundaries: Groups
    interior: Groups
    memberships: list[Membership]
    """The groups of each label of a boundary facet."""
    doubts: list[str]


def assemble(comm: Comm, contents: Contents) -> Model:
    """Cut the cells of the highest dimension into simplices, and label them and their facets. Collective."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    tdim = max(comm.allgather(contents.dim))
    if tdim == 0:
        raise InputError(
            "It has no cells, or is truncated. Mesh the model before saving it; gmsh saves only the physical "
            "groups once there are any."
        )
    bodies = [block for block in blocks if block.element.dim == tdim]
    sides = [block for block in blocks if block.element.dim == tdim - 1]
    nodes, side_nodes = (_coordinates(comm, contents.points, each) for each in (bodies, sides))
    frame = find_frame(comm, np.concatenate([np.zeros((0, 3)), *(x.reshape(-1, 3) for x in nodes)]), tdim)
    nodes = [frame.flatten(x) for x in nodes]
    curved = max(
        comm.allgather(max(map(splitting.curved_degree, (b.element for b in bodies), nodes), default=1))
    )
    warped = global_any(
        comm, [splitting.is_warped(block.element, part) for block, part in zip(bodies, nodes)]
    )

    numbers = number_memberships(comm, {block.groups for block in bodies})
    points = frame.flatten(np.nan_to_num(contents.points, posinf=0, neginf=0))
    cells, renumber, collapsed = _simplices(comm, points, bodies, nodes, numbers, max(curved, 1 + warped))
    cells, regions = _merge_copies(comm, cells, list(numbers))
    pieces = [(renumber(splitting.split_facets(b, x)), b.groups) for b, x in zip(sides, side_nodes)]
    facets = Facets(comm, cells, pieces)
    cells.facet_labels, cells.misfit = facets.labels, comm.bcast(contents.misfit)
    if warped and curved == 1 and not global_any(comm, _bulges(cells, facets.outline)):
        cells.nodes = None

    doubts = comm.bcast(contents.doubts) + frame.doubts() + facets.doubts
    if collapsed:
        doubts.append(f"{collapsed} degenerate cells, which repeat a node and have no volume, are ignored.")
    return Model(cells, frame, regions, facets.boundaries, facets.interior, facets.memberships, doubts)


def _coordinates(comm: Comm, points: Array, blocks: list[Block]) -> list[Array]:
    """Fetch the nodes of each block, as (cell, node, 3). Collective."""
    count = comm.allreduce(len(points))
    if global_any(comm, [block.nodes.min() < 0 or block.nodes.max() >= count for block in blocks]):
        raise InputError(
            "Its cells refer to nodes that it does not have: it is truncated or damaged. Export it again."
        )
    (x,) = fetch(comm, np.concatenate([np.zeros(0, int), *(block.nodes.ravel() for block in blocks)]), points)
    if global_any(comm, ~np.isfinite(x)):
        raise InputError("Some of its coordinates are not finite (NaN or infinity). Remesh it.")
    ends = np.cumsum([block.nodes.size for block in blocks], dtype=int)
    return [part.reshape(*block.nodes.shape, 3) for block, part in zip(blocks, np.split(x, ends))]


def _simplices(
    comm: Comm,
    points: Array,
    bodies: list[Block],
    nodes: list[Array],
    numbers: dict[Membership, int],
    degree: int,
) -> tuple[Cells, Callable[[Array], Array], int]:
    """Cut the bodies into simplices of a geometry degree, labelled by `numbers`. Collective.

    Returns:
        The simplices; the map from old point numbers to new, which make room for the cells' centres; and how
        many cells were dropped because they have no volume.
    """
    tdim = points.shape[1]
    vertices, labels, centres = [np.zeros((0, tdim + 1), int)], [np.zeros(0, int)], [points[:0]]
    curved, collapsed = [np.zeros((0, reference.lagrange(tdim, degree).dim, tdim))], 0
    with collective(comm):
        for block, x in zip(bodies, nodes):
            element = block.element
            cells, slots = splitting.split_cells(block, x)
            collapsed += len(x) - int(np.count_nonzero(np.bincount(cells)))
            # Centres are numbered from -1 downwards until every rank has counted its own.
            centred = np.unique(cells[slots[:, 0] == element.num_corners])
            own = np.column_stack([block.nodes[:, : element.num_corners], np.zeros(len(x), int)])
            own[centred, -1] = -1 - sum(map(len, centres)) - np.arange(len(centred))
            centres.append((element.basis(splitting.centre(element)) @ x[centred])[:, 0])
            vertices.append(own[cells[:, None], slots])
            labels.append(np.full(len(cells), numbers[block.groups]))
            if degree > 1:
                curved.append(splitting.simplex_nodes(element, x, cells, slots, degree))
    old, added = np.cumsum([[0, 0], *comm.allgather([len(points), sum(map(len, centres))])], axis=0).T

    def renumber(given: Array) -> Array:
        return given + added[np.searchsorted(old, given, side="right") - 1]

    given = np.concatenate(vertices)
    renumbered = np.where(given >= 0, renumber(given), old[comm.rank + 1] + added[comm.rank] - 1 - given)
    unlabelled = np.full(given.shape, INTERIOR)
    simplices = Cells(np.concatenate([points, *centres]), renumbered, np.concatenate(labels), unlabelled)
    simplices.nodes = np.concatenate(curved) if degree > 1 else None
    return simplices, renumber, comm.allreduce(collapsed)


def _merge_copies(comm: Comm, cells: Cells, memberships: list[Membership]) -> tuple[Cells, Groups]:
    """Keep one of each cell that is listed several times, in the groups of all its copies. Collective."""
    rendezvous = Rendezvous(comm, cells.vertices)
    labels, unions = rendezvous.unite(cells.cell_labels, memberships)
    first = np.sort(np.unique(rendezvous.entities, return_index=True)[1])
    if not global_any(comm, len(first)):
        raise InputError("All its cells are degenerate. Remesh it.")
    nodes = None if cells.nodes is None else rendezvous.there(cells.nodes)[first]
    merged = replace(
        cells, vertices=rendezvous.rows[first], cell_labels=labels[rendezvous.entities[first]], nodes=nodes
    )
    return merged, groups_of(comm, labels, unions)


def _bulges(cells: Cells, facets: Array) -> bool:
    """Whether any of the flagged facets of second-order tetrahedra is not flat."""
    assert cells.nodes is not None
    for local, on_facet in enumerate(reference.lagrange(3, 2).entity_closure_dofs[2]):
        x = cells.nodes[facets[:, local]][:, on_facet]
        offsets = x - x[:, :1]
        if splitting.deviates(splitting.heights(offsets, offsets[:, 1], offsets[:, 2]), x).any():
            return True
    return False

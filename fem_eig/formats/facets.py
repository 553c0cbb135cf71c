"""The boundary of a mesh from a file, and the groups that lie on it."""

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Membership, listed, place
from fem_eig.formats.rendezvous import Rendezvous, groups_of, number_memberships
from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR, Cells
from fem_eig.geometry.incidence import entities_of
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, Comm, allgather, collective


class Facets:
    """Finds the boundary and the groups of facets, and refuses cells that do not fit together. Collective.

    Args:
        comm: The ranks.
        cells: This rank's simplices, none of which is listed twice.
        sides: Facets (facet, tdim) as global vertex numbers, with the groups that they are in.

    Attributes:
        labels: (cell, local facet), as in `Grid.facet_labels`.
        memberships: The groups of each label of a boundary facet.
        outline: Flags the (cell, local facet) that bound the domain or a region.
        boundaries: The groups on the boundary.
        interior: The groups inside the domain.
        doubts: The warnings to give.
    """

    def __init__(self, comm: Comm, cells: Cells, sides: list[tuple[Array, Membership]]) -> None:
        tdim, shape = cells.points.shape[1], cells.vertices.shape
        own = entities_of(cells.vertices, tdim - 1).reshape(-1, tdim)
        numbers = number_memberships(comm, {groups for _, groups in sides})
        parts = [(own, frozenset[str | int]()), *sides]
        rendezvous = Rendezvous(comm, np.concatenate([rows for rows, _ in parts]))
        tags = np.concatenate([np.full(len(rows), numbers[groups]) for rows, groups in parts])

        def over_cells(values: Array) -> Array:
            padded = np.zeros(len(tags))
            padded[: len(own)] = np.broadcast_to(values, shape).ravel()
            return rendezvous.sum(padded)

        def by_cell(values: Array) -> Array:
            return rendezvous.reply(values)[: len(own)].reshape(shape)

        counts = over_cells(np.ones(1))
        corners = fetch(comm, cells.vertices.ravel(), cells.points)[0].reshape(*shape, tdim)
        with collective(comm):
            facing = _facing(cells.vertices, corners)
        clashes = by_cell((counts > 2) | (np.abs(over_cells(facing)) > 1)).any(axis=1)
        for point in allgather(comm, corners[clashes][:1].mean(axis=1))[:1]:
            raise InputError(f"Its cells overlap, or are turned inside out, near {place(point)}. Remesh it.")

        labels, unions = rendezvous.unite(tags, list(numbers))
        self.labels = by_cell(np.where(counts == 1, labels, INTERIOR - labels))
        self.outline = by_cell(over_cells(facing * (cells.cell_labels[:, None] + 1)) != 0)
        self.memberships = unions
        self.boundaries, inside, astray = (groups_of(comm, labels[counts == n], unions) for n in (1, 2, 0))
        self.interior = {key: frozenset(INTERIOR - label for label in each) for key, each in inside.items()}
        self.doubts = []
        if partly := [key for key in inside if key in self.boundaries]:
            self.doubts.append(
                f"Groups that lie partly inside the domain ({listed(partly)}) are dirichlet or clamped "
                "throughout, but take other conditions only where they are on its boundary."
            )
        if astray:
            self.doubts.append(
                f"Groups with elements that are no cell's side ({listed(astray)}) lose those elements. "
                "Check that the whole domain was meshed and saved, as a physical group if there are any."
            )


def _facing(vertices: Array, corners: Array) -> Array:
    """Return by (cell, local facet) 1 or -1, for the side of the facet that the cell is on.

    The facet is oriented by its vertex numbers, so the signs of two cells that do not overlap cancel.
    """
    tdim = corners.shape[2]
    edges = corners[:, 1:] - corners[:, :1]
    volumes = reference.determinant(edges)
    for point in corners[~(np.abs(volumes) > 1e-12 * np.abs(edges).max(axis=(1, 2)) ** tdim)][:1].mean(
        axis=1
    ):
        raise InputError(f"The cell at {place(point)} is degenerate: it has no area or volume. Remesh it.")
    facets = entities_of(vertices, tdim - 1)
    swaps = sum((facets[..., i] < facets[..., j] for i in range(tdim) for j in range(i)), start=0)
    return np.sign(volumes)[:, None] * (-1) ** (swaps + reference.opposite_vertices(tdim))

"""The user's tag values for a grid's labels, as DOLFINx MeshTags.

A label is our own number for a set of cells or facets that lie in the same groups; refinement keeps it.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import mesh

from fem_eig.geometry.box import SIDES
from fem_eig.geometry.domain import Domain, Groups
from fem_eig.geometry.grid import Grid
from fem_eig.runtime.exchange import max_at
from fem_eig.runtime.parallel import Array


class TagTable(NamedTuple):
    """The tags of the cells, or of the facets. It holds only what JSON can. No method communicates.

    Attributes:
        labels: The labels that have a tag, ascending.
        tags: The tag of each.
        names: For each named group, the tags that make it up.
    """

    labels: list[int]
    tags: list[int]
    names: dict[str, list[int]]

    @classmethod
    def from_groups(cls, groups: Groups) -> Self:
        """Give each label one tag: the number of the smallest numbered group that it is in.

        Labels that are in named groups only get the next free numbers, one for each combination of names.
        The sides of the bounding box, which we named, get a tag only if the user named and numbered nothing.
        """
        numbers = [key for key in groups if isinstance(key, int)]
        numbers.sort(key=lambda number: (len(groups[number]), number), reverse=True)
        tags = {label: number for number in numbers for label in groups[number]}
        named = {key: labels for key, labels in groups.items() if isinstance(key, str)}
        theirs = [name for name in named if name not in SIDES]
        memberships: dict[int, tuple[str, ...]] = {}
        for name in theirs if theirs or numbers else named:
            for label in sorted(named[name] - tags.keys()):
                memberships[label] = (*memberships.get(label, ()), name)
        first_free = max(numbers, default=0) + 1
        fresh = {names: n for n, names in enumerate(dict.fromkeys(memberships.values()), first_free)}
        tags |= {label: fresh[names] for label, names in memberships.items()}
        names = {}
        for name, labels in named.items():
            own = {tags[label] for label in labels if label in tags}
            if labels == {label for label, tag in tags.items() if tag in own}:
                names[name] = sorted(map(int, own))
        ordered = sorted(tags)
        return cls([int(label) for label in ordered], [int(tags[label]) for label in ordered], names)

    def look_up(self, labels: Array, untagged: float) -> Array:
        """Return the tag of each label in an array of any shape, or `untagged` where it has none."""
        places = np.where(np.isin(labels, self.labels), np.searchsorted(self.labels, labels), -1)
        return np.array([*self.tags, untagged])[places]


def create_tag_tables(domain: Domain) -> tuple[TagTable, TagTable]:
    """Return the tables of a domain's cells and of its facets, those inside included. Not collective."""
    inner, outer = domain.interior_groups, domain.boundaries
    facets = {key: outer.get(key, frozenset()) | inner.get(key, frozenset()) for key in outer | inner}
    return TagTable.from_groups(domain.regions), TagTable.from_groups(facets)


def create_meshtags(grid: Grid, dim: int, table: TagTable) -> Any:
    """Make the MeshTags of a grid's cells or facets, by their dimension, with ghosts included. Collective."""
    labels = grid.cell_labels[:, None] if dim == grid.tdim else grid.facet_labels
    tags = max_at(grid.index_map(dim), grid.entities(dim), table.look_up(labels, -np.inf))
    entities = np.flatnonzero(np.isfinite(tags)).astype(np.int32)
    grid.msh.topology.create_connectivity(dim, grid.tdim)  # A measure with these tags needs it.
    meshtags = mesh.meshtags(grid.msh, dim, entities, tags[entities].astype(np.int32))
    meshtags.name = "cell_tags" if dim == grid.tdim else "facet_tags"
    return meshtags

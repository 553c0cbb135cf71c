"""Bringing the copies of a cell or facet together on one rank, and uniting the groups that they are in."""

import numpy as np

from fem_eig.formats.contents import Membership
from fem_eig.geometry.domain import Groups
from fem_eig.geometry.incidence import identify
from fem_eig.runtime.exchange import Route
from fem_eig.runtime.parallel import Array, Comm, allgather


class Rendezvous(Route):
    """Sends each simplex to a rank that depends on its vertices alone. All its methods are collective.

    Args:
        comm: The ranks.
        rows: (simplex, vertex), the global vertex numbers of the simplices that this rank sends.

    Attributes:
        rows: The simplices that arrived here.
        entities: For each of those, a number from 0 that it shares with its copies.
    """

    def __init__(self, comm: Comm, rows: Array) -> None:
        super().__init__(comm, rows.min(axis=1) % comm.size)
        self.comm, self.rows = comm, self.there(rows)
        self.entities = identify(self.rows)

    def reply(self, values: Array) -> Array:
        """Return for each row sent the value of its entity."""
        return self.back(values[self.entities])

    def sum(self, values: Array) -> Array:
        """Return for each entity the sum over its copies of a value given by row sent."""
        return np.bincount(self.entities, self.there(values))

    def unite(self, tags: Array, memberships: list[Membership]) -> tuple[Array, list[Membership]]:
        """Label each entity by all the groups of its copies.

        Args:
            tags: For each row sent, its place in `memberships`.
            memberships: The same on every rank, with the empty one first.

        Returns:
            The label of each entity, and the groups of each label, which are the same on every rank.
        """
        width, unions = len(memberships), list(memberships)
        labels, tags = np.zeros(self.entities.max(initial=-1) + 1, int), self.there(tags)
        entities, tags = np.divmod(np.unique((self.entities * width + tags)[tags > 0]), width)
        # Each pass joins one more tag to every entity that has any left.
        while len(entities):
            some, first = np.unique(entities, return_index=True)
            pairs, pair_of = np.unique(labels[some] * width + tags[first], return_inverse=True)
            labels[some] = len(unions) + pair_of
            unions += [unions[pair // width] | memberships[pair % width] for pair in pairs]
            entities, tags = np.delete(entities, first), np.delete(tags, first)
        numbers = number_memberships(self.comm, {unions[label] for label in np.unique(labels)})
        return np.array([numbers.get(union, 0) for union in unions])[labels], list(numbers)


def number_memberships(comm: Comm, own: set[Membership]) -> dict[Membership, int]:
    """Number the memberships of all ranks in a fixed order, the empty one first. Collective."""
    known = {frozenset[str | int]()}.union(*comm.allgather(own))
    return {each: i for i, each in enumerate(sorted(known, key=lambda each: sorted(map(repr, each))))}


def groups_of(comm: Comm, labels: Array, unions: list[Membership]) -> Groups:
    """Return the groups that the labels on any rank are in, names before numbers. Collective."""
    members: dict[str | int, list[int]] = {}
    for label in np.unique(allgather(comm, np.unique(labels))).tolist():
        for key in unions[label]:
            members.setdefault(key, []).append(label)
    return {
        key: frozenset(members[key]) for key in sorted(members, key=lambda key: (isinstance(key, int), key))
    }

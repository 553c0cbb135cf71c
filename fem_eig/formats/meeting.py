"""Bringing together the copies of a cell or facet, whichever ranks hold them."""

import numpy as np

from fem_eig.formats.contents import Membership
from fem_eig.geometry.domain import Groups
from fem_eig.geometry.incidence import identify
from fem_eig.runtime.parallel import Array, Comm, allgather


class Meeting:
    """Sends each row of vertex numbers to a rank that depends on those vertices alone."""

    def __init__(self, comm: Comm, rows: Array) -> None:
        self._comm = comm
        hosts = rows.min(axis=1) % comm.size
        self._order = np.argsort(hosts, kind="stable")
        sends = np.bincount(hosts, minlength=comm.size)
        self._sends, self._receives = sends.cumsum(), np.cumsum(comm.alltoall(sends.tolist()))
        self.rows = self.bring(rows)
        self.entities = identify(self.rows)
        """For each row that arrived, a number that it shares with its copies."""

    def bring(self, values: Array) -> Array:
        """From one value per row sent, one per row that arrived."""
        return self._exchange(values[self._order], self._sends)

    def reply(self, values: Array) -> Array:
        """From one value per entity, one per row sent."""
        result = np.empty(len(self._order), values.dtype)
        result[self._order] = self._exchange(values[self.entities], self._receives)
        return result

    def sum(self, values: Array) -> Array:
        """Per entity, from one value per row sent."""
        return np.bincount(self.entities, self.bring(values))

    def unite(self, tags: Array, memberships: list[Membership]) -> tuple[Array, list[Membership]]:
        """Label each entity by all the groups of its copies. Labels mean the same on every rank.

        Args:
            tags: For each row sent, its place in `memberships`.
            memberships: The same on every rank, with the empty one first.
        """
        width, unions = len(memberships), list(memberships)
        labels, tags = np.zeros(self.entities.max(initial=-1) + 1, int), self.bring(tags)
        entities, tags = np.divmod(np.unique((self.entities * width + tags)[tags > 0]), width)
        while len(entities):
            some, first = np.unique(entities, return_index=True)
            pairs, pair_of = np.unique(labels[some] * width + tags[first], return_inverse=True)
            labels[some] = len(unions) + pair_of
            unions += [unions[pair // width] | memberships[pair % width] for pair in pairs]
            entities, tags = np.delete(entities, first), np.delete(tags, first)
        numbers = number_memberships(self._comm, {unions[label] for label in np.unique(labels)})
        return np.array([numbers.get(union, 0) for union in unions])[labels], list(numbers)

    def _exchange(self, values: Array, ends: Array) -> Array:
        if self._comm.size == 1:
            return values
        return np.concatenate(self._comm.alltoall(np.split(values, ends[:-1])))


def number_memberships(comm: Comm, own: set[Membership]) -> dict[Membership, int]:
    """The memberships of all ranks in a fixed order, the empty one first."""
    known = {frozenset[str | int]()}.union(*comm.allgather(own))
    return {each: i for i, each in enumerate(sorted(known, key=lambda each: sorted(map(repr, each))))}


def groups_of(comm: Comm, labels: Array, unions: list[Membership]) -> Groups:
    """The groups that these labels have, names first."""
    members: dict[str | int, list[int]] = {}
    for label in np.unique(allgather(comm, np.unique(labels))).tolist():
        for key in unions[label]:
            members.setdefault(key, []).append(label)
    return {
        key: frozenset(members[key]) for key in sorted(members, key=lambda key: (isinstance(key, int), key))
    }

"""What every reader returns, and the refusals that they share."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.elements import Element
from fem_eig.runtime.parallel import Array

type Membership = frozenset[str | int]
"""The names and numbers of the groups that something belongs to."""


@dataclass
class Block:
    """Cells of one kind in the same groups. A cell may be listed again, with other groups."""

    element: Element
    nodes: Array
    """(cell, node): global point numbers."""
    groups: Membership = frozenset()


@dataclass
class Contents:
    """This rank's share of a file. Points are numbered through the ranks in order."""

    points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    point_groups: dict[str, Array] = field(default_factory=dict)
    """Sets of points that stand for the boundary facets between them."""
    doubts: list[str] = field(default_factory=list)
    """The warnings to give."""

    def add_tagged(self, element: Element, nodes: Array, tags: Array) -> None:
        """Add cells that each have one group number."""
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for tag, rows in zip(values, np.split(order, starts[1:])):
            self.blocks.append(Block(element, nodes[rows], frozenset({int(tag)})))

    def doubt_unused_points(self) -> None:
        """For formats with neither counts nor an end mark, where nothing else shows a file cut short."""
        used = len(np.unique(np.concatenate([[], *(block.nodes.ravel() for block in self.blocks)])))
        if used < len(self.points):
            self.doubts.append(
                f"{len(self.points) - used} of its {len(self.points)} nodes belong to no cell, and are "
                "ignored. If that is unexpected, the file may be truncated."
            )


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """Put the file's name before each refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def damaged(kind: str, cause: object) -> InputError:
    """The error for a file that its reader cannot follow."""
    detail = "".join(c if c.isprintable() else " " for c in str(cause)[:200]).strip(" .")
    return InputError(f"It is truncated, damaged or not {kind} ({detail}). Export it again.")


def listed(keys: Collection[str | int]) -> str:
    """Names or numbers as messages show them."""
    return ", ".join(map(str, list(keys)[:10])) + ", ..." * (len(keys) > 10)


def place(point: Array) -> str:
    """A point as messages show it."""
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"

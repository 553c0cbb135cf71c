"""What every reader returns, and the refusals that they share."""

from collections import Counter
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
    doubts: list[str] = field(default_factory=list)
    """The warnings to give."""
    skipped: Counter[str] = field(default_factory=Counter)
    """The keywords, cards or sections that were not read, and how often each occurs."""
    misfit: float = 0.0
    """As `Grid.misfit`, if the cells only approximate the shape that the file defines."""

    @property
    def dim(self) -> int:
        """The highest dimension of this rank's cells."""
        return max((block.element.dim for block in self.blocks if len(block.nodes)), default=0)

    def add_tagged(self, element: Element, nodes: Array, tags: Array) -> None:
        """Add cells (cell, node) that each have one group number. A fractional one counts as a name."""
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for tag, rows in zip(values, np.split(order, starts[1:])):
            key = int(tag) if float(tag).is_integer() else str(tag)
            self.blocks.append(Block(element, nodes[rows], frozenset({key})))


def spare_node_doubts(count: int) -> list[str]:
    """Warn of nodes in no cell, for formats in which nothing else shows that a file was cut short."""
    doubt = f"{count} of its nodes belong to no cell. If that is unexpected, the file may be truncated."
    return [doubt] if count else []


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """Put the file's name before each refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def damaged(kind: str, cause: object) -> InputError:
    """Return the error for a file that the reader of a `kind`, such as "a PLY file", cannot follow."""
    detail = "".join(c if c.isprintable() else " " for c in str(cause)[:200]).strip(" .")
    return InputError(f"It is truncated, damaged or not {kind} ({detail}). Export it again.")


def listed(keys: Collection[str | int]) -> str:
    """Format up to ten names or numbers for a message."""
    return ", ".join(map(str, list(keys)[:10])) + ", ..." * (len(keys) > 10)


def place(point: Array) -> str:
    """Format a point for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"

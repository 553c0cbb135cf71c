"""Meshes whose nodes and elements carry arbitrary numbers, and whose groups are sets of those numbers."""

from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents, Membership, spare_node_doubts
from fem_eig.formats.elements import Element, vtk_element, vtk_order
from fem_eig.geometry.incidence import identify
from fem_eig.runtime.parallel import Array

SCOPE = 2**40
"""A reader may add multiples of this to numbers, to keep parts apart. A bare multiple means no node."""


@dataclass(eq=False)
class CellType:
    """An element type of some format.

    Attributes:
        shape: Its shape, as `vtk_element` takes it.
        count: Its number of nodes.
        order: The format's order of the nodes, as `vtk_order` takes it.
        sides: The corners of each side, by the format's name for that side.
    """

    shape: str
    count: int
    order: str = ""
    sides: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.element = vtk_element(self.shape, self.count)
        self.columns = vtk_order(self.element, self.order)


def local_axes(origin: Array, first: Array, second: Array) -> Array:
    """Return right-handed unit vectors as rows: towards `first`, normal to that towards `second`, a third."""
    u, w = first - origin, np.cross(first - origin, second - origin)
    if not np.linalg.norm(w) > 0:
        raise InputError("The three points of a coordinate system lie on one line. Correct them.")
    axes = np.array([u, np.cross(w, u), w])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def from_cylindrical(x: Array) -> Array:
    """Convert rows (r, theta in degrees, z) to Cartesian coordinates."""
    theta = np.radians(x[:, 1])
    return np.column_stack([x[:, 0] * np.cos(theta), x[:, 0] * np.sin(theta), x[:, 2]])


def _positions(numbers: Array, order: Array, wanted: Array) -> Array:
    """Find the last place of each wanted entry among numbers that `order` sorts; -1 where it has none."""
    if not len(numbers):
        return np.full(wanted.shape, -1)
    places = order[np.searchsorted(numbers, wanted, "right", order) - 1]
    return np.where(numbers[places] == wanted, places, -1)


class NumberedMesh:
    """What a reader collects. Sets may have members that do not exist, which are ignored.

    Attributes:
        numbers: The number of each node. Of two with the same number, the later counts.
        coordinates: Three for each node.
        cells: For each type, the number and then the nodes of each element.
        cell_sets: Groups, with the numbers of their elements.
        side_sets: Groups, with the numbers of elements and the name of a side; "" means all outer ones.
        node_sets: Groups, with the numbers of their nodes.
    """

    def __init__(self) -> None:
        self.numbers, self.coordinates = array("q"), array("d")
        self.cells: dict[CellType, array[int]] = defaultdict(lambda: array("q"))
        self.cell_sets: list[tuple[Membership, Array]] = []
        self.side_sets: list[tuple[Membership, Array, str]] = []
        self.node_sets: list[tuple[Membership, Array]] = []

    def add_node(self, number: int, x: Sequence[float]) -> None:
        """Add a node with three coordinates."""
        self.numbers.append(number)
        self.coordinates.extend((x[0], x[1], x[2]))

    def add_cell(self, kind: CellType, row: Sequence[int]) -> None:
        """Add an element, given as its number and its nodes. A node beside the corners may be 0, for none."""
        if len(row) != 1 + kind.count:
            raise ValueError(f"an element has {len(row) - 1} nodes where its type has {kind.count}")
        self.cells[kind].extend(row)

    def contents(self, tagged: bool = False) -> Contents:
        """Resolve the numbers. With `tagged`, an element's number is not its own but that of its group."""
        contents = Contents(np.array(self.coordinates).reshape(-1, 3))
        numbers = np.array(self.numbers)
        node_order = np.argsort(numbers, kind="stable")
        tables = {kind: np.array(rows).reshape(-1, 1 + kind.count) for kind, rows in self.cells.items()}
        blocks: dict[CellType, Block] = {}
        for kind, table in tables.items():
            given = table[:, 1:][:, kind.columns]
            nodes = _positions(numbers, node_order, given)
            absent = (nodes < 0) & (given % SCOPE == 0) & (np.arange(kind.count) >= kind.element.num_corners)
            for number in given[(nodes < 0) & ~absent][:1] % SCOPE:
                raise ValueError(f"an element has the node {number}, which is not defined")
            _add_absent_nodes(contents, kind.element, nodes, absent)
            blocks[kind] = Block(kind.element, nodes)
            if tagged:
                contents.add_tagged(kind.element, nodes, table[:, 0])
        if tagged or not blocks:
            return contents

        labels = np.concatenate([table[:, 0] for table in tables.values()])
        order, starts = np.argsort(labels), np.cumsum([0, *map(len, tables.values())])
        if self.cell_sets or self.side_sets:
            for number in labels[order[1:][np.diff(labels[order]) == 0]][:1] % SCOPE:
                raise InputError(
                    f"Two elements have the number {number}, so its sets are ambiguous. Renumber."
                )

        def select(members: Array) -> Iterator[tuple[CellType, Array]]:
            places = _positions(labels, order, members)
            for (kind, block), start, stop in zip(blocks.items(), starts, starts[1:]):
                if len(rows := places[(places >= start) & (places < stop)] - start):
                    yield kind, block.nodes[rows]

        tdim = max(block.element.dim for block in blocks.values())
        bodies = [block for block in blocks.values() if block.element.dim == tdim]
        contents.blocks += blocks.values()
        for groups, members in self.cell_sets:
            contents.blocks += [Block(kind.element, nodes, groups) for kind, nodes in select(members)]
        for groups, members, side in self.side_sets:
            for kind, nodes in select(members):
                if side or kind.element.dim < tdim:
                    contents.blocks.append(_named_side(kind, nodes, side, groups))
                else:
                    own = [_side(kind.element, nodes, each, groups) for each in kind.element.sides]
                    contents.blocks += _on_boundary(
                        own, _sides_within(bodies, _flags(contents, nodes), groups)
                    )
        named = {key for block in contents.blocks if block.element.dim == tdim - 1 for key in block.groups}
        for groups, members in self.node_sets:
            # Facets that are listed say more than their nodes do.
            if named.isdisjoint(key for key in groups if isinstance(key, str)):
                rows = _positions(numbers, node_order, members)
                flags = _flags(contents, rows[rows >= 0])
                _add_facets_between(contents, bodies, flags, len(numbers), groups - named)
        return contents

    def check_whole(self, contents: Contents, doubts: list[str]) -> None:
        """Look for signs that a file with neither counts nor an end mark was cut short in its elements.

        Args:
            contents: What was read, to which a warning may be added.
            doubts: Those of `Source.doubts`. With nodes left over too, the file is refused.
        """
        used = _flags(contents, _all_nodes(contents.blocks))
        spare = len(set(self.numbers)) - int(np.count_nonzero(used[: len(self.numbers)]))
        if spare and doubts:
            raise ValueError(f"it stops within a line, and {spare} nodes belong to no element")
        contents.doubts += doubts + spare_node_doubts(spare)


def _flags(contents: Contents, rows: Array) -> Array:
    flags = np.zeros(len(contents.points), bool)
    flags[rows] = True
    return flags


def _add_absent_nodes(contents: Contents, element: Element, nodes: Array, absent: Array) -> None:
    """Put the nodes that second-order cells leave out where the straight cell has them."""
    cell, slot = np.nonzero(absent)
    if len(cell):
        weights = element.first_order.basis(element.layout)[slot]
        added = np.einsum("nc,ncx->nx", weights, contents.points[nodes[cell, : element.num_corners]])
        nodes[cell, slot] = len(contents.points) + np.arange(len(cell))
        contents.points = np.concatenate([contents.points, added])


def _side(element: Element, nodes: Array, corners: Sequence[int], groups: Membership) -> Block:
    shape = {1: "point", 2: "line", 3: "tri", 4: "quad"}[len(corners)]
    return Block(vtk_element(shape, len(corners)), nodes[:, corners], groups)


def _named_side(kind: CellType, nodes: Array, side: str, groups: Membership) -> Block:
    if not side:
        return Block(kind.element, nodes, groups)
    if side not in kind.sides:
        name = max(groups, key=lambda key: isinstance(key, str))
        raise InputError(f"Its set {name} names the side {side} of a {kind.element.shape}, which has none.")
    return _side(kind.element, nodes, list(map(int, kind.sides[side])), groups)


def _sides_within(bodies: list[Block], flags: Array, groups: Membership) -> list[Block]:
    """Return the sides whose nodes are all flagged, once for each cell that has them."""
    sides = []
    for block in bodies:
        element = block.element
        nodes = block.nodes[flags[block.nodes[:, : element.num_corners]].sum(axis=1) >= element.dim]
        for corners in element.sides if len(nodes) else []:
            within = flags[nodes[:, element.nodes_on(corners)]].all(axis=1)
            sides.append(_side(element, nodes[within], corners, groups))
    return sides


def _on_boundary(sides: list[Block], around: list[Block]) -> list[Block]:
    """Keep those of the sides that occur only once in `around`."""
    if not sides:
        return []
    rows = [np.pad(each.nodes, [(0, 0), (0, 4 - each.nodes.shape[1])], "edge") for each in sides + around]
    # A triangle is a quadrilateral with a repeated corner, and which one is repeated must not matter.
    keys = np.sort(np.concatenate(rows), axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    *own, others = np.split(identify(keys), np.cumsum([len(each.nodes) for each in sides]))
    counts = np.bincount(others, minlength=len(keys))
    return [Block(each.element, each.nodes[counts[i] == 1], each.groups) for each, i in zip(sides, own)]


def _add_facets_between(
    contents: Contents, bodies: list[Block], flags: Array, given: int, groups: Membership
) -> None:
    """Add the facets that a set of nodes stands for.

    They are the boundary facets between its nodes. If it has other vertices, it is also a curve or surface
    inside the domain, and stands for the facets at those; but not if whole cells at those are in the set.

    Args:
        contents: What to add them to.
        bodies: All the cells, each once.
        flags: Flags the points in the set.
        given: How many of the points are the file's own. Those after them count as in the set.
        groups: The set's name and number.
    """
    further = np.concatenate([block.nodes[:, block.element.num_corners :].ravel() for block in bodies])
    flags[given:] = True
    if not flags[further[further < given]].any():
        flags[further] = True
    sides = _sides_within(bodies, flags, groups)
    outer = _on_boundary(sides, sides)
    contents.blocks += outer
    beyond = flags & ~_flags(contents, _all_nodes(outer))
    inner = [Block(each.element, each.nodes[beyond[each.nodes].any(axis=1)], groups) for each in sides]
    whole = [each.nodes[flags[each.nodes].all(axis=1), : each.element.num_corners] for each in bodies]
    if not any(beyond[nodes].any() for nodes in whole):
        contents.blocks += inner
        return
    for nodes in whole:
        beyond[nodes] = False
    if beyond[_all_nodes(inner)].any():
        contents.doubts.append(
            f"The node set {max(groups, key=lambda key: isinstance(key, str))} holds whole cells, so it "
            "names no facets inside the domain, though it runs along some. For a wall, list the facets."
        )


def _all_nodes(blocks: list[Block]) -> Array:
    return np.concatenate([np.zeros(0, int), *(block.nodes.ravel() for block in blocks)])

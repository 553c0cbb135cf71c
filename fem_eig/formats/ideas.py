"""I-DEAS universal files (.unv), as I-DEAS, NX, Salome and gmsh write them.

The file is a list of numbered datasets, each between two lines of -1. gmsh's reader takes property tables for
groups.
"""

import functools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Contents
from fem_eig.formats.numbered import CellType, NumberedMesh
from fem_eig.formats.source import Line, Source, fortran_float

_NODES, _SYSTEMS = (2411, 781), 2420
_ELEMENTS = {2412: 6, 780: 8}
"""With the length of an element's first record, which ends with its number of nodes."""
_GROUPS = {2477: 4, 2467: 4, 2452: 4, 2435: 4, 2432: 2, 2430: 2, 2429: 2, 2417: 2, 752: 2}
"""With the numbers that each member takes up. The first two are its type and its label."""
_OBSOLETE = (15, 71)
_NODE_MEMBER, _ELEMENT_MEMBER = 7, 8

# By number of nodes. Parabolic elements list theirs round the base, then upwards, then round the top.
_LINES = {2: ("line", ""), 3: ("line", "0 01 1")}
_SHEETS = {3: ("tri", ""), 4: ("quad", ""), 6: ("tri", "0 01 1 12 2 20"), 8: ("quad", "0 01 1 12 2 23 3 30")}
_SOLIDS = {
    **{4: ("tet", ""), 5: ("pyr", ""), 6: ("wedge", ""), 8: ("hex", "")},
    10: ("tet", "0 01 1 12 2 20 03 13 23 3"),
    13: ("pyr", "0 01 1 12 2 23 3 30 04 14 24 34 4"),
    15: ("wedge", "0 01 1 12 2 20 03 14 25 3 34 4 45 5 53"),
    20: ("hex", "0 01 1 12 2 23 3 30 04 15 26 37 4 45 5 56 6 67 7 74"),
}
_BEAMS, _RIGID_SPRING_OR_MASS = range(11, 33), range(121, 162)
# Plane stress, plane strain, plates, membranes and thin shells; 81 to 85 are axisymmetric.
_FAMILIES = [(_BEAMS, _LINES), (range(41, 77), _SHEETS), (range(91, 97), _SHEETS), (range(111, 119), _SOLIDS)]
_FAMILIES.append((range(300, 301), {9: ("quad", "0 01 1 12 2 23 3 30 0123")}))


def read_ideas(source: Source) -> Contents:
    """Read nodes, elements and groups. A group of nodes names the facets between them."""
    mesh, skipped = NumberedMesh(), Counter[str]()
    used_systems: set[int] = set()
    moved_systems: set[int] = set()
    with source.reporting("a universal file"):
        lines = source.lines(source.file)
        for _, _, text in lines:
            if text.strip() != "-1":
                raise ValueError("its datasets do not begin and end with -1")
            records = _records(lines)
            dataset = int(next(records, "").split()[0].rstrip("b"))
            if dataset in _NODES:
                for label, system, *_ in map(str.split, records):
                    mesh.add_node(int(label), list(map(fortran_float, _take(records, 3))))
                    used_systems.add(int(system))
            elif dataset in _ELEMENTS:
                for descriptor in _add_elements(mesh, records, _ELEMENTS[dataset]):
                    skipped[f"elements of type {descriptor}"] += 1
            elif dataset in _GROUPS:
                _add_groups(mesh, records, _GROUPS[dataset])
            elif dataset == _SYSTEMS:
                moved_systems |= _moved_systems(list(records))
            elif dataset in _OBSOLETE:
                raise InputError(f"Dataset {dataset} is not supported. Export datasets 2411 and 2412.")
            else:
                skipped[f"dataset {dataset}"] += 1
                for _ in records:
                    pass
        source.at = None
        contents = mesh.contents()
    contents.skipped = skipped
    if used_systems & moved_systems:
        contents.doubts.append(
            "Some nodes name a local coordinate system. As dataset 2411 prescribes, their coordinates are "
            "taken to be in the part's own system."
        )
    return contents


def _records(lines: Iterator[Line]) -> Iterator[str]:
    """Yield the lines of a dataset, up to the -1 in columns 5 and 6 that closes it."""
    for _, _, text in lines:
        if text.strip() == "-1" and len(text.rstrip()) <= 6:
            return
        yield text
    raise ValueError("its last dataset does not end with -1")


def _take(records: Iterator[str], count: int) -> list[str]:
    """Return the words of as many records as hold so many."""
    words: list[str] = []
    while len(words) < count and (record := next(records, None)):
        words += record.split()
    if len(words) != count:
        raise ValueError(f"a record has {len(words)} entries in place of {count}")
    return words


@functools.cache
def _cell_type(descriptor: int, count: int) -> CellType:
    for descriptors, shapes in _FAMILIES:
        if descriptor in descriptors and count in shapes:
            return CellType(shapes[count][0], count, shapes[count][1])
    raise InputError(
        f"Elements of type {descriptor} with {count} nodes are not supported. Export linear or parabolic "
        "plane or solid elements."
    )


def _add_elements(mesh: NumberedMesh, records: Iterator[str], width: int) -> Iterator[int]:
    """Add the elements, and yield the type of each that is skipped."""
    for words in map(str.split, records):
        label, descriptor, count = int(words[0]), int(words[1]), int(words[width - 1])
        kind = None if descriptor in _RIGID_SPRING_OR_MASS else _cell_type(descriptor, count)
        if descriptor in _BEAMS:
            next(records, None)  # Its orientation and cross sections.
        nodes = _take(records, count)
        if kind:
            mesh.add_cell(kind, [label, *map(int, nodes)])
        else:
            yield descriptor


def _add_groups(mesh: NumberedMesh, records: Iterator[str], width: int) -> None:
    for words in map(str.split, records):
        number, count = int(words[0]), int(words[-1])
        groups = frozenset[str | int]({number, next(records, "").strip() or number})
        kinds, labels = np.array(_take(records, count * width), int).reshape(-1, width).T[:2]
        for sets, kind in ((mesh.node_sets, _NODE_MEMBER), (mesh.cell_sets, _ELEMENT_MEMBER)):
            if kind in kinds:
                sets.append((groups, labels[kinds == kind]))


def _moved_systems(records: list[str]) -> set[int]:
    """Return the labels of the coordinate systems that are not the part's own Cartesian one."""
    moved = set()
    for start, record in enumerate(records):
        if re.fullmatch(r"\s*\d+\s+[012]\s+\d+\s*", record):
            label, kind, _ = map(int, record.split())
            matrix = [text.split() for text in records[start + 2 : start + 6]]
            if kind or [list(map(fortran_float, row)) for row in matrix] != np.eye(4, 3).tolist():
                moved.add(label)
    return moved

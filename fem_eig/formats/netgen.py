"""Netgen's .vol and .vol.gz: sections that each have a keyword, a count and one line for each entry."""

import functools
import gzip
import zlib

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents, damaged
from fem_eig.formats.elements import Element, vtk_element, vtk_order
from fem_eig.formats.source import Source, Words

# By dimension and number of nodes: the shape, and the order of the nodes after the corners.
_ELEMENTS = {
    **{(0, 1): ("point", ""), (1, 2): ("line", ""), (2, 3): ("tri", ""), (2, 4): ("quad", "")},
    **{(3, 4): ("tet", ""), (3, 5): ("pyr", ""), (3, 6): ("wedge", ""), (3, 8): ("hex", "")},
    (2, 6): ("tri", "12 02 01"),
    (2, 8): ("quad", "01 23 03 12"),
    (3, 10): ("tet", "01 02 03 12 13 23"),
    (3, 13): ("pyr", "01 23 03 12 04 14 24 34"),
    (3, 15): ("wedge", "01 02 12 03 14 25 34 35 45"),
    (3, 20): ("hex", "01 23 03 12 45 67 47 56 04 15 26 37"),
}
_NAMES = {"materials": 0, "bcnames": 1}
"""With the codimension of what they name."""
_NAMED_TABLES = ("edgedescriptors", "cd2names", "cd3names")
"""Sections that are skipped by their counts, since the names in them could pass for keywords."""


def read_netgen(source: Source) -> Contents:
    """Read a mesh, whose materials and boundary conditions are the groups, by number and by name."""
    data = source.file.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise damaged("a Netgen mesh", error) from None
    words, contents, space = Words(source, data=data, comment=r"^\s*#.*"), Contents(), 3
    cells: dict[tuple[int, int, int], list[list[int]]] = {}
    names: dict[tuple[int, int], str] = {}
    with source.reporting("a Netgen mesh"):
        while (keyword := words.take(1)[0]) != "endmesh":
            if keyword == "dimension":
                space = words.integer()
            elif keyword == "points":
                contents.points = words.table(words.integer(), 3, float)
            elif keyword in _NAMES:
                for row in words.take_rows(words.integer()):
                    names[space - _NAMES[keyword], int(row[0])] = " ".join(row[1:])
            elif keyword.startswith(("volumeelements", "surfaceelements", "edgesegments", "pointelements")):
                for row in words.take_rows(words.integer()):
                    dim, number, nodes = _parse_element(keyword, row)
                    _element(dim, len(nodes))
                    cells.setdefault((dim, len(nodes), number), []).append(nodes)
            elif keyword == "curvedelements":
                raise InputError(
                    "Netgen's own curving is not supported. Save it before Curve(), or after SecondOrder()."
                )
            elif keyword.isidentifier() and keyword not in ("mesh3d", "geomtype"):
                contents.skipped[keyword] += 1
                for _ in words.take_rows(words.integer()) if keyword in _NAMED_TABLES else ():
                    pass
    for (dim, count, number), rows in cells.items():
        element, columns = _element(dim, count)
        # Netgen calls whatever has no name "default", which in a problem means all that is not named.
        name = names.get((dim, number), "default")
        groups = frozenset[str | int]({number, number if name in ("", "default") else name})
        contents.blocks.append(Block(element, np.array(rows)[:, columns] - 1, groups))
    return contents


def _parse_element(section: str, row: list[str]) -> tuple[int, int, list[int]]:
    """Return an element's dimension, its material or boundary number, and its nodes."""
    if section == "pointelements":
        return 0, int(row[1]), [int(row[0])]
    if section == "edgesegmentsgi3":
        return 1, int(row[6]) + 1, [int(row[0]), int(row[1])]
    if section.startswith("edgesegments"):
        return 1, int(row[0]), [int(row[2]), int(row[3])]
    dim, number, start = (3, int(row[0]), 2) if section == "volumeelements" else (2, int(row[1]), 5)
    return dim, number, [int(row[start + i]) for i in range(int(row[start - 1]) or 3)]


@functools.cache
def _element(dim: int, count: int) -> tuple[Element, list[int]]:
    if (dim, count) not in _ELEMENTS:
        raise InputError(f"Elements of {count} nodes in {dim}-D are not supported. Save it at first order.")
    element = vtk_element(_ELEMENTS[dim, count][0], count)
    return element, vtk_order(element, _ELEMENTS[dim, count][1])

"""MFEM's conforming meshes (.mesh, "MFEM mesh v1.x"), straight or curved by continuous nodes."""

import functools
import itertools
import re

import basix
import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents
from fem_eig.formats.elements import Element, vtk_element
from fem_eig.formats.source import Source, Words
from fem_eig.geometry.curving import MAX_GEOMETRY_DEGREE
from fem_eig.runtime.parallel import Array

# By MFEM's number for the geometry: the shape, and its edges and faces in MFEM's order.
_GEOMETRIES = [
    ("point", 1, "", ""),
    ("line", 2, "", ""),
    ("tri", 3, "01 12 20", ""),
    ("quad", 4, "01 12 23 30", ""),
    ("tet", 4, "01 02 03 12 13 23", "123 032 013 021"),
    ("hex", 8, "01 12 32 03 45 56 76 47 04 15 26 37", "3210 0154 1265 2376 3047 4567"),
    ("wedge", 6, "01 12 20 34 45 53 03 14 25", "021 345 0143 1254 2035"),
    ("pyr", 5, "", ""),
]
_OLD_COLLECTIONS = {"Linear": 1, "Quadratic": 2, "Cubic": 3}

type Cell = tuple[int, int, list[int]]
"""The attribute, the geometry and the vertices."""


def read_mfem(source: Source) -> Contents:
    """Read a mesh, whose attributes and named sets of attributes are the groups."""
    words, contents = Words(source), Contents()
    with source.reporting("an MFEM mesh"):
        if not re.fullmatch(r"MFEM mesh v1\.[0-3]", " ".join(next(words.take_rows(1)))):
            raise InputError(
                "NURBS, non-conforming and inline meshes are not supported. Save it as a VTK file."
            )
        cells: dict[str, list[Cell]] = {"elements": [], "boundary": []}
        names: dict[tuple[str, int], set[str]] = {}
        while (keyword := words.take(1)[0]) != "vertices":
            if keyword == "dimension":
                words.integer()
            elif keyword in cells:
                for _ in range(words.integer()):
                    attribute, geometry = map(int, words.take(2))
                    vertices = list(map(int, words.take(_GEOMETRIES[geometry][1])))
                    cells[keyword].append((attribute, geometry, vertices))
            else:
                section = {"attribute_sets": "elements", "bdr_attribute_sets": "boundary"}[keyword]
                for _ in range(words.integer()):
                    name = words.take(1)[0]
                    while name.count('"') == 1:
                        name += " " + words.take(1)[0]
                    for attribute in map(int, words.take(words.integer())):
                        names.setdefault((section, attribute), set()).add(name.strip('"'))
        count, elements = words.integer(), dict[int, Element]()
        if (keyword := words.take(1)[0]) == "nodes":
            x, elements = _read_nodes(words, count, cells["elements"])
        else:
            x = words.table(count, int(keyword), float)
        contents.points = np.pad(x, [(0, 0), (0, 3 - x.shape[1])])
        contents.doubts += source.doubts(source.at)
        if next(iter(words), "mfem_mesh_end") != "mfem_mesh_end":
            raise ValueError("it is one rank's part of a mesh, or has more entries than it declares")
    for section, own in cells.items():
        for (attribute, geometry), alike in itertools.groupby(sorted(own), lambda cell: cell[:2]):
            element = vtk_element(*_GEOMETRIES[geometry][:2])
            element = elements.get(geometry, element) if section == "elements" else element
            groups = frozenset[str | int]({attribute, *names.get((section, attribute), ())})
            contents.blocks.append(Block(element, np.array([cell[2] for cell in alike]), groups))
    return contents


def _read_nodes(words: Words, count: int, cells: list[Cell]) -> tuple[Array, dict[int, Element]]:
    """Read the coordinates as a finite element function, and append each cell's nodes to its vertices.

    The nodes are numbered by vertex, then by edge, face and cell. Edges and faces are numbered as the cells
    first mention them. An edge runs from its lower vertex, and a face as its first cell lists it.

    Returns:
        The nodes (node, space dimension), and the element of each geometry.
    """
    _, _, name, _, dim, _, ordering = words.take(7)
    match = re.fullmatch(r"H1_\dD_P(\d+)", name)
    order = int(match[1]) if match else _OLD_COLLECTIONS.get(name, 0)
    is_odd = any(geometry == 7 or (name == "Cubic" and geometry > 3) for _, geometry, _ in cells)
    if not 0 < order <= MAX_GEOMETRY_DEGREE or (is_odd and order > 1):
        raise InputError(
            f"Nodes in {name} are not supported on these cells. Save them as H1, of order at most "
            f"{MAX_GEOMETRY_DEGREE}. For a periodic mesh, save one with two sides and make those periodic."
        )
    lattice = basix.LatticeType.gll if match else basix.LatticeType.equispaced
    t = tuple(np.sort(basix.create_lattice(basix.CellType.interval, order, lattice, True)[:, 0]))
    entities: list[list[tuple[int, ...]]] = [[] for _ in cells]
    for column in (2, 3, None):
        known: dict[frozenset[int], tuple[int, list[int]]] = {}
        for (_, geometry, nodes), own in zip(cells, entities):
            corners = nodes[: _GEOMETRIES[geometry][1]]
            listed = _GEOMETRIES[geometry][column].split() if column else [range(len(corners))]  # type: ignore[union-attr]
            for entity in listed:
                vertices = [corners[int(corner)] for corner in entity]
                size = len(_inner_weights(len(vertices), not column and geometry > 3, t))
                if (key := frozenset(vertices)) not in known:
                    known[key] = count, sorted(vertices) if column == 2 else vertices
                    count += size
                nodes += range(known[key][0], known[key][0] + size)
                own.append(tuple(map(corners.index, known[key][1])))
    elements = {}
    for (_, geometry, nodes), own in zip(cells, entities):
        columns, element = _layout(geometry, tuple(own), t)
        nodes[:] = [nodes[column] for column in columns]
        elements[geometry] = element
    by_node = ordering == "1"
    x = words.table(*((count, int(dim)) if by_node else (int(dim), count)), float)
    return x if by_node else x.T, elements


@functools.cache
def _inner_weights(corners: int, is_solid: bool, t: tuple[float, ...]) -> Array:
    """Return (node, corner): the nodes inside an edge, face or cell, from the points t of an interval."""
    p = len(t) - 1
    if corners == 6:
        return np.reshape(
            [np.outer([1 - z, z], w) for z in t[1:p] for w in _inner_weights(3, False, t)], (-1, 6)
        )
    is_simplex = corners < 4 or (corners == 4 and is_solid)
    dim = corners - 1 if is_simplex else corners.bit_length() - 1
    indices = np.array([each[::-1] for each in itertools.product(range(1, p), repeat=dim)], int).reshape(
        -1, dim
    )
    if not is_simplex:
        return vtk_element("quad" if dim == 2 else "hex", corners).basis(np.take(t, indices))
    indices = indices[indices.sum(axis=1) < p]
    weights = np.take(t, np.column_stack([p - indices.sum(axis=1), indices]))
    return weights / weights.sum(axis=1, keepdims=True)


@functools.lru_cache(maxsize=4096)
def _layout(
    geometry: int, entities: tuple[tuple[int, ...], ...], t: tuple[float, ...]
) -> tuple[Array, Element]:
    """Return the permutation that sorts a cell's nodes by position, and the element with its nodes so."""
    straight = vtk_element(*_GEOMETRIES[geometry][:2])
    corners = straight.layout
    inner = [
        _inner_weights(len(each), geometry > 3 and len(each) == len(corners), t) @ corners[list(each)]
        for each in entities
    ]
    X = np.concatenate([corners, *inner])
    columns = np.append(np.arange(len(corners)), len(corners) + np.lexsort(X[len(corners) :].round(8).T))
    return columns, Element(straight.shape, len(t) - 1, X[columns])

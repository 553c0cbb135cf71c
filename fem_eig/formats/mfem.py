"""MFEM's .mesh files: conforming (straight or curved), non-conforming, inline and NURBS."""

import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import basix
import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents
from fem_eig.formats.elements import Element, vtk_element
from fem_eig.formats.lattices import LatticeNumbers, lattice_cells, tensor_element
from fem_eig.formats.nurbs import Knots, Patch, Patches, as_patches, axis_knots, degree_of, mesh_patches
from fem_eig.formats.source import MAX_GENERATED, Source, Words
from fem_eig.formats.splitting import split_cells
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
_INLINE_DIMS = {"segment": 1, "tri": 2, "quad": 2, "tet": 3, "hex": 3, "wedge": 3, "pyramid": 3}
_INLINE_SIDES = {1: (1, 2), 2: (4, 2, 1, 3), 3: (5, 3, 2, 4, 1, 6)}
"""The attributes of xmin, xmax, ymin, ..."""
_KNOT_ROUNDING = 1e-5
"""Files may hold as few as six digits."""

type Cell = tuple[int, int, list[int]]
"""The attribute, the geometry and the vertices."""


def read_mfem(source: Source) -> Contents:
    """Read a mesh, whose attributes and named sets of attributes are the groups."""
    words = Words(source)
    with source.reporting("an MFEM mesh"):
        header = re.fullmatch(r"MFEM (|NC|NURBS|INLINE) ?mesh v1\.[0-3]", " ".join(next(words.take_rows(1))))
        if not header:
            raise InputError("This kind of MFEM mesh is not supported. Save it as a VTK file.")
        readers = {"": _read_conforming, "NC": _read_roots, "NURBS": _read_nurbs, "INLINE": _read_inline}
        found, doubts = readers[header[1]](words), source.doubts(source.at)
        if next(iter(words), "mfem_mesh_end") != "mfem_mesh_end":
            raise ValueError("it is one rank's part of a mesh, or has more entries than it declares")
        source.at = None
        contents = found if isinstance(found, Contents) else mesh_patches(*found)
    contents.doubts += doubts
    return contents


def _count(words: Words, keyword: str) -> int:
    """Return the number after a keyword that must come next."""
    if (found := words.take(1)[0]) != keyword:
        raise ValueError(f"it has {found} in place of {keyword}")
    return words.integer()


def _read_cells(words: Words, count: int) -> list[Cell]:
    rows = (map(int, words.take(2)) for _ in range(count))
    return [(number, kind, list(map(int, words.take(_GEOMETRIES[kind][1])))) for number, kind in rows]


def _straight(geometry: int) -> Element:
    return vtk_element(*_GEOMETRIES[geometry][:2])


def _blocks(cells: list[Cell], names: dict[int, set[str]], elements: dict[int, Element]) -> list[Block]:
    """Gather cells by attribute and geometry. `elements` has those of the geometries that are curved."""
    return [
        Block(
            elements.get(geometry, _straight(geometry)),
            np.array([cell[2] for cell in alike]),
            frozenset({attribute, *names.get(attribute, ())}),
        )
        for (attribute, geometry), alike in itertools.groupby(sorted(cells), lambda cell: cell[:2])
    ]


def _in_space(x: Array) -> Array:
    return np.pad(x, [(0, 0), (0, 3 - x.shape[1])])


def _read_conforming(words: Words) -> Contents | Patches:
    cells: dict[str, list[Cell]] = {"elements": [], "boundary": []}
    names: dict[str, dict[int, set[str]]] = {"attribute_sets": {}, "bdr_attribute_sets": {}}
    while (keyword := words.take(1)[0]) != "vertices":
        if keyword == "dimension":
            words.integer()
        elif keyword in cells:
            cells[keyword] = _read_cells(words, words.integer())
        else:
            sets = names[keyword]
            for _ in range(words.integer()):
                name = words.take(1)[0]
                while name.count('"') == 1:
                    name += " " + words.take(1)[0]
                for attribute in map(int, words.take(words.integer())):
                    sets.setdefault(attribute, set()).add(name.strip('"'))
    count, elements = words.integer(), dict[int, Element]()
    if (keyword := words.take(1)[0]) == "nodes":
        x, elements = _read_nodes(words, count, cells["elements"])
    else:
        x = words.table(count, int(keyword), float)
    bodies = _blocks(cells["elements"], names["attribute_sets"], elements)
    contents = Contents(_in_space(x), bodies + _blocks(cells["boundary"], names["bdr_attribute_sets"], {}))
    if set(elements) == {{2: 3, 3: 5}.get(x.shape[1])} and not all(_splits_well(b, x) for b in bodies):
        return as_patches(contents, x.shape[1])
    return contents


def _splits_well(block: Block, points: Array) -> bool:
    """Tell whether curved quadrilaterals or hexahedra can be cut into simplices as they are."""
    try:
        split_cells(block, points[block.nodes])
    except InputError:
        return False
    return (block.element.dim - 1) * block.element.order <= MAX_GEOMETRY_DEGREE


def _read_inline(words: Words) -> Contents:
    """Make the box (0, sx) x (0, sy) x (0, sz) of nx x ny x nz cells, whatever `type` cuts them into."""
    values = dict(re.findall(r"(\w+) ?= ?([^\s;]+)", " ".join(words)))
    axes = "xyz"[: (dim := _INLINE_DIMS[values["type"]])]
    counts = [int(values[f"n{axis}"]) for axis in axes]
    if min(counts) < 1 or math.prod(counts) > MAX_GENERATED:
        raise InputError(f"An inline mesh may have from 1 to {MAX_GENERATED:,} cells. Change nx, ny or nz.")
    lines = [np.linspace(0, float(values[f"s{axis}"]), n + 1) for axis, n in zip(axes, counts)]
    x = np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1)
    numbers = np.arange(x.size // dim).reshape(x.shape[:-1])
    blocks = [Block(tensor_element(dim), lattice_cells(numbers), frozenset({1}))]
    for side, attribute in enumerate(_INLINE_SIDES[dim]):
        cells = lattice_cells(np.moveaxis(numbers, -1 - side // 2, 0)[-(side % 2), ...])
        blocks.append(Block(tensor_element(dim - 1), cells, frozenset({attribute})))
    return Contents(_in_space(x.reshape(-1, dim)), blocks)


def _read_roots(words: Words) -> Contents:
    """Read the elements that a non-conforming mesh was refined from, if they have the same attributes."""
    _count(words, "dimension")
    leaves: dict[int, Cell] = {}
    children: dict[int, list[int]] = {}
    parents: dict[int, list[int]] = {}
    ranks, boundary = set(), []
    while (keyword := words.take(1)[0]) != "coordinates":
        if keyword == "nodes":
            raise InputError("Curved non-conforming meshes are not supported. Save it before refining it.")
        count = words.integer()
        if keyword == "elements":
            for number, row in enumerate(words.take_rows(count)):
                rank, attribute, geometry, *rest = map(int, row)
                if geometry >= 0 and rest[0]:
                    children[number] = rest[1:]
                elif geometry >= 0:
                    leaves[number] = attribute, geometry, rest[1:]
                    ranks.add(rank)
        elif keyword == "boundary":
            boundary = _read_cells(words, count)
        elif keyword == "vertex_parents":
            parents = {int(row[0]): [int(row[1]), int(row[2])] for row in words.take_rows(count)}
        elif keyword == "root_state":
            words.take(count)
        elif keyword not in ("rank", "sfc_version"):
            raise ValueError(f"its section {keyword} is unknown")
    x = words.table(words.integer(), words.integer(), float)
    if len(ranks) > 1:
        raise ValueError("it is one rank's part of a mesh")
    below = [child for each in children.values() for child in each]
    if len(set(below)) < len(below):
        raise ValueError("an element has two parents")

    @functools.cache
    def ancestors(vertices: frozenset[int]) -> frozenset[int]:
        """Return the vertices of the root's edge, face or inside on which these lie."""
        found = list(vertices)
        for vertex in found:
            found += set(parents.get(vertex, ())).difference(found)
        return frozenset(found).difference(filter(parents.__contains__, found))

    def merged(parts: list[Cell]) -> Cell:
        """Return the root of some leaves. Each corner has the same place in its leaf as in the root."""
        corners = [{v for v in each if v not in parents} for each in zip(*(part[2] for part in parts))]
        if len({part[:2] for part in parts}) != 1 or any(len(each) != 1 for each in corners):
            raise unsuited
        return *parts[0][:2], [each.pop() for each in corners]

    def sides(cells: Iterable[Cell]) -> Iterator[list[int]]:
        return ([nodes[i] for i in side] for _, kind, nodes in cells for side in _straight(kind).sides)

    unsuited = InputError(
        "The elements that it was refined from do not conform, or its attributes change within them or their "
        "sides. Save a conforming mesh."
    )
    roots = []
    for root in sorted((leaves.keys() | children.keys()) - set(below)):
        family = [root]
        for member in family:
            family += children.get(member, ())
        roots.append(merged([leaves[member] for member in family if member not in children]))
    given = {frozenset(nodes): (attribute, kind) for attribute, kind, nodes in boundary}
    marked = {ancestors(side): label for side, label in given.items()}
    outline = {frozenset(side): side for side in sides(roots)}
    if marked.keys() - outline.keys() or any(
        given.get(side) != marked.get(ancestors(side)) for side in map(frozenset, sides(leaves.values()))
    ):
        raise unsuited
    cells = roots + [(*label, outline[side]) for side, label in marked.items()]
    return Contents(_in_space(x), _blocks(cells, {}, {}), skipped=+Counter(refinements=len(children)))


def _read_nurbs(words: Words) -> Patches:
    """Read patches that each list their knots and control points, or that share one list of each."""
    dim = _count(words, "dimension")
    cells, boundary = (_read_cells(words, _count(words, keyword)) for keyword in ("elements", "boundary"))
    edges = words.table(_count(words, "edges"), 3).tolist()
    numbers, knots, listed = LatticeNumbers(), dict[tuple[int, int], Array](), []
    count = _count(words, "vertices")
    if not cells or {len(cell[2]) for cell in cells} != {2**dim} or count > len(cells) * 2**dim:
        raise ValueError("its patches do not match its dimension or its number of vertices")

    def control_numbers(vertices: list[int]) -> Array:
        return numbers.of(vertices, [len(t) - degree_of(t) - 1 for t in axis_knots(vertices, knots)])

    if (keyword := words.take(1)[0]) == "patches":
        for _, _, vertices in cells:
            own = [_read_knots(words) for _ in range(_count(words, "knotvectors"))]
            _share_knots(knots, vertices, own)
            width, form = _count(words, "dimension") + 1, words.take(1)[0]
            rows = control_numbers(vertices).ravel()
            listed.append((rows, points := words.table(len(rows), width, float)))
            if form not in ("controlpoints", "controlpoints_homogeneous"):
                points[:, :-1] *= points[:, -1:]
        control = np.zeros((len(numbers), width))
        for rows, points in listed:
            control[rows] = points
    else:
        vectors = [_read_knots(words) for _ in range(words.integer())]
        axes = {frozenset({nodes[0], nodes[end]}) for _, _, nodes in cells for end in (1, 3, 4)[:dim]}
        for vector, *ends in edges:
            _share_knots(knots, ends, [t := vectors[vector]])
            # MFEM then turns the knots round in the patch, but not in its boundary elements.
            is_axis = ends[0] > ends[1] and frozenset(ends) in axes
            if is_axis and degree_of(t) > 1 and np.abs(t + t[::-1] - 1).max() > _KNOT_ROUNDING:
                raise InputError(
                    f"Its edge from vertex {ends[0]} down to {ends[1]} has asymmetric knots, whose "
                    "direction is ambiguous. Save it with its patches listed one by one."
                )
        # The order is that of `_read_nodes`, but for the edges, which the file lists.
        faces = [
            [nodes[int(i)] for i in face] for _, kind, nodes in cells for face in _GEOMETRIES[kind][3].split()
        ]
        entities = [[vertex] for vertex in range(count)] + [sorted(ends) for _, *ends in edges] + faces
        for vertices in entities + [cell[2] for cell in cells]:
            control_numbers(vertices)
        for _, _, vertices in cells:
            _share_knots(knots, vertices, axis_knots(vertices, knots))
        # What comes before the weights says how to refine.
        while (keyword := words.take(1)[0]) not in ("weights", "unitweights", "autoweights"):
            if keyword in ("mesh_elements", "periodic"):
                raise InputError(
                    f"Its section {keyword} is not supported. Save the whole mesh, with all its sides."
                )
        weights = words.table(len(numbers), 1, float) if keyword == "weights" else np.ones((len(numbers), 1))
        _, _, _, _, space, _, ordering = words.take(7)
        control = np.hstack([_read_vectors(words, len(numbers), int(space), ordering) * weights, weights])
    if not (np.isfinite(control).all() and (control[:, -1] > 0).all()):
        raise ValueError("its control points must be finite, and their weights positive")
    patches = [
        Patch(nodes, frozenset({number}), control[control_numbers(nodes)]) for number, _, nodes in cells
    ]
    return patches, [Patch(nodes, frozenset({number})) for number, _, nodes in boundary], knots


def _read_knots(words: Words) -> Array:
    """Read a degree, a number of control points and the knots, and scale those to run from 0 to 1."""
    degree, count = words.integer(), words.integer()
    t = words.table(count + degree + 1, 1, float)[:, 0]
    repeats = np.unique(t, return_counts=True)[1].tolist()
    is_open = len(repeats) > 1 and repeats[0] == repeats[-1] == degree + 1 > max([1, *repeats[1:-1]])
    if not (is_open and degree <= MAX_GEOMETRY_DEGREE and (np.diff(t) >= 0).all()):
        raise InputError(
            f"Only continuous splines of degree up to {MAX_GEOMETRY_DEGREE} are supported, with rising knots "
            "whose ends occur degree + 1 times."
        )
    return (t - t[0]) / (t[-1] - t[0])


def _share_knots(knots: Knots, vertices: list[int], own: list[Array]) -> None:
    """Give the knots along a patch's axes to its edges, on which its neighbours must agree."""
    corners = tensor_element(len(own)).layout
    for (a, start), (b, end) in itertools.permutations(zip(vertices, corners, strict=True), 2):
        if np.abs(end - start).sum() == 1:
            t = own[np.abs(end - start).argmax()]
            t = t if (end - start).sum() > 0 else 1 - t[::-1]
            if len(knots.setdefault((a, b), t)) != len(t) or np.abs(knots[a, b] - t).max() > _KNOT_ROUNDING:
                raise InputError(f"The knots from vertex {a} to {b} differ between patches. Make them agree.")


def _read_vectors(words: Words, count: int, dim: int, ordering: str) -> Array:
    """Read the values (node, dim) of a finite element function, listed by node or by component."""
    return words.table(count, dim, float) if ordering == "1" else words.table(dim, count, float).T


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
    return _read_vectors(words, count, int(dim), ordering), elements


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
    straight = _straight(geometry)
    corners = straight.layout
    inner = [
        _inner_weights(len(each), geometry > 3 and len(each) == len(corners), t) @ corners[list(each)]
        for each in entities
    ]
    X = np.concatenate([corners, *inner])
    columns = np.append(np.arange(len(corners)), len(corners) + np.lexsort(X[len(corners) :].round(8).T))
    return columns, Element(straight.shape, len(t) - 1, X[columns])

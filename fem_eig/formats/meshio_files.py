"""Meshes that meshio reads."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents, Membership, damaged
from fem_eig.formats.elements import vtk_element
from fem_eig.formats.tags import are_tags, choose_tags
from fem_eig.formats.text import cleaned, scratch_copy
from fem_eig.formats.worker import WorkerError, parser

MESHIO_FORMATS = {
    ".avs": "avsucd",
    ".bdf": "nastran",
    ".med": "med",
    ".mesh": "medit",
    ".meshb": "medit",
    ".nas": "nastran",
    ".obj": "obj",
    ".off": "off",
    ".ply": "ply",
    ".stl": "stl",
    ".su2": "su2",
    ".vol": "netgen",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".xml": "dolfin-xml",
}

# What a whole text file has, where meshio would read part of one without complaint, or never stop.
_END_MARKS = {
    ".stl": rb"endsolid",
    ".mesh": rb"End\b",
    ".bdf": rb"ENDDATA",
    ".nas": rb"ENDDATA",
    ".vol": rb"endmesh",
}
_CELL_COUNTS = {".su2": rb"NELEM=\s*(\d+)", ".ply": rb"element face (\d+)"}


def read_with_meshio(file: Path) -> Contents:
    """The cells, with groups from the file's integer cell data."""
    suffix = file.suffix.lower()
    kind = f"a {suffix} mesh"
    data = _prepared(file.read_bytes(), suffix, kind)
    with scratch_copy(data, suffix) as copy, parser() as worker:
        worker.call("meshio.__version__.strip")
        worker.allow_for(data)
        try:
            mesh = worker.call("__main__.parse", str(copy), MESHIO_FORMATS[suffix])
        except WorkerError as error:
            raise damaged(kind, error) from None
    try:
        contents = _contents(mesh)
    except InputError:
        raise
    except (ValueError, IndexError, TypeError) as error:
        raise damaged(kind, error) from None
    declared = re.search(_CELL_COUNTS[suffix], data) if suffix in _CELL_COUNTS else None
    if declared and sum(len(block.nodes) for block in contents.blocks) < int(declared[1]):
        raise damaged(kind, "it has fewer cells than its header says")
    if suffix == ".obj":
        contents.doubt_unused_points()
    return contents


def _prepared(data: bytes, suffix: str, kind: str) -> bytes:
    head = data[:500].lower()
    if suffix in (".med", ".meshb") or (suffix in (".vtk", ".vtu", ".ply") and b"binary" in head):
        return data
    if suffix not in (".vtu", ".xml"):
        data = cleaned(data)
    if suffix in _END_MARKS and b"\0" not in data and not re.search(rb"(?i)\s" + _END_MARKS[suffix], data):
        raise damaged(kind, "its end mark is missing")
    if MESHIO_FORMATS[suffix] == "nastran" and b"BEGIN BULK" not in data:
        return b"BEGIN BULK\n" + data
    return data


def _contents(mesh: Any) -> Contents:
    if not mesh.cells:
        return Contents()
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise InputError("Its nodes are in local coordinate systems. Export them in the basic system.")
    points = np.asarray(mesh.points, float)[:, :3]
    contents = Contents(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
    integers = [name for name, arrays in mesh.cell_data.items() if all(map(are_tags, arrays))]
    tags = choose_tags(integers, contents.doubts)
    for number, cells in enumerate(mesh.cells):
        if len(cells.data) == 0:
            continue
        nodes = np.asarray(cells.data, np.int64)
        element = vtk_element(cells.type, nodes.shape[1])
        if tags is None:
            contents.blocks.append(Block(element, nodes))
        else:
            contents.add_tagged(element, nodes, mesh.cell_data[tags][number].reshape(len(nodes)))
    contents.blocks = [replace(block, groups=block.groups | _names(mesh, block)) for block in contents.blocks]
    return contents


def _names(mesh: Any, block: Block) -> Membership:
    """Netgen, and files converted from gmsh's, name a (number, dimension); MED names its families."""
    names = [
        name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and value[0] in block.groups and value[1] == block.element.dim
    ]
    for tag in block.groups:
        names += getattr(mesh, "cell_tags", {}).get(tag, [])
    return frozenset(names)

"""The formats that meshio reads, in a worker. What it returns is checked against the file's own counts."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents, Membership, damaged
from fem_eig.formats.elements import vtk_element
from fem_eig.formats.polygons import polygon_blocks
from fem_eig.formats.tags import are_tags, choose_tags
from fem_eig.formats.text import cleaned, scratch_copy
from fem_eig.formats.worker import WorkerError, parser

MESHIO_FORMATS = {
    ".avs": "avsucd",
    ".med": "med",
    ".meshb": "medit",
    ".su2": "su2",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".xml": "dolfin-xml",
}

# meshio drops cells of types that it does not know, and all pieces of a .vtu but the last, without an error.
_CELL_COUNTS = {
    ".su2": rb"NELEM=\s*(\d+)",
    ".vtk": rb"(?i)\nCELL_TYPES\s+(\d+)",
    ".vtu": rb"""<Piece\b[^>]*NumberOfCells\s*=\s*["']\s*(\d+)""",
}
_HIDDEN = 32
"""The bit of vtkGhostType for a cell that is no part of the model."""


def read_with_meshio(file: Path) -> Contents:
    """Read the cells, with groups from the file's integer cell data."""
    suffix = file.suffix.lower()
    kind = f"a {suffix} mesh"
    data = _prepared(file.read_bytes(), suffix)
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
    declared = sum(map(int, re.findall(_CELL_COUNTS[suffix], data))) if suffix in _CELL_COUNTS else 0
    if sum(map(len, mesh.cells)) < declared:
        raise damaged(
            kind, f"of its {declared} cells some are missing, of unknown types or in further pieces"
        )
    if suffix == ".vtk" and not mesh.cell_data and re.search(rb"(?i)\nCELL_DATA\s+\d+\s+[a-z]", data):
        contents.doubts.append(
            "Its cell data cannot be read, as when it has polygons. For groups, save it as .vtu."
        )
    return contents


def _prepared(data: bytes, suffix: str) -> bytes:
    if suffix == ".vtu":
        if 0 in data[:4]:  # UTF-16, in which no raw data can follow.
            data = re.sub(rb"<\?xml.*?>", b"", cleaned(data), count=1)
        # meshio refuses versions 2.x, which differ only in polyhedra and in hexahedra above second order.
        return re.sub(rb"""(<VTKFile\b[^>]*\sversion\s*=\s*["'])2\.\d+""", rb"\g<1>1.0", data, count=1)
    is_binary = suffix in (".med", ".meshb") or (suffix == ".vtk" and b"binary" in data[:500].lower())
    return data if is_binary or suffix == ".xml" else cleaned(data)


def _contents(mesh: Any) -> Contents:
    if not mesh.cells:
        return Contents()
    points = np.asarray(mesh.points, float)[:, :3]
    contents = Contents(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
    integers = [name for name, arrays in mesh.cell_data.items() if all(map(are_tags, arrays))]
    tags, ghosts = choose_tags(integers, contents.doubts), mesh.cell_data.get("vtkGhostType")
    for number, cells in enumerate(mesh.cells):
        shown = ghosts[number].ravel() & _HIDDEN == 0 if ghosts else np.ones(len(cells.data), bool)
        if not shown.any():
            continue
        nodes, kind, rows = np.asarray(cells.data, np.int64)[shown], cells.type, np.flatnonzero(shown)
        if kind.startswith("polygon") and nodes.shape[1] > 4:
            pieces = [polygon_blocks(contents.points, [polygon])[0].nodes for polygon in nodes.tolist()]
            nodes, kind, rows = np.concatenate(pieces), "tri", rows.repeat(list(map(len, pieces)))
        element = vtk_element(kind, nodes.shape[1])
        if tags is None:
            contents.blocks.append(Block(element, nodes))
        else:
            contents.add_tagged(element, nodes, mesh.cell_data[tags][number].reshape(len(shown))[rows])
    contents.blocks = [replace(block, groups=block.groups | _names(mesh, block)) for block in contents.blocks]
    return contents


def _names(mesh: Any, block: Block) -> Membership:
    """Return a block's names. Files made from gmsh's name a (number, dimension), and MED its families."""
    names = [
        name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and value[0] in block.groups and value[1] == block.element.dim
    ]
    for tag in block.groups:
        names += getattr(mesh, "cell_tags", {}).get(tag, [])
    return frozenset(names)

"""STL, text or binary: triangles that each list their own three corners."""

from array import array

import numpy as np

from fem_eig.formats.contents import Block, Contents
from fem_eig.formats.elements import vtk_element
from fem_eig.formats.solid import weld
from fem_eig.formats.source import Source, fortran_float
from fem_eig.runtime.parallel import Array

_HEADER = 84
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(source: Source) -> Contents:
    """Read the triangles, and join them at their corners. Several named solids are groups."""
    data = source.file.read_bytes()
    # Binary files may begin with "solid" too, so only the length tells them apart.
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    if count and 0 <= len(data) - _HEADER - count * _RECORD.itemsize < _RECORD.itemsize:
        solids = [("", np.frombuffer(data, _RECORD, count, _HEADER)["corners"].reshape(-1, 3).astype(float))]
    else:
        with source.reporting("an STL file"):
            solids = _parse_text(source, data)
    points, numbers = weld(np.concatenate([corners for _, corners in solids]))
    contents = Contents(points)
    for (name, _), own in zip(solids, np.split(numbers, np.cumsum([len(x) for _, x in solids]))):
        groups = frozenset[str | int]({name} if name and len(solids) > 1 else ())
        contents.blocks.append(Block(vtk_element("tri", 3), own.reshape(-1, 3), groups))
    return contents


def _parse_text(source: Source, data: bytes) -> list[tuple[str, Array]]:
    solids, name, corners, keyword = [], "", array("d"), ""
    for _, _, text in source.lines(source.file, data):
        keyword, *rest = text.split()
        keyword = keyword.lower()
        if keyword == "vertex":
            x, y, z = map(fortran_float, rest)
            corners.extend((x, y, z))
        elif keyword == "solid":
            name = " ".join(rest)
        elif keyword == "endsolid" or (keyword, text.lower().split()[1:2]) == ("end", ["solid"]):
            solids.append((name, np.reshape(corners, (-1, 3))))
            corners, keyword = array("d"), "endsolid"
        elif keyword not in ("facet", "outer", "endloop", "endfacet", "color") or len(corners) % 9:
            raise ValueError("it is neither text in triangles nor as long as its binary header says")
    if keyword != "endsolid":
        raise ValueError("endsolid is missing")
    return solids

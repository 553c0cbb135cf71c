"""Wavefront OBJ: vertices, and the polygons between them."""

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Contents, Membership, spare_node_doubts
from fem_eig.formats.polygons import polygon_blocks
from fem_eig.formats.source import Source, Words


def read_obj(source: Source) -> Contents:
    """Read the faces, whose groups (`g`) are kept."""
    # A name may have a # in it.
    contents, points, rows = Contents(), [], Words(source, comment=r"(?:^|\s)#.*").rows
    faces: dict[Membership, list[list[int]]] = {}
    groups: Membership = frozenset()
    with source.reporting("an OBJ file"):
        for keyword, *rest in rows:
            while rest[-1:] == ["\\"]:
                rest[-1:] = next(rows, [])
            if keyword == "v":
                points.append([float(rest[0]), float(rest[1]), float(rest[2])])
            elif keyword in ("f", "fo"):
                # A corner is vertex/texture/normal. Vertices count from 1, or backwards from -1.
                numbers = [int(corner.partition("/")[0]) for corner in rest]
                faces.setdefault(groups, []).append([n + len(points) if n < 0 else n - 1 for n in numbers])
            elif keyword == "g":
                groups = frozenset(rest) - {"default"}
            elif keyword in ("surf", "call"):
                raise InputError(f"The statement {keyword} is not supported. Export polygons, in one file.")
            else:
                contents.skipped[keyword] += 1
        contents.points, contents.doubts = np.reshape(points, (-1, 3)), source.doubts(source.at)
        source.at = None
        for groups, polygons in faces.items():
            contents.blocks += polygon_blocks(contents.points, polygons, groups)
    used = {number for polygons in faces.values() for polygon in polygons for number in polygon}
    contents.doubts += spare_node_doubts(len(points) - len(used))
    return contents

"""Geomview's OFF, as text: counts, vertices and polygons, each of which may be followed by a colour."""

import re

import numpy as np

from fem_eig.formats.contents import Contents
from fem_eig.formats.polygons import polygon_blocks
from fem_eig.formats.source import Source, Words


def read_off(source: Source) -> Contents:
    """Read the faces."""
    words = Words(source)
    with source.reporting("an OFF file in text"):
        # The keyword is optional, and the counts may be on its line.
        header = re.sub(r"^(ST)?C?N?OFF", "", " ".join(next(words.take_rows(1)))).split()
        points, faces, *_ = map(int, header or next(words.take_rows(1)))
        x = np.reshape(
            [[float(row[0]), float(row[1]), float(row[2])] for row in words.take_rows(points)], (-1, 3)
        )
        polygons = [[int(row[1 + i]) for i in range(int(row[0]))] for row in words.take_rows(faces)]
        words.require_end()
        doubts, source.at = source.doubts(source.at), None
        return Contents(x, polygon_blocks(x, polygons), doubts)

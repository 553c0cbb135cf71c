"""TetGen and Triangle: NAME.node and NAME.ele, with the boundary markers in NAME.face, .edge or .poly."""

from pathlib import Path

import numpy as np

from fem_eig.formats.contents import Block, Contents
from fem_eig.formats.elements import Element, vtk_element
from fem_eig.formats.source import Source, Words, fortran_float
from fem_eig.runtime.parallel import Array


def read_tetgen(source: Source) -> Contents:
    """Read the files of one stem. The cells' last attribute names regions, and markers but 0 name facets."""

    def sibling(suffix: str) -> Path:
        return source.file.with_suffix(suffix.upper() if source.file.suffix.isupper() else suffix)

    def table(words: Words, count: int, least: int) -> Array:
        rows = [[fortran_float(word) for word in row] for row in words.take_rows(count)]
        if any(len(row) != len(rows[0]) or len(row) < least for row in rows):
            raise ValueError("the lines up to here are too short, or differ in length")
        contents.doubts += source.doubts(source.at)
        return np.array(rows or np.zeros((0, least)))

    def header(suffix: str) -> tuple[Words, list[int]]:
        source.at = None
        words = Words(source, sibling(suffix))
        return words, [*map(int, next(words.take_rows(1))), 0, 0, 0]

    contents = Contents()
    with source.reporting("a TetGen or Triangle mesh"):
        words, (count, dim, *_) = header(".node")
        if dim not in (2, 3) or count < 1:
            raise ValueError("it declares no points in two or three dimensions")
        nodes = table(words, count, 1 + dim)
        words.require_end()
        base = int(nodes[0, 0])
        if (nodes[:, 0] != base + np.arange(count)).any():
            raise ValueError("its points are not numbered consecutively")
        contents.points = np.pad(nodes[:, 1 : 1 + dim], [(0, 0), (0, 3 - dim)])

        words, (count, width, attributes, *_) = header(".ele")
        element = vtk_element("tri" if dim == 2 or width in (3, 6) else "tet", width)
        cells = table(words, count, 1 + width + attributes)
        words.require_end()
        vertices = _in_vtk_order(element, cells[:, 1 : 1 + width].astype(int) - base, contents.points)
        if attributes:
            contents.add_tagged(element, vertices, cells[:, width + attributes])
        else:
            contents.blocks.append(Block(element, vertices))

        dim = element.dim
        for suffix in [".face"] if dim == 3 else [".edge", ".poly"]:
            if sibling(suffix).is_file():
                words, (count, has_markers, *_) = header(suffix)
                if suffix == ".poly":
                    if count:  # It has points of its own, so it is Triangle's input and not its output.
                        break
                    count, has_markers, *_ = [*map(int, next(words.take_rows(1))), 0]
                facets = table(words, count, 1 + dim + has_markers).astype(int)
                # Since version 1.5 TetGen lists a second-order face's edge nodes before its marker.
                markers = facets[:, 7 if facets.shape[1] > 7 and width == 10 else dim + has_markers]
                marked = (markers != 0) & bool(has_markers)
                side = vtk_element("tri" if dim == 3 else "line", dim)
                contents.add_tagged(side, facets[marked, 1 : 1 + dim] - base, markers[marked])
                break
    return contents


def _in_vtk_order(element: Element, nodes: Array, points: Array) -> Array:
    """Sort the edge nodes by the edges that they are nearest to: the programs and their versions differ."""
    if element.order == 1 or not len(nodes):
        return nodes
    x = points[nodes[:100]]
    straight = element.first_order.basis(element.layout) @ x[:, : element.num_corners]
    return nodes[:, np.linalg.norm(straight[:, :, None] - x[:, None], axis=3).sum(axis=0).argmin(axis=1)]

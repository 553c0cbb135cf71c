"""FreeFEM's .msh: three counts, then the vertices, the cells and the boundary facets, each with a label."""

import numpy as np

from fem_eig.formats.contents import Contents
from fem_eig.formats.elements import vtk_element
from fem_eig.formats.source import Source, Words, fortran_float


def read_freefem(source: Source) -> Contents:
    """Read a mesh of triangles or tetrahedra. Region numbers and labels, 0 included, are the groups."""
    words = Words(source)
    with source.reporting("a FreeFEM mesh"):
        points, cells, facets = map(int, next(words.take_rows(1)))
        first = list(map(fortran_float, next(words.take_rows(1))))
        dim = len(first) - 1
        shapes = {2: ("tri", "line"), 3: ("tet", "tri")}[dim]
        x = np.vstack([first, words.table(points - 1, dim + 1, fortran_float)])[:, :dim]
        contents = Contents(np.pad(x, [(0, 0), (0, 3 - dim)]))
        for shape, count, corners in zip(shapes, (cells, facets), (dim + 1, dim)):
            table = words.table(count, corners + 1)
            contents.add_tagged(vtk_element(shape, corners), table[:, :-1] - 1, table[:, -1])
        words.require_end()
    contents.doubts += source.doubts(source.at)
    return contents

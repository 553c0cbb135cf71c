"""Medit's text format (.mesh): keywords, each followed by a count and a table. `End` is optional."""

import re

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Contents
from fem_eig.formats.elements import vtk_element
from fem_eig.formats.source import Source, Words, fortran_float

_CELLS = {
    "edges": ("line", 2),
    "triangles": ("tri", 3),
    "quadrilaterals": ("quad", 4),
    "tetrahedra": ("tet", 4),
    "pyramids": ("pyr", 5),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "hexahedra": ("hex", 8),
    "hexaedra": ("hex", 8),
}
_OTHER_CELLS = re.compile(rf"({'|'.join(_CELLS)})[pq]\d|poly")
_MISSPELT_CELLS = re.compile(r"(?i:tri|quad|tet|hex|pri|pyr|pent)([a-z]*|[A-Z]*)")
"""One word, unlike TrianglesOnGeometryFaces."""


def read_medit(source: Source) -> Contents:
    """Read first-order cells, whose references are the groups."""
    words, contents, dim, is_skipping = Words(source, comment=r'#.*|"[^"]*"'), Contents(), 0, False
    with source.reporting("a Medit mesh"):
        for word in words:
            keyword = word.lower()
            if keyword == "end":
                return contents
            if keyword == "meshversionformatted":
                words.integer()
            elif keyword == "dimension":
                dim = words.integer()
            elif keyword == "vertices" and dim in (1, 2, 3) and not len(contents.points):
                x = words.table(words.integer(), dim + 1, fortran_float)[:, :dim]
                contents.points = np.pad(x, [(0, 0), (0, 3 - dim)])
            elif keyword in _CELLS:
                shape, count = _CELLS[keyword]
                table = words.table(words.integer(), count + 1)
                contents.add_tagged(vtk_element(shape, count), table[:, :-1] - 1, table[:, -1])
            elif keyword == "vertices":
                raise ValueError("its vertices come twice, or before their dimension")
            elif _OTHER_CELLS.match(keyword):
                raise InputError(f"{word} are not supported. Save the mesh at first order, or for gmsh.")
            elif _MISSPELT_CELLS.fullmatch(word):
                raise ValueError(f"{word} is not Medit's name for any kind of cell")
            elif word.isidentifier():
                if any(known.startswith(keyword) for known in _CELLS):
                    raise ValueError("it ends within a keyword")
                contents.skipped[word] += 1
            elif not is_skipping:
                raise ValueError("a table is longer than its count says")
            is_skipping = word in contents.skipped or not word.isidentifier()
    contents.doubts += source.doubts(source.at)
    return contents

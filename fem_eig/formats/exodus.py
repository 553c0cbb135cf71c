"""Exodus II (.exo, .e, .ex2, .g, .gen), in classic netCDF or in netCDF-4, which is HDF5."""

from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from fem_eig.errors import InputError
from fem_eig.formats.contents import Contents, Membership, damaged
from fem_eig.formats.elements import EDGES_BY_LAYER
from fem_eig.formats.numbered import CellType, NumberedMesh
from fem_eig.formats.text import decoded
from fem_eig.formats.xdmf import open_hdf5
from fem_eig.runtime.parallel import Array

# By the first three letters of a block's type, which are all that Exodus looks at.
_SHAPES = {
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), "line"),
    **{"TRI": "tri", "QUA": "quad", "SHE": "quad", "TET": "tet", "PYR": "pyr", "WED": "wedge", "HEX": "hex"},
}
_POINTS = ("SPH", "CIR", "NOD", "POI")
_NODE_COUNTS = {
    **{"line": (2, 3), "tri": (3, 6), "quad": (4, 8, 9), "tet": (4, 10)},
    **{"pyr": (5, 13, 14), "wedge": (6, 15), "hex": (8, 20, 27)},
}
_WITH_INNER_NODE = {
    *(("triangle", 4), ("triangle", 7), ("quadrilateral", 5), ("tetrahedron", 5), ("tetrahedron", 11)),
    *(("tetrahedron", 15), ("pyramid", 19), ("prism", 16), ("prism", 21), ("hexahedron", 9)),
}
# The corners of sides 1, 2, ...
_SIDES = {
    "line": "0 1",
    "tri": "01 12 20",
    "quad": "01 12 23 30",
    "tet": "013 123 032 021",
    "pyr": "014 124 234 043 0321",
    "wedge": "0143 1254 0352 021 345",
    "hex": "0154 1265 2376 0473 0321 4567",
}


def read_exodus(file: Path) -> Contents:
    """Read the undeformed mesh. Blocks name regions; side sets, and node sets with names, name boundaries."""
    with file.open("rb") as stream:
        magic = stream.read(4)
        stream.seek(0)
        if magic == b"CDF\x05":
            raise InputError("It is in netCDF's CDF-5 variant. Convert it with `nccopy -k netCDF-4`.")
        try:
            if magic.startswith(b"CDF"):
                return _contents(netcdf_file(stream, mmap=False).variables)
            with closing(open_hdf5(file)) as variables:
                return _contents(variables)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, OSError, OverflowError, MemoryError) as error:
            raise damaged("an Exodus II file", error) from None


def _text(letters: Any) -> str:
    data = letters.encode() if isinstance(letters, str) else np.asarray(letters).tobytes()
    return decoded(data.partition(b"\0")[0]).strip()


def _groups(variables: Any, prefix: str) -> list[Membership]:
    """Return the id and the name of each block (eb), side set (ss) or node set (ns)."""
    ids = variables[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in variables else []
    names = list(map(_text, variables[f"{prefix}_names"][:])) if f"{prefix}_names" in variables else []
    return [frozenset({number, name or number}) for number, name in zip(ids, names + [""] * len(ids))]


def _cell_type(name: str, count: int, space: int, used_sides: set[int]) -> CellType:
    if name[:3] not in _SHAPES:
        raise InputError(f"Its element type {name} is not supported. Export plane or solid elements alone.")
    shape = "tri" if name[:3] == "SHE" and count in (3, 6, 7) else _SHAPES[name[:3]]
    if name[:3] == "SHE" and count < 4 and space == 2:
        name, shape = "BAR", "line"
    sides = _SIDES[shape].split()
    # Sides 1 and 2 of a shell are its faces. A triangle in space is a shell too, though not to libMesh.
    if "SHE" in name or (shape == "tri" and space == 3 and (max(used_sides) > 3 or min(used_sides) > 2)):
        sides = ["".join(side[0] for side in sides)] * 2 + sides
    # `_require_no_bulges` sees to the nodes beyond these, which are on faces or inside.
    if (shape, count) != ("wedge", 18):
        count = max((n for n in _NODE_COUNTS[shape] if n <= count), default=count)
    return CellType(shape, count, EDGES_BY_LAYER.get(shape, ""), {str(i): s for i, s in enumerate(sides, 1)})


def _require_no_bulges(name: str, kind: CellType, x: Array) -> None:
    """Refuse cells with nodes x (cell, node, axis) if those that `kind` lacks could change their sides.

    A node at the centre of a side does not, nor does one inside the cell.
    """
    element, corners = kind.element, kind.element.first_order.layout
    centres = np.array([corners[side].mean(axis=0) for side in element.sides])
    gaps = x[:, kind.count :, None] - (element.basis(centres) @ x[:, kind.columns])[:, None]
    # Files may be in single precision.
    astray = np.linalg.norm(gaps, axis=3).min(axis=2) > 1e-6 * np.abs(x).max(axis=(1, 2))[:, None]
    if astray.sum(axis=1).max() > ((element.shape, x.shape[1]) in _WITH_INNER_NODE):
        raise InputError(
            f"Its {name} elements have nodes beyond the corners and the edges' middles that may change their "
            "shape. Export the mesh without those."
        )


def _contents(variables: Any) -> Contents:
    mesh, skipped = NumberedMesh(), Counter[str]()
    axes = variables["coord"][:] if "coord" in variables else []
    axes = [*axes, *(variables[name][:] for name in ("coordx", "coordy", "coordz") if name in variables)]
    mesh.coordinates.frombytes(np.pad(np.array(axes, float).T, [(0, 0), (0, 3 - len(axes))]).tobytes())
    mesh.numbers.extend(range(1, len(axes[0]) + 1))

    # Sets count elements through the blocks from 1, whatever elem_num_map says. Empty ones have no variables.
    side_sets = [
        (groups, variables[f"elem_ss{i}"][:].astype(int), variables[f"side_ss{i}"][:].astype(int))
        for i, groups in enumerate(_groups(variables, "ss"), 1)
        if f"elem_ss{i}" in variables
    ]
    for groups, elements, sides in side_sets:
        mesh.side_sets += [(groups, elements[sides == side], str(side)) for side in np.unique(sides)]
    first = 1
    for i, groups in enumerate(_groups(variables, "eb"), 1):
        if (block := variables.get(f"connect{i}")) is None:
            continue
        name = _text(block.attrs["elem_type"] if hasattr(block, "attrs") else block.elem_type).upper()
        numbers = first + np.arange(block.shape[0])
        first += len(numbers)
        if name[:3] in _POINTS:
            skipped[f"{name} elements"] += len(numbers)
            continue
        used = {3}.union(*(sides[np.isin(elements, numbers)].tolist() for _, elements, sides in side_sets))
        kind = _cell_type(name, block.shape[-1], len(axes), used)
        if block.shape[-1] > kind.count:
            _require_no_bulges(name, kind, np.transpose(axes)[block[:] - 1])
        mesh.cells[kind].frombytes(
            np.column_stack([numbers, block[:][:, : kind.count]]).astype(int).tobytes()
        )
        mesh.cell_sets.append((groups, numbers))
    for i, groups in enumerate(_groups(variables, "ns"), 1):
        # Their ids are not those of the side sets.
        names = frozenset[str | int](key for key in groups if isinstance(key, str))
        if names and f"node_ns{i}" in variables:
            mesh.node_sets.append((names, variables[f"node_ns{i}"][:].astype(int)))
        else:
            skipped["node sets without a name"] += 1
    skipped.update("result variables" for name in variables if name.startswith("vals_"))
    contents = mesh.contents()
    contents.skipped = skipped
    return contents

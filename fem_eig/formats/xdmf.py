"""XDMF, of which each rank reads its own rows. DOLFINx's reader needs the grids' names and can abort."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents, damaged
from fem_eig.formats.elements import vtk_element
from fem_eig.formats.tags import are_tags, choose_tags
from fem_eig.runtime.parallel import Array

type Node = ElementTree.Element

# The codes in a mixed topology. Those of no fixed length are followed by their number of nodes.
_MIXED = {
    1: ("point", None),
    2: ("line", None),
    3: ("polygon", None),
    4: ("tri", 3),
    5: ("quad", 4),
    6: ("tet", 4),
    7: ("pyr", 5),
    8: ("wedge", 6),
    9: ("hex", 8),
    34: ("line", 3),
    35: ("quad", 9),
    36: ("tri", 6),
    37: ("quad", 8),
    38: ("tet", 10),
    39: ("pyr", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hex", 20),
    50: ("hex", 27),
}


def read_xdmf(file: Path, rank: int, ranks: int) -> Contents:
    """Read the share of one of `ranks` ranks of the first mesh, and of its tags. Not collective."""
    with ExitStack() as files:
        try:
            return _Reader(file, rank, ranks, files).contents()
        except InputError:
            raise
        except (ElementTree.ParseError, OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
            raise damaged("an XDMF mesh with its data file", error) from None


class _Reader:
    def __init__(self, file: Path, rank: int, ranks: int, files: ExitStack) -> None:
        self._file, self._rank, self._ranks, self._files = file, rank, ranks, files

    def contents(self) -> Contents:
        root = ElementTree.parse(self._file).getroot()
        for series in root.iterfind(".//Grid[@CollectionType='Temporal']"):
            del series[1:]
        grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
        geometries = [geometry for grid in grids for geometry in grid.iterfind("Geometry")]
        sources = {"".join(geometry.itertext()).strip() for geometry in geometries}
        if len(sources) > 1:
            raise InputError("It holds several meshes. Write the one that is meant to a file of its own.")
        if not geometries or len(geometries[0]) != 1:
            raise ValueError("no grid has one array of points")
        width = {"X": 1, "XY": 2, "XYZ": 3}[
            geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
        ]
        points = self._share(self._array(geometries[0]), width).astype(float)
        contents = Contents(np.pad(points, [(0, 0), (0, 3 - width)]))
        tagged_dims: set[int] = set()
        for grid in grids:
            self._add_grid(grid, contents, tagged_dims)
        return contents

    def _add_grid(self, grid: Node, contents: Contents, tagged_dims: set[int]) -> None:
        on_cells = [each for each in grid.iterfind("Attribute") if each.get("Center") == "Cell"]
        arrays = {each.get("Name", ""): self._array(each) for each in on_cells}
        name = choose_tags([name for name, array in arrays.items() if are_tags(array)], contents.doubts)
        topology = grid.findall("Topology")[0]
        kind, table = topology.get("TopologyType") or topology.get("Type", ""), self._array(topology)
        if kind.lower() == "mixed":
            # Its rows can be found only by reading from the start.
            parts = _unmix(np.ravel(table[:]).tolist()) if self._rank == 0 else []
            tags = np.ravel(arrays[name][:]) if name is not None and parts else None
        else:
            count = topology.get("NumberOfElements") or topology.get("Dimensions") or table.shape[0]
            width = math.prod(table.shape) // max(int(count), 1) or table.shape[-1]
            nodes = self._share(table, width)
            parts = [(kind, nodes, np.arange(len(nodes)))]
            tags = None if name is None else self._share(arrays[name], 1)[:, 0]
            dim = vtk_element(kind, width).dim
            if tags is not None and dim in tagged_dims:
                contents.doubts.append(f"Only its first tags of dimension {dim} are used, not '{name}'.")
                return
            tagged_dims.update([dim] * (tags is not None))
        if tags is not None and len(tags) != sum(len(rows) for _, _, rows in parts):
            raise ValueError(f"'{name}' does not have one value for each cell")
        for kind, nodes, rows in parts:
            element, nodes = (
                vtk_element(kind, nodes.shape[1]),
                nodes.astype(np.int64) - int(topology.get("BaseOffset", 0)),
            )
            if tags is None:
                contents.blocks.append(Block(element, nodes))
            else:
                contents.add_tagged(element, nodes, tags[rows])

    def _share(self, array: Any, width: int) -> Array:
        """This rank's rows."""
        count, stride = math.prod(array.shape) // width, width // math.prod(array.shape[1:])
        start, stop = (count * rank // self._ranks * stride for rank in (self._rank, self._rank + 1))
        return np.asarray(array[start:stop]).reshape(-1, width)

    def _array(self, parent: Node) -> Any:
        """The data of an XML element, to be read by slicing."""
        item = parent.findall("DataItem")[0]
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            return self._files.enter_context(open_hdf5(self._file.parent / name))[dataset]
        if form != "XML" or item.get("Reference") or len(item):
            raise InputError("Its data are raw binary or references. Write it with plain HDF5 or XML data.")
        words, declared = text.split(), item.get("NumberType") or item.get("DataType")
        is_integer = declared != "Float" and all(word.lstrip("-").isdigit() for word in words)
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        return np.array(words, np.int64 if is_integer else float).reshape(shape)


def open_hdf5(file: Path) -> Any:
    """Open an HDF5 file for reading."""
    try:
        import h5py
    except ImportError:
        raise InputError("Reading its HDF5 data needs h5py. Run `pip install h5py`.") from None
    if not file.is_file():
        raise InputError(f"Its data file {file} is missing. Keep the two files together.")
    return h5py.File(file, "r", locking=False)


def _unmix(values: list[int]) -> list[tuple[str, Array, Array]]:
    """Sort a mixed topology by kind of cell. Return each kind's name, nodes and cell numbers."""
    kinds: dict[tuple[str, int], list[list[int]]] = {}
    position = number = 0
    while position < len(values):
        kind, count = _MIXED[values[position]]
        if count is None:
            position += 1
            count = max(values[position], 1)
        kinds.setdefault((kind, count), []).append([number, *values[position + 1 : position + 1 + count]])
        position, number = position + 1 + count, number + 1
    tables = {kind: np.array(rows).reshape(-1, kind[1] + 1) for kind, rows in kinds.items()}
    return [(kind, table[:, 1:], table[:, 0]) for (kind, _), table in tables.items()]

"""Modes for ParaView: one .vtu file of Lagrange cells, which hold any degree exactly.

Neither library writes this file. DOLFINx's `VTKFile` makes a .pvd, a .pvtu and a text .vtu for each rank.
meshio needs the whole mesh on one rank. Both leave out field data, which holds the eigenvalues.
"""

import base64
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import basix.ufl
import numpy as np
from dolfinx import cpp, fem

from fem_eig.coefficients.sampling import cell_coefficients
from fem_eig.geometry import reference
from fem_eig.output.result import Result
from fem_eig.output.writing import write_file
from fem_eig.runtime.parallel import Array

FORMAT = 2
_UNTAGGED = -1
_LAGRANGE_CELLS = {1: 68, 2: 69, 3: 71}
"""VTK's numbers for the Lagrange curve, triangle and tetrahedron."""
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


def _data_array(name: str, values: Array, attributes: str = "") -> str:
    """An XML DataArray: base64 of the length in bytes, followed by the little-endian data."""
    data = values.astype(values.dtype.newbyteorder("<")).tobytes()
    encoded = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    tag = f'DataArray type="{_TYPES[values.dtype.name]}" Name="{name}" format="binary" {attributes}'
    return f"<{tag}>{encoded}</DataArray>\n"


def _local_piece(result: Result) -> str:
    """This rank's cells as an XML Piece, with the modes at the equispaced nodes that VTK expects."""
    grid, functions = result._grid, result.functions
    own_element = functions[0].ufl_element() if functions else None
    degree = max(grid.geometry_degree, own_element.embedded_superdegree if own_element else 1)
    is_continuous = own_element is None or (own_element.family_name == "P" and not own_element.discontinuous)
    element = basix.ufl.element(
        "Lagrange",
        reference.CELL_TYPES[grid.tdim],
        degree,
        basix.LagrangeVariant.equispaced,
        discontinuous=not is_continuous,
    )
    X, dofs = element.basix_element.points, fem.functionspace(grid.msh, element).dofmap.list[: grid.num_cells]
    if grid.num_cells == 0:
        return ""
    _, representatives, numbers = np.unique(dofs, return_index=True, return_inverse=True)
    points = np.pad(grid.points(X).reshape(-1, grid.gdim)[representatives], [(0, 0), (0, 3 - grid.gdim)])
    order = np.argsort(cpp.io.perm_vtk(grid.msh.topology.cell_type, len(X)))
    phi = reference.basis(own_element.basix_element, X) if own_element else np.zeros(0)
    digits = len(str(result._first + len(functions)))
    modes = [
        _data_array(
            f"mode_{result._first + k:0{digits}}",
            (cell_coefficients(u)[..., 0] @ phi.T).ravel()[representatives],
        )
        for k, u in enumerate(functions, 1)
    ]
    tags = [
        _data_array(name, table.look_up(labels, _UNTAGGED), f'NumberOfComponents="{labels[0].size}"')
        for name, labels, table in zip(
            ("cell_tags", "facet_tags"), (grid.cell_labels, grid.facet_labels), result._tags or ()
        )
    ]
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{grid.num_cells}">\n'
        f"<Points>{_data_array('points', points, 'NumberOfComponents="3"')}</Points>\n<Cells>"
        + _data_array("connectivity", numbers.reshape(dofs.shape)[:, order].astype(np.int64))
        + _data_array("offsets", len(X) * np.arange(1, grid.num_cells + 1, dtype=np.int64))
        + _data_array("types", np.full(grid.num_cells, _LAGRANGE_CELLS[grid.tdim], np.uint8))
        + f"</Cells>\n<PointData>{''.join(modes)}</PointData>\n"
        + f"<CellData>{''.join(tags)}</CellData>\n</Piece>\n"
    )


def write_vtu(result: Result, path: Path) -> None:
    """Write the modes as point data, the tags as cell data, and the values as field data. Collective.

    `facet_tags` has a component for each facet of a cell, in Basix's order, since a facet is no cell here.
    """
    fields = {
        "fem_eig_format": np.array([FORMAT], np.int64),
        "eigenvalues": result.values,
        "frequencies": result.frequencies,
        "errors": result.errors,
    }
    head = (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian" header_type="UInt64">\n'
        "<UnstructuredGrid>\n<FieldData>\n"
        + "".join(
            _data_array(name, v, f'NumberOfTuples="{len(v)}"') for name, v in fields.items() if v is not None
        )
        + "</FieldData>\n"
    )
    tail = b"</UnstructuredGrid>\n</VTKFile>\n"

    def write(file: IO[bytes], pieces: Iterator[bytes]) -> None:
        file.writelines(itertools.chain([head.encode()], pieces, [tail]))

    write_file(result._comm, path, write, [_local_piece(result).encode()])

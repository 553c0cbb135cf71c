"""Modes for ParaView: one .vtu file of Lagrange cells, which hold any degree exactly."""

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

FORMAT = 1
_LAGRANGE_CELLS = {1: 68, 2: 69, 3: 71}
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


def _array(name: str, values: Array, attributes: str = "") -> str:
    data = values.astype(values.dtype.newbyteorder("<")).tobytes()
    encoded = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    tag = f'DataArray type="{_TYPES[values.dtype.name]}" Name="{name}" format="binary" {attributes}'
    return f"<{tag}>{encoded}</DataArray>\n"


def _piece(result: Result) -> str:
    """This rank's cells."""
    grid, functions = result._grid, result.functions
    given = functions[0].ufl_element() if functions else None
    degree = max(grid.geometry_degree, given.embedded_superdegree if given else 1)
    is_continuous = given is None or (given.family_name == "P" and not given.discontinuous)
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
    _, examples, numbers = np.unique(dofs, return_index=True, return_inverse=True)
    points = np.pad(grid.points(X).reshape(-1, grid.gdim)[examples], [(0, 0), (0, 3 - grid.gdim)])
    order = np.argsort(cpp.io.perm_vtk(grid.msh.topology.cell_type, len(X)))
    phi = reference.basis(given.basix_element, X) if given else np.zeros(0)
    digits = len(str(result._first + len(functions)))
    modes = [
        _array(
            f"mode_{result._first + k:0{digits}}", (cell_coefficients(u)[..., 0] @ phi.T).ravel()[examples]
        )
        for k, u in enumerate(functions, 1)
    ]
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{grid.num_cells}">\n'
        f"<Points>{_array('points', points, 'NumberOfComponents="3"')}</Points>\n<Cells>"
        + _array("connectivity", numbers.reshape(dofs.shape)[:, order].astype(np.int64))
        + _array("offsets", len(X) * np.arange(1, grid.num_cells + 1, dtype=np.int64))
        + _array("types", np.full(grid.num_cells, _LAGRANGE_CELLS[grid.tdim], np.uint8))
        + f"</Cells>\n<PointData>{''.join(modes)}</PointData>\n</Piece>\n"
    )


def write_vtu(result: Result, path: Path) -> None:
    """Point data mode_1, mode_2, ...; field data eigenvalues, errors and fem_eig_format."""
    fields = {
        "fem_eig_format": np.array([FORMAT], np.int64),
        "eigenvalues": result.values,
        "errors": result.errors,
    }
    head = (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian" header_type="UInt64">\n'
        "<UnstructuredGrid>\n<FieldData>\n"
        + "".join(
            _array(name, v, f'NumberOfTuples="{len(v)}"') for name, v in fields.items() if v is not None
        )
        + "</FieldData>\n"
    )
    tail = b"</UnstructuredGrid>\n</VTKFile>\n"

    def write(file: IO[bytes], pieces: Iterator[bytes]) -> None:
        file.writelines(itertools.chain([head.encode()], pieces, [tail]))

    write_file(result._comm, path, write, [_piece(result).encode()])

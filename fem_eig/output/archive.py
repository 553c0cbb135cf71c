"""The .femeig file: a whole Spectrum, which any number of ranks can write and read.

It is an uncompressed zip of `spectrum.json` and plain .npy arrays; docs/results.md lists them.
"""

import contextlib
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Cells, build_grid, cells_of
from fem_eig.output.tables import as_json
from fem_eig.output.writing import Writer, atomically
from fem_eig.runtime.parallel import Array, Comm, collective, fetch, on_root
from fem_eig.spectrum import Spectrum

FORMAT = 1
_HEADER = "spectrum.json"


def write_archive(spectrum: Spectrum, path: Path) -> None:
    """Collective."""
    grid, modes = spectrum._grid, spectrum.functions
    modes = modes + [
        guard for guard in spectrum._guards if modes and guard.function_space == modes[0].function_space
    ]
    cells = cells_of(grid)
    arrays = {
        "points": cells.points,
        "vertices": cells.vertices,
        "cell_labels": cells.cell_labels,
        "facet_labels": cells.facet_labels,
        "nodes": cells.nodes,
        "subdomains": spectrum._subdomains,
    }
    header = {
        **as_json(spectrum),
        "format": FORMAT,
        "first": spectrum._first,
        "misfit": grid.misfit,
        "element": None,
    }
    if modes:
        V = modes[0].function_space
        element, index_map = V.ufl_element().basix_element, V.dofmap.index_map
        local = np.ascontiguousarray(V.dofmap.list[: grid.num_cells])
        arrays["cell_dofs"] = index_map.local_to_global(local.ravel()).reshape(local.shape)
        arrays["modes"] = np.column_stack([u.x.array[: index_map.size_local] for u in modes])
        header["element"] = {
            "family": element.family.name,
            "degree": element.degree,
            "variant": element.lagrange_variant.name,
            "discontinuous": element.discontinuous,
        }
    with atomically(grid.comm, path) as writer, contextlib.ExitStack() as stack:
        archive = zipfile.ZipFile(writer.file, "w") if grid.comm.rank == 0 else None
        stack.callback(_close_quietly, archive)
        writer.do(lambda: archive.writestr(_HEADER, json.dumps(header)))  # type: ignore[union-attr]
        for name, rows in arrays.items():
            if rows is not None:
                _write_array(grid.comm, writer, archive, name, rows)
        writer.do(lambda: archive.close())  # type: ignore[union-attr]


def _close_quietly(opened: Any) -> None:
    """After a failed write, closing fails too; the first error is the one to report."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        opened.close()


def _write_array(comm: Comm, writer: Writer, archive: Any, name: str, rows: Array) -> None:
    dtype = "<f8" if rows.dtype.kind == "f" else "<i8"
    layout = {"descr": dtype, "fortran_order": False, "shape": (comm.allreduce(len(rows)), *rows.shape[1:])}
    members: list[Any] = []
    try:
        writer.do(lambda: members.append(archive.open(f"{name}.npy", "w", force_zip64=True)))
        writer.do(lambda: np.lib.format.write_array_header_1_0(members[0], layout))
        writer.in_rank_order(rows.astype(dtype).tobytes(), lambda data: members[0].write(data))
        writer.do(lambda: members[0].close())
    finally:
        for member in members:
            _close_quietly(member)


def load(path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD) -> Spectrum:
    """Read a result that `Spectrum.save` wrote as .femeig, on any number of ranks. Collective."""
    with _readable(path):
        header = on_root(comm, lambda: _read_header(Path(path)))
        with collective(comm), zipfile.ZipFile(path) as archive:
            arrays = {
                name[:-4]: _own_rows(comm, archive, name) for name in archive.namelist() if name != _HEADER
            }
        labels = arrays["cell_labels"], arrays["facet_labels"]
        cells = Cells(
            arrays["points"], arrays["vertices"], *labels, arrays.get("nodes"), float(header["misfit"])
        )
        fields = {
            name: header[name] for name in ("converged", "reason", "method", "dofs", "history", "seconds")
        }
        for name in ("values", "errors", "lower", "upper"):
            fields[name] = None if header[name] is None else np.array(header[name], float)
    grid = build_grid(comm, cells)
    rows = np.asarray(grid.msh.topology.original_cell_index)
    modes = []
    if (element := header["element"]) is not None:
        V = fem.functionspace(
            grid.msh,
            basix.ufl.element(
                basix.ElementFamily[element["family"]],
                reference.CELL_TYPES[grid.tdim],
                element["degree"],
                basix.LagrangeVariant[element["variant"]],
                discontinuous=element["discontinuous"],
            ),
        )
        saved = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.int64)
        (saved[V.dofmap.list],) = fetch(comm, rows, arrays["cell_dofs"])
        for values in fetch(comm, saved, arrays["modes"])[0].T:
            modes.append(fem.Function(V))
            modes[-1].x.array[:] = values
    count = len(fields["values"])
    subdomains = fetch(comm, rows, arrays["subdomains"])[0] if "subdomains" in arrays else None
    return Spectrum(
        **fields,
        functions=modes[:count],
        _guards=modes[count:],
        _grid=grid,
        _first=header["first"],
        _subdomains=subdomains,
    )


@contextlib.contextmanager
def _readable(path: Any) -> Any:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (
        zipfile.BadZipFile,
        KeyError,
        ValueError,
        TypeError,
        EOFError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path} is not a whole .femeig file ({error}). "
            "Only a result saved with that extension can be loaded."
        ) from None


def _read_header(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read(_HEADER))
        if header["format"] != FORMAT:
            raise InputError(
                f"{path} has format {header['format']}, and this fem_eig reads {FORMAT}. Upgrade fem_eig."
            )
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} is damaged")
    return header


def _own_rows(comm: Comm, archive: zipfile.ZipFile, name: str) -> Array:
    """An even share of an array's rows, read without touching the rest."""
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        first, last = (shape[0] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        row_bytes = math.prod(shape[1:]) * dtype.itemsize
        member.seek(first * row_bytes, os.SEEK_CUR)
        return (
            np.frombuffer(member.read((last - first) * row_bytes), dtype)
            .reshape(last - first, *shape[1:])
            .copy()
        )

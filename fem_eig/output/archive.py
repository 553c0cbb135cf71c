"""The .femeig file: a whole Spectrum, which any number of ranks can write and read.

It is an uncompressed zip of `spectrum.json` and plain .npy arrays; docs/results.md lists them.
"""

import contextlib
import json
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
from fem_eig.output.zipping import read_arrays, write_zip
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Comm, on_root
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
    present = {name: rows for name, rows in arrays.items() if rows is not None}
    write_zip(grid.comm, path, {_HEADER: json.dumps(header)}, present)


def load(path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD) -> Spectrum:
    """Read a result that `Spectrum.save` wrote as .femeig, on any number of ranks. Collective."""
    with _readable(path):
        header = on_root(comm, lambda: _read_header(Path(path)))
        arrays = read_arrays(comm, Path(path), [_HEADER])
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
    return header

"""The .femeig file: a whole result, which any number of ranks can write and read.

It is an uncompressed zip of `spectrum.json` and plain .npy arrays; docs/results.md lists them. `zipfile`
and NumPy do the formats. `numpy.savez` and `numpy.load` alone would need each array whole on one rank.
"""

import contextlib
import itertools
import json
import math
import os
import stat
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import basix.ufl
import numpy as np

from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Cells, build_grid, cells_of
from fem_eig.output.result import Result
from fem_eig.output.storage import StoredFunctions
from fem_eig.output.tables import JSON_ARRAYS, JSON_FIELDS, as_json
from fem_eig.output.tags import TagTable
from fem_eig.output.writing import write_file
from fem_eig.runtime.communicators import require_communicators
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, Comm, collective, local_range, on_root

FORMAT = 2
"""Format 1 lacks the keys `tags`, `in_hertz` and `frequencies` of the header."""
_HEADER = "spectrum.json"


def write_archive(result: Result, path: Path) -> None:
    """Write the result with its mesh and modes. Collective."""
    grid, modes = result._grid, result._modes
    cells = cells_of(grid)
    arrays = {
        "points": cells.points,
        "vertices": cells.vertices,
        "cell_labels": cells.cell_labels,
        "facet_labels": cells.facet_labels,
        "nodes": cells.nodes,
        "subdomains": result._subdomains,
    }
    header = as_json(result) | {"format": FORMAT, "first": result._first, "misfit": grid.misfit}
    tags = result._tags and {"cells": result._tags[0]._asdict(), "facets": result._tags[1]._asdict()}
    header |= {"element": None, "tags": tags, "in_hertz": result._in_hertz}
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
    _write_zip(grid.comm, path, header, {name: rows for name, rows in arrays.items() if rows is not None})


def _write_zip(comm: Comm, path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Each array becomes NAME.npy, with the rows of all ranks in rank order."""
    shapes = {name: (comm.allreduce(len(rows)), *rows.shape[1:]) for name, rows in arrays.items()}

    def write(file: IO[bytes], parts: Iterator[Array]) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for name, shape in shapes.items():
                dtype = "<f8" if arrays[name].dtype.kind == "f" else "<i8"
                with archive.open(_describe_member(f"{name}.npy"), "w", force_zip64=True) as member:
                    layout = {"descr": dtype, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(member, layout)
                    for rows in itertools.islice(parts, comm.size):
                        member.write(np.ascontiguousarray(rows, dtype).data)
            archive.writestr(_describe_member(_HEADER), json.dumps(header))

    write_file(comm, path, write, list(arrays.values()))


def _describe_member(name: str) -> zipfile.ZipInfo:
    """An entry that unzips as an ordinary file, which its owner can write and anyone can read."""
    member = zipfile.ZipInfo(name, max(time.localtime()[:6], (1980, 1, 1, 0, 0, 0)))
    member.external_attr = (stat.S_IFREG | 0o644) << 16
    return member


def read_archive(comm: Comm, path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of the `Result` in a file, with its mesh partitioned anew. Collective.

    Raises:
        InputError: On every rank, if the file is missing, damaged, or of a later format.
    """
    with _explain_damage(path):
        header = on_root(comm, lambda: _read_header(Path(path)))
        with collective(comm):
            arrays = _read_rows(comm, Path(path))
        labels = arrays["cell_labels"], arrays["facet_labels"]
        cells = Cells(
            arrays["points"], arrays["vertices"], *labels, arrays.get("nodes"), float(header["misfit"])
        )
        fields = {name: header[name] for name in JSON_FIELDS}
        for name in JSON_ARRAYS:
            fields[name] = None if header[name] is None else np.array(header[name], float)
        if tags := header.get("tags"):
            fields["_tags"] = TagTable(**tags["cells"]), TagTable(**tags["facets"])
        fields["_in_hertz"] = bool(header.get("in_hertz"))
    require_communicators(comm)
    grid = build_grid(comm, cells)
    rows = np.asarray(grid.msh.topology.original_cell_index)
    modes = []
    if (saved := header["element"]) is not None:
        element = basix.ufl.element(
            basix.ElementFamily[saved["family"]],
            reference.CELL_TYPES[grid.tdim],
            saved["degree"],
            basix.LagrangeVariant[saved["variant"]],
            discontinuous=saved["discontinuous"],
        )
        (cell_dofs,) = fetch(comm, rows, arrays["cell_dofs"])
        dofs, places = np.unique(cell_dofs, return_inverse=True)
        values = fetch(comm, dofs, arrays["modes"])[0].T[..., None]
        modes = StoredFunctions(element, places.reshape(cell_dofs.shape), values).restore(grid)
    if "subdomains" in arrays:
        (fields["_subdomains"],) = fetch(comm, rows, arrays["subdomains"])
    count = len(fields["values"])
    return fields | {
        "functions": modes[:count],
        "_guards": modes[count:],
        "_grid": grid,
        "_first": header["first"],
    }


def _read_header(path: Path) -> dict[str, Any]:
    """The header, once the file's format and every member's checksum have been checked."""
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read(_HEADER))
        if header["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"{path} has format {header['format']}, but this fem_eig reads 1 to {FORMAT}. Upgrade it."
            )
        if (damaged := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{damaged} is damaged")
    return header


def _read_rows(comm: Comm, path: Path) -> dict[str, Array]:
    """This rank's even share of the rows of each array."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name != _HEADER):
            with archive.open(name) as member:
                np.lib.format.read_magic(member)
                shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                own, row_bytes = local_range(comm, shape[0]), math.prod(shape[1:]) * dtype.itemsize
                member.seek(own.start * row_bytes, os.SEEK_CUR)
                rows = np.frombuffer(member.read(len(own) * row_bytes), dtype)
            arrays[name.removesuffix(".npy")] = rows.reshape(len(own), *shape[1:]).copy()
    return arrays


@contextlib.contextmanager
def _explain_damage(path: Any) -> Iterator[None]:
    """Turn whatever an unreadable or damaged file raises into an InputError."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole .femeig file ({error}). "
            "Only a result saved with that extension can be loaded."
        ) from None

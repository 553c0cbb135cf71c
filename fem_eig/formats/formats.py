"""Choosing the reader for a file."""

import os
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from fem_eig.errors import InputError, InputWarning, brief, real
from fem_eig.formats.abaqus import read_abaqus
from fem_eig.formats.assembly import assemble
from fem_eig.formats.cad import CAD_SUFFIXES, CadDomain
from fem_eig.formats.contents import Contents, naming
from fem_eig.formats.gmsh_files import read_msh, read_unv
from fem_eig.formats.meshio_files import MESHIO_FORMATS, read_with_meshio
from fem_eig.formats.seams import seam_warnings
from fem_eig.formats.xdmf import read_xdmf
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.given import GivenMesh
from fem_eig.geometry.grid import build_grid
from fem_eig.runtime.parallel import Comm, collective, on_root, warn

_ROOT_READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": read_msh,
    ".unv": read_unv,
    ".inp": read_abaqus,
    **dict.fromkeys(MESHIO_FORMATS, read_with_meshio),
}

SUFFIXES = (*_ROOT_READERS, ".xdmf", ".xmf", *CAD_SUFFIXES)
"""The extensions that `read_mesh` knows, in lower case."""


def read_mesh(
    path: str | os.PathLike[str], *, size: float | None = None, comm: Comm = MPI.COMM_WORLD
) -> Domain:
    """The domain in a mesh or CAD file, whose physical groups name its regions and boundaries.

    Args:
        path: The file. A .geo is a gmsh script and is run: use only scripts that you trust.
        size: The cell size of a CAD file's first mesh. Without it, the solver chooses.
        comm: The ranks that share the problem.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_mesh needs the path of a file, not {brief(path)}.")
    file, size = Path(path), None if size is None else real("size", size, positive=True)
    with naming(file):
        on_root(comm, lambda: _require_readable(file))
        domain: Domain
        if file.suffix.lower() in CAD_SUFFIXES:
            domain = cad = CadDomain(comm, file, size)
            doubts = cad.doubts
        elif size is not None:
            raise InputError("It is a mesh already, so size has no effect. Remove size, or use refinements.")
        else:
            model = assemble(comm, _contents(comm, file))
            grid = build_grid(comm, model.cells)
            domain = GivenMesh(grid, model.regions, model.boundaries, model.interior)
            doubts = model.doubts + seam_warnings(grid)
    for doubt in doubts:
        warn(comm, f"{file}: {doubt}", InputWarning)
    return domain


def _require_readable(file: Path) -> None:
    try:
        if not file.is_file():
            raise InputError("There is no such file. Check the path.")
        with file.open("rb") as stream:
            is_empty = not stream.read(1)
    except OSError as error:
        raise InputError(f"It cannot be read ({error.strerror}). Check the path and permissions.") from None
    if file.suffix.lower() not in SUFFIXES:
        raise InputError(f"Its extension is of no known format. Convert it to one of {' '.join(SUFFIXES)}.")
    if is_empty:
        raise InputError("The file is empty. Save or copy it again.")


def _contents(comm: Comm, file: Path) -> Contents:
    reader = _ROOT_READERS.get(file.suffix.lower())
    with collective(comm):
        if reader is None:
            contents = read_xdmf(file, comm.rank, comm.size)
        else:
            contents = reader(file) if comm.rank == 0 else Contents()
    return contents

"""Choosing the reader for a file, and making a domain of what it returns.

To add a format, write a module whose reader returns `Contents`, and enter it in one of the tables here.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from fem_eig.errors import InputError, InputWarning, brief, integer, real
from fem_eig.formats.abaqus import read_abaqus
from fem_eig.formats.assembly import assemble
from fem_eig.formats.cad import CAD_SUFFIXES, CadDomain
from fem_eig.formats.contents import Contents, naming
from fem_eig.formats.exodus import read_exodus
from fem_eig.formats.freefem import read_freefem
from fem_eig.formats.gmsh_files import read_gmsh
from fem_eig.formats.ideas import read_ideas
from fem_eig.formats.medit import read_medit
from fem_eig.formats.meshio_files import MESHIO_FORMATS, read_with_meshio
from fem_eig.formats.mfem import read_mfem
from fem_eig.formats.nastran import read_nastran
from fem_eig.formats.netgen import read_netgen
from fem_eig.formats.obj import read_obj
from fem_eig.formats.off import read_off
from fem_eig.formats.ply import read_ply
from fem_eig.formats.seams import seam_warnings
from fem_eig.formats.solid import fill_surface
from fem_eig.formats.source import Source
from fem_eig.formats.stl import read_stl
from fem_eig.formats.tetgen import read_tetgen
from fem_eig.formats.text import decoded
from fem_eig.formats.xdmf import read_xdmf
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import build_grid
from fem_eig.geometry.user_mesh import UserMesh
from fem_eig.runtime.parallel import Comm, collective, on_root, warn


def _read_by_content(source: Source) -> Contents:
    """Tell apart the four formats that are named .msh or .mesh, by how they begin."""
    beginning = _beginning(source.file)
    if re.match(r"\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*\n", beginning):
        return read_freefem(source)
    if re.search(r"(?m)^\s*MFEM", beginning):
        return read_mfem(source)
    is_gmsh = "$MeshFormat" in beginning or source.file.suffix.lower() == ".msh"
    return read_gmsh(source.file) if is_gmsh else read_medit(source)


_READERS: dict[str, Callable[[Source], Contents]] = {
    **dict.fromkeys((".msh", ".mesh"), _read_by_content),
    ".inp": read_abaqus,
    **dict.fromkeys((".bdf", ".nas", ".dat", ".fem"), read_nastran),
    ".unv": read_ideas,
    **dict.fromkeys((".exo", ".e", ".ex2", ".g", ".gen"), lambda source: read_exodus(source.file)),
    **dict.fromkeys((".node", ".ele"), read_tetgen),
    **dict.fromkeys((".vol", ".vol.gz"), read_netgen),
    ".stl": read_stl,
    ".obj": read_obj,
    ".off": read_off,
    ".ply": read_ply,
    **dict.fromkeys(MESHIO_FORMATS, lambda source: read_with_meshio(source.file)),
    **dict.fromkeys((".xdmf", ".xmf"), lambda source: read_xdmf(source.file, 0, 1)),
}

SUFFIXES = (*_READERS, *CAD_SUFFIXES)
"""The endings of the names that `read_mesh` knows, in lower case."""


def read_mesh(
    path: str | os.PathLike[str],
    *,
    size: float | None = None,
    dim: int | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read the domain in a mesh or CAD file, whose groups name its regions and boundaries. Collective.

    Args:
        path: The file. A .geo is a gmsh script and is run: use only scripts that you trust.
        size: The cell size of a CAD file's first mesh. Without it, the solver chooses.
        dim: The dimension of the domain. Give 3 for the solid inside a closed surface.
        comm: The ranks that share the problem.

    Returns:
        The domain. Its `skipped` counts the keywords and cards that were not read.

    Raises:
        InputError: If the file is damaged, or has something unsupported that could change the mesh.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_mesh needs the path of a file, not {brief(path)}.")
    file, size = Path(path), None if size is None else real("size", size, positive=True)
    dim = None if dim is None else integer("dim", dim, most=3)
    with naming(file):
        suffix = on_root(comm, lambda: _checked_suffix(file))
        domain: Domain
        if suffix in CAD_SUFFIXES:
            domain = cad = CadDomain(comm, file, size, dim)
            doubts = cad.doubts
        elif size is not None:
            raise InputError("It is a mesh already, so size has no effect. Remove size, or use refinements.")
        else:
            contents = _read_contents(comm, file, suffix, dim)
            model = assemble(comm, contents)
            grid = build_grid(comm, model.cells)
            domain = UserMesh(grid, model.regions, model.boundaries, model.interior)
            domain.skipped = dict(comm.bcast(contents.skipped))
            doubts = model.doubts + seam_warnings(grid)
        if dim not in (None, domain.tdim):
            raise InputError(f"Its domain has dimension {domain.tdim}, not dim = {dim}. Remove dim.")
    for doubt in doubts:
        warn(comm, f"{file}: {doubt}", InputWarning)
    return domain


def _beginning(file: Path) -> str:
    with file.open("rb") as stream:
        return decoded(stream.read(4096))


def _checked_suffix(file: Path) -> str:
    """Return the format's ending, and refuse a file that cannot be read at all."""
    try:
        if not file.is_file():
            raise InputError("There is no such file. Check the path.")
        is_empty = not _beginning(file)
    except OSError as error:
        raise InputError(f"It cannot be read ({error.strerror}). Check the path and permissions.") from None
    if not file.name.lower().endswith(SUFFIXES):
        raise InputError(f"Its extension is of no known format. Convert it to one of {' '.join(SUFFIXES)}.")
    if is_empty:
        raise InputError("The file is empty. Save or copy it again.")
    return next(filter(file.name.lower().endswith, SUFFIXES))


def _read_contents(comm: Comm, file: Path, suffix: str, dim: int | None) -> Contents:
    """Return this rank's share. Rank 0 reads everything, except of XDMF that cannot need filling."""
    contents = Contents()
    with collective(comm):
        if suffix in (".xdmf", ".xmf") and dim != 3:
            contents = read_xdmf(file, comm.rank, comm.size)
        elif comm.rank == 0:
            contents = _READERS[suffix](Source(file))
            if dim == 3 and contents.dim == 2:
                contents = fill_surface(contents)
    return contents

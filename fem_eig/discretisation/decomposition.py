"""Assembling a space's matrices subdomain by subdomain, each on a DOLFINx mesh of its own.

A subdomain whose cells lie on one rank is a serial mesh, and is assembled without communication. One that
spans ranks is a distributed submesh, as is the strip. A submesh lives only while it is assembled, since it
holds MPI communicators and there are only some 2,000 of those.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_eig.discretisation.assembly import Assembler, require_valid
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomain_matrix import Layout, Subdomain, SubdomainPencil
from fem_eig.discretisation.subdomains import Partition
from fem_eig.discretisation.submesh import Submesh, compress, unrolled_dofs
from fem_eig.runtime.parallel import Array, allgather, collective, exscan, global_any
from fem_eig.runtime.progress import phase


@phase("subdomains")
def assemble_subdomain(
    space: Space, assembler: Assembler, cells: Array, is_serial: bool = False
) -> Subdomain:
    """Make a submesh and its function space, and assemble the problem's forms on them.

    Args:
        space: The space on the whole mesh, whose boundary conditions carry over.
        assembler: The forms for that space.
        cells: Ascending numbers of this rank's cells in the subdomain.
        is_serial: Whether the subdomain is this rank's alone. If not, the call is collective.
    """
    comm = MPI.COMM_SELF if is_serial and space.comm.size > 1 else space.comm
    submesh = Submesh(space.grid, cells, comm)
    V, cell_rows = submesh.restrict_space(space.V), space.rows.take(space.cell_dofs.take(cells, axis=0))
    if comm.size == 1:
        rows, cell_unknowns = compress(cell_rows, space.local_size + len(space.halo.ghosts))
        counts = np.bincount(cell_unknowns.ravel() + 1, minlength=len(rows) + 1)[1:]
    else:
        # An unknown stays with its rank, so that restricting a block needs no communication.
        counts = space.count_cells(cells)
        rows = np.flatnonzero(counts)
        numbers = exscan(comm, len(rows)) + np.cumsum(counts > 0)[:, None] - 1.0
        numbers = np.vstack([numbers, space.halo.read_ghosts(numbers), [-1]])[:, 0].astype(PETSc.IntType)
        counts, cell_unknowns = counts[rows], numbers[cell_rows]
    dofs = unrolled_dofs(V, slice(None))
    numbering = np.empty(dofs.max(initial=-1) + 1, PETSc.IntType)
    numbering[dofs] = cell_unknowns
    pencil = assembler.assemble(V, numbering, len(rows), submesh)
    interior = rows < space.local_size
    interior[interior] = counts[interior] == space.cells_per_unknown[rows[interior]]
    return Subdomain(pencil, rows.astype(PETSc.IntType), interior, cell_unknowns)


@dataclass
class Decomposition:
    """The matrices of a partition's subdomains, and of its strip if it has one."""

    parts: Partition
    pencil: SubdomainPencil
    strip: Subdomain | None


def decompose(space: Space, parts: Partition) -> Decomposition:
    """Assemble a space on the subdomains of a partition of its grid, unless that is done. Collective.

    From then on `space.pencil` is kept by subdomain. So call this before its first use, which would assemble
    a global one.
    """
    known, comm = space.decomposition, space.comm
    if known is not None and known.parts.is_same(parts):
        return known
    vars(space).pop("pencil", None)
    assembler, space.decomposition = Assembler(space.operator, space.V), None
    space.halo, space.cells_per_unknown  # noqa: B018 - collective, so not left to the serial subdomains
    order = np.argsort(parts.labels, kind="stable")
    labels, starts = np.unique(parts.labels[order], return_index=True)
    cells = dict(zip(labels, np.split(order, starts[1:])))
    everywhere, ranks = np.unique(allgather(comm, labels), return_counts=True)
    spanning = everywhere[ranks > 1]
    with collective(comm):
        subdomains = [
            assemble_subdomain(space, assembler, cells[j], True) for j in np.setdiff1d(labels, spanning)
        ]
    subdomains += [assemble_subdomain(space, assembler, cells.get(j, order[:0])) for j in spanning]
    is_whole = len(everywhere) == 1 and (comm.size == 1 or len(spanning) == 1)
    pencil = SubdomainPencil(Layout(space.halo, subdomains, is_whole), space.grid.tdim)
    require_valid(space.operator, pencil)
    has_strip = len(everywhere) > 1 and global_any(comm, parts.strip)
    strip = assemble_subdomain(space, assembler, np.flatnonzero(parts.strip)) if has_strip else None
    space.pencil, space.decomposition = pencil, Decomposition(parts, pencil, strip)
    return space.decomposition

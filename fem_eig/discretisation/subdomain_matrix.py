"""Global matrices that are kept as sums of subdomain matrices, as in PETSc's MATIS.

With R_j the restriction to the unknowns of subdomain j, and M_j the matrix assembled on its submesh with no
condition on the cut,

    M = sum_j R_j^T M_j R_j.

A product with M needs the M_j and one halo exchange each way. MATIS itself has one subdomain on each rank,
and multiplies one vector at a time.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from fem_eig.discretisation import kernels
from fem_eig.discretisation.halo import Halo
from fem_eig.discretisation.matrices import Mat, from_rows, own_rows, selection
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.summation import assemble_sparse
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.parallel import Array, Comm, allreduce


@dataclass(eq=False)
class Subdomain:
    """What is kept of a submesh once its matrices are assembled.

    Attributes:
        pencil: The matrices on the subdomain's closure. They are distributed if its cells are.
        rows: For each of this rank's rows of them, the row of a global block. Those of a serial subdomain may
            be ghosts, which follow the rank's own rows in the order of `Halo.ghosts`.
        interior: Flags the rows whose basis functions lie within the subdomain. None is a ghost.
        cell_unknowns: (cell, dof): the global rows of `pencil` on this rank's cells, or -1.
    """

    pencil: Pencil
    rows: Array
    interior: Array
    cell_unknowns: Array

    @property
    def is_distributed(self) -> bool:
        return self.pencil.A.comm.size > 1


class Layout:
    """How the unknowns of disjoint subdomains that cover a mesh make up the global ones.

    Args:
        halo: The rank's own unknowns and its ghosts.
        subdomains: This rank's serial subdomains, then all distributed ones in an order that ranks share.
        is_whole: Whether there is one subdomain, whose rows are the global ones.

    Attributes:
        num_serial: How many of the subdomains are this rank's alone.
        interface: This rank's rows that are interior to no subdomain.
    """

    def __init__(self, halo: Halo, subdomains: list[Subdomain], is_whole: bool) -> None:
        self.halo, self.subdomains, self.is_whole = halo, subdomains, is_whole
        # The first subdomain to reach a row writes it and the others add, which spares clearing the result.
        is_written = np.arange(halo.local_size + len(halo.ghosts)) >= halo.local_size
        self.adds: list[Array] = []
        for subdomain in subdomains:
            if not subdomain.is_distributed:
                self.adds.append(is_written[subdomain.rows])
                is_written[subdomain.rows] = True
        self.unwritten, self.num_serial = np.flatnonzero(~is_written), len(self.adds)
        is_interior = np.zeros(halo.local_size, bool)
        for subdomain in subdomains:
            is_interior[subdomain.rows[subdomain.interior]] = True
        self.interface = np.flatnonzero(~is_interior)


@dataclass
class SubdomainMatrix:
    """A global matrix given by one matrix for each subdomain of a layout."""

    layout: Layout
    matrices: list[Mat]

    def getLocalSize(self) -> tuple[int, int]:
        """Return this rank's share of the rows and columns, as a PETSc matrix does."""
        return (self.layout.halo.local_size,) * 2

    def diagonal(self) -> Array:
        """Return this rank's part of the diagonal. Collective."""
        halo = self.layout.halo
        sums = np.zeros((halo.local_size + len(halo.ghosts), 1))
        for subdomain, matrix in zip(self.layout.subdomains, self.matrices):
            sums[subdomain.rows, 0] += matrix.getDiagonal().array_r
        halo.add_to_owners(sums[halo.local_size :], [sums])
        return sums[: halo.local_size, 0]

    def assemble(self) -> Mat:
        """Sum the global matrix, which only a factorisation needs. Collective."""
        if self.layout.is_whole:
            return self.matrices[0]
        halo = self.layout.halo
        numbers = np.concatenate([halo.first + np.arange(halo.local_size), halo.ghosts])
        parts = []
        for subdomain, matrix in zip(self.layout.subdomains, self.matrices):
            entries, own = own_rows(matrix).tocoo(), numbers[subdomain.rows]
            columns = fetch(matrix.comm.tompi4py(), entries.col, own)[0]
            parts.append((entries.data, own[entries.row], columns))
        return _sum_entries(halo.comm, parts, halo.local_size)

    def project(self, P: Mat) -> Mat:
        """Return the Galerkin matrix P^T M P, as the sum of (R_j P)^T M_j (R_j P). Collective."""
        if self.layout.is_whole:
            return self.matrices[0].ptap(P)
        halo, local_columns = self.layout.halo, P.getLocalSize()[1]
        on_ghosts = selection(halo.comm, halo.ghosts, halo.local_size).matMult(P)
        extended = sp.vstack([own_rows(P), own_rows(on_ghosts)], format="csr")
        parts = []
        for subdomain, matrix in zip(self.layout.subdomains, self.matrices):
            rows = extended[subdomain.rows]
            if subdomain.is_distributed:
                entries = own_rows(matrix.ptap(from_rows(halo.comm, rows, local_columns))).tocoo()
                parts.append((entries.data, P.getOwnershipRangeColumn()[0] + entries.row, entries.col))
            elif rows.nnz:
                used, columns = np.unique(rows.indices, return_inverse=True)
                rows = sp.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(used)))
                entries = own_rows(matrix.ptap(from_rows(matrix.comm.tompi4py(), rows, len(used)))).tocoo()
                parts.append((entries.data, used[entries.row], used[entries.col]))
        return _sum_entries(halo.comm, parts, local_columns)


def _sum_entries(comm: Comm, parts: Iterable[tuple[Array, Array, Array]], local_size: int) -> Mat:
    """Sum (value, global row, global column) triplets into a square matrix."""
    none = np.zeros(0, np.int32)
    values, rows, columns = map(np.concatenate, zip((np.zeros(0), none, none), *parts))
    return assemble_sparse(comm, values[:, None, None], rows[:, None], columns[:, None], (local_size,) * 2)


type AnyMatrix = Mat | SubdomainMatrix


def multiply(
    matrices: Sequence[AnyMatrix], X: Array, images: Sequence[Array], R: Array | None = None
) -> None:
    """Do what `kernels.multiply` does, also for matrices that are kept by subdomain. Collective."""
    if not isinstance(matrices[0], SubdomainMatrix):
        return kernels.multiply(matrices, X, images, R)
    layout, by_subdomain = matrices[0].layout, list(zip(*(each.matrices for each in matrices)))
    if layout.is_whole:
        return kernels.multiply(by_subdomain[0], X, images, R)
    ghosts = layout.halo.read_ghosts(X)
    ghost_images = np.zeros((len(ghosts), len(images) * X.shape[1]))
    for image in images:
        image[layout.unwritten] = 0 if R is None else R[layout.unwritten]
    serial = [
        (local, each.rows, adds) for local, each, adds in zip(by_subdomain, layout.subdomains, layout.adds)
    ]
    kernels.multiply_subdomains(serial, X, ghosts, images, ghost_images, R)
    layout.halo.add_to_owners(ghost_images, images)
    for local, subdomain in list(zip(by_subdomain, layout.subdomains))[len(serial) :]:
        products = [np.empty((len(subdomain.rows), X.shape[1]), order="F") for _ in images]
        kernels.multiply(local, np.asfortranarray(X[subdomain.rows]), products)
        for image, product in zip(images, products):
            image[subdomain.rows] += product if R is None else -product


class SubdomainPencil(Pencil):
    """A pencil that is kept by subdomain. Only `A`, `B` and `shifted` sum a global matrix.

    Making one is collective.
    """

    def __init__(self, layout: Layout, tdim: int) -> None:
        self.layout, self.tdim = layout, tdim
        pencils = [subdomain.pencil for subdomain in layout.subdomains]
        self._operators = tuple(SubdomainMatrix(layout, [getattr(p, name) for p in pencils]) for name in "AB")
        own_entries = sum(p.A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] for p in pencils)
        self._entries, self._size = allreduce(self.comm, [own_entries, self.local_size])

    @cached_property
    def A(self) -> Mat:
        return self._operators[0].assemble()

    @cached_property
    def B(self) -> Mat:
        return self._operators[1].assemble()

    @property
    def operators(self) -> tuple[SubdomainMatrix, ...]:
        return self._operators

    @property
    def comm(self) -> Comm:
        return self.layout.halo.comm

    @property
    def size(self) -> int:
        return int(self._size)

    @property
    def local_size(self) -> int:
        return self.layout.halo.local_size

    @property
    def entries(self) -> float:
        return float(self._entries)

    @cached_property
    def diagonals(self) -> tuple[Array, Array]:
        return self._operators[0].diagonal(), self._operators[1].diagonal()

    def shifted_by_subdomain(self, shift: float) -> SubdomainMatrix:
        """Return A - shift B, kept by subdomain. Collective."""
        return SubdomainMatrix(self.layout, [each.pencil.shifted(shift) for each in self.layout.subdomains])

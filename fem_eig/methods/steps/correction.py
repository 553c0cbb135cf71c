"""The local correction of Dai, Shen and Zhou (2008)."""

import numpy as np
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import LARGE_PLANE
from fem_eig.algebra.regions import RegionSolver
from fem_eig.algebra.solvers import Kind, Solver, exact_kind, factor_kind
from fem_eig.discretisation.matrices import Mat, submatrix
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Partition, inside
from fem_eig.runtime.parallel import Array, global_any
from fem_eig.runtime.progress import phase


class _Strip:
    """The solve that joins the subdomains' corrections."""

    def __init__(self, space: Space, K: Mat, cells: Array, kind: Kind) -> None:
        within, closure = inside(space, cells), space.touched_by(cells)
        self._rows, self._columns = np.flatnonzero(within), np.flatnonzero(closure)
        self._equations = submatrix(K, within, closure)
        self._solver = Solver(submatrix(K, within, within), kind, "strip")

    def update(self, R: Array, E: Array) -> None:
        """Replace the corrections E inside the strip, keeping their values on its boundary."""
        R, known = blocks.take_rows(R, self._rows), blocks.take_rows(E, self._columns)
        E[self._rows] += self._solver(blocks.remainder(R, self._equations, known, out=R))


class Correction:
    """Steps 2 and 3 of algorithm C for a block of residuals: the subdomains, then the strip.

    A subdomain's matrix is the global matrix's rows and columns for the unknowns inside it, which
    is what assembling on its submesh with zero boundary values gives.
    """

    def __init__(self, space: Space, K: Mat, parts: Partition, kind: Kind) -> None:
        self._K = K
        with phase("local set-up"):
            # A Gauss-Seidel step keeps to each rank's own unknowns, so those subdomains need no cutting out.
            is_cut = kind != "relax" or global_any(space.comm, parts.labels != space.comm.rank)
            interior = parts.interior(space) if is_cut else np.ones(space.local_size, bool)
            self._local = RegionSolver(K, interior, kind, "local")
            self._strip = _Strip(space, K, parts.strip, kind) if parts.count > 1 else None
        self._coarse: tuple[Mat, Mat, Solver] | None = None

    @phase("local set-up")
    def add_coarse_solve(self, P: Mat, solver: Solver | None, tdim: int) -> None:
        """Follow each correction by a solve in the range of P; by default with the Galerkin matrix."""
        if solver is None:
            is_large = P.getSize()[1] > {1: np.inf, 2: LARGE_PLANE, 3: 5000}[tdim]
            solver = Solver(self._K.ptap(P), "cycle" if is_large else factor_kind(tdim), "coarse")
        self._coarse = P, P.transpose(PETSc.Mat()), solver

    def __call__(self, R: Array, out: Array | None = None) -> Array:
        """The corrections. With a coarse solve, R is used up."""
        with phase("local solves"):
            E = self._local(R, out)
            if self._strip is not None:
                self._strip.update(R, E)
        if self._coarse is not None:
            with phase("coarse solves"):
                P, restriction, solver = self._coarse
                rough = blocks.remainder(R, self._K, E, out=R)
                blocks.remainder(E, P, -solver(blocks.product(restriction, rough)), out=E)
        return E


def one_pass(space: Space, parts: Partition, shift: float) -> Correction:
    """The correction with exact solves and nothing added, as published."""
    K = space.pencil.shifted(shift)
    return Correction(space, K, parts, exact_kind(K, space.grid.tdim))

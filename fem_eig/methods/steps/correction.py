"""Steps 2 and 3 of algorithm C of Dai, Shen and Zhou (2008): the solves on the subdomains and on the strip.

With k = a - shift b and the residual r(v) = lambda b(u, v) - a(u, v) of an approximate eigenpair:

2. On each subdomain, find e_j, zero on the cut, with k(e_j, v) = r(v) for all such v.
3. On the strip, which covers the cuts, solve the same equation with the e_j as boundary values.

Each solve is a PETSc KSP whose matrix was assembled on the submesh.
"""

import numpy as np
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import LARGE_PLANE
from fem_eig.algebra.solvers import SMALL, Kind, Solver, exact_kind, factor_kind
from fem_eig.discretisation.decomposition import Decomposition
from fem_eig.discretisation.kernels import impose_dirichlet
from fem_eig.discretisation.matrices import Mat, submatrix
from fem_eig.discretisation.subdomain_matrix import Subdomain
from fem_eig.runtime.parallel import Array, collective, global_any
from fem_eig.runtime.progress import phase

_FEW_SUBDOMAINS, _MANY_SUBDOMAINS = 8, 128
"""MUMPS holds five of MPI's 2,000 communicators for each matrix. PETSc's LU holds none, but is slow on large
ones. So a rank with more than a few subdomains gives the small ones to LU, and one with many gives it all."""

_LARGEST_FACTORISED_COARSE = {1: np.inf, 2: LARGE_PLANE, 3: 5000}
"""In unknowns, by dimension. Beyond this, multigrid is cheaper than the factors of the P1 matrix."""


class SubdomainSolver:
    """A KSP for the boundary-value problem on one submesh. Collective on that submesh's ranks.

    Args:
        subdomain: Whose interior unknowns are solved for.
        K: A - shift B on the subdomain's closure.
        kind: The KSP's default set-up, or None for the cheapest exact one.
        name: Its options prefix is `fem_eig_NAME_`.
        kept: Flags the rows of a serial K that the KSP has; by default the interior. Any others among them
            are decoupled, and their solutions mean nothing.

    Attributes:
        rows: The rows of a global block that the KSP has.
        solve: The `Solver` for those rows.
    """

    def __init__(
        self, subdomain: Subdomain, K: Mat, kind: Kind | None, name: str, kept: Array | None = None
    ) -> None:
        interior = subdomain.interior
        kept = interior if kept is None else kept
        self.rows = subdomain.rows[kept].astype(np.intp)
        if global_any(K.comm.tompi4py(), ~interior):
            K = submatrix(K, kept, kept) if subdomain.is_distributed else impose_dirichlet(K, interior, kept)
        self.solve = Solver(K, kind or exact_kind(K, subdomain.pencil.tdim), name)

    def correct(self, R: Array, E: Array) -> None:
        """Set those rows of the global block E to the solutions for those of R."""
        if len(self.rows) == len(R):
            self.solve(R, E)
        else:
            blocks.put_rows(E, self.rows, self.solve(blocks.take_rows(R, self.rows)))


class _StripSolver:
    """A KSP on the strip, whose boundary values are the subdomains' corrections."""

    def __init__(self, strip: Subdomain, shift: float, kind: Kind | None) -> None:
        K, self._strip = strip.pencil.shifted(shift), strip
        self._equations = submatrix(K, strip.interior, np.ones(len(strip.rows), bool))
        self._solver = SubdomainSolver(strip, K, kind, "strip")
        # Gauss-Seidel lags across ranks, just where the strip lies. A second step there can save a sweep.
        self._steps = 2 if kind == "relax" else 1

    def correct(self, R: Array, E: Array) -> None:
        """Update the corrections E inside the strip, for the residuals R. Both are global blocks."""
        loads, known = blocks.take_rows(R, self._solver.rows), blocks.take_rows(E, self._strip.rows)
        for _ in range(self._steps):
            known[self._strip.interior] += self._solver.solve(blocks.remainder(loads, self._equations, known))
        blocks.put_rows(E, self._strip.rows, known)


class Correction:
    """The corrections for a block of residuals. Making one and calling it are collective.

    Args:
        decomposition: The matrices of the subdomains and of the strip.
        shift: Below the spectrum.
        kind: The default set-up of the KSPs, or None for exact solves, as published.
    """

    @phase("local set-up")
    def __init__(self, decomposition: Decomposition, shift: float, kind: Kind | None = None) -> None:
        pencil, strip = decomposition.pencil, decomposition.strip
        self._comm, self._layout, self._K = pencil.comm, pencil.layout, pencil.shifted_by_subdomain(shift)
        pairs, serial = list(zip(pencil.layout.subdomains, self._K.matrices)), pencil.layout.num_serial

        def create_serial_solver(subdomain: Subdomain, K: Mat) -> SubdomainSolver:
            most = _FEW_SUBDOMAINS if len(subdomain.rows) <= SMALL else _MANY_SUBDOMAINS
            own_kind = "lu" if serial > most and kind != "relax" else kind
            # A rank's only subdomain keeps all its rows, so that its KSP works on blocks without a copy.
            kept = subdomain.rows < pencil.local_size if len(pairs) == 1 else None
            return SubdomainSolver(subdomain, K, own_kind, "local", kept)

        with collective(self._comm):
            self._serial = [create_serial_solver(*pair) for pair in pairs[:serial]]
        self._distributed = [SubdomainSolver(*pair, kind, "local") for pair in pairs[serial:]]
        self._strip = None if strip is None else _StripSolver(strip, shift, kind)
        self._coarse: tuple[Mat, Mat, Solver] | None = None

    @phase("local set-up")
    def add_coarse_solve(self, P: Mat, solver: Solver | None, tdim: int) -> None:
        """Follow each correction e by e += P (P^T K P)^-1 P^T (r - K e), which carries it across subdomains.

        Args:
            P: The prolongation from the coarse space.
            solver: One for a matrix close to P^T K P, if there is one already.
            tdim: The mesh's dimension.
        """
        if solver is None:
            is_large = P.getSize()[1] > _LARGEST_FACTORISED_COARSE[tdim]
            solver = Solver(self._K.project(P), "cycle" if is_large else factor_kind(tdim), "coarse")
        self._coarse = P, P.transpose(PETSc.Mat()), solver

    def __call__(self, R: Array, out: Array | None = None) -> Array:
        """Return the corrections for the residuals R, in `out` if given. A coarse solve overwrites R."""
        E = np.empty_like(R, order="F") if out is None else out
        with phase("local solves"):
            self._solve_subdomains(R, E)
            if self._strip is not None:
                self._strip.correct(R, E)
        if self._coarse is not None:
            with phase("coarse solves"):
                P, restriction, solver = self._coarse
                left = blocks.remainder(R, self._K, E, out=R)
                blocks.remainder(E, P, -solver(blocks.product(restriction, left)), out=E)
        return E

    def _solve_subdomains(self, R: Array, E: Array) -> None:
        with collective(self._comm):
            for solver in self._serial:
                solver.correct(R, E)
        for solver in self._distributed:
            solver.correct(R, E)
        E[self._layout.interface] = 0

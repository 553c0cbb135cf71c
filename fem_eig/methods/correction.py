"""The local correction of Dai, Shen and Zhou (2008), and its repetition to convergence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import RitzIteration, ShiftTooHigh
from fem_eig.algebra.solvers import Kind, RegionSolver, Solver, exact_kind, factor_kind, pencil_factor_cost
from fem_eig.discretisation.matrices import Mat, submatrix
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Partition, inside
from fem_eig.discretisation.transfer import prolongation
from fem_eig.errors import SolverError
from fem_eig.methods.modes import Modes
from fem_eig.methods.stopping import limits, noise_level, remainders
from fem_eig.runtime.memory import available_bytes
from fem_eig.runtime.parallel import Array, anywhere
from fem_eig.runtime.progress import phase, report

_MOST_SWEEPS = 400
_SECONDS_PER_ENTRY = 4e-9
"""Of a product with a block of a dozen vectors."""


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
            is_cut = kind != "relax" or anywhere(space.comm, parts.labels != space.comm.rank)
            interior = parts.interior(space) if is_cut else np.ones(space.local_size, bool)
            self._local = RegionSolver(K, interior, kind, "local")
            self._strip = _Strip(space, K, parts.strip, kind) if parts.count > 1 else None
        self._coarse: tuple[Mat, Mat, Solver] | None = None

    @phase("local set-up")
    def add_coarse_solve(self, P: Mat, solver: Solver | None, tdim: int) -> None:
        """Follow each correction by a solve in the range of P; by default with the Galerkin matrix."""
        if solver is None:
            galerkin = self._K.ptap(P)
            solver = Solver(
                galerkin, factor_kind(tdim) if tdim < 3 or P.getSize()[1] < 5000 else "cycle", "coarse"
            )
        self._coarse = P, P.transpose(PETSc.Mat()), solver

    def __call__(self, R: Array, out: Array | None = None) -> Array:
        """The corrections. If they go to `out`, R is used up."""
        with phase("local solves"):
            E = self._local(R, out)
            if self._strip is not None:
                self._strip.update(R, E)
        if self._coarse is not None:
            with phase("coarse solves"):
                P, restriction, solver = self._coarse
                rough = blocks.remainder(R, self._K, E, out=R if out is not None else None)
                blocks.remainder(E, P, -solver(blocks.product(restriction, rough)), out=E)
        return E


def good_shift(values: Array, safe: float) -> float:
    """A shift below the values, about as far as they are spread, but not below a safe one."""
    spread = values[-1] - values[0]
    if spread <= max(1e-6 * abs(values[0]), 1e-12 * (values[0] - safe)):
        return safe
    if safe <= 0 and 0.02 * spread < values[0] < 3 * spread:
        return 0.0  # Saves a copy of the matrix.
    return (
        max(safe, values[0] - 0.5 * spread) if values[0] - safe > 0.01 * spread else values[0] - 0.02 * spread
    )


def can_factorise(space: Space) -> bool:
    """Whether memory and patience allow a factorisation of the whole space."""
    seconds, memory = pencil_factor_cost(space.pencil)
    return seconds < 600 and (memory < 1e8 or 1.5 * memory < available_bytes(space.comm))


def local_kind(space: Space, passes: float) -> Kind:
    """Exact local solves where they cost less than the passes over the matrix that they save."""
    seconds, _ = pencil_factor_cost(space.pencil)
    if space.grid.tdim < 3:
        is_worthwhile = space.degree > 2 or seconds < 0.2
    else:
        saved = _SECONDS_PER_ENTRY * passes * space.pencil.A.getInfo()["nz_used"]
        is_worthwhile = seconds < max(0.05 * space.degree**2, saved)
    return factor_kind(space.grid.tdim) if is_worthwhile and can_factorise(space) else "relax"


@dataclass
class Outcome:
    """Where the sweeps ended."""

    modes: Modes
    sweeps: int
    remaining: Array
    """An estimate of each value's distance to the space's own eigenvalue."""
    converged: bool


class Sweeper:
    """Repeats the correction, with a P1 solve on the residual and Rayleigh-Ritz on the block."""

    def __init__(self, space: Space, parts: Partition, shift: float, coarse: Modes | None = None) -> None:
        """`coarse` lends its space and multigrid cycle, if it is P1 on the same mesh."""
        self._space, self._parts, self._shift = space, parts, shift
        self._lent = (
            coarse if coarse and coarse.space.grid is space.grid and coarse.space.degree == 1 else None
        )
        # With Gauss-Seidel steps it takes about degree^2 more sweeps, of five passes each.
        self.kind = local_kind(space, 5 * space.degree**2)
        self.prolongation: Mat | None = None
        self._correction: Correction | None = None

    def _correct(self, R: Array, out: Array) -> None:
        if self._correction is None:
            self._correction = self._build()
        self._correction(R, out)

    def _build(self) -> Correction:
        space, lent = self._space, self._lent
        correction = Correction(space, space.pencil.shifted(self._shift), self._parts, self.kind)
        if self.kind == "relax" or self._parts.count > 1:
            linear = lent.space if lent else Space(space.operator, 1)
            if linear.size:
                P = self.prolongation if lent and self.prolongation else prolongation(linear, space)
                cycle = lent.cycle if lent and lent.shift == self._shift else None
                correction.add_coarse_solve(P, cycle, space.grid.tdim)
        return correction

    @phase("sweeps")
    def run(
        self, X: Array, count: int, allowed: Callable[[Array], Array], sweeps: int | None = None
    ) -> Outcome:
        """Improve a block until its first `count` values are within `allowed(values)`, or `sweeps` times."""
        while True:
            try:
                return self._iterate(X, count, allowed, sweeps)
            except ShiftTooHigh:
                self._lower_shift(X)

    def _lower_shift(self, X: Array) -> None:
        pencil = self._space.pencil
        a, b = (blocks.dots(pencil.comm, X, blocks.product(M, X)) for M in (pencil.A, pencil.B))
        self._shift -= 3 * np.abs(np.sort(a / b)[len(a) // 2] - self._shift)
        self._correction = None
        if not np.isfinite(self._shift):
            raise ArithmeticError("The matrices are not definite for any shift.")

    def _iterate(
        self, X: Array, count: int, allowed: Callable[[Array], Array], sweeps: int | None
    ) -> Outcome:
        space = self._space
        iteration = RitzIteration(space.pencil, X, self._shift)
        if len(iteration.values) < count:
            raise SolverError("The starting vectors are dependent in the energy of the finer space.")
        size = len(iteration.values)
        noise = noise_level(space.pencil, iteration.values, iteration.vectors, self._shift)
        active, drops, remaining = np.ones(size, bool), np.full(size, np.inf), np.full(size, np.inf)
        for sweep in range(1, (sweeps or _MOST_SWEEPS) + 1):
            before = iteration.values
            iteration.sweep(self._correct, np.flatnonzero(active))
            values = iteration.values
            if len(values) != size:
                raise SolverError("The corrected vectors have become dependent.")
            drop = np.abs(before - values)
            # Values that cross swap places, so a resting one may move too.
            remaining = np.where(active, remainders(drop, drops, noise), np.maximum(remaining, drop))
            drops = np.where(active, drop, drops)
            unsettled = remaining > limits(values, count, allowed(values), noise)
            report(f"degree {space.degree}, {space.dofs} dofs, sweep {sweep}: {unsettled.sum()} modes to go")
            if sweeps is None:
                if not unsettled.any() and sweep > 1:
                    break
                active = unsettled | (sweep == 1)
                active[count:] |= active[count - 1]
                if self.kind == "relax" and sweep == 12 + 6 * space.degree and can_factorise(space):
                    self.kind, self._correction = factor_kind(space.grid.tdim), None
        modes = Modes(space, values, iteration.vectors.copy(order="F"), self._shift)
        return Outcome(modes, sweep, remaining, not unsettled.any())


def one_pass(space: Space, parts: Partition, shift: float) -> Correction:
    """The correction with exact solves and nothing added, as published."""
    K = space.pencil.shifted(shift)
    return Correction(space, K, parts, exact_kind(K, space.grid.tdim))

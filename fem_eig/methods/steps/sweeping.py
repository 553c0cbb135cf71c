"""Repeating the local correction until the values settle."""

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import can_factorise, pencil_factor_cost
from fem_eig.algebra.ritz import ShiftTooHigh
from fem_eig.algebra.solvers import Kind, factor_kind
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Partition
from fem_eig.discretisation.transfer import prolongation
from fem_eig.methods.steps.correction import Correction
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.repetition import Outcome, iterate, lobpcg_step
from fem_eig.methods.steps.stopping import Allowance
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase

_MOST_SWEEPS = 400
_SECONDS_PER_ENTRY = 4e-9
"""Of a product with a block of a dozen vectors."""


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


def local_kind(space: Space, passes: float) -> Kind:
    """Exact local solves where they cost less than the passes over the matrix that they save."""
    seconds, _ = pencil_factor_cost(space.pencil)
    if space.grid.tdim < 3:
        is_worthwhile = space.degree > 2 or seconds < 0.2
    else:
        saved = _SECONDS_PER_ENTRY * passes * space.pencil.A.getInfo()["nz_used"]
        is_worthwhile = seconds < max(0.05 * space.degree**2, saved)
    return factor_kind(space.grid.tdim) if is_worthwhile and can_factorise(space) else "relax"


class Sweeper:
    """Repeats the correction, with a P1 solve on the residual and Rayleigh-Ritz on the block."""

    def __init__(self, space: Space, parts: Partition, shift: float, coarse: Modes | None = None) -> None:
        """`coarse` lends its space and multigrid cycle, if it is P1 on the same mesh."""
        self._space, self._parts, self._shift = space, parts, shift
        self._lent = (
            coarse if coarse and coarse.space.grid is space.grid and coarse.space.degree == 1 else None
        )
        # With Gauss-Seidel steps it takes about degree^2 more sweeps, of five passes each.
        self._kind = local_kind(space, 5 * space.degree**2)
        self.prolongation: Mat | None = None
        self._correction: Correction | None = None
        self._corrections = 0

    def _correct(self, R: Array, out: Array) -> None:
        space, self._corrections = self._space, self._corrections + 1
        if self._kind == "relax" and self._corrections == 13 + 6 * space.degree and can_factorise(space):
            self._kind, self._correction = factor_kind(space.grid.tdim), None  # The sweeps are crawling.
        if self._correction is None:
            self._correction = self._build()
        self._correction(R, out)

    def _build(self) -> Correction:
        space, lent = self._space, self._lent
        correction = Correction(space, space.pencil.shifted(self._shift), self._parts, self._kind)
        if self._kind == "relax" or self._parts.count > 1:
            linear = lent.space if lent else Space(space.operator, 1)
            if linear.size:
                P = self.prolongation if lent and self.prolongation else prolongation(linear, space)
                cycle = lent.cycle if lent and lent.shift == self._shift else None
                correction.add_coarse_solve(P, cycle, space.grid.tdim)
        return correction

    @phase("sweeps")
    def run(self, X: Array, count: int, allowed: Allowance, sweeps: int | None = None) -> Outcome:
        """Improve a block until its first `count` values are within `allowed(values)`, or `sweeps` times."""
        while True:
            try:
                step, start = lobpcg_step(self._space, X, self._shift, self._correct)
                return iterate(step, start, count, allowed, sweeps, patience=_MOST_SWEEPS)
            except ShiftTooHigh:
                self._lower_shift(X)

    def _lower_shift(self, X: Array) -> None:
        pencil = self._space.pencil
        a, b = (blocks.dots(pencil.comm, X, image) for image in blocks.images(pencil, X))
        self._shift -= 3 * np.abs(np.sort(a / b)[len(a) // 2] - self._shift)
        self._correction = None
        if not np.isfinite(self._shift):
            raise ArithmeticError("The matrices are not definite for any shift.")

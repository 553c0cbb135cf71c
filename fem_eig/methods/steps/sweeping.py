"""Repeating the local correction until the values settle.

One sweep is steps 2 and 3 of algorithm C, a P1 solve on what they leave of the residual, and Rayleigh-Ritz on
the vectors, their corrections and the previous step. Since it is repeated, the local solves may be crude.
"""

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import can_factorise, pencil_factor_cost
from fem_eig.algebra.shifts import with_definite_shift
from fem_eig.algebra.solvers import Kind, factor_kind
from fem_eig.discretisation.decomposition import decompose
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
"""Only a limit to the wait: point smoothing on flat cells that cannot be factorised may need hundreds."""
_SECONDS_PER_ENTRY = 4e-9
"""Of a product with a block of a dozen vectors, on the scale of `costs.factor_cost`."""


def local_kind(space: Space, passes: float) -> Kind:
    """Choose exact local solves where they cost less than they save, and else Gauss-Seidel. Collective.

    Args:
        space: The space to correct in.
        passes: About how many more products with its matrix Gauss-Seidel would need.
    """
    seconds, _ = pencil_factor_cost(space.pencil)
    if space.grid.tdim < 3:  # Factors are sparse there, and point smoothing weakens with the degree.
        is_worthwhile = space.degree > 2 or seconds < 0.2
    else:
        saved = _SECONDS_PER_ENTRY * passes * space.pencil.entries
        is_worthwhile = seconds < max(0.05 * space.degree**2, saved)
    return factor_kind(space.grid.tdim) if is_worthwhile and can_factorise(space) else "relax"


class Sweeper:
    """The sweeps in one space. Making one assembles the subdomains, and is collective.

    Args:
        space: The fine space.
        parts: Its subdomains and strip.
        shift: Meant to be below the spectrum. It is lowered if it proves not to be.
        coarse: Lends its space and multigrid cycle to the P1 solves, if it is P1 on the same mesh.

    Attributes:
        prolongation: From the coarse modes' space, if the caller has it to lend.
    """

    def __init__(self, space: Space, parts: Partition, shift: float, coarse: Modes | None = None) -> None:
        self._space, self._decomposition, self._shift = space, decompose(space, parts), shift
        is_linear = coarse is not None and coarse.space.grid is space.grid and coarse.space.degree == 1
        self._lent = coarse if is_linear else None
        # With Gauss-Seidel steps it takes about degree^2 more sweeps, of five passes each.
        self._kind = local_kind(space, 5 * space.degree**2)
        self.prolongation: Mat | None = None
        self._correction: Correction | None = None
        self._sweeps = 0

    def _correct(self, R: Array, out: Array) -> None:
        space, self._sweeps = self._space, self._sweeps + 1
        # Several times the usual number of sweeps means flat cells, on which point smoothing crawls.
        if self._kind == "relax" and self._sweeps == 13 + 6 * space.degree and can_factorise(space):
            self._kind, self._correction = factor_kind(space.grid.tdim), None
        if self._correction is None:
            self._correction = self._create_correction()
        self._correction(R, out)

    def _create_correction(self) -> Correction:
        space, lent = self._space, self._lent
        correction = Correction(self._decomposition, self._shift, self._kind)
        if self._kind == "relax" or self._decomposition.parts.count > 1:  # Otherwise no residual is left.
            linear = lent.space if lent else Space(space.operator, 1)
            if linear.size:
                P = self.prolongation if lent and self.prolongation else prolongation(linear, space)
                cycle = lent.cycle if lent and lent.shift == self._shift else None
                correction.add_coarse_solve(P, cycle, space.grid.tdim)
        return correction

    @phase("sweeps")
    def run(self, X: Array, count: int, allowed: Allowance, sweeps: int | None = None) -> Outcome:
        """Improve a block of approximate modes. Collective.

        Args:
            X: (unknown, mode): the wanted modes and some guards, in ascending order.
            count: How many are wanted.
            allowed: How close to the space's own eigenvalues they must come.
            sweeps: If given, take just this many.

        Raises:
            SolverError: If the vectors become dependent, or a KSP fails.
        """

        def run_with(shift: float) -> Outcome:
            if shift != self._shift:
                self._shift, self._correction = shift, None
            step, start = lobpcg_step(self._space, X, shift, self._correct)
            return iterate(step, start, count, allowed, sweeps, patience=_MOST_SWEEPS)

        pencil, ends = self._space.pencil, X[:, [0, -1]]
        energies, masses = (blocks.dots(pencil.comm, ends, image) for image in blocks.images(pencil, ends))
        return with_definite_shift(run_with, self._shift, (energies / masses).real)

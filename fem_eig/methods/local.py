"""The local and parallel scheme of Dai, Shen and Zhou (2008): algorithm C, repeated.

SLEPc solves the coarse eigenproblem (`steps/coarse.py`). A PETSc KSP on each subdomain's submesh, and then
one on the strip's, corrects the modes in the fine space (`steps/correction.py`). The Rayleigh-Ritz matrices
are summed over subdomains and ranks. One pass has the order of the fine space, but not its accuracy, so it is
repeated (`steps/sweeping.py`).
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import ShiftTooHigh, rayleigh_ritz
from fem_eig.algebra.shifts import choose_shift
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Partition, Region, partition
from fem_eig.discretisation.transfer import interpolate, prolongation
from fem_eig.errors import SolverError
from fem_eig.methods.single_pass import correct_once
from fem_eig.methods.steps.coarse import two_spaces, with_guards
from fem_eig.methods.steps.completeness import verify_count
from fem_eig.methods.steps.entry import algorithm, create_spectrum
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.start import inherited_fixed
from fem_eig.methods.steps.stopping import allowance
from fem_eig.methods.steps.sweeping import Sweeper
from fem_eig.options import DEFAULT_COUNT
from fem_eig.problem.problem import Problem
from fem_eig.spectrum import Spectrum


def correct_repeatedly(
    coarse: Modes, fine: Space, parts: Partition, count: int, sweeps: int | None, earlier: list[Any]
) -> tuple[Modes, int, str | None]:
    """Sweep until the fine space's own accuracy is reached, and check that no mode was missed. Collective.

    Args:
        coarse: The coarse modes, with guards.
        fine: A space that contains theirs.
        parts: Its subdomains and strip.
        count: How many modes are wanted.
        sweeps: If given, take just this many and check nothing.
        earlier: Functions of a similar problem's modes, which may be a better start than the coarse ones.

    Returns:
        The modes, which are SLEPc's if the sweeps failed; the sweeps taken; and the reason for any doubt
            left.
    """
    refinements = round(math.log2(fine.grid.total_cells / coarse.space.grid.total_cells) / fine.grid.tdim)
    start, allowed = with_guards(coarse, count), allowance(coarse, fine.degree, refinements)
    sweeper = Sweeper(fine, parts, choose_shift(coarse.values, coarse.shift), coarse)
    sweeper.prolongation = prolongation(coarse.space, fine)
    X = blocks.product(sweeper.prolongation, start.vectors)
    if earlier:
        with contextlib.suppress(ShiftTooHigh):
            _, best = rayleigh_ritz(fine.pencil, np.hstack([X, interpolate(earlier, fine)]), coarse.shift)
            X = best[:, : X.shape[1]]
    try:
        outcome = sweeper.run(X, count, allowed, sweeps)
    except SolverError:
        return direct_modes(fine, count, factorise=True), 0, None
    modes = outcome.modes
    if sweeps is not None:
        return modes, sweeps, None
    del sweeper
    return verify_count(coarse, outcome, count, allowed)


@algorithm
def local(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    degree: int = 2,
    coarse_degree: int = 1,
    refinements: int = 0,
    subdomains: int | Sequence[Region] | None = None,
    sweeps: int | None = None,
    start: Spectrum | None = None,
) -> Spectrum:
    """Algorithm C, repeated until the values are as good as the final space's own.

    The arguments are those of `fem_eig.solve`. `sweeps=1` is algorithm C exactly.
    """
    inherited = inherited_fixed(problem, start, degree, refinements)
    earlier = start.functions + start._guards if start is not None and inherited else []
    coarse, fine = two_spaces(
        problem, count, degree, coarse_degree, 0 if inherited else refinements, inherited
    )
    if (coarse.space.degree, coarse.space.grid) == (fine.degree, fine.grid):
        return create_spectrum(direct_modes(coarse.space, count) if coarse.cycle else coarse, count, "local")
    reason = None
    if sweeps == 1:
        parts = partition(coarse.space.operator, subdomains).on(fine.grid)
        modes, done = correct_once(with_guards(coarse, count), fine, parts), 1
    else:
        parts = partition(fine.operator, subdomains)
        modes, done, reason = correct_repeatedly(coarse, fine, parts, count, sweeps, earlier)
    modes.record(count, done)
    return create_spectrum(modes, count, "local", parts, reason=reason)

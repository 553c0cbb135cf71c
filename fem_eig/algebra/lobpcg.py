"""SLEPc's LOBPCG with a multigrid cycle, for pencils too large to factorise."""

import contextlib

import numpy as np
from slepc4py import SLEPc

from fem_eig.algebra import blocks
from fem_eig.algebra.cycle import Cycle
from fem_eig.algebra.lanczos import nearest_pairs
from fem_eig.algebra.ritz import RitzIteration, ShiftTooHigh, ritz_pairs
from fem_eig.algebra.slepc import as_vectors, create_eps, solve_eps
from fem_eig.algebra.solvers import Solver, scaled_copy
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import SolverError
from fem_eig.runtime.parallel import Array, global_max

_MOST_SMOOTHINGS = 40
_AGGREGATED_SIZE = 4000


def _aggregated_modes(pencil: Pencil, count: int, cycle: Cycle) -> Array:
    """A definite pencil's modes on a small level of its multigrid cycle, if it has one, and some noise."""
    levels, small = [], pencil
    for P, K in zip(cycle.prolongations, cycle.matrices[1:]):
        if P.getSize()[1] < 10 * count or small.size < _AGGREGATED_SIZE:
            break
        levels.append(P)
        small = Pencil(K, small.B.ptap(P), pencil.tdim)
    if not levels:
        return blocks.empty(pencil.local_size, 0)
    solver = Solver(small.A, "factor", "aggregated")
    _, X = nearest_pairs(small, 0, solver, count, blocks.empty(small.local_size, 0), "aggregated", tol=1e-3)
    for P in reversed(levels):
        X = blocks.product(P, X)
    # The noise holds every mode, also those that the small level cannot show.
    return X + 1e-3 * global_max(pencil.comm, np.abs(X)) * blocks.random(pencil.comm, *X.shape)


def _starting_vectors(pencil: Pencil, count: int, cycle: Cycle, tol: float) -> Array:
    """The aggregated modes after multigrid corrections, which cost a quarter of SLEPc's own steps."""
    X = _aggregated_modes(pencil, count + 2, cycle)  # The last would be slow without a few above it.
    if not X.shape[1]:
        return X
    iteration, size = RitzIteration(pencil, X, 0), np.inf

    def correct(R: Array, out: Array) -> None:
        nonlocal size  # As SLEPc measures it. The step that follows about halves it.
        size = np.max((np.sqrt(blocks.dots(pencil.comm, R, R)) / iteration.values)[:count])
        cycle(R, out)

    for _ in range(_MOST_SMOOTHINGS):
        iteration.sweep(correct, np.arange(len(iteration.values)))
        if not size > 1.5 * tol:
            break
    return iteration.vectors[:, :count]


def lowest_by_lobpcg(
    pencil: Pencil, count: int, shift: float, cycle: Solver, tol: float, name: str
) -> tuple[Array, Array]:
    """The lowest eigenpairs to a relative residual, by LOBPCG. `cycle` is for A - shift B."""
    K = pencil.shifted(shift)
    unit_k, unit_b = (M.getDiagonal().sum() / pencil.size for M in (K, pencil.B))
    unitless = Pencil(scaled_copy(K, 1 / unit_k), scaled_copy(pencil.B, 1 / unit_b), pencil.tdim)
    eps = create_eps(unitless.A, unitless.B, name, cycle, unit_k)
    eps.setType(SLEPc.EPS.Type.LOBPCG)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(count)
    eps.setTolerances(tol, 500)
    if cycle.levels is not None:
        with contextlib.suppress(ShiftTooHigh):
            start = _starting_vectors(unitless, count, cycle.levels, max(tol, 0.01))
            eps.setInitialSpace(as_vectors(start, K.comm))
    X, failure = solve_eps(eps, count)
    if failure:
        raise SolverError(f"SLEPc's {failure}.")
    values, X = ritz_pairs(pencil, X)
    if values[0] <= shift:
        raise SolverError("LOBPCG found an eigenvalue below its shift.")
    return values, X

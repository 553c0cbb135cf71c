"""Measuring the modes' errors by one correction in a space of higher degree.

For a mode u with the residual r = lambda B u - A u in the richer space, the eigenvalue falls by
r . (A - lambda B)^-1 r to leading order. One factorisation of A - s B stands in for that matrix for all the
modes whose distance from s is small against the energy of any correction. Others get a shift of their own.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from fem_eig.adaptivity.estimators.extrapolation import CellErrors, extrapolate_errors
from fem_eig.algebra import blocks
from fem_eig.algebra.conjugate_gradients import conjugate_gradients
from fem_eig.algebra.ritz import residuals
from fem_eig.algebra.solvers import Solver
from fem_eig.coefficients.sampling import Sampler
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.transfer import prolongation
from fem_eig.geometry import reference
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.sweeping import local_kind
from fem_eig.runtime.parallel import Array, allreduce, global_min
from fem_eig.runtime.progress import phase, report

_SAFETY = 1.5
"""For what is of higher order in the correction, and for the cells on which the shift is least fair."""
_MOST_STEPS = 200
"""Of conjugate gradients. The energy usually stops growing within a tenth of these."""


def richer_degree(tdim: int, degree: int) -> int:
    """Two more, since symmetry can make one more useless; in 3-D the many kinds of cell prevent that."""
    return degree + (1 if tdim == 3 else 2)


@phase("estimates")
def measure_errors(modes: Modes, extrapolated: CellErrors | None) -> CellErrors:
    """The energy of the modes' corrections, plus the extrapolated error of the corrected modes. Collective.

    Args:
        modes: Consecutive modes of a Lagrange space.
        extrapolated: Their own extrapolated errors, if their degree has any; it lends that of quadrature.
    """
    space, comm, values = modes.space, modes.space.comm, modes.values
    richer = Space(space.operator, richer_degree(space.grid.tdim, space.degree))
    report(f"checking degree {space.degree} against {richer.degree}, {richer.dofs} dofs")
    X = blocks.product(prolongation(space, richer), modes.vectors)
    R, falls = residuals(richer.pencil, values, X), np.empty(len(values))
    kind = local_kind(richer, passes=30)
    for shift, group in _shift_groups(modes):
        K, r = richer.pencil.shifted(shift), R[:, group]
        solver = Solver(K, kind, "estimate")
        E = _solve_for_energy(K, solver, r) if kind == "relax" else solver(r)
        energies = np.abs(blocks.dots(comm, E, r)) + np.finfo(float).tiny
        # The shift stands where the eigenvalue belongs, which stiffens the equation by this share.
        stiffening = (values[group] - shift) * blocks.dots(comm, E, blocks.product(richer.pencil.B, E))
        falls[group] = _SAFETY * energies / (1 - (stiffening / energies).clip(0, 0.8))
        X[:, group] += E
        del K, solver

    rest = extrapolate_errors(Modes(richer, values, X, modes.shift), with_quadrature=extrapolated is None)
    added = rest.parts[space.degree :].sum(axis=0)
    added *= falls / allreduce(comm, added.sum(axis=0))
    if extrapolated is not None:
        added += extrapolated.quadrature
    on_singularity = rest.singular / (rest.singular + rest.smooth)
    return dataclasses.replace(
        rest,
        smooth=rest.smooth + (1 - on_singularity) * added,
        singular=rest.singular + on_singularity * added,
    )


def _shift_groups(modes: Modes) -> Iterator[tuple[float, slice]]:
    """Shifts, each with the run of modes that it serves.

    A correction varies too fast for the degree p, so on a cell its energy over its mass is at least about
    (A (2 p / h)^2 + (V - lambda rho)_+) / rho. A shift serves the modes within half of that, on every cell.
    """
    space, grid, values = modes.space, modes.space.grid, modes.values
    terms, start = space.operator.sampled_terms, 0
    assert terms is not None
    sample = Sampler(grid, reference.quadrature(grid.tdim, 2)[0])
    A = np.min([sample(row[i]) for i, row in enumerate(terms.diffusion)], axis=0)
    V, rho = sample(terms.potential), sample(terms.density).clip(1e-100)
    kinetic = A * (2 * space.degree / grid.diameters[:, None]) ** 2

    def reach(value: float) -> float:
        return global_min(grid.comm, (kinetic + (V - value * rho).clip(0)) / rho) / 2

    while start < len(values):
        # Below the run, as far from every eigenvalue as may be: A - s B is singular at those.
        distance = min(reach(values[start]) / 4, max(np.ptp(values), abs(values[0] - modes.shift)) / 2)
        trials = values[start] - distance * np.linspace(0.3, 1, 8)
        shift, stop = trials[np.abs(trials[:, None] - values).min(axis=1).argmax()], start + 1
        while stop < len(values) and values[stop] - shift < reach(values[stop]):
            stop += 1
        yield shift, slice(start, stop)
        start = stop


def _solve_for_energy(K: Mat, precondition: Solver, R: Array) -> Array:
    """Solve for each column until its energy has stopped growing. Corrections oscillate, so that is soon."""
    E, gains = blocks.empty(*R.shape), []
    for gain, _ in itertools.islice(conjugate_gradients(K, precondition, R, E), _MOST_STEPS):
        gains.append(gain)
        if len(gains) > 3 and np.all(len(gains) * np.sum(gains[-2:], axis=0) <= 0.2 * np.sum(gains, axis=0)):
            break
    return E

"""Measuring the modes' errors by one correction in a space of higher degree."""

import dataclasses
import itertools

import numpy as np

from fem_eig.adaptivity.estimate import Estimate, estimate
from fem_eig.algebra import blocks
from fem_eig.algebra.conjugate_gradients import conjugate_gradients
from fem_eig.algebra.ritz import residuals
from fem_eig.algebra.solvers import Solver
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.transfer import prolongation
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.sweeping import local_kind
from fem_eig.runtime.parallel import Array, allreduce
from fem_eig.runtime.progress import phase, report

_SAFETY = 1.5
_MOST_STEPS = 200


def richer_degree(tdim: int, degree: int) -> int:
    """Two more, since symmetry can make one more useless; in 3-D the many kinds of cell prevent that."""
    return degree + (1 if tdim == 3 else 2)


@phase("estimates")
def measured(modes: Modes, shift: float, extrapolated: Estimate | None) -> Estimate:
    """The energy of the modes' corrections, plus the extrapolated error of the corrected modes."""
    space, comm = modes.space, modes.space.comm
    richer = Space(space.operator, richer_degree(space.grid.tdim, space.degree))
    report(f"checking degree {space.degree} against {richer.degree}, {richer.dofs} dofs")
    X = blocks.product(prolongation(space, richer), modes.vectors)
    R = residuals(richer.pencil, modes.values, X)
    K, kind = richer.pencil.shifted(shift), local_kind(richer, passes=30)
    solver = Solver(K, kind, "estimate")
    E = _iterated(K, solver, R) if kind == "relax" else solver(R)
    energies = np.abs(blocks.dots(comm, E, R)) + np.finfo(float).tiny
    # The correction equation has the shift where the eigenvalue belongs, which makes it too stiff.
    softening = (modes.values - shift) * blocks.dots(comm, E, blocks.product(richer.pencil.B, E)) / energies
    falls = _SAFETY * energies / (1 - softening.clip(0, 0.8))

    rest = estimate(Modes(richer, modes.values, X + E, shift), with_quadrature=extrapolated is None)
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


def _iterated(K: Mat, precondition: Solver, R: Array) -> Array:
    """Solve for each column until its energy has stopped growing. Corrections oscillate, so that is soon."""
    E, gains = blocks.empty(*R.shape), []
    for gain, _ in itertools.islice(conjugate_gradients(K, precondition, R, E), _MOST_STEPS):
        gains.append(gain)
        if len(gains) > 3 and np.all(len(gains) * np.sum(gains[-2:], axis=0) <= 0.2 * np.sum(gains, axis=0)):
            break
    return E

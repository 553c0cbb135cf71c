"""Adding guaranteed bounds to a spectrum."""

import dataclasses

import numpy as np

from fem_eig.adaptivity.shortfall import cause_of
from fem_eig.bounds.envelopes import Envelopes
from fem_eig.bounds.lehmann import EPS, contradiction
from fem_eig.bounds.plates import enclose_plate
from fem_eig.bounds.second_order import enclose_second_order
from fem_eig.errors import AccuracyWarning
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, global_max, warn
from fem_eig.runtime.progress import current_run, phase
from fem_eig.spectrum import Spectrum

_ENCLOSE_BY_ORDER = {2: enclose_second_order, 4: enclose_plate}
"""The operator's order decides which elements conform to it, and which bound it from below."""


def with_bounds(problem: Problem, spectrum: Spectrum, tol: float | None) -> Spectrum:
    """Enclose the exact eigenvalues that a spectrum approximates. Collective.

    Args:
        problem: One that has passed `require_hypotheses`.
        spectrum: Its computed eigenvalues and modes.
        tol: The relative accuracy that they were solved to, if any. The widths aim at it.

    Returns:
        A copy with `lower` and `upper`. If an interrupt or a lack of memory comes first, a copy without
        them that is marked as not converged.

    Raises:
        InputError: If a hypothesis fails on the spectrum's mesh.
        SolverError: If the bounds contradict each other, or the spectrum's error bars.
    """
    comm = problem.domain.comm
    try:
        with phase("bounds"):
            lower, upper = comm.bcast(_enclose(Operator(problem, spectrum._grid), spectrum, tol))
    except (KeyboardInterrupt, MemoryError) as error:
        reason = f"{cause_of(error)}, before the bounds were found"
        warn(comm, f"Not converged: {reason}.", AccuracyWarning)
        return dataclasses.replace(spectrum, converged=False, reason=spectrum.reason or reason)
    return dataclasses.replace(spectrum, lower=lower, upper=upper, seconds=current_run().seconds())


def _enclose(operator: Operator, spectrum: Spectrum, tol: float | None) -> tuple[Array, Array]:
    envelopes = Envelopes(operator).prove_positive()
    if not len(spectrum):
        return np.zeros(0), np.zeros(0)
    lower, upper, kinetic = _ENCLOSE_BY_ORDER[operator.physics.order](envelopes, spectrum, tol)
    margins = _data_margins(envelopes, upper, kinetic)
    lower, upper = np.maximum.accumulate(lower - margins), upper + margins
    _require_order(lower, upper, "upper bound")
    lower, upper = lower[spectrum._first :], upper[spectrum._first :]
    if tol is not None and spectrum.converged and spectrum.errors is not None:
        _require_order(lower, spectrum.values + spectrum.errors, "computed value plus its estimated error")
    return lower, upper


def _require_order(lower: Array, above: Array, name: str) -> None:
    for low, high in zip(lower, above):
        if not low <= high:
            raise contradiction(f"a lower bound, {low:.16g}, exceeds its {name}, {high:.16g}")


def _data_margins(envelopes: Envelopes, upper: Array, kinetic: Array) -> Array:
    """How far the eigenvalues may move by the rounding of the coefficients and of the vertices. Collective.

    A relative change in the coefficients changes an eigenvalue's height above the floor by as much.
    Moving a side or an interface by eps |x| changes that height, relatively, by about eps |x| times the
    mode's wavenumber, which follows from its kinetic energy.
    """
    heights = (upper - envelopes.floor).clip(1e-300)
    softest = np.linalg.eigvalsh(envelopes.roots @ envelopes.roots.swapaxes(1, 2))[:, 0]
    slowness = global_max(envelopes.grid.comm, envelopes.density.magnitude / softest)
    wavenumbers = (kinetic.clip(0) * slowness) ** (1 / envelopes.operator.physics.order)
    phases = wavenumbers * np.abs(envelopes.operator.problem.domain.bounds).max()
    geometry = 64 * EPS * heights * (1 + phases) + 8 * EPS * abs(envelopes.floor)
    # Twice the height is perturbed, once on this mesh and once on the refined one.
    return geometry + 4 * envelopes.relative_error(heights[-1]) * heights[-1]

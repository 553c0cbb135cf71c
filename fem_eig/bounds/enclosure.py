"""Guaranteed enclosures: Ritz values from above; from below, Crouzeix-Raviart and then Lehmann-Goerisch."""

import dataclasses
import math

import basix
import numpy as np

from fem_eig.adaptivity.shortfall import cause_of
from fem_eig.bounds.fluxes import TrialFunctions
from fem_eig.bounds.hypotheses import Materials, materials_of
from fem_eig.bounds.lehmann import EPS, lehmann_bounds, ritz_bounds
from fem_eig.bounds.nonconforming import FromBelow, kappas, refined_until
from fem_eig.bounds.plates import enclose_plate
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.transfer import interpolate
from fem_eig.errors import AccuracyWarning
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, global_max, warn
from fem_eig.runtime.progress import current_run, phase
from fem_eig.spectrum import Spectrum

_GOOD_GAP = {1: 0.03, 2: 0.03, 3: 0.07}
"""By dimension, a relative gap in the spectrum that a cheap Crouzeix-Raviart mesh can prove."""
_MOST_CELLS = {1: 100_000, 2: 300_000, 3: 130_000}
_ATTEMPTS = dict.fromkeys((1, 2), ((0.4, 0.4), (0.2, 0.25), (0.1, 0.1))) | {3: ((0.2, 0.7), (0.1, 0.45))}
"""The share of a gap to prove, and the share that the mesh may lose: more of it is sharper, but dearer."""
_ROUGH = {1: 0.01, 2: 0.02, 3: 0.1}
"""The relative accuracy asked of Crouzeix-Raviart bounds that cannot be sharpened."""


def with_bounds(problem: Problem, spectrum: Spectrum, tol: float | None) -> Spectrum:
    """The spectrum of a problem that has passed `require_hypotheses`, with `lower` and `upper`."""
    comm = problem.domain.comm
    try:
        with phase("bounds"):
            lower, upper = _enclosure(Operator(problem, spectrum._grid), spectrum, tol)
    except (KeyboardInterrupt, MemoryError) as error:
        reason = f"{cause_of(error)}, before the bounds were found"
        warn(comm, f"Not converged: {reason}.", AccuracyWarning)
        return dataclasses.replace(spectrum, converged=False, reason=spectrum.reason or reason)
    lower, upper = comm.bcast((lower, upper))
    return dataclasses.replace(spectrum, lower=lower, upper=upper, seconds=current_run().seconds())


def _enclosure(operator: Operator, spectrum: Spectrum, tol: float | None) -> tuple[Array, Array]:
    materials, count = materials_of(operator), spectrum._first + len(spectrum)
    if not len(spectrum):
        return np.zeros(0), np.zeros(0)
    if operator.is_plate:
        lower, upper = enclose_plate(operator, count, spectrum.values[-1], tol)
    else:
        lower, upper = _enclose_membrane(operator, spectrum, count, materials)
    margins = _geometry_margins(operator, materials, upper) + 8 * EPS * abs(materials.floor)
    lower = (
        np.maximum.accumulate((lower - margins).clip(0)) + materials.floor - 2 * EPS * abs(materials.floor)
    )
    lower, upper = lower[spectrum._first :], (upper + margins + materials.floor)[spectrum._first :]
    if _is_conforming(operator, spectrum):
        return np.minimum(lower, spectrum.values), np.maximum(upper, spectrum.values)
    return lower, upper


def _geometry_margins(operator: Operator, materials: Materials, heights: Array) -> Array:
    """How far the values may move because vertices lie on sides and interfaces only to rounding."""
    grid = operator.grid
    softest = np.linalg.eigvalsh(materials.diffusion)[:, 0]
    slowness = global_max(grid.comm, materials.density / softest)
    wavenumbers = (heights.clip(0) * slowness) ** (0.25 if operator.is_plate else 0.5)
    return 64 * EPS * heights * (1 + wavenumbers * np.abs(operator.problem.domain.bounds).max())


def _is_conforming(operator: Operator, spectrum: Spectrum) -> bool:
    """Whether the values are Ritz values of the functions, in a Lagrange space."""
    V = spectrum.functions[0].function_space
    element = V.ufl_element().basix_element
    is_lagrange = element.family == basix.ElementFamily.P and not element.discontinuous
    on_grid = V.mesh._cpp_object is operator.grid.msh._cpp_object
    return is_lagrange and on_grid and not operator.is_plate and spectrum.method != "extrapolation"


def _trial_functions(
    operator: Operator, spectrum: Spectrum, count: int, materials: Materials
) -> tuple[TrialFunctions, Array]:
    """Conforming modes from the lowest up to beyond a gap, if there is one, and their upper bounds."""
    is_conforming = _is_conforming(operator, spectrum)
    space = Space(operator, spectrum.functions[0].ufl_element().degree if is_conforming else 2)
    while space.size < count:
        space = Space(operator, space.degree + 1)
    if is_conforming and spectrum._first == 0:
        X = interpolate(spectrum.functions + spectrum._guards, space)
    else:
        X = direct_modes(space, count).vectors
    while True:
        trial = TrialFunctions(space, X, materials)
        upper = ritz_bounds(trial.energy, trial.mass, X.shape[1])
        if _gaps(upper, count).max(initial=0) > _GOOD_GAP[space.grid.tdim] or X.shape[1] >= min(
            count + 10, space.size
        ):
            return trial, upper
        X = direct_modes(space, min(X.shape[1] + 4, space.size)).vectors


def _gaps(heights: Array, count: int) -> Array:
    """The relative gap after the `count`-th value, and after each later one."""
    return (
        np.diff(heights[count - 1 :])
        / heights[count:].clip(1e-9 * heights[-1])
        * (heights[count:] > 1e-7 * heights[-1])
    )


def _refined_for(operator: Operator, height: float, loss: float, most_cells: float) -> FromBelow:
    """On a mesh where the theorem gives away about a share `loss` of an eigenvalue of this height."""

    def excess(operator: Operator) -> Array:
        materials = materials_of(operator)
        walls = np.sqrt(materials.excess / materials.density)
        return kappas(operator, materials) * (math.sqrt(height) + walls) ** 2 / loss

    return FromBelow(refined_until(operator, excess, most_cells))


def _enclose_membrane(
    operator: Operator, spectrum: Spectrum, count: int, materials: Materials
) -> tuple[Array, Array]:
    """Bounds measured from the floor."""
    trial, upper = _trial_functions(operator, spectrum, count, materials)
    lower, tdim = _lehmann_goerisch(operator, trial, upper, count), operator.grid.tdim
    if np.any(upper[:count] - lower > 2 * _ROUGH[tdim] * np.maximum(upper[:count], 1e-6 * upper[-1])):
        below = _refined_for(operator, upper[count - 1], _ROUGH[tdim], _MOST_CELLS[tdim] / 4)
        if below.space.size >= count:
            lower = np.maximum(lower, below.bounds(direct_modes(below.space, count), count))
    return lower, upper[:count]


def _lehmann_goerisch(operator: Operator, trial: TrialFunctions, upper: Array, count: int) -> Array:
    """Sharp lower bounds, if the number of eigenvalues below some gap can be proved; else zeros."""
    tdim, gaps = operator.grid.tdim, _gaps(upper, count)
    if gaps.max(initial=0) < 1e-3:
        return np.zeros(count)
    n = count + int(np.argmax(gaps >= 0.6 * gaps.max()))
    gap, shift = upper[n] - upper[n - 1], upper[n] / 4
    A0 = trial.energy.above(n) + shift * trial.mass.above(n)
    A1, A2 = trial.mass.below(n), trial.dual_energy(n, shift).above(n)
    # A gap that is not far above the values' own errors may not be there, and is worth less effort.
    errors = np.diag(A0) - 1 / np.diag(A2)
    most_cells = _MOST_CELLS[tdim] / (1 if errors[:count].max() < gap / 10 else 10)
    for share, loss in _ATTEMPTS[tdim]:
        below = _refined_for(operator, upper[n], loss * gap / upper[n], most_cells)
        cut = upper[n - 1] + share * gap
        needed = below.discrete_needed(cut)
        if needed < 2 * upper[n] and below.at_most_below(needed) <= n:
            return lehmann_bounds(A0, A1, A2, cut + shift, n, count) - shift
    return np.zeros(count)

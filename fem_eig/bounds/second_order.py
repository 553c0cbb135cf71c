"""Enclosures for second-order operators.

Ritz values bound the eigenvalues from above. Crouzeix-Raviart elements bound them roughly from below,
which proves that a gap in the computed spectrum is real; Lehmann-Goerisch then sharpens all below it.
"""

import numpy as np

from fem_eig.bounds.crouzeix_raviart import bound_adaptively
from fem_eig.bounds.envelopes import Envelopes
from fem_eig.bounds.lehmann import Gram, lehmann_goerisch_bounds
from fem_eig.bounds.trial_functions import TrialFunctions
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.transfer import interpolate
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.runtime.parallel import Array
from fem_eig.spectrum import Spectrum

# All by dimension. A gap is relative to the kinetic energy, as the loss of a Crouzeix-Raviart mesh is.
_MAX_CELLS = {1: 100_000, 2: 300_000, 3: 130_000}
"""The budget for that mesh. By `factor_cost` its factors then take 1 GB in 2-D, and 3 GB in 3-D."""
_LEAST_GAP = {1: 1e-4, 2: 5e-4, 3: 1e-2}
"""No narrower gap is attempted, since the mesh's loss would seldom fit in it within that budget."""
_GOOD_GAP = {1: 0.03, 2: 0.03, 3: 0.07}
"""A gap that a small part of the budget can prove, so that no further modes are computed to find a wider."""
_SHARE_OF_GAP = {1: 0.7, 2: 0.4, 3: 0.2}
"""How much of the gap to prove. The width goes as 1 / share, and the cells as (1 - share)^(-dim / 2)."""
_ROUGH_LOSS = {1: 0.01, 2: 0.02, 3: 0.1}
"""The relative loss allowed to a bound that cannot be sharpened, so that it too is cheap."""
_MAX_UNKNOWNS = {1: 100_000, 2: 100_000, 3: 20_000}
"""The largest trial space whose degree is raised to narrow an interval, since that takes a direct solve."""


def _is_conforming(spectrum: Spectrum) -> bool:
    """Whether the spectrum's functions are continuous, lie on its grid and belong to its values."""
    V = spectrum.functions[0].function_space
    on_grid = V.mesh._cpp_object is spectrum._grid.msh._cpp_object
    return V.ufl_element().sobolev_space.name == "H1" and on_grid and spectrum.method != "extrapolation"


def enclose_second_order(
    envelopes: Envelopes, spectrum: Spectrum, tol: float | None
) -> tuple[Array, Array, Array]:
    """Enclose the eigenvalues from the lowest to the last of a spectrum. Collective.

    Args:
        envelopes: The coefficients on the spectrum's grid, or on a refinement of it.
        spectrum: Its functions are the trial functions if they are conforming.
        tol: If given, the relative accuracy that the spectrum was solved to.

    Returns:
        Lower bounds and upper bounds, both without margins for the rounding of the problem's data; and about
        each mode's kinetic energy, on which those margins depend.
    """
    count, tdim = spectrum._first + len(spectrum), envelopes.grid.tdim
    # The residuals are overestimated by 1 / positivity, which a few more cells keep below 5.
    envelopes = envelopes.refine_until(
        lambda each: 2 * (each.positivity < 0.2), envelopes.grid.total_cells + 200
    )
    trial = _find_trial_functions(envelopes, spectrum, count)
    lower, upper, gaps = np.full(count, envelopes.floor), trial.upper[:count], _relative_gaps(trial, count)
    # A value is judged by its size or its height above the floor; a zero one, by those above it.
    scales = np.minimum(np.abs(upper), upper - envelopes.floor).clip(1e-3 * (trial.upper[-1] - upper))
    refined = envelopes
    if gaps.max(initial=0) > _LEAST_GAP[tdim]:
        n = count + int(np.argmax(gaps >= 0.6 * gaps.max()))  # The first gap that is nearly the widest.
        gap = trial.upper[n] - trial.upper[n - 1]
        # Closer to the floor, 1 / (V - shift rho) would magnify the residuals; further, the width grows.
        shift = envelopes.floor - (trial.upper[n] - envelopes.floor) / 4
        residuals = trial.residuals(shift)
        # A gap that is not far above the values' own errors may not be there, and is worth less effort.
        budget = _MAX_CELLS[tdim] / (1 if np.diag(residuals.matrix)[:count].max() < gap / 10 else 10)
        allowance = (1 - _SHARE_OF_GAP[tdim]) * gap
        rough, refined = bound_adaptively(envelopes, n + 1, trial.upper[n] - allowance, allowance, budget)
        lower, widths = rough[:count], 10 * (tol or np.inf) * scales
        if rough[n] > trial.upper[n - 1]:
            sharp, upper = _sharpen(trial, residuals, n, rough[n], shift, widths)
            lower = np.maximum(lower, sharp)
    missed = np.inf
    for k in reversed(range(count)):
        allowance = _ROUGH_LOSS[tdim] * scales[k]
        # Next to a value that stayed wide, the budget or the upper bound is the limit, not the shift.
        if upper[k] - lower[k] > 2 * allowance and missed - upper[k] > scales[k] / 2:
            rough, refined = bound_adaptively(
                refined, k + 1, upper[k] - allowance, allowance, _MAX_CELLS[tdim] / 4
            )
            lower[: k + 1] = np.maximum(lower[: k + 1], rough)
            if upper[k] - lower[k] > 2 * allowance:
                missed = upper[k]
    if _is_conforming(
        spectrum
    ):  # A higher degree may have found a better upper bound than the value reported.
        upper = np.maximum(upper, np.append(upper[: spectrum._first], spectrum.values))
    return lower, upper, trial.kinetic[:count]


def _find_trial_functions(envelopes: Envelopes, spectrum: Spectrum, count: int) -> TrialFunctions:
    """Conforming modes from the lowest up to beyond a gap, if there is one within ten more."""
    V = spectrum.functions[0].function_space
    reusable = _is_conforming(spectrum)
    space = Space(envelopes.operator, V.ufl_element().degree if reusable else 2)
    while space.size < count:
        space = Space(envelopes.operator, space.degree + 1)
    if reusable and spectrum._first == 0:
        X = interpolate(spectrum.functions + spectrum._guards, space)
    else:
        X = direct_modes(space, count).vectors
    while True:
        trial = TrialFunctions(space, X, envelopes)
        has_gap = _relative_gaps(trial, count).max(initial=0) > _GOOD_GAP[space.grid.tdim]
        if has_gap or X.shape[1] >= min(count + 10, space.size):
            return trial
        X = direct_modes(space, min(X.shape[1] + 4, space.size)).vectors


def _relative_gaps(trial: TrialFunctions, count: int) -> Array:
    """The gaps from the `count`-th Ritz value on, each over the kinetic energy of the mode above it."""
    # Constant modes have none, and the gaps between them are rounding.
    return np.diff(trial.upper[count - 1 :]) / trial.kinetic[count:].clip(1e-7 * trial.kinetic.max() + 1e-300)


def _sharpen(
    trial: TrialFunctions, residuals: Gram, n: int, cut: float, shift: float, widths: Array
) -> tuple[Array, Array]:
    """Lehmann-Goerisch and Ritz bounds on the first len(widths) eigenvalues, given lambda_(n+1) >= cut.

    An interval's width is the residual times (cut - shift) / (cut - lambda), and the shift lies below the
    floor. Above a deep, narrow well that factor is huge. So the degree is raised while an interval is wider
    than its entry of `widths`, as long as that halves it.
    """
    count, tdim = len(widths), trial.space.grid.tdim
    lower, upper, previous = np.full(count, -np.inf), trial.upper[:count], np.inf
    while True:
        energy, mass = trial.energy.leading(n), trial.mass.leading(n)
        sharp = lehmann_goerisch_bounds(energy, mass, residuals.leading(n), trial.values[:n], cut, shift)
        lower, upper = np.maximum(lower, sharp[:count]), np.minimum(upper, trial.upper[:count])
        excess = ((upper - lower) / widths).max() if np.isfinite(widths).all() else 0
        if not 1 < excess < previous / 2 or trial.space.size > _MAX_UNKNOWNS[tdim]:
            return lower, upper
        space, previous = Space(trial.space.operator, trial.space.degree + (2 if tdim < 3 else 1)), excess
        trial = TrialFunctions(space, direct_modes(space, n).vectors[:, :n], trial.envelopes)
        residuals = trial.residuals(shift)

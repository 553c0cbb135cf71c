"""Eigenvalues inside the spectrum: those nearest to a value, or all in an interval."""

import numpy as np

from fem_eig.algebra.costs import pencil_factor_cost
from fem_eig.algebra.inertia import Inertia, num_finite_eigenvalues
from fem_eig.algebra.ritz import rounding_errors
from fem_eig.algebra.shifts import find_shift, safe_shift, spacing_of, spectral_floor
from fem_eig.algebra.slicing import interior_eigenpairs
from fem_eig.discretisation.space import Space, require_room
from fem_eig.methods.steps.coarse import require_modes
from fem_eig.methods.steps.entry import algorithm, create_spectrum
from fem_eig.methods.steps.iterative_refinement import refine_iteratively
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes, final_space
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.options import DEFAULT_COUNT
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.progress import phase, record
from fem_eig.spectrum import Spectrum

_NEIGHBOURS = 2
"""Eigenpairs found on each side of a window: one shows that it is whole, and one more may be its twin."""


@phase("direct")
def window_modes(space: Space, wanted: Wanted) -> tuple[Modes, int]:
    """A space's modes near a value or in an interval, proved complete by inertia. Collective.

    Returns:
        The wanted modes with some neighbours on each side, and how many eigenvalues lie below them all.
    """
    pencil = space.pencil
    require_modes(space, 1 if wanted.interval else wanted.count)
    available = num_finite_eigenvalues(pencil)
    require_memory(
        space.comm,
        2 * pencil_factor_cost(pencil)[1],
        f"Factorising {pencil.size} unknowns",
        "Use fewer cells.",
    )
    low, high = wanted.interval or (wanted.near, wanted.near)
    assert low is not None and high is not None
    inertia, floor = Inertia(pencil, "direct"), spectral_floor(space)
    spacing = spacing_of(pencil, floor)
    # Slightly outside, since users often aim exactly at an eigenvalue, where A - s B is singular.
    nudge = 1e-6 * np.pi * (max(abs(low), abs(high)) + spacing)
    low, high = low - nudge, high + nudge if wanted.interval else low - nudge
    through, below = inertia(high), inertia(low)
    nearest, neighbours = 0 if wanted.interval else wanted.count, _NEIGHBOURS
    while True:
        last = min(through + nearest + neighbours, available)
        require_room(space.grid, space.degree, last - max(below - nearest, 0))
        lowest = None
        if below > 10 + 2 * (nearest + neighbours):
            values, X, first = interior_eigenpairs(inertia, low, high, nearest, neighbours, spacing)
        else:  # Near the bottom, all the lowest modes are hardly more work, and a shift comes with them.
            inertia.release()
            lowest = direct_modes(space, last, factorise=True)
            values, X, first = lowest.values, lowest.vectors, 0
        chosen = wanted.among(values, rounding_errors(pencil, values, X))
        if (chosen.start > 0 or first == 0) and (
            chosen.stop < len(values) or first + len(values) == available
        ):
            break
        neighbours *= 4  # Eigenvalues crowd an end of the window.
    if lowest is not None:
        return lowest, 0
    is_near = floor.holds and safe_shift(pencil, floor, values) == floor.value
    bottom = floor.value if is_near else find_shift(inertia, floor)
    # Lower still, so that it serves finer spaces too.
    return refine_iteratively(Modes(space, values, X, bottom - (values[0] - bottom) / 2), False), first


def window_spectrum(modes: Modes, skipped: int, chosen: slice, method: str, **fields: object) -> Spectrum:
    """Make a result of some modes from inside the spectrum. Collective.

    Args:
        modes: Consecutive modes.
        skipped: How many eigenvalues lie below them all.
        chosen: The positions in `modes` of those to return. The ones above become guards.
        method: The result's `method`.
        fields: Its other fields, as `create_spectrum` takes them.
    """
    rest = Modes(modes.space, modes.values[chosen.start :], modes.vectors[:, chosen.start :], modes.shift)
    return create_spectrum(rest, chosen.stop - chosen.start, method, _first=skipped + chosen.start, **fields)  # type: ignore[arg-type]


@algorithm
def window(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    near: float | None = None,
    interval: tuple[float, float] | None = None,
    near_hz: float | None = None,
    element: str | None = None,
    degree: int | None = None,
    refinements: int = 0,
) -> Spectrum:
    """Find a given space's eigenvalues near a value or in an interval, by shift-invert. Collective.

    The arguments are those of `fem_eig.solve`, but `near_hz` only says that `near` stands for a frequency.
    Inertia confirms that none is missing.
    """
    wanted = Wanted(count, near, interval, in_hertz=near_hz is not None)
    space = final_space(problem, count, degree, refinements, element)
    modes, skipped = window_modes(space, wanted)
    chosen = wanted.among(modes.values, rounding_errors(space.pencil, modes.values, modes.vectors))
    record(space.degree, space.dofs, 0, modes.values[chosen].tolist())
    return window_spectrum(modes, skipped, chosen, "direct")

"""Eigenvalues inside the spectrum: those nearest to a value, or all in an interval."""

import numpy as np

from fem_eig.algebra.costs import pencil_factor_cost
from fem_eig.algebra.inertia import count_below, definite_shift
from fem_eig.algebra.lanczos import closer_shift, window_by_factorising
from fem_eig.algebra.ritz import rounding_errors
from fem_eig.algebra.slepc import num_finite_eigenvalues
from fem_eig.discretisation.space import Space, require_room
from fem_eig.methods.steps.coarse import require_modes, shift_guess
from fem_eig.methods.steps.entry import algorithm, create_spectrum
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import direct_modes, final_space
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.options import DEFAULT_COUNT
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.progress import phase, record
from fem_eig.spectrum import Spectrum


@phase("direct")
def window_modes(space: Space, wanted: Wanted) -> tuple[Modes, int]:
    """The wanted modes with a neighbour on each side, and how many eigenvalues lie below these."""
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
    below, through = count_below(pencil, low), count_below(pencil, high)
    extra = 0 if wanted.interval else wanted.count
    first, last = max(below - extra - 2, 0), min(through + extra + 2, available)
    require_room(space.grid, space.degree, 2 * (last - first))
    if first <= (last - first) + 10:
        return direct_modes(space, last, factorise=True), 0
    guess, step, _ = shift_guess(space)
    closer, _ = closer_shift(pencil, *definite_shift(pencil, guess, step), step)
    shift = closer - (low - closer) / 2
    count = through - below + extra + 10
    while True:
        values, X, skipped = window_by_factorising(pencil, (low + high) / 2, count, shift, "direct")
        chosen = wanted.among(values, np.zeros(len(values)))
        if (chosen.start > 0 or skipped == 0) and (
            chosen.stop < len(values) or skipped + len(values) == available
        ):
            return Modes(space, values, X, shift), skipped
        count *= 2


def window_spectrum(modes: Modes, skipped: int, chosen: slice, method: str, **fields: object) -> Spectrum:
    """The chosen ones of some consecutive modes, as a result."""
    rest = Modes(modes.space, modes.values[chosen.start :], modes.vectors[:, chosen.start :], modes.shift)
    return create_spectrum(rest, chosen.stop - chosen.start, method, _first=skipped + chosen.start, **fields)  # type: ignore[arg-type]


@algorithm
def window(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    near: float | None = None,
    interval: tuple[float, float] | None = None,
    element: str | None = None,
    degree: int | None = None,
    refinements: int = 0,
) -> Spectrum:
    """A given space's eigenvalues near a value or in an interval, by shift-invert, counted by inertia."""
    wanted = Wanted(count, near, interval)
    space = final_space(problem, count, degree, refinements, element)
    modes, skipped = window_modes(space, wanted)
    chosen = wanted.among(modes.values, rounding_errors(space.pencil, modes.values, modes.vectors))
    record(space.degree, space.dofs, 0, modes.values[chosen].tolist())
    return window_spectrum(modes, skipped, chosen, "direct")

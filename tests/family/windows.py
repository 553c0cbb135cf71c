"""Parts of the spectrum other than the lowest few: `near`, `interval`, and many modes."""

from dataclasses import replace

import numpy as np

from .case import cross_sections, log_uniform, separable
from .competing import competing_line, gaussian_well, robin_side, square_well
from .galerkin import Line


def _window(rng, case, first):
    """Ask for a few values from about the `first`, by either option, with no tie at the window's ends."""
    values, gaps = case.values, np.diff(case.values)
    low = first + np.argmax(gaps[first : first + 3])
    high = low + 1 + np.argmax(gaps[low + 1 : low + 6])
    ends = [values[i] + rng.uniform(0.3, 0.7) * gaps[i] for i in (low, high)]
    solve = {"interval": ends} if rng.random() < 0.5 else {"near": np.mean(ends)}
    # Error bars must be well inside the gaps, or a neighbour could rightly be returned.
    least = np.log10(30 * np.abs(values[[low, high]] / gaps[[low, high]]).max())
    inside = slice(low + 1, high + 1)
    digits = (max(least, 3), max(least, 7))
    return replace(case, values=values[inside], trust=case.trust[inside], solve=solve, digits=digits)


def _stretched(rng, dim, count):
    """Diffusion x^2 along the first axis, which x = exp(t) turns into a plain string."""
    end = rng.uniform(1.5, 4)
    lines = [Line(1, end, diffusion=[(0, "d^2")]), *cross_sections(rng, dim, 0.5, 1)]
    return separable(lines, count, 0.25 + (np.pi * np.arange(1, count + 1) / np.log(end)) ** 2)


def high_window(rng, dim):
    first = int(log_uniform(rng, 10, 2000 if dim == 1 else 300))
    return _window(rng, _stretched(rng, dim, first + 10), first)


def field_window(rng, dim):
    """A box in a uniform field."""
    first = int(log_uniform(rng, 3, 40))
    lines = [Line(0, 1, [(0, f"{log_uniform(rng, 10, 3000)} * d")]), *cross_sections(rng, dim, 0.5, 1.5)]
    return _window(rng, separable(lines, first + 10), first)


def rival_window(rng, dim):
    """A window about the level of a narrow feature, among those of a wide well."""
    while True:
        line, _, (level, _) = competing_line(
            rng, 2, [(square_well, gaussian_well, robin_side)[rng.integers(3)]]
        )
        case = separable([line], 22)
        place = np.argmin(np.abs(case.values - level))
        if 0 < place < 14:
            return _window(rng, case, max(place - 3, 0))


def many_modes(rng, dim):
    return replace(_stretched(rng, dim, int(log_uniform(rng, 30, 400 if dim == 1 else 100))), digits=(3, 6))

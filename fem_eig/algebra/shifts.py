"""Choosing the shift s that makes A - s B positive definite.

A shift must lie below the lowest eigenvalue, and not much further below it than the wanted eigenvalues are
spread: iterations see the values 1 / (lambda - s), which a distant shift makes all alike. The physics gives
a lower bound of the spectrum (`spectral_floor`), but that may be a hundred orders of magnitude too low, or
may not hold. So every search here moves in the exponent of a distance, not in the distance.

- With approximate eigenvalues at hand, `safe_shift` and `choose_shift` need no factorisation.
- With none, `find_shift` brackets the lowest eigenvalue by inertia.
- A shift that proves too high is lowered along one sequence, by `find_shift` and `with_definite_shift`.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.algebra.inertia import Inertia, has_mass, typical_quotient
from fem_eig.algebra.ritz import ShiftTooHigh
from fem_eig.algebra.solvers import SingularMatrixError
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.space import Space
from fem_eig.errors import InputError, SolverError
from fem_eig.runtime.parallel import Array, global_max, global_min

_LARGEST = 1e290
"""No search goes further, so that a shift times a matrix entry does not overflow."""


class Floor(NamedTuple):
    """What is known of the bottom of a spectrum before anything is solved."""

    value: float
    """Below the lowest eigenvalue if `holds`, and otherwise a guess."""
    spacing: float
    """The expected distance between the lowest eigenvalues."""
    holds: bool


def spectral_floor(space: Space) -> Floor:
    """The physics' lower bound of the spectrum, for this space and any finer one. Collective."""
    operator, survey = space.operator, space.operator.survey
    if survey is None:  # Forms of unknown shape: Weyl's law, from the top of the spectrum.
        spacing = typical_quotient(space.pencil) / space.size ** (2 / space.grid.tdim)
        return Floor(-spacing, spacing, False)
    essential = operator.physics.essential_sides
    held = all(condition.kind in essential for condition in operator.boundary.conditions)
    if held and survey.floor_holds and 0 <= survey.floor < survey.scale:
        return Floor(0.0, survey.scale, True)  # A itself is definite, as the papers take it.
    return Floor(survey.floor - survey.scale, survey.scale, survey.floor_holds)


def spacing_of(pencil: Pencil, floor: Floor) -> float:
    """The floor's spacing, unless regions of almost no mass have made it absurdly large. Collective."""
    # The limit is about 1 / (h L), between the bottom and the top of the spectrum.
    return min(floor.spacing, typical_quotient(pencil) / pencil.size ** (1 / pencil.tdim))


def safe_shift(pencil: Pencil, floor: Floor, values: Array) -> float:
    """The floor, raised if it is so far below the spectrum that it would cost more than a digit. Collective.

    Args:
        values: (mode,) ascending approximations to the pencil's lowest eigenvalues.
    """
    extent = values[-1] - values[0] + abs(values[0]) + spacing_of(pencil, floor)
    return max(floor.value, values[0] - 10 * extent)


def choose_shift(values: Array, safe: float) -> float:
    """The shift for iterating on some modes: below them by about half their spread.

    Args:
        values: (mode,) ascending approximations to the lowest eigenvalues.
        safe: A `safe_shift`, such as `Modes.shift`. The result is lower only if this nearly meets a value.
    """
    spread, height = values[-1] - values[0], values[0] - safe
    if spread <= max(1e-6 * abs(values[0]), 1e-12 * height):  # One multiple eigenvalue gives no scale.
        return safe
    if safe <= 0 and 0.02 * spread < values[0] < 3 * spread:
        return 0.0  # As good, and saves a copy of the matrix.
    return max(safe, values[0] - 0.5 * spread) if height > 0.01 * spread else values[0] - 0.02 * spread


def _recede(origin: float, distance: float) -> Iterator[float]:
    """origin + distance times 1, 4, 4^3, 4^6, 4^10 ...: careful at first, and at 1e100 in 18 steps."""
    factor, distance = 1.0, float(distance)
    while 0 < abs(distance := distance * factor) < _LARGEST:
        yield origin + distance
        factor *= 4


def with_definite_shift[T](run: Callable[[float], T], shift: float, values: Array) -> T:
    """Call `run(shift)`, and again with ever lower shifts while it raises ShiftTooHigh.

    Collective if `run` is.

    Args:
        values: (mode,) approximations to the lowest eigenvalues, which give the scale of the steps.

    Returns:
        What `run` returns.
    """
    distance = max(np.ptp(values), np.abs(values - shift).max()) or 1.0
    for trial in (shift, *_recede(shift, -3 * distance)):
        with contextlib.suppress(ShiftTooHigh):
            return run(trial)
    raise _no_lowest_eigenvalue()


def _no_lowest_eigenvalue() -> InputError:
    return InputError(
        "The problem has no lowest eigenvalue: its energy is negative or zero for functions of no mass. "
        "Check that the operator is elliptic, and that a Steklov problem's potential is not too negative."
    )


def _descend(inertia: Inertia, start: float, spacing: float) -> float:
    """The first shift, from `start` down, at which A - shift B has no negative pivot."""
    pencil = inertia.pencil
    a, b = (diagonal[has_mass(pencil)] for diagonal in pencil.diagonals)
    # So far down, A is lost in rounding wherever there is mass, and a lower shift changes no sign.
    with np.errstate(over="ignore"):
        bottom = min(start, 0) - 1e16 * global_max(pencil.comm, np.abs(a) / b + spacing)
    failure: Exception = _no_lowest_eigenvalue()
    for shift in (start, *_recede(start, -3 * max(spacing, 1e-8 * abs(start)))):
        try:
            if inertia.factorise(max(shift, bottom)).negative_eigenvalues == 0:
                return max(shift, bottom)
            failure = _no_lowest_eigenvalue()
        except SingularMatrixError as error:  # This says nothing about the spectrum.
            failure = SolverError(
                f"A - s B could not be factorised for any shift s below the spectrum. {error} If some "
                "function has neither energy nor mass, give it a boundary condition or a density."
            )
        if shift <= bottom:
            break
    raise failure


def _rayleigh_bound(inertia: Inertia, shift: float) -> float:
    """An upper bound of the lowest eigenvalue, by three steps of inverse iteration from a constant."""
    pencil, x = inertia.pencil, np.ones((inertia.pencil.local_size, 1))
    for _ in range(3):
        x = inertia.factorise(shift)(blocks.product(pencil.B, x))
        x /= global_max(pencil.comm, np.abs(x))
    energy, mass = (blocks.dots(pencil.comm, x, image)[0] for image in blocks.images(pencil, x))
    return energy / mass


def find_shift(inertia: Inertia, floor: Floor) -> float:
    """A shift that inertia proves to be below the spectrum, and that is not far below it. Collective.

    The lowest eigenvalue lies between a shift with no negative pivot and any Rayleigh quotient. Bisecting
    the logarithm of the distance between them takes 7 factorisations for 100 orders of magnitude, and
    none if the floor is good.

    Raises:
        InputError: If A has negative energy on the null space of B, so that no shift is low enough.
        SolverError: If the factorisations fail.
    """
    pencil, spacing = inertia.pencil, spacing_of(inertia.pencil, floor)
    shift = _descend(inertia, floor.value, spacing)
    a, b = (diagonal[has_mass(pencil)] for diagonal in pencil.diagonals)
    with np.errstate(over="ignore"):
        above = min(inertia.bracket(0)[1], global_min(pencil.comm, a / b), _rayleigh_bound(inertia, shift))
    # Lanczos's steps grow as the root of distance / gap: within a few hundred gaps they cost less than
    # another factorisation.
    near = max(50 * spacing, 1e-3 * abs(above))
    while above - shift > 8 * near:
        distance = math.sqrt(near) * math.sqrt(above - shift)
        if inertia(above - distance) == 0:
            shift = above - distance
        else:
            near = distance
    return shift


def shift_beside(inertia: Inertia, index: int, spacing: float) -> float:
    """A shift nearer to an eigenvalue, numbered from 0, than any counted so far. Collective.

    Eight bisections of asinh(s / spacing) narrow the bracket 256 times: in the exponent while it is wide,
    and in the value once it is narrow. At least one count must be known.
    """
    low, high = inertia.bracket(index)
    if math.isinf(low) or math.isinf(high):
        origin, sign = (high, -1) if math.isinf(low) else (low, 1)
        for shift in _recede(origin, sign * max(spacing, 0.01 * abs(origin))):
            if (inertia(shift) > index) == (sign > 0):
                break
        else:
            raise SolverError(f"Eigenvalue {index + 1} is beyond the range of floating point.")
    for _ in range(8):
        low, high = inertia.bracket(index)
        if high - low < 1e-9 * abs(low):  # Nearer still, rounding would decide the counts.
            return low - 1e-9 * abs(low)
        shift = spacing * math.sinh((math.asinh(low / spacing) + math.asinh(high / spacing)) / 2)
        inertia(shift)
    return shift

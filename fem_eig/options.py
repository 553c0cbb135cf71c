"""The options of a solve: the keywords of `solve`, the [solve] table and the command's flags."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from fem_eig.errors import InputError, brief, choice, integer, real, unknown

MAX_DEGREE = 8
"""Beyond this, cell matrices cost more to form and factorise than the unknowns that they save."""
DEFAULT_COUNT = 6
"""As in SciPy's `eigsh`."""
DEFAULT_TOL = 1e-5
"""Five digits are more than most data deserve, and a first mesh of high degree often gives them at once."""

METHODS = ("local", "two-grid", "multilevel", "defect", "jacobi-davidson", "extrapolation", "direct")
ELEMENTS = ("lagrange", "crouzeix-raviart", "morley")
INDICATORS = ("correction", "recovery", "flux-jump")

_WINDOWS = ("interval", "interval_hz", "near", "near_hz")
_RIVALS = {
    **dict.fromkeys(("interval", "interval_hz"), ("count", *_WINDOWS)),
    **dict.fromkeys(("near", "near_hz"), _WINDOWS),
    "count": ("interval", "interval_hz"),
}
"""Options that answer the same question: one given to `solve` displaces its rivals in a file."""
_HIGHEST_FREQUENCY = 1e150
"""In Hz. The eigenvalue of a higher one would soon overflow."""


def _tolerance(name: str, value: Any) -> float:
    tol = real(name, value, positive=True)
    if tol >= 1:
        raise InputError(f"tol is a relative error, so it must be below 1, such as 1e-6, not {brief(value)}.")
    return tol


def _interval(name: str, value: Any) -> tuple[float, float]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} needs two numbers, [low, high], not {brief(value)}.")
    low, high = (real(f"Each end of {name}", end) for end in value)
    if low >= high:
        raise InputError(f"{name} must be [low, high] with low below high, not {brief(value)}.")
    return low, high


def _frequency(name: str, value: Any) -> float:
    if not 0 <= (frequency := real(name, value)) <= _HIGHEST_FREQUENCY:
        raise InputError(f"{name} takes frequencies from 0 to {_HIGHEST_FREQUENCY:g} Hz, not {brief(value)}.")
    return frequency


def _band(name: str, value: Any) -> tuple[float, ...]:
    return tuple(_frequency(name, end) for end in _interval(name, value))


def _eigenvalue(frequency: float) -> float:
    return (2 * math.pi * frequency) ** 2


def switch(name: str, value: Any) -> bool:
    """Return the option `name` as true or false. It may have been typed as text; else raise InputError."""
    if isinstance(value, str):
        return choice(f"value of {name}", value, ("true", "false")) == "true"
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {brief(value)}.")
    return bool(value)


def _subdomains(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) or callable(v) for v in value):
        return list(value)
    return integer(name, value)


def _degree(name: str, value: Any) -> int:
    return integer(name, value, most=MAX_DEGREE)


class Option(NamedTuple):
    """One option of `solve`, which is also a key of [solve] and a flag.

    Attributes:
        check: From the option's name and the user's value to the converted value. It raises InputError.
        help: Its line in `fem-eig solve --help`.
        arguments: How many words follow the flag.
    """

    check: Callable[[str, Any], Any]
    help: str
    arguments: int = 1


OPTIONS = {
    "count": Option(integer, f"how many eigenvalues (default {DEFAULT_COUNT})"),
    "near": Option(real, "find the eigenvalues nearest to this value, not the lowest"),
    "interval": Option(_interval, "find every eigenvalue from the first number to the second", 2),
    "near_hz": Option(_frequency, "find the frequencies nearest to this one, in Hz"),
    "interval_hz": Option(_band, "find every frequency from the first number to the second, in Hz", 2),
    "tol": Option(_tolerance, f"relative error allowed (default {DEFAULT_TOL:g} without degree or method)"),
    "degree": Option(_degree, "the final polynomial degree; without tol, solve on the given mesh"),
    "coarse_degree": Option(_degree, "the degree of the eigenproblem that SLEPc solves (default 1)"),
    "refinements": Option(lambda name, value: integer(name, value, least=0), "uniform mesh refinements"),
    "method": Option(lambda name, value: choice(name, value, METHODS), ", ".join(METHODS)),
    "element": Option(lambda name, value: choice(name, value, ELEMENTS), ", ".join(ELEMENTS)),
    "subdomains": Option(_subdomains, "how many subdomains (default: one per rank)"),
    "sweeps": Option(integer, "corrections per level (default: until converged); 1 is as published"),
    "indicator": Option(lambda name, value: choice(name, value, INDICATORS), ", ".join(INDICATORS)),
    "bounds": Option(switch, "also compute guaranteed lower and upper bounds", 0),
    "max_dofs": Option(integer, "the most unknowns to use for tol (default: from the memory available)"),
}


def checked(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check options one by one. Not collective.

    Args:
        options: Values by name, as numbers or as text. None stands for one that was left out.

    Returns:
        Those that are not None, each converted to its type in `Options`.

    Raises:
        InputError: If a name is unknown or a value is wrong.
    """
    for name in options:
        if name not in OPTIONS:
            raise unknown("option", name, OPTIONS)
    return {name: OPTIONS[name].check(name, value) for name, value in options.items() if value is not None}


@dataclass(frozen=True)
class Options:
    """The options of one solve. None stands for one that was left out; `fem_eig.solve` explains each."""

    count: int | None = None
    near: float | None = None
    interval: tuple[float, float] | None = None
    near_hz: float | None = None
    interval_hz: tuple[float, float] | None = None
    tol: float | None = None
    degree: int | None = None
    coarse_degree: int | None = None
    refinements: int | None = None
    method: str | None = None
    element: str | None = None
    subdomains: int | Sequence[Any] | None = None
    sweeps: int | None = None
    indicator: str | None = None
    bounds: bool | None = None
    max_dofs: int | None = None

    @property
    def tolerance(self) -> float:
        """`tol`, or its default."""
        return self.tol or DEFAULT_TOL

    @property
    def in_hertz(self) -> bool:
        """Whether the window was given as frequencies."""
        return self.near_hz is not None or self.interval_hz is not None

    def given(self) -> dict[str, Any]:
        """Return the options that were not left out, by name."""
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}

    def over(self, defaults: Mapping[str, Any]) -> "Options":
        """Check these options, and take those that were left out from defaults, such as a [solve] table.

        Returns:
            New options. A window in Hz is also given as `near` or `interval`, by lambda = (2 pi f)^2.

        Raises:
            InputError: If a value is wrong, or two options contradict each other.
        """
        given = checked(self.given())
        displaced = {rival for name in given for rival in _RIVALS.get(name, ())}
        merged = {name: value for name, value in checked(defaults).items() if name not in displaced} | given
        windows = [name for name in _WINDOWS if name in merged]
        if len(windows) > 1:
            raise InputError(f"{windows[0]} and {windows[1]} both say which eigenvalues to find. Keep one.")
        if "count" in merged and merged.keys() & _RIVALS["count"]:
            raise InputError(f"{windows[0]} asks for every eigenvalue in it, so leave out count.")
        if "near_hz" in merged:
            merged["near"] = _eigenvalue(merged["near_hz"])
        if "interval_hz" in merged:
            merged["interval"] = tuple(map(_eigenvalue, merged["interval_hz"]))
        return Options(**merged)


def require_nested(coarse_degree: int | None, degree: int | None) -> None:
    """Raise InputError if the coarse degree exceeds the final one. Either may be None, for not yet chosen."""
    if coarse_degree and degree and coarse_degree > degree:
        raise InputError(f"coarse_degree ({coarse_degree}) must not exceed degree ({degree}).")

"""The options of a solve: the keywords of `solve`, the [solve] table and the command's flags."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from fem_eig.errors import InputError, brief, choice, integer, real, unknown

MAX_DEGREE = 8
"""Beyond this, cell matrices cost more to form and factorise than the unknowns that they save."""
DEFAULT_COUNT = 6
DEFAULT_TOL = 1e-5

METHODS = ("local", "two-grid", "multilevel", "defect", "jacobi-davidson", "extrapolation", "direct")
ELEMENTS = ("lagrange", "crouzeix-raviart", "morley")
INDICATORS = ("correction", "recovery", "flux-jump")

_RIVALS = {"interval": ("count", "near"), "near": ("interval",), "count": ("interval",)}
"""Options that answer the same question: one given to `solve` displaces its rivals in a file."""


def _tolerance(name: str, value: Any) -> float:
    tol = real(name, value, positive=True)
    if tol >= 1:
        raise InputError(f"tol is a relative error, so it must be below 1, such as 1e-6, not {brief(value)}.")
    return tol


def _interval(name: str, value: Any) -> tuple[float, float]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"interval needs two numbers, [low, high], not {brief(value)}.")
    low, high = (real("Each end of interval", end) for end in value)
    if low >= high:
        raise InputError(f"interval must be [low, high] with low below high, not {brief(value)}.")
    return low, high


def switch(name: str, value: Any) -> bool:
    """True or false, which may have been typed as text."""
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
    """How to check a value, and what to tell users of it."""

    check: Callable[[str, Any], Any]
    help: str
    arguments: int = 1
    """How many words follow the flag."""


OPTIONS = {
    "count": Option(integer, f"how many eigenvalues (default {DEFAULT_COUNT})"),
    "near": Option(real, "find the eigenvalues nearest to this value, not the lowest"),
    "interval": Option(_interval, "find every eigenvalue from the first number to the second", 2),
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
    """The options that are not None, each checked and converted. Raises InputError for a wrong one."""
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

    def given(self) -> dict[str, Any]:
        """Those that were not left out, by name."""
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}

    def over(self, defaults: Mapping[str, Any]) -> "Options":
        """These options, checked, with a problem file's [solve] table for those that were left out."""
        given = checked(self.given())
        displaced = {rival for name in given for rival in _RIVALS.get(name, ())}
        merged = {name: value for name, value in checked(defaults).items() if name not in displaced} | given
        if "interval" in merged and merged.keys() & {"count", "near"}:
            raise InputError("interval asks for every eigenvalue in it, so leave out count and near.")
        return Options(**merged)


def require_nested(coarse_degree: int | None, degree: int | None) -> None:
    """Refuse a coarse space that the final one does not contain."""
    if coarse_degree and degree and coarse_degree > degree:
        raise InputError(f"coarse_degree ({coarse_degree}) must not exceed degree ({degree}).")

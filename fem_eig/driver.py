"""`solve`: checks the options and picks the method."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from fem_eig import methods
from fem_eig.adaptivity.adaptive import adaptive
from fem_eig.adaptivity.plates.adaptive import adaptive_plate
from fem_eig.bounds.enclosure import with_bounds
from fem_eig.bounds.hypotheses import require_hypotheses
from fem_eig.discretisation.elements import choose_element
from fem_eig.errors import InputError
from fem_eig.methods.steps.entry import require_problem
from fem_eig.methods.windows import window
from fem_eig.options import DEFAULT_TOL, checked
from fem_eig.problem.problem import Problem
from fem_eig.runtime.progress import phase, running
from fem_eig.spectrum import Spectrum

# Options that answer the same question: one given to `solve` displaces its rivals in a file.
_RIVALS = {"interval": ("count", "near"), "near": ("interval",), "count": ("interval",)}


def solve(
    problem: Problem,
    count: int | None = None,
    *,
    tol: float | None = None,
    near: float | None = None,
    interval: Sequence[float] | None = None,
    degree: int | None = None,
    coarse_degree: int | None = None,
    refinements: int | None = None,
    method: str | None = None,
    element: str | None = None,
    subdomains: int | Sequence[Any] | None = None,
    sweeps: int | None = None,
    indicator: str | None = None,
    bounds: bool | None = None,
    max_dofs: int | None = None,
    start: Spectrum | None = None,
    progress: bool = True,
) -> Spectrum:
    """Compute eigenvalues and modes. Collective. Options left out come from `problem.options`.

    Args:
        problem: What to solve.
        count: How many eigenvalues (default 6).
        tol: The relative error allowed against the exact eigenvalues; a zero eigenvalue is judged
            against the smallest nonzero one. Default 1e-5 when neither degree nor method is given.
        near: Find the `count` eigenvalues nearest to this value, not the lowest.
        interval: Find every eigenvalue in [low, high].
        degree: The final polynomial degree. Without tol, solve on the given mesh.
        coarse_degree: The degree of SLEPc's eigenproblem (default 1, raised if that is too small).
        refinements: Uniform refinements between the coarse and the final mesh.
        method: "local" (the default), "two-grid", "multilevel", "defect", "jacobi-davidson",
            "extrapolation" or "direct".
        element: "lagrange", "crouzeix-raviart" (on the given mesh) or, for plates, "morley".
        subdomains: How many (default: one per rank), or a list of regions such as ["x < 2", "x >= 2"].
        sweeps: Corrections per level (default: until converged); 1 is the algorithm as published.
        indicator: What marks cells for tol: "correction" (the default), "recovery" or "flux-jump".
        bounds: Also compute guaranteed `lower` and `upper` bounds.
        max_dofs: The budget for tol (default: from the memory available).
        start: An earlier result on the same domain, whose mesh and modes are reused.
        progress: Whether runs longer than two seconds show progress on standard error.

    Raises:
        InputError: On every rank, if the problem or an option is wrong.
    """
    arguments = dict(locals())
    require_problem(problem)
    given = checked(
        {name: value for name, value in arguments.items() if name not in ("problem", "start", "progress")}
    )
    displaced = {rival for name in given for rival in _RIVALS.get(name, ())}
    options = {
        name: value for name, value in checked(problem.options).items() if name not in displaced
    } | given
    if "interval" in options and options.keys() & {"count", "near"}:
        raise InputError("interval asks for every eigenvalue in it, so leave out count and near.")
    if start is not None:
        options["start"] = start
    with running(problem.domain.comm, progress):
        return _dispatch(problem, options)


def _dispatch(problem: Problem, options: dict[str, Any]) -> Spectrum:
    element = choose_element(problem, options.pop("element", None), options.get("degree")).name
    # Crouzeix-Raviart elements have one degree, so choosing them chooses it.
    if not options.keys() & {"tol", "degree", "method"} and element != "crouzeix-raviart":
        options["tol"] = DEFAULT_TOL
    wants_bounds = options.pop("bounds", False)
    function, where = _route(element, options)
    if element != "lagrange":
        options["element"] = element
    for name in sorted(options.keys() - inspect.signature(function).parameters.keys()):
        cure = "Leave it out, or give degree instead of tol." if function is adaptive else "Leave it out."
        raise InputError(f"{name} has no effect {where}. {cure}")
    if not wants_bounds:
        return function(problem, **options)
    with phase("bounds"):
        require_hypotheses(problem)
    return with_bounds(problem, function(problem, **options), options.get("tol"))


def _route(element: str, options: dict[str, Any]) -> tuple[Callable[..., Spectrum], str]:
    """The function that does the work, and its name in messages. Removes a method that it does not take."""
    method = options.get("method", "local" if element == "lagrange" else "direct")
    if element != "lagrange" and method not in ("direct", "jacobi-davidson"):
        raise InputError(
            f"The method {method} works with Lagrange elements only, not with "
            f"{'a plate and its element ' if element == 'morley' else 'the element '}{element}. "
            "Use the method direct or jacobi-davidson, or leave it out."
        )
    if "tol" in options:
        if method not in ("local", "direct"):
            raise InputError(
                f"The method {method} works on a given mesh, not to a tol. Leave out one of the two."
            )
        if element == "lagrange":
            return adaptive, "when solving to a tolerance"
        if element != "morley":
            raise InputError(
                f"The element {element} works on a given mesh, not to a tol. Leave out one of the two; "
                "for values from below to a tol, ask for bounds."
            )
        if "degree" in options:
            raise InputError("A plate solved to a tol chooses its own degree. Leave out one of the two.")
        options.pop("method", None)
        return adaptive_plate, "when solving a plate to a tolerance"
    options.pop("method", None)
    if options.keys() & {"near", "interval"}:
        if method not in ("local", "direct"):
            raise InputError(
                f"The method {method} finds the lowest eigenvalues only. Leave it out for near or interval."
            )
        return window, "with near or interval"
    return getattr(methods, method.replace("-", "_")), f"with the method {method} and no tol"

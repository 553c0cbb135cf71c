"""`solve`: checks the options and picks the method."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from fem_eig import methods
from fem_eig.adaptivity.estimators import ESTIMATORS
from fem_eig.adaptivity.loop import solve_to_tolerance
from fem_eig.bounds.enclosure import with_bounds
from fem_eig.bounds.hypotheses import require_hypotheses
from fem_eig.discretisation import kernels
from fem_eig.discretisation.elements import choose_element
from fem_eig.errors import InputError
from fem_eig.methods.steps.entry import require_problem
from fem_eig.methods.windows import window
from fem_eig.options import Options, require_nested
from fem_eig.problem.parameters import attach_parameters
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import collective
from fem_eig.runtime.progress import phase, running
from fem_eig.spectrum import Spectrum

_ALWAYS_TAKEN = ("method", "element", "bounds", "near_hz", "interval_hz")
"""The options that choose the route, and those that act through `near` and `interval`."""
_TAKEN_WITH_TOL = ("tol", "count", "near", "interval", "refinements", "max_dofs", "start")
"""What the adaptive loop honours with any element. Each estimator adds its own."""


def solve(
    problem: Problem,
    count: int | None = None,
    *,
    tol: float | None = None,
    near: float | None = None,
    interval: Sequence[float] | None = None,
    near_hz: float | None = None,
    interval_hz: Sequence[float] | None = None,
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
        near_hz: Find the `count` frequencies nearest to this one, with the distance measured in Hz.
        interval_hz: Find every frequency in [low, high], in Hz. The eigenvalue is (2 pi f)^2.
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

    Returns:
        The eigenvalues, their error estimates and their modes. If the request could not be met, it is the
        best that was found, with `converged` false and an AccuracyWarning.

    Raises:
        InputError: On every rank, if the problem or an option is wrong.
        SolverError: On every rank, if a solver broke down.
    """
    options = Options(
        count=count,
        near=near,
        interval=interval,  # type: ignore[arg-type]
        near_hz=near_hz,
        interval_hz=interval_hz,  # type: ignore[arg-type]
        tol=tol,
        degree=degree,
        coarse_degree=coarse_degree,
        refinements=refinements,
        method=method,
        element=element,
        subdomains=subdomains,
        sweeps=sweeps,
        indicator=indicator,
        bounds=bounds,
        max_dofs=max_dofs,
    ).over(require_problem(problem).options)
    options = replace(options, subdomains=attach_parameters(options.subdomains, problem.parameters))
    element = choose_element(problem, options.element, options.degree).name
    # An element that has no estimator has one degree, so choosing it chooses the degree.
    to_tolerance = bool(options.tol or not (options.degree or options.method or element not in ESTIMATORS))
    run = (_route_to_tolerance if to_tolerance else _route_on_given_mesh)(problem, options, element, start)
    with running(problem.domain.comm, progress):
        if options.bounds:
            with phase("bounds"):
                require_hypotheses(problem)
        spectrum = run()
        spectrum._in_hertz |= options.in_hertz
        if options.bounds:
            return with_bounds(problem, spectrum, options.tolerance if to_tolerance else None)
        return spectrum


def _route_to_tolerance(
    problem: Problem, options: Options, element: str, start: Spectrum | None
) -> Callable[[], Spectrum]:
    """Refuse the options that the adaptive loop cannot honour, and return a function that runs it."""
    if options.method not in (None, "local", "direct"):
        raise InputError(
            f"The method {options.method} works on a given mesh, not to a tol. Leave out one of the two."
        )
    if element not in ESTIMATORS:
        raise InputError(
            f"The element {element} works on a given mesh, not to a tol. Leave out one of the two; "
            "for values from below to a tol, ask for bounds."
        )
    estimator = ESTIMATORS[element](options)
    _require_method_for(problem, options.method or "direct", element)
    if options.degree and "degree" not in estimator.takes:
        raise InputError(
            f"A {problem.kind} solved to a tol chooses its own degree. Leave out one of the two."
        )
    where = "when solving to a tolerance. Leave it out, or give degree instead of tol"
    _require_effect(options, start, (*_TAKEN_WITH_TOL, *estimator.takes), where)
    require_nested(options.coarse_degree, estimator.first_degrees(problem.domain.tdim)[-1])

    def run() -> Spectrum:
        with collective(problem.domain.comm):
            kernels.library()  # Here, since later a failure on one rank would leave the others waiting.
        return solve_to_tolerance(problem, estimator, start)

    return run


def _route_on_given_mesh(
    problem: Problem, options: Options, element: str, start: Spectrum | None
) -> Callable[[], Spectrum]:
    """Choose a published method or the solver for windows, check its options, and return a call of it."""
    method = options.method or ("local" if element == "lagrange" else "direct")
    _require_method_for(problem, method, element)
    function, where = getattr(methods, method.replace("-", "_")), f"with the method {method} and no tol"
    if options.near is not None or options.interval:
        if method not in ("local", "direct"):
            raise InputError(
                f"The method {method} finds the lowest eigenvalues only. Leave it out for near or interval."
            )
        function, where = window, "with near or interval"
    # The methods are public functions with their papers' arguments, so these go to them by name.
    parameters = inspect.signature(function).parameters
    _require_effect(options, start, parameters, f"{where}. Leave it out")
    given = options.given() | {"element": element, "start": start}
    return lambda: function(problem, **{name: given[name] for name in given.keys() & parameters.keys()})


def _require_method_for(problem: Problem, method: str, element: str) -> None:
    """Refuse a method that corrects in nested spaces, for an element whose spaces are not nested."""
    if element != "lagrange" and method not in ("direct", "jacobi-davidson"):
        raise InputError(
            f"The method {method} works with Lagrange elements only, not with the element {element} of "
            f"this {problem.kind} problem. Use the method direct or jacobi-davidson, or leave it out."
        )


def _require_effect(options: Options, start: Spectrum | None, taken: Collection[str], where: str) -> None:
    """Refuse an option that is not among those `taken`, since ignoring it would mislead."""
    for name in sorted([*options.given(), *["start"] * (start is not None)]):
        if name not in taken and name not in _ALWAYS_TAKEN:
            raise InputError(f"{name} has no effect {where}.")

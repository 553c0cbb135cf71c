"""Solving to a tolerance."""

from collections.abc import Sequence
from typing import Any

from fem_eig.adaptivity.beginning import first_space, fitted_operator
from fem_eig.adaptivity.budget import Budget
from fem_eig.adaptivity.indicators import INDICATORS
from fem_eig.adaptivity.loop import Loop
from fem_eig.adaptivity.shortfall import CUT_SHORT, UNSEEN_FEATURES, cause_of, shortfall
from fem_eig.adaptivity.stepping import Stepper
from fem_eig.methods.steps.coarse import num_guards
from fem_eig.methods.steps.entry import algorithm
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.methods.windows import window_spectrum
from fem_eig.options import DEFAULT_COUNT, DEFAULT_TOL, require_nested
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.progress import phase
from fem_eig.spectrum import Spectrum


@algorithm
def adaptive(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    tol: float = DEFAULT_TOL,
    near: float | None = None,
    interval: tuple[float, float] | None = None,
    degree: int | None = None,
    coarse_degree: int | None = None,
    refinements: int = 0,
    method: str = "local",
    subdomains: int | Sequence[Any] | None = None,
    indicator: str = "correction",
    max_dofs: int | None = None,
    start: Spectrum | None = None,
) -> Spectrum:
    """Eigenvalues within `tol` of the exact ones. The arguments are those of `fem_eig.solve`."""
    wanted = Wanted(count, near, interval)
    if degree is None and indicator in INDICATORS:
        degree = 2
    require_nested(coarse_degree, degree)
    require_memory(problem.domain.comm, 2000.0 * count**2, f"Finding {count} modes", "Lower the count.")
    budget = Budget(problem, max_dofs, count + num_guards(count))
    with phase("mesh"):
        operator, fitter, start = fitted_operator(problem, wanted, tol, refinements, budget, start)
        space = first_space(operator, wanted, degree, coarse_degree or 2, budget, start)
    stepper = Stepper(wanted, tol, method, coarse_degree, subdomains, start)
    loop = Loop(stepper, budget, degree, indicator)
    cause = None if fitter.saw_everything else UNSEEN_FEATURES
    try:
        loop.run(space)
    except CUT_SHORT as error:
        if loop.best is None:
            raise
        cause = cause_of(error)
    best = loop.best
    assert best is not None
    reason = shortfall(cause, (best.errors / best.allowed)[best.chosen].max(initial=0), tol)
    name = method if wanted.is_lowest else "direct"
    return window_spectrum(
        best.modes,
        best.solved.skipped,
        best.chosen,
        name,
        errors=best.errors[best.chosen],
        reason=reason,
        parts=stepper.partition_of(best.modes.space),
    )

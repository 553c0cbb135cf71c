"""How every method is entered, and how it makes its result."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_eig import options
from fem_eig.discretisation import kernels
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Partition
from fem_eig.errors import AccuracyWarning, InputError, brief
from fem_eig.methods.steps.modes import Modes
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, allreduce, collective, warn
from fem_eig.runtime.progress import current_run, phase, running
from fem_eig.spectrum import Spectrum


def algorithm[**P](function: Callable[P, Spectrum]) -> Callable[P, Spectrum]:
    """Make a function a public entry point, with checked options, a clock and progress."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def entry(*args: P.args, **kwargs: P.kwargs) -> Spectrum:
        given = signature.bind(*args, **kwargs).arguments
        problem = require_problem(given["problem"])
        if "element" not in signature.parameters and "lagrange" not in problem._physics.elements:
            raise InputError(
                f"The method {function.__name__.replace('_', '-')} uses Lagrange elements, which do not "
                f"converge for a {problem._physics.name}. Use the method direct or jacobi-davidson, or give tol and no method."
            )
        shared = {name: given.pop(name) for name in list(given) if name in options.OPTIONS}
        with running(problem.domain.comm):
            with collective(problem.domain.comm):
                kernels.library()  # Here, since later a failure on one rank would leave the others waiting.
            return function(**given, **options.checked(shared))  # type: ignore[call-arg]

    return entry


def require_problem(problem: Any) -> Problem:
    """The argument, if it is a Problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a fem_eig.Problem, such as Problem(box([[0, 1]])), not {brief(problem)}.")
    return problem


def fix_signs(space: Space, X: Array) -> Array:
    """The modes, each with the sign that gives it a positive moment against one generic function."""
    grid, (low, high) = space.grid, space.operator.problem.domain.bounds.T
    s = (grid.centroids() - low) / max(high - low)
    weights = grid.volumes / (1 + s @ np.array([2.3, 3.7, 1.3])[: grid.gdim]) ** 3
    return X * np.where(allreduce(space.comm, space.sum_over_cells(weights) @ X) < 0, -1, 1)


@phase("result")
def create_spectrum(
    modes: Modes, count: int, method: str, parts: Partition | None = None, **fields: Any
) -> Spectrum:
    """The first `count` modes as a result. Warns if `reason` says why they fall short."""
    space, run = modes.space, current_run()
    functions = space.functions(fix_signs(space, modes.vectors))
    reason = fields.get("reason")
    if reason:
        warn(space.comm, f"Not converged: {reason}.", AccuracyWarning)
    fields = {"functions": functions[:count], "_guards": functions[count:], "dofs": space.dofs, **fields}
    return Spectrum(
        values=modes.values[:count].copy(),
        converged=not reason,
        method=method,
        history=list(run.history),
        seconds=run.seconds(),
        _grid=space.grid,
        _subdomains=None if parts is None else np.where(parts.strip, -1, parts.labels),
        **fields,
    )

"""What every method does first and last: checking its arguments, and making its `Spectrum`."""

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
from fem_eig.output.tags import create_tag_tables
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, allreduce, collective, warn
from fem_eig.runtime.progress import current_run, phase, running
from fem_eig.spectrum import Spectrum

GENERIC_SLOPES = np.array([2.3, 3.7, 1.3])
"""A direction that no mirror symmetry of a box preserves. Changing it would change the signs of modes."""


def algorithm[**P](function: Callable[P, Spectrum]) -> Callable[P, Spectrum]:
    """Decorate a method, so that users can call it directly.

    The method's first argument is `problem`. Its arguments that are also options of `solve` are checked, and
    it runs under `running`, which gives it a clock, a history and progress. One with no argument `element` is
    taken to use Lagrange elements, and refuses an equation for which they do not converge.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def entry(*args: P.args, **kwargs: P.kwargs) -> Spectrum:
        given = signature.bind(*args, **kwargs).arguments
        problem = require_problem(given["problem"])
        if "element" not in signature.parameters and "lagrange" not in problem._physics.elements:
            raise InputError(
                f"The method {function.__name__.replace('_', '-')} uses Lagrange elements, which do not "
                f"converge for a {problem._physics.name}. "
                "Use the method direct or jacobi-davidson, or give tol and no method."
            )
        shared = {name: given.pop(name) for name in list(given) if name in options.OPTIONS}
        with running(problem.domain.comm):
            with collective(problem.domain.comm):
                kernels.library()  # Here, since later a failure on one rank would leave the others waiting.
            return function(**given, **options.checked(shared))  # type: ignore[call-arg]

    return entry


def require_problem(problem: Any) -> Problem:
    """Return the argument if it is a Problem, and raise InputError if not."""
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a fem_eig.Problem, such as Problem(box([[0, 1]])), not {brief(problem)}.")
    return problem


def fix_signs(space: Space, X: Array) -> Array:
    """Choose each mode's sign, alike on any mesh and any number of ranks. Collective.

    The sign makes the integral of u w positive, where w = (1 + g . s)^-3, s is the position in the bounding
    box, and g is `GENERIC_SLOPES`. As w has no symmetry, the integral vanishes only by accident.

    Args:
        space: The modes' space.
        X: (unknown, mode): this rank's rows.

    Returns:
        X, with some columns negated.
    """
    grid, (low, high) = space.grid, space.operator.problem.domain.bounds.T
    s = (grid.centroids() - low) / max(high - low)
    weights = grid.volumes / (1 + s @ GENERIC_SLOPES[: grid.gdim]) ** 3
    return X * np.where(allreduce(space.comm, space.sum_over_cells(weights) @ X) < 0, -1, 1)


@phase("result")
def create_spectrum(
    modes: Modes, count: int, method: str, parts: Partition | None = None, **fields: Any
) -> Spectrum:
    """Make the result of the run in progress, with its history and times. Collective.

    Args:
        modes: The final eigenpairs. Those beyond `count` are kept as guards, for a later `start=`.
        count: How many the user asked for.
        method: The method's name.
        parts: The subdomains on the modes' grid, for `Spectrum.plot`.
        fields: Other fields of `Spectrum`. A `reason` makes it not converged, with an AccuracyWarning.
    """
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
        _tags=create_tag_tables(space.operator.problem.domain),
        _in_hertz=space.operator.physics.in_hertz,
        **fields,
    )

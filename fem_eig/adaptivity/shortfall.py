"""Why an adaptive run ends short of its tolerance."""

from fem_eig.errors import SolverError

OUT_OF_MEMORY = "the available memory ended first"
OUT_OF_DOFS = "the budget of max_dofs = {} ended first"
UNSEEN_FEATURES = "a coefficient has features too narrow for the budget to resolve"


class Stop(Exception):
    """Its message is the cause."""


CUT_SHORT = (Stop, KeyboardInterrupt, MemoryError, SolverError)
"""After these, the best step so far is still worth having."""


def cause_of(error: BaseException) -> str:
    """One of CUT_SHORT, in words."""
    if isinstance(error, SolverError):
        return f"a solver broke down ({str(error).rstrip('.')})"
    if isinstance(error, MemoryError):
        return OUT_OF_MEMORY
    return "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)


def shortfall(cause: str | None, excess: float, tol: float) -> str | None:
    """A Spectrum's `reason`, for a result whose estimate is `excess` times what is allowed."""
    return cause and f"{cause}; the estimated relative error is {excess * tol:.1e}, for tol = {tol:g}"

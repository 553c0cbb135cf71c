"""Why an adaptive run ends short of its tolerance."""

from fem_eig.errors import SolverError, TooLargeError

OUT_OF_MEMORY = "the available memory ended first"
OUT_OF_DOFS = "the budget of max_dofs = {} ended first"
UNSEEN_FEATURES = "a coefficient has features too narrow for the budget to resolve"
ROUNDING = "rounding errors allow no more digits"
CURVED = "the boundary or an interface cannot be followed more closely, for its curves or for rounding"
TOO_SINGULAR = "a singularity is too strong for floating point"
STALLED = "refinement has stopped reducing the error, so even its estimate is in doubt"
UNCOUNTED = "the eigenvalues could not be counted, so one may be missing"


class Shortfall(Exception):
    """The loop can go no further. The message is the cause."""


CUT_SHORT = (Shortfall, KeyboardInterrupt, MemoryError, TooLargeError, SolverError)
"""After these, the best step so far is still worth having."""


def cause_of(error: BaseException) -> str:
    """One of CUT_SHORT, in words."""
    if isinstance(error, SolverError):
        return f"a solver broke down ({str(error).rstrip('.')})"
    if isinstance(error, MemoryError | TooLargeError):
        return OUT_OF_MEMORY
    return "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)

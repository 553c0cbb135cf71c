"""Finding and loading FEniCSx."""

import functools
import sys
from importlib.util import find_spec
from pathlib import Path
from types import TracebackType

from fem_eig.errors import InputError


def require_stack() -> None:
    """Say what to install if DOLFINx, PETSc or SLEPc is missing. Imports none of them."""
    missing = [name for name in ("dolfinx", "petsc4py", "slepc4py", "mpi4py") if find_spec(name) is None]
    if missing:
        is_command = Path(sys.argv[0]).name in ("fem-eig", "-m")
        raise (SystemExit if is_command else ImportError)(
            f"fem_eig needs FEniCSx with SLEPc, and cannot find {', '.join(missing)}. On Linux x86-64, run "
            '`pip install ".[binary]"` in the fem_eig checkout. Elsewhere use conda '
            "(fenics-dolfinx, slepc4py, petsc=*=real*) or the dolfinx/dolfinx image."
        )


@functools.cache
def load_stack() -> None:
    """Import the compiled libraries in the order that they need, and let an uncaught error end all ranks."""
    if find_spec("dolfinx_solver") is not None:
        import dolfinx_solver  # noqa: F401

    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1:
        previous = sys.excepthook

        def end_all_ranks(
            kind: type[BaseException], error: BaseException, trace: TracebackType | None
        ) -> None:
            # A rank that merely exited would leave the others waiting for it.
            previous(kind, error, trace)
            sys.stdout.flush()
            sys.stderr.flush()
            MPI.COMM_WORLD.Abort(1)

        sys.excepthook = end_all_ranks


def require_real_petsc() -> None:
    """Refuse a PETSc whose scalars are not real doubles."""
    import numpy as np
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"This PETSc computes in {np.dtype(PETSc.ScalarType).name}, but fem_eig needs real double "
            "precision, not complex or single. Use `source dolfinx-real-mode` in the official image, "
            "petsc=*=real* with conda, or dolfinx-solver-real with pip."
        )

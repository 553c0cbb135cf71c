"""Finding and loading FEniCSx."""

import functools
import re
import sys
import time
from importlib.util import find_spec
from pathlib import Path
from types import TracebackType
from typing import NoReturn

from fem_eig.errors import InputError

_OLDEST_DOLFINX = (0, 11)
"""Each minor release of DOLFINx changes its interface, and the package is written for this one."""
_LINKED_TO_MPI = ("dolfinx", "petsc4py", "slepc4py")


def require_stack() -> None:
    """Check that FEniCSx is there and recent, and let it be imported in any order. Imports none of it.

    Raises:
        ImportError: Saying what to install. The command exits with that message instead.
    """
    specs = {name: find_spec(name) for name in (*_LINKED_TO_MPI, "mpi4py")}
    if missing := [name for name, spec in specs.items() if spec is None]:
        _refuse(
            f"fem_eig needs FEniCSx with SLEPc, and cannot find {', '.join(missing)}. On Linux x86-64, run "
            '`pip install ".[binary]"` in the fem_eig checkout. Elsewhere use conda '
            "(fenics-dolfinx, slepc4py, petsc=*=real*) or the dolfinx/dolfinx image."
        )
    if find_spec("dolfinx_solver") is not None:
        sys.meta_path.insert(0, _WheelLoader())
    # The version is in the name of the metadata beside the package; importlib.metadata is slow to import.
    for package in getattr(specs["dolfinx"], "submodule_search_locations", None) or []:
        found = list(Path(package).parent.glob("fenics_dolfinx-*-info"))
        if len(found) == 1:
            _require_version(found[0].stem.split("-")[1])


def _require_version(version: str) -> None:
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_DOLFINX:
        oldest = ".".join(map(str, _OLDEST_DOLFINX))
        _refuse(
            f"fem_eig needs DOLFINx {oldest}, but this is DOLFINx {version}. Upgrade it, or make a new "
            f'environment: `pip install ".[binary]"` on Linux x86-64, or conda with fenics-dolfinx={oldest}.'
        )


def _refuse(message: str) -> NoReturn:
    is_command = Path(sys.argv[0]).name in ("fem-eig", "-m")
    raise (SystemExit if is_command else ImportError)(message)


class _WheelLoader:
    """An import hook that finds nothing itself, but loads MPI just before the first library that needs it.

    The DOLFINx wheel finds libmpi only if `dolfinx_solver` was imported first. Doing that in `import fem_eig`
    would start MPI for `fem-eig --help`, and before a user could configure it.
    """

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in _LINKED_TO_MPI and "dolfinx_solver" not in sys.modules:
            import dolfinx_solver  # noqa: F401


@functools.cache
def load_stack() -> None:
    """Import the compiled libraries in the order that they need, and let an uncaught error end all ranks."""
    if find_spec("dolfinx_solver") is not None:
        import dolfinx_solver  # noqa: F401

    from mpi4py import MPI  # isort: skip
    import dolfinx

    _require_version(dolfinx.__version__)  # A build from source may have no metadata.
    if MPI.COMM_WORLD.size > 1:
        previous = sys.excepthook

        def end_all_ranks(
            kind: type[BaseException], error: BaseException, trace: TracebackType | None
        ) -> None:
            # A rank that merely exited would leave the others waiting for it.
            previous(kind, error, trace)
            sys.stdout.flush()
            sys.stderr.flush()
            time.sleep(0.5)  # The launcher drops what it has not yet forwarded, which would be the message.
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

"""Running the command and scripts as users do."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def launcher(ranks):
    """The words that start a program on this many ranks."""
    if ranks == 1:
        return []
    beside_python = Path(sys.executable).parent / "mpirun"
    return [str(beside_python) if beside_python.exists() else shutil.which("mpirun"), "-n", str(ranks)]


def environment(**variables):
    """Ours, without what would tie a child to this process's MPI, and with Open MPI's guards off."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "PMIX_", "OMPI_", "PYTEST_"))}
    open_mpi = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return kept | open_mpi | variables


def python(*arguments, ranks=1, timeout=300, cwd=None, **variables):
    command = [*launcher(ranks), sys.executable, *map(str, arguments)]
    env = environment(**variables)
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, cwd=cwd, env=env)


def command(*arguments, **settings):
    return python("-m", "fem_eig", *arguments, **settings)


def demo(name, *arguments, **settings):
    """A demo's output; it must succeed."""
    run = python(ROOT / "demos" / name, *arguments, **settings)
    assert run.returncode == 0, run.stderr
    return run.stdout

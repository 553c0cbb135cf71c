"""Compiling forms and kernels into a cache that runs can share, and that a killed run cannot spoil."""

import contextlib
import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, jit
from mpi4py import MPI

from fem_eig.errors import InputError
from fem_eig.runtime.parallel import Array, collective
from fem_eig.runtime.progress import phase

# FFCx by default rounds table entries that are within 1e-6 of 0 or 1, which costs digits.
_FFCX_OPTIONS = {"table_rtol": 1e-14, "table_atol": 1e-14}

_TEMPORARY_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")


@functools.cache
def _instruction_set() -> str | None:
    """A name for this CPU's instruction set, if it is one that -march=native serves."""
    with contextlib.suppress(OSError, StopIteration):
        if platform.machine() == "x86_64":
            with open("/proc/cpuinfo") as lines:
                flags = next(line for line in lines if line.startswith("flags"))
            return hashlib.sha256(flags.encode()).hexdigest()[:12]
    return None


def cache_folder() -> Path:
    """The cache: under FEM_EIG_CACHE or ~/.cache/fem_eig or, if that cannot hold code, a temporary folder.

    Each instruction set has its own, since code is built for the CPU at hand.

    Raises:
        InputError: If no folder can be written and run from.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    wanted = Path(os.environ.get("FEM_EIG_CACHE") or Path(home, "fem_eig"), _instruction_set() or "portable")
    with contextlib.suppress(OSError):
        wanted.mkdir(parents=True, exist_ok=True)
    if _can_hold_code(wanted):
        return wanted
    # Hardened systems often mount /tmp noexec too, and leave one of the others.
    parents = [os.environ.get(name) for name in ("TMPDIR", "XDG_RUNTIME_DIR")] + list(_TEMPORARY_FOLDERS)
    for parent in filter(None, parents):
        if _can_hold_code(Path(parent)):
            return Path(_scratch_folder(parent).name)
    raise InputError(
        f"Code is compiled as it is needed, but {wanted.parent} and the temporary folders are read-only or "
        "mounted noexec. Set FEM_EIG_CACHE to a folder where programs may be written and run."
    )


def _can_hold_code(folder: Path) -> bool:
    """Whether files can be made in a folder, and loaded from it. Only Linux reports `noexec`."""
    barred = os.ST_RDONLY | getattr(os, "ST_NOEXEC", 0)
    return (
        os.path.isdir(folder)
        and os.access(folder, os.W_OK | os.X_OK)
        and not os.statvfs(folder).f_flag & barred
    )


@functools.cache
def _scratch_folder(parent: str) -> tempfile.TemporaryDirectory[str]:
    """A folder of this process's own, which is removed when it ends."""
    return tempfile.TemporaryDirectory(prefix="fem_eig-", dir=parent)


def _flags() -> list[str]:
    return ["-O3", "-g0"] + ["-march=native"] * (_instruction_set() is not None)


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def jit_options() -> dict[str, Any]:
    """What DOLFINx needs to use our cache and flags."""
    return {"cache_dir": cache_folder(), "cffi_extra_compile_args": _flags()}


@contextlib.contextmanager
def _lock_cache() -> Iterator[None]:
    """Let one process at a time compile, and explain a missing compiler.

    The system frees this lock when its holder dies. FFCx's own lock is a .c file without its .c.cached,
    which a killed run leaves for ever; such files are removed here.
    """
    folder = cache_folder()
    with open(folder / "lock", "a") as lock:
        with contextlib.suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(lock, fcntl.LOCK_EX)
            names = set(os.listdir(folder))
            for stem in [
                name[:-2] for name in names if name.endswith(".c") and f"{name}.cached" not in names
            ]:
                for leftover in folder.glob(f"{stem}.*"):
                    leftover.unlink()
        try:
            yield
        except Exception:
            compiler = _compiler()[0]
            if not (shutil.which(compiler) and Path(sysconfig.get_path("include"), "Python.h").exists()):
                raise InputError(
                    f"Code is compiled as it is needed, which takes a C compiler ({compiler}) and "
                    "Python's headers. On Debian or Ubuntu: apt install gcc python3-dev."
                ) from None
            raise


@phase("compile")
def compile_library(source: Path, flags: list[str]) -> ctypes.CDLL:
    """Build a C file with extra compiler flags, unless the cache has it, and load it. Not collective."""
    flags = [*_flags(), *flags, "-shared", "-fPIC"]
    digest = hashlib.sha256(source.read_bytes() + " ".join(flags).encode()).hexdigest()[:16]
    library = cache_folder() / f"{source.stem}-{digest}.so"
    if not library.exists():
        with _lock_cache(), tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            if not library.exists():  # Another process may have built it while this one waited.
                built = Path(scratch, library.name)
                done = subprocess.run([*_compiler(), *flags, source, "-o", built], capture_output=True)
                if done.returncode:
                    raise RuntimeError(f"Compiling {source.name} failed: {done.stderr.decode()[-2000:]}")
                built.replace(library)
    return ctypes.CDLL(str(library))


@phase("compile")
def compile_form(form: ufl.Form) -> fem.Form:
    """`dolfinx.fem.form`, through the cache. Collective."""
    options = {"scalar_type": np.float64, **_FFCX_OPTIONS}
    with collective(form.ufl_domain().ufl_cargo().comm), _lock_cache():
        jit.ffcx_jit(MPI.COMM_SELF, form, options, jit_options())
    # Outside the lock, since building a form may communicate.
    return fem.form(form, form_compiler_options=options, jit_options=jit_options(), jit_comm=MPI.COMM_SELF)


@phase("compile")
def compile_expression(expression: Any, X: Array, msh: Any) -> fem.Expression:
    """`dolfinx.fem.Expression` at the reference points X (point, tdim), through the cache. Collective."""
    with collective(msh.comm), _lock_cache():
        return fem.Expression(expression, X, MPI.COMM_SELF, dict(_FFCX_OPTIONS), jit_options())
